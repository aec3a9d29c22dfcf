import os
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

import jaxvol as jv
from jaxvol.batching import compiling, placement

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# A worker keeps to one core. Otherwise XLA hands each small step between threads that are already busy.
if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    cores = sorted(os.sched_getaffinity(0))
    workers, number = int(os.environ["PYTEST_XDIST_WORKER_COUNT"]), int(os.environ["PYTEST_XDIST_WORKER"][2:])
    os.sched_setaffinity(0, cores[number % workers :: workers] or cores)


def _is_quick(config):
    return config.option.markexpr == "not slow"


def pytest_configure(config):
    """Most of what the tests hand to JAX themselves runs once, so XLA should spend little time on making it fast.

    No job of the quick tests is long enough to repay the library's thorough compiling either, which the slow tests
    keep. XLA reads its flags when it first runs, and refuses unknown ones.
    """
    has_two_emitters = jax.__version_info__ < (0, 11)
    if "XLA_FLAGS" not in os.environ:
        flags = [f"--xla_backend_optimization_level={0 if _is_quick(config) else 1}"]
        if has_two_emitters:
            flags.append("--xla_cpu_use_fusion_emitters=false")
        os.environ["XLA_FLAGS"] = " ".join(flags)
    if _is_quick(config):
        compiling._CPU_OPTIONS["thorough"] = compiling._CPU_OPTIONS["quick"]
    elif has_two_emitters:
        compiling._CPU_OPTIONS["thorough"]["xla_cpu_use_fusion_emitters"] = True


@pytest.fixture(scope="module")
def brief_compiling(request):
    """For a module of many programs that each run for a moment: they are compiled as in the quick tests."""
    jax.config.update("jax_disable_most_optimizations", not _is_quick(request.config))
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="session", autouse=True)
def shared_compilations(tmp_path_factory):
    """Each run starts from an empty cache, which its workers and their child processes share."""
    if "JAXVOL_CACHE_DIR" not in os.environ:
        folder = tmp_path_factory.getbasetemp()
        os.environ["JAXVOL_CACHE_DIR"] = str(folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder)


@pytest.fixture
def as_accelerator(monkeypatch):
    """A function that makes the verbs treat the CPU as they would a GPU: the same batches and forms of loop."""
    return lambda: monkeypatch.setattr(placement, "_is_accelerator", lambda platform: True)


@pytest.fixture
def without_cpu_backend(monkeypatch):
    """JAX has its default devices, but answers a request for the CPU as it does under `JAX_PLATFORMS=cuda`."""

    def refusing(list_devices):
        def listed(backend=None):
            if backend == "cpu":
                raise RuntimeError("Unknown backend cpu. Available backends are ['cuda']")
            return list_devices(backend=backend)

        return listed

    monkeypatch.setattr(jax, "devices", refusing(jax.devices))
    monkeypatch.setattr(jax, "local_devices", refusing(jax.local_devices))


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def reference():
    folder = os.environ.get("JAXVOL_REFERENCE_DIR")
    if not folder:
        pytest.skip("JAXVOL_REFERENCE_DIR is not set, so the reference data are not available")
    return Path(folder)


@pytest.fixture(scope="session")
def pound(reference):
    returns = pd.read_csv(reference / "data/gbpusd_ksc.csv")["ret_pct"].to_numpy()
    return returns - returns.mean()


@pytest.fixture(scope="session")
def sp500():
    """The last 1,500 returns, demeaned over the whole sample."""
    returns = jv.datasets.sp500().returns["sp500"]
    return (returns - returns.mean()).iloc[-1500:]


@pytest.fixture(scope="session")
def y(sp500):
    """500 real returns. Most tests use this length, so that they share compiled programs."""
    values = np.array(sp500.iloc[500:1000])
    values.flags.writeable = False
    return values
