import inspect
import json
import re
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import typer
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol.cli.commands import app
from jaxvol.inference import Space
from jaxvol.models.registry import MULTIVARIATE_STEMS, STEMS
from jaxvol.verbs import methods
from jaxvol.verbs.multivariate.methods import methods_for

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("scripts/studies/*.md"))]


LONG = ("guide.md", "jax.md", "multivariate.md", "own-model.md", "particles.md", "samplers.md", "training.md")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in LONG))
        for page in PAGES
        if "```python" in page.read_text()
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(block, names)
    assert "jv" in names


@pytest.mark.slow
def test_the_nightly_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    prices = jv.datasets.sp500().prices
    prices.iloc[:-1].to_csv("prices.csv")
    prices.iloc[-1:].to_csv("tonight.csv")
    commands = re.findall(r"(?m)^jaxvol (.+)$", (ROOT / "docs/nightly.md").read_text())
    assert [CliRunner().invoke(app, command).exit_code for command in commands] == [0, 0, 0]
    assert "2018-12-31,2019-01-01" in Path("risk.csv").read_text()


@pytest.mark.parametrize("doctor", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_notebook_runs_at_a_small_size(tmp_path, monkeypatch, doctor):
    monkeypatch.chdir(tmp_path)
    names = {}
    for cell in json.loads((ROOT / "examples/colab.ipynb").read_text())["cells"]:
        tags = cell["metadata"].get("tags", [])
        if cell["cell_type"] == "code" and (doctor or "device-check" not in tags):
            exec("".join(cell["source"]), names)
        if "parameters" in tags:
            names |= {"ASSETS": 2, "ORIGINS": 5, "CHAINS": 4}
    assert names["study"].forecasts["status"].tolist() == ["ok"] * 20 and names["posterior"].converged
    assert not doctor or names["doctor"].returncode == 0


def notebook_cell(tag):
    cells = json.loads((ROOT / "examples/colab.ipynb").read_text())["cells"]
    return "".join(next(cell for cell in cells if tag in cell["metadata"].get("tags", []))["source"])


@pytest.mark.parametrize(("backend", "extra"), [("gpu", "[cuda]"), ("tpu", "[tpu]"), ("cpu", "")])
def test_on_colab_the_notebook_installs_the_devices_extra_and_restarts_once(backend, extra, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("jaxvol-1-py3-none-any.whl").touch()
    ipython = mock.Mock()
    pip = mock.Mock(return_value=mock.Mock(returncode=0))
    exists = Path.exists
    monkeypatch.setitem(sys.modules, "google.colab", mock.Mock())
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    monkeypatch.setitem(sys.modules, "libtpu", mock.Mock(__spec__=mock.Mock()) if backend == "tpu" else None)
    monkeypatch.setattr(Path, "exists", lambda path: backend == "gpu" if path.name == "nvidiactl" else exists(path))
    monkeypatch.setattr(subprocess, "run", pip)
    names = {}
    with pytest.raises(SystemExit, match="restarting"):
        exec(notebook_cell("install"), names)
    exec(notebook_cell("install"), names)
    assert [call.args[0][-1] for call in pip.call_args_list] == [f"jaxvol-1-py3-none-any.whl{extra}"]
    ipython.Application.instance().kernel.do_shutdown.assert_called_once_with(True)
    if extra:
        assert f"\n{extra.strip('[]')} = [" in (ROOT / "pyproject.toml").read_text()
        with pytest.raises(AssertionError, match=f"has a {backend}, but"):
            exec(notebook_cell("backend"), names)


def test_the_reference_has_every_public_name_argument_and_option():
    names = [
        name
        for one in (jv, jv.models, jv.priors, jv.filters, jv.inference, jv.stats, jv.plots, jv.pure)
        for name in one.__all__
    ]
    verbs = [getattr(jv, name) for name in jv.__all__ if inspect.isfunction(getattr(jv, name))]
    names += [name for verb in verbs for name in inspect.signature(verb).parameters]
    assert set(names) - set(re.findall(r"\w+", (ROOT / "docs/api.md").read_text())) == set()
    options = [one.opts[0] for command in typer.main.get_command(app).commands.values() for one in command.params]
    assert set(options) - set(re.findall(r"--[\w-]+", (ROOT / "docs/command-line.md").read_text())) == {
        "file",
        "action",
        "saved",
    }


def test_the_table_of_models_and_methods_is_the_codes():
    rows = re.findall(r"(?m)^\|[^|]+\|(.+\|.*\|.*\|.*\|.*)\|$", (ROOT / "docs/models.md").read_text())[2:]
    covered = set()
    for row in rows:
        names, *cells = (re.findall(r"`(.+?)`", cell) for cell in row.split("|"))
        for model in map(jv.models.named, names):
            covered.add(type(model))
            for cell, table in zip(cells, (methods.FIT, methods.SAMPLE, methods.FILTER, methods.LEARN), strict=True):
                subject = Space.for_sampling(model) if table is methods.LEARN else model
                working = [name for name, options in table.items() if any(one.accepts(subject) for one in options)]
                assert cell == ([] if table is methods.FIT and model.unidentified() else working)
    assert covered == {type(stem()) for stem in STEMS.values()}


def test_the_table_of_multivariate_models_is_the_codes():
    text, covered = (ROOT / "docs/multivariate.md").read_text(), []
    for row in re.findall(r"(?m)^\|[^|]+\|(.+\| (?:Yes|No)) \|", text):
        *cells, gaps = row.split("|")
        names, *cells = (re.findall(r"`(.+?)`", cell) for cell in cells)
        covered += names
        for model in map(jv.models.named, names):
            assert cells == [methods_for(verb, model) for verb in ("fit", "sample", "filter")]
            assert model.takes_gaps == ("Yes" in gaps)
    assert sorted(covered) == sorted(MULTIVARIATE_STEMS)


def test_links_lead_somewhere():
    links = [page.parent / link for page in PAGES for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())]
    assert links and [link for link in links if not link.exists()] == []
