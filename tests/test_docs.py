import json
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


LONG = ("own-model.md", "particles.md", "samplers.md")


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


@pytest.mark.parametrize("doctor", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_notebook_runs_at_a_small_size(tmp_path, monkeypatch, doctor):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXVOL_CACHE_DIR", "")
    names = {}
    for cell in json.loads((ROOT / "examples/colab.ipynb").read_text())["cells"]:
        tags = cell["metadata"].get("tags", [])
        if cell["cell_type"] == "code" and (doctor or "device-check" not in tags):
            exec("".join(cell["source"]), names)
        if "parameters" in tags:
            names |= {"ASSETS": 2, "ORIGINS": 5, "CHAINS": 4}
    assert names["study"].forecasts["status"].tolist() == ["ok"] * 20 and names["posterior"].converged
    assert not doctor or names["doctor"].returncode == 0


def test_links_lead_somewhere():
    links = [page.parent / link for page in PAGES for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())]
    assert links and [link for link in links if not link.exists()] == []
