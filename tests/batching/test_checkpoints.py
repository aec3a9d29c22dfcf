import contextlib
import shutil
import sqlite3
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scenarios

import jaxvol as jv
from jaxvol.batching import chunks
from jaxvol.batching.checkpoint import FORMAT, Checkpoint
from jaxvol.batching.fingerprint import describe, digest
from jaxvol.batching.job import job
from jaxvol.batching.journal import Stages
from jaxvol.batching.placement import resolve_placement
from jaxvol.forecasting.backtest.study import Study
from jaxvol.forecasting.backtest.windows import plan
from jaxvol.inference.importance import chains, log_posterior, sampler

SAVED = Path(__file__).parent / "saved"


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def assert_same(found, expected):
    assert expected
    for key, value in expected.items():
        np.testing.assert_array_equal(found[key], value, err_msg=key)


@pytest.fixture
def launches(monkeypatch):
    """The batches that are run, as a list that grows."""
    seen, measure = [], chunks.footprint
    monkeypatch.setattr(chunks, "footprint", lambda *arguments: seen.append(None) or measure(*arguments))
    return seen


def interrupt(monkeypatch, saves, work):
    """Press Ctrl-C just after that many saves."""
    save, done = Checkpoint.save, []

    def counted(self, *arguments, **options):
        if len(done) >= saves:
            raise KeyboardInterrupt
        done.append(save(self, *arguments, **options))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "save", counted)
        work()


@pytest.mark.parametrize(
    ("name", "saves"), [("garch-chains", 5), slow("sv-mixture", 5), slow("sv-backtest", 2), slow("sv-learn", 2)]
)
def test_a_killed_run_resumes_to_the_same_numbers(name, saves, tmp_path, launches):
    expected, whole = scenarios.run([name]), len(launches)
    killed = scenarios.start(tmp_path / "out.npz", [name], "--checkpoint", tmp_path / "run.ckpt", "--die", saves)
    assert scenarios.finish(killed) == [-9]
    assert_same(scenarios.run([name], checkpoint=tmp_path / "run.ckpt"), expected)
    assert whole < len(launches) < 2 * whole


@pytest.mark.parametrize(
    ("name", "saves"),
    [
        ("garch-chains", 2),
        ("garch-posteriors", 4),
        ("garch-bayesian-backtest", 1),
        slow("sv-posterior", 2),
        slow("sv-nuts", 3),
        slow("sv-pmmh", 1),
        slow("sv-learn", 1),
    ],
)
def test_an_interrupted_run_resumes_to_the_same_numbers(name, saves, tmp_path, monkeypatch, launches):
    expected, whole = scenarios.run([name]), len(launches)
    interrupt(monkeypatch, saves, lambda: scenarios.run([name], checkpoint=tmp_path))
    counts = []
    for _ in range(2):
        launches.clear()
        assert_same(scenarios.run([name], checkpoint=tmp_path), expected)
        counts.append(len(launches))
    assert whole > counts[0] > counts[1]


@pytest.mark.filterwarnings("ignore:.*A chain held one point")
def test_saved_proposals_outlast_a_change_in_how_they_are_fitted(tmp_path, monkeypatch):
    """A chain that stuck would be run again on proposals that are not saved yet, and those follow the change."""
    monkeypatch.setattr(chains, "_RERUNS", 0)
    expected = small_sample("garch", "independence", draws=1300)
    interrupt(monkeypatch, 2, lambda: small_sample("garch", "independence", draws=1300, checkpoint=tmp_path))
    monkeypatch.setattr(log_posterior, "_BATCH", 96)
    assert not np.array_equal(small_sample("garch", "independence", draws=1300)["omega"], expected["omega"])
    assert_same(small_sample("garch", "independence", draws=1300, checkpoint=tmp_path), expected)


