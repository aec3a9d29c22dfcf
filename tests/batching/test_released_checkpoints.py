"""Checkpoints that release 0.1.0 wrote, by `tests/halted.py`, keep their work and finish."""

import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pytest
from halted import JOBS, interrupted_after

import jaxvol as jv
from jaxvol.batching.checkpoint import Checkpoint
from jaxvol.batching.upgrading import key_in_format_2

SAVED = Path(__file__).parent / "saved/0.1.0"
QUICK = ("independence", "random-walk", "refitted-backtest", "relayed-backtest", "joint-backtest")

pytestmark = pytest.mark.filterwarnings("ignore::jaxvol.ConvergenceWarning")  # the jobs are tiny on purpose


def cases(quick):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in JOBS]


def keys_in(path):
    database = sqlite3.connect(path)
    keys = {key for (key,) in database.execute("SELECT key FROM entries")}
    database.close()
    return keys


@pytest.fixture
def found_keys(monkeypatch):
    """The keys that are looked for and found, as a set that grows."""
    load = Checkpoint.load
    found = set()

    def watched(self, key):
        entry = load(self, key)
        if entry is not None:
            found.add(key)
        return entry

    monkeypatch.setattr(Checkpoint, "load", watched)
    return found


@pytest.mark.parametrize("name", cases((*QUICK, "grid", "mixture", "nuts", "pmmh", "pooled-backtest")))
def test_a_finished_checkpoint_gives_its_numbers_and_gains_nothing(name, tmp_path):
    path = shutil.copy(SAVED / f"{name}-finished.ckpt", tmp_path)
    count = len(keys_in(path))
    for _ in ("converted", "as it was left"):
        np.testing.assert_allclose(JOBS[name].run(checkpoint=path), np.load(SAVED / f"{name}.npy"), rtol=1e-9)
        assert len(keys_in(path)) == count


@pytest.mark.parametrize("name", cases(QUICK))
def test_a_half_finished_checkpoint_keeps_its_work_and_finishes(name, tmp_path, found_keys):
    job = JOBS[name]
    path = shutil.copy(SAVED / f"{name}-half.ckpt", tmp_path)
    count = len(keys_in(path))
    with interrupted_after(0):
        job.run(checkpoint=path)
    converted = keys_in(path)
    assert len(converted) == count

    found_keys.clear()
    numbers = job.run(checkpoint=path)
    expected = np.load(SAVED / f"{name}.npy")
    assert converted <= found_keys
    np.testing.assert_allclose(numbers[job.settled], expected[job.settled], rtol=1e-6)
    assert numbers.shape == expected.shape
    assert np.isfinite(numbers).all()


def test_a_refused_checkpoint_is_not_converted(tmp_path):
    path = Path(shutil.copy(SAVED / "refitted-backtest-half.ckpt", tmp_path))
    before = path.read_bytes()
    with pytest.raises(jv.ModelError, match="other settings"):
        JOBS["refitted-backtest"].run(checkpoint=path, seed=1)
    assert path.read_bytes() == before


def test_second_attempts_and_fallbacks_are_told_apart():
    proposals = [[["positions", "log densities", 1024], "generator", None]]
    entries = {"0/7/0/0": proposals, "0/7/2/0": proposals, "0/7/4/0": [False]}
    renamed = [key_in_format_2(f"0/7/{loop}/0", {"verb": "sample", "paths": "all"}, entries.get) for loop in range(6)]
    assert renamed == [
        "assets/7/attempt-0/proposals/0",
        "assets/7/attempt-0/likelihoods/0",
        "assets/7/attempt-1/proposals/0",
        "assets/7/attempt-1/likelihoods/0",
        "assets/7/fallback/joint-warmup/0",
        "assets/7/fallback/rounds/0",
    ]
