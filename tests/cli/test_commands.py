import itertools
import json
import os
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pandas as pd
import pytest
from inexact import EVERYTHING, inexact_device, taken_for_a_tpu

import jaxvol as jv
from jaxvol.batching import compiling
from jaxvol.cli import main
from jaxvol.doctor import examining, jobs


@pytest.fixture
def run(monkeypatch, capsys):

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
        (["fit", "-m", "arma"], "sv-arma"),
        (["fit", "--fixed", "phi"], "NAME=NUMBER"),
        (["fit", "--fixed", "phi=2"], "phi must be"),
        (["backtest", "--window", "9000"], "too long"),
        (["backtest", "--horizon", "x"], "--horizon"),
        (["describe", "--columns", "zz"], "no column 'zz'"),
        (["describe", "--out", "no/such/folder/x.csv"], "Cannot write"),
        (["forecast", "--horizon", "0"], "--horizon"),
        (["forecast", "--risk", "99%"], "as 0.01 for 99%"),
        (["report", "--out", "report.pdf"], ".html"),
        (["describe", "--encoding", "klingon"], "encoding"),
        (["fit", "--memory", "lots"], "memory"),
        (["fit", "--devices", "99"], "device"),
    ],
)
def test_bad_input_exits_2_with_one_line(run, file, words, cause):
    status, out, err = run(*words, file)
    assert (status, out, len(err.splitlines())) == (2, "", 1) and cause in err


def test_risk_and_residual_tests(run, file):
    fit = jv.fit("garch", jv.read(file))
    found = json.loads(run("forecast", file, "-m", "garch", "--horizon", 1, "--risk", "1%", "--annualise", "--json")[1])
    expected = fit.forecast(risk=0.01, annualise=True).iloc[0].to_dict()
    assert {name: found["forecast"][0][name] for name in expected} == pytest.approx(expected)
    assert "sign_bias" in run("fit", file, "-m", "garch", "--tests")[1]
    assert "christoffersen" in run("backtest", file, "-m", "garch", "--window", 450, "--risk", "0.05")[1]


@pytest.mark.slow
def test_the_default_report(run, file, tmp_path):
    status, out, _ = run("report", file, "-o", tmp_path / "r.html", "--json")
    (answer,), page = json.loads(out)["answers"], (tmp_path / "r.html").read_text()
    assert status == 0 and f"<strong>{answer['model']}</strong>" in page and "Volatility report: prices" in page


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


def test_the_cache_is_filled_shown_and_cleared(run, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXVOL_CACHE_DIR", str(tmp_path))
    compiling.forget_programs()
    filled = json.loads(run("cache", "fill", "--models", "ewma", "--json")[1])
    assert filled["programs"] > 0
    assert filled["bytes"] == sum(path.stat().st_size for path in (tmp_path / "compiled").iterdir())
    compiling.forget_programs()
    jv.fit("ewma", np.random.default_rng(0).normal(size=333)).forecast(5)
    assert json.loads(run("cache", "--json")[1]) == filled
    assert json.loads(run("cache", "clear", "--json")[1])["programs"] == 0
    monkeypatch.setenv("JAXVOL_CACHE_DIR", "")
    status, _, err = run("cache", "fill")
    assert status == 2
    assert "JAXVOL_CACHE_DIR is empty" in err


def test_a_checkpoint_resumes_and_refuses_other_settings(run, file, tmp_path):
    words = "backtest", file, "-m", "garch", "--window", 450, "--json", "--checkpoint", tmp_path / "run.ckpt"
    first = run(*words, "--devices", 1, "--memory", "1GB")
    assert first[0] == 0 and run(*words) == first
    status, _, err = run(*words, "--steps", 7)
    assert status == 2 and "steps" in err


def test_ctrl_c_ends_the_real_process_and_keeps_its_work(file, tmp_path):
    saved = tmp_path / "run.ckpt"
    words = f"sample {file} -m garch --method random-walk --draws 100000 --thin 500 --checkpoint {saved}".split()
    # A background job inherits an ignored SIGINT.
    start = "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    process = subprocess.Popen(
        [sys.executable, "-c", start + "runpy.run_module('jaxvol', run_name='__main__')", *words],
        env=os.environ | {"JAXVOL_CACHE_DIR": ""},
        stderr=subprocess.PIPE,
        text=True,
    )
    try:
        while process.poll() is None and not (saved.exists() and saved.stat().st_size):
            time.sleep(0.1)
        time.sleep(1)
        process.send_signal(signal.SIGINT)
        err = process.communicate(timeout=120)[1]
    finally:
        process.kill()
    assert process.returncode == 130 and "Traceback" not in err and saved.stat().st_size