def test_saved_proposals_outlast_a_change_in_the_default_thinning(tmp_path, monkeypatch):
    def run(**options):
        return small_sample("garch", "independence", draws=500, **options)

    with monkeypatch.context() as patch:
        patch.setattr(sampler, "default_thinning", lambda model: 3)
        expected = run()
        interrupt(monkeypatch, 2, lambda: run(checkpoint=tmp_path))
    assert_same(run(checkpoint=tmp_path), expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxvol.ConvergenceWarning")  # the chains are kept short
def test_a_run_keeps_the_method_that_it_was_begun_with(tmp_path, monkeypatch):
    def run(**options):
        return jv.sample("sv-jump-t-leverage", scenarios.panel(1)[:50], chains=1, draws=300, warmup=20, **options)

    with monkeypatch.context() as patch:
        patch.setattr(jv.inference.Mixture, "outruns_grid", lambda *_: False)
        on_grid = run()
        interrupt(monkeypatch, 1, lambda: run(checkpoint=tmp_path / "grid"))
    interrupt(monkeypatch, 2, lambda: run(checkpoint=tmp_path / "mixture"))
    for method, expected in ("grid", on_grid), ("mixture", run()):
        resumed = run(checkpoint=tmp_path / method)
        assert resumed.info["method"] == method
        assert_same(resumed.draws, expected.draws)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxvol.ConvergenceWarning")  # the runs are kept short
@pytest.mark.parametrize("verb", ["sample", "backtest"])
def test_two_scales_that_were_begun_by_particles_finish_by_them(verb, tmp_path, monkeypatch):
    def run(**options):
        y = scenarios.panel(1)[:60]
        if verb == "sample":
            return jv.sample("sv-multiscale", y, chains=1, draws=200, **options).draws["mu"]
        return jv.backtest("sv-multiscale", y, window=50, steps=1, ess=20, **options).forecasts["variance"]

    with monkeypatch.context() as patch:
        patch.setattr(jv.MultiScaleSV, "grid_scales", 1)
        by_particles = run()
        if verb == "sample":
            interrupt(monkeypatch, 1, lambda: run(checkpoint=tmp_path / "run"))
        else:  # so short a study saves only once
            run(checkpoint=tmp_path / "run")
    monkeypatch.setattr("jaxvol.verbs.backtesting.PooledStudy", lambda *_, **__: pytest.fail("The grid was used."))
    np.testing.assert_array_equal(run(checkpoint=tmp_path / "run"), by_particles)


def study(path, y, model="garch", **changes):
    return jv.backtest(model, y, **{"window": 500, "steps": 4, "checkpoint": path} | changes)


@pytest.fixture(scope="module")
def returns():
    return scenarios.panel(1, 510)


@pytest.fixture
def path(tmp_path, returns):
    study(tmp_path / "run.ckpt", returns)
    return tmp_path / "run.ckpt"


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"seed": 1}, "seed was 0, and is now 1"),
        ({"window": 400}, "window"),
        ({"horizon": 2}, "horizon"),
        ({"model": "garch-t"}, "models"),
        ({"fixed": {"omega": 0.1}}, "fixed"),
        ({"method": "posterior"}, "method"),
        ({"dtype": "float32"}, "dtype"),
        ({"refit_every": 2}, "refit_every"),
        ({"expanding": True}, "expanding"),
        ({"zeros": "missing"}, "zeros"),
    ],
)
def test_other_settings_are_refused(path, returns, changes, named):
    before = path.read_bytes()
    with pytest.raises(jv.ModelError, match=f"other settings .*{named}"):
        study(path, returns, **changes)
    assert path.read_bytes() == before


def test_other_data_and_verbs_are_refused_but_not_other_hardware(path, returns, launches):
    changed = returns.copy()
    changed[3] *= 1 + 1e-6
    with pytest.raises(jv.DataError, match="other data"):
        study(path, changed)
    with pytest.raises(jv.ModelError, match="belongs to 'backtest'"):
        jv.sample("garch", returns, checkpoint=path)
    # Another processor's logarithm may differ in its last digit.
    study(path, np.nextafter(returns, 0), memory="1GB", devices=1, progress=True)
    assert not launches


def test_priors_are_told_apart_by_what_they_do():
    def prior(scale):
        return {"mu": lambda value: -((value / scale) ** 2)}

    assert describe(prior(1.0)) == describe(prior(1)) != describe(prior(2.0))
    assert describe(jv.priors.Beta(5, 1.5)) == describe(jv.priors.Beta(5.0, 1.5)) != describe(jv.priors.Beta(5, 2))
    assert describe(jv.SV(leverage="lagged")) != describe(jv.SV(leverage="contemporaneous"))


