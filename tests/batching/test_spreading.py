"""Several devices and several processes give what one device gives."""

import socket

import numpy as np
import pytest
import scenarios

import jaxvol as jv

QUICK = ["garch-fit", "garch-posteriors", "garch-chains", "garch-backtest"]
GROUPS = [
    pytest.param(QUICK, id="garch"),
    pytest.param([name for name in scenarios.JOBS if name not in QUICK], id="rest", marks=pytest.mark.slow),
]


def assert_same(found, expected, rounded=()):
    """To the last bit, but for the `rounded` jobs, which agree within a tenth of the optimiser's stopping rule."""
    for key, value in expected.items():
        np.testing.assert_allclose(found[key], value, rtol=1e-6 * (key.split(":")[0] in rounded), err_msg=key)


def two_processes(folder, names, *words):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    return [scenarios.start(folder / f"{rank}.npz", names, "--join", port, rank, *words) for rank in (0, 1)]


@pytest.mark.parametrize("names", GROUPS)
def test_four_devices(names, tmp_path):
    expected = scenarios.run(names, devices=1)
    assert scenarios.finish(scenarios.start(tmp_path / "out.npz", names, JAX_NUM_CPU_DEVICES="4")) == [0]
    found = np.load(tmp_path / "out.npz")
    # XLA fuses the gradients of a sharded program differently.
    assert_same(found, expected, rounded=["garch-fit", "garch-backtest", "sv-fit"])
    assert len(found["items"]) == 4 and found["items"].min() > 0
    assert found["control"] and len(found["communicating"]) >= len(names) and not found["communicating"].any()


@pytest.mark.slow
def test_four_accelerators_share_the_chains(tmp_path, as_accelerator):
    as_accelerator()
    names = ["garch-chains", "sv-mixture"]
    expected = scenarios.run(names)
    assert scenarios.finish(scenarios.start(tmp_path / "out.npz", names, "--wide", JAX_NUM_CPU_DEVICES="4")) == [0]
    found = np.load(tmp_path / "out.npz")
    for key, value in expected.items():
        np.testing.assert_allclose(found[key], value, rtol=1e-5, atol=1e-5, err_msg=key)  # paths are kept in float32
    assert found["items"][:3].min() > 0 and len(found["communicating"]) and not found["communicating"].any()


@pytest.mark.parametrize("names", GROUPS)
def test_two_processes(names, tmp_path):
    expected = scenarios.run(names, devices=1)
    assert scenarios.finish(*two_processes(tmp_path, names)) == [0, 0]
    for rank in (0, 1):
        found = np.load(tmp_path / f"{rank}.npz")
        assert_same(found, expected)
        assert not found["communicating"].any()
        np.testing.assert_array_equal(found["apart"], jv.fit("garch", scenarios.panel(7)[:, [rank, 2]]).params)
        assert "phi" in str(found["error"]) and ("On process 1" in str(found["error"])) == (rank == 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["garch-chains", "garch-posteriors"])
def test_two_processes_share_the_work_and_resume(name, tmp_path):
    saving = "--checkpoint", tmp_path / "run.ckpt"
    expected = scenarios.run([name])
    assert scenarios.finish(scenarios.start(tmp_path / "alone.npz", [name])) == [0]
    first, second = two_processes(tmp_path, [name], *saving, "--die", 4)
    try:
        assert scenarios.finish(first) == [-9]
    finally:
        second.kill()
        second.wait()
    assert scenarios.finish(*two_processes(tmp_path, [name], *saving)) == [0, 0]
    for rank in (0, 1):
        found = np.load(tmp_path / f"{rank}.npz")
        assert_same(found, expected)
        assert 0 < found["items"].sum() < np.load(tmp_path / "alone.npz")["items"].sum()


@pytest.mark.slow
@pytest.mark.parametrize("names", GROUPS)
def test_a_small_memory_budget_changes_nothing(names):
    names = ["garch-fit", "garch-backtest"] if names is QUICK else names
    found, expected = scenarios.run(names, memory="100kB", dtype="float64"), scenarios.run(names, dtype="float64")
    for key, value in expected.items():
        np.testing.assert_allclose(found[key], value, rtol=1e-7, atol=1e-7, err_msg=key)