@pytest.fixture
def few_kernels(monkeypatch):
    kernels = list(itertools.islice(examining.kernels(), 2))
    monkeypatch.setattr(examining, "kernels", lambda: kernels)
    return kernels


def test_the_doctor_times_an_accelerator_against_the_cpu(run, few_kernels, as_accelerator):
    as_accelerator()
    status, out, _ = run("doctor", "--json", "--dtype", "float32")
    found = json.loads(out)
    assert status == 0 and found["ok"] and found["dtype"] == "float32" and found["versions"]["jax"] == jax.__version__
    assert [row["compensated"] for row in found["functions"]] == [False] * 9
    assert [row["speedup"] > 0 for row in found["checks"]] == [True, True]


def test_the_doctor_sees_an_inexact_logarithm_and_says_whether_it_is_made_up_for(run, few_kernels):
    del few_kernels[1:]
    with inexact_device(EVERYTHING):
        status, out, _ = run("doctor", "--dtype", "float32")
        assert status == 1 and "does not make up for this device's error in log, log1p, lgamma, reciprocal" in out
        with taken_for_a_tpu():
            status, out, _ = run("doctor", "--dtype", "float32", "--json")
            assert "jaxvol compensates on this device" in run("doctor", "--dtype", "float32")[1]
    log = json.loads(out)["functions"][0]
    assert status == 0 and log["compensated"] and log["device_ulp"] > 3900 and log["jaxvol_ulp"] < 1


def test_the_doctor_does_without_a_cpu_backend(run, few_kernels, as_accelerator, without_cpu_backend):
    as_accelerator()
    status, out, _ = run("doctor", "--json", "--dtype", "float32")
    found = json.loads(out)
    assert status == 0 and "cpu_ms" not in found["checks"][0] and "JAX_PLATFORMS" in found["notes"][0]


def test_the_benchmark_compares_a_device_with_the_cpu(run, as_accelerator, monkeypatch):
    answers = itertools.cycle([[1.0, 2.0, 4.4, np.nan]] * 2 + [[1.0, 2.002, 4.0, 1.0]] * 2)
    monkeypatch.setattr(jobs, "jobs", lambda size: [jobs.Job("a", f"{size} b", lambda **_: np.array(next(answers)))])
    as_accelerator()
    (row,) = json.loads(run("doctor", "--benchmark", "--size", 2, "--json")[1])["benchmark"]
    assert (row["size"], row["failed"], row["cpu_failed"]) == ("2.0 b", 1, 0)
    assert [row["median_difference"], row["largest_difference"]] == pytest.approx([0.002 / 2.002, 0.1])
    status, out, _ = run("doctor", "--benchmark")
    header, rule, cells = ([cell.strip() for cell in line.split("|")[1:-1]] for line in out.splitlines()[-3:])
    assert status == 0 and f"jax {jax.__version__}" in out and set(rule) == {"---"}
    assert dict(zip(header, cells, strict=True))["Largest difference"] == "1.0e-01"


@pytest.mark.parametrize("words", ["--size 2", "--benchmark --size 0", "--benchmark --size nan"])
def test_a_bad_size_is_refused(run, words):
    status, _, err = run("doctor", *words.split())
    assert status == 2 and "--size" in err


@pytest.mark.slow
def test_the_benchmark_runs_its_three_jobs(run, monkeypatch):
    monkeypatch.setattr(jobs, "_CHAINS", 8)
    status, out, _ = run("doctor", "--benchmark", "--size", 0.01, "--json")
    rows = json.loads(out)["benchmark"]
    assert status == 0 and [row["failed"] for row in rows] == [0, 0, 0] and "cpu_warm_s" not in rows[0]


def test_the_doctor_sees_a_product_in_half_precision(run, few_kernels):
    exact = few_kernels[0].run
    few_kernels[0] = few_kernels[0]._replace(run=lambda: exact().astype(np.float16))
    status, out, _ = run("doctor", "--dtype", "float32")
    assert status == 1 and "Wrong on this device: matrix product." in out


@pytest.mark.slow
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_every_kernel_gives_its_known_answer(run, as_accelerator, dtype, wide):
    if wide:
        as_accelerator()
    status, out, _ = run("doctor", "--dtype", dtype)
    assert status == 0 and "All 8 checks passed." in out