def test_files_that_cannot_serve_are_refused_and_left_alone(path, returns, tmp_path):
    whole, other = path.read_bytes(), tmp_path / "other"
    at = whole.rindex(b"\x93NUMPY") + 130
    sqlite3.connect(tmp_path / "theirs.db").execute("CREATE TABLE prices (close)").connection.close()
    flipped = whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
    for content in (b"date,close\n", whole[: len(whole) // 2], flipped, (tmp_path / "theirs.db").read_bytes()):
        other.write_bytes(content)
        with pytest.raises(jv.DataError, match="damaged, or is not a checkpoint"):
            study(other, returns)
        assert other.read_bytes() == content
    with pytest.raises(jv.DataError, match="folder that exists"):
        study(tmp_path / "absent" / "run.ckpt", returns)
    with pytest.raises(jv.ModelError, match="path of a file"):
        study(True, returns)
    database = sqlite3.connect(path, isolation_level=None)
    database.execute(f"PRAGMA user_version = {FORMAT + 1}")
    with pytest.raises(jv.DataError, match="newer jaxvol"):
        study(path, returns)
    database.execute("BEGIN EXCLUSIVE")
    with pytest.raises(jv.DataError, match="in use"):
        study(path, returns)
    database.close()


def test_a_second_open_is_refused_and_leaves_the_first_its_lock(tmp_path):
    path, alias = tmp_path / "run.ckpt", tmp_path / "alias.ckpt"
    write = "import sqlite3, sys; sqlite3.connect(sys.argv[1], timeout=0).execute('BEGIN IMMEDIATE')"

    def another_process_can_write():
        return subprocess.run([sys.executable, "-c", write, path], capture_output=True).returncode == 0

    with contextlib.closing(Checkpoint(path, {"verb": "sample"})) as first:
        with pytest.raises(jv.DataError, match="in use"):
            Checkpoint(path, {"verb": "sample"})
        first.save({"entry": [1]})
        alias.hardlink_to(path)
        for name in (path, alias):
            with pytest.raises(jv.DataError, match="in use"):
                Checkpoint(name, {"verb": "sample"})
            assert not another_process_can_write()
    assert another_process_can_write()
    with contextlib.closing(Checkpoint(path, {"verb": "sample"})) as second:
        assert second.load("entry") == [1]


def test_saved_windows_serve_however_the_study_is_grouped(tmp_path, returns):
    def fill(groups, mark):
        windows = plan(returns.T, 490, 12, 1, False)
        study = Study(returns.T, windows, np.array([1]), zeros="auto", latent=False, parameters=1)
        asked, progress = [], []

        def answer(rows, advance):
            asked.append(rows.tolist())
            found = study.blank(rows)
            found.variance[:] = mark
            advance(len(rows))
            return found

        with job(resolve_placement(), np.dtype(float), lambda: {"verb": "backtest"}, tmp_path):
            answers = study.run(list(map(np.array, groups)), answer, progress.append)
        assert sum(progress) == sum(map(len, groups))
        return sorted(asked), np.nan_to_num(answers.variance[:, 0]).tolist()

    fill([[2, 3], [6, 7, 8], [11]], mark=1)
    asked, variances = fill([range(7), range(7, 11)], mark=2)
    assert asked == [[0, 1], [4, 5], [9, 10]]
    assert variances == [2, 2, 1, 1, 2, 2, 1, 1, 1, 2, 2, 0]
    assert fill([range(11)], mark=3) == ([], variances)


def test_loops_are_found_by_name_in_any_order(tmp_path):
    def run(names, mark):
        with job(resolve_placement(), np.dtype(float), lambda: {"verb": "sample"}, tmp_path):
            return {name: list(Stages(lambda *_, at=name: (None, at + mark), None, 1, name=name)) for name in names}

    run("ab", "1")
    assert run("cba", "2") == {"a": ["a1"], "b": ["b1"], "c": ["c2"]}
    with pytest.raises(RuntimeError, match="share the checkpoint key"):
        run("aa", "3")


def test_a_renamed_class_keeps_its_fingerprint():
    jv.StudentT.__name__ = "Student"
    try:
        assert describe(jv.StudentT(5))["class"] == "StudentT"
    finally:
        jv.StudentT.__name__ = "StudentT"


def test_data_are_known_despite_another_processors_rounding(y):
    assert digest(y) == digest(np.nextafter(y, 9)) == digest(np.nextafter(y, -9))
    assert digest(y) != digest(np.r_[y[:-1], y[-1] * (1 + 1e-7)])


def small_learn(**options):
    y, prior = scenarios.panel(1, 140), {"mu": jv.priors.Normal(0, 1)}
    return jv.learn("sv", y, method=jv.inference.ParticleLearning(64, runs=1), prior=prior, **options).log_evidence[
        :128
    ]


def small_sample(model, method, **options):
    return jv.sample(model, scenarios.panel(1), method=method, chains=1, warmup=20, **options).draws


# Each file was stopped after these saves. What it holds must come back, whatever has changed since.
FORMAT_1 = {
    "backtest": (1, lambda **options: jv.backtest(["garch"] * 2, scenarios.panel(1, 504), **options).params[:4]),
    "proposals": (2, lambda **options: small_sample("garch", "independence", draws=1300, **options)["omega"][0, :1000]),
    "chains": (3, lambda **options: small_sample("garch", "random-walk", draws=260, **options)["omega"][0, :250]),
    "gibbs": (3, lambda **options: small_sample("sv", "mixture", draws=260, paths="last", **options)["mu"][0, :250]),
    "learn": (1, small_learn),
}


@pytest.mark.filterwarnings("ignore::jaxvol.ConvergenceWarning")
@pytest.mark.parametrize("name", ["backtest", "proposals", "chains", slow("gibbs"), slow("learn")])
def test_format_1_still_resumes(name, tmp_path):
    path = shutil.copy(SAVED / f"{name}-1.ckpt", tmp_path)
    np.testing.assert_allclose(FORMAT_1[name][1](checkpoint=path), np.load(SAVED / "expected-1.npz")[name], rtol=1e-9)
