import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.cli import main


@pytest.fixture
def run(monkeypatch, capsys):
    monkeypatch.setenv("JAXVOL_CACHE_DIR", "")

    def command(*words):
        monkeypatch.setattr(sys, "argv", ["jaxvol", *map(str, words)])
        with pytest.raises(SystemExit) as stop:
            main()
        return (stop.value.code, *capsys.readouterr())

    return command


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "prices.csv"
    jv.datasets.sp500().prices.iloc[-501:].to_csv(path)
    return path


def test_json_matches_the_library(run, file):
    data = jv.read(file)
    fit = jv.fit("garch", data)
    expected = {
        ("describe",): ("assets", "sd", [data.returns.std().item()]),
        ("fit", "-m", "garch"): ("params", "estimate", fit.params),
        ("sample", "--seed", 3): ("params", "mean", jv.sample("sv", data, seed=3).params),
        ("forecast", "-m", "garch", "--horizon", 3): ("forecast", "variance", fit.forecast(3)["variance"]),
        ("backtest", "-m", "garch", "--window", 450): (
            "scores",
            "qlike",
            jv.backtest("garch", data, window=450).scores()["qlike"],
        ),
    }
    for words, (table, column, values) in expected.items():
        status, out, err = run(*words, file, "--json")
        assert status == 0 and "as prices" in err
        np.testing.assert_allclose([row[column] for row in json.loads(out)[table]], values)


def test_a_backtest_prints_its_proxy_and_saves_every_forecast(run, tmp_path):
    status, out, _ = run(
        "backtest", "--models", "garch,garch-t", "--steps", 5, "--proxy", "parkinson", "--out", tmp_path / "f.csv"
    )
    assert status == 0 and "Parkinson range" in out and "garch-t" in out
    assert len(pd.read_csv(tmp_path / "f.csv")) == 10


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["fit", "-m", "arma"], "'sv-t'"),
        (["fit", "--fixed", "phi"], "NAME=NUMBER"),
        (["fit", "--fixed", "phi=2"], "phi must be"),
        (["backtest", "--window", "9000"], "too long"),
        (["backtest", "--horizon", "x"], "--horizon"),
        (["describe", "--columns", "zz"], "no column 'zz'"),
        (["describe", "--out", "no/such/folder/x.csv"], "Cannot write"),
        (["forecast", "--horizon", "0"], "--horizon"),
    ],
)
def test_bad_input_exits_2_with_one_line(run, file, words, cause):
    status, out, err = run(*words, file)
    assert (status, out, len(err.splitlines())) == (2, "", 1) and cause in err


def test_the_input_is_never_overwritten(run, file):
    before = file.read_bytes()
    assert run("describe", file, "--out", file)[0] == 2 and file.read_bytes() == before


def test_names_from_a_file_stay_text(run, tmp_path):
    (tmp_path / "in.csv").write_text("=1+1,[bold]x[/bold],\x1b[31mred\n1,2,3\n2,3,4\n3,1,2\n")
    _, out, err = run("describe", tmp_path / "in.csv", "--out", tmp_path / "out.csv")
    assert "[bold]x[/bold]" in out and "\x1b" not in out + err
    assert pd.read_csv(tmp_path / "out.csv")["asset"][0] == "'=1+1"


def test_the_real_process_keeps_a_private_cache(tmp_path):
    environment = os.environ | {"JAXVOL_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-m", "jaxvol", "forecast", "-m", "garch"], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0 and "2018-12-31" in done.stdout and "Warning" not in done.stderr
    assert any((tmp_path / "compiled").iterdir()) and (tmp_path / "compiled").stat().st_mode & 0o077 == 0
