"""Whatever changes a program changes its key, so that a stale one is never run."""

import os
import shutil
import subprocess
import sys
import types
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvol as jv
from jaxvol.batching import compiling
from jaxvol.batching.cache import keys, store
from jaxvol.core import matrices
from jaxvol.core.arrays import StaticSize
from jaxvol.core.precision import precision
from jaxvol.filters import protocol

RETURNS = np.array([0.5, -1.0, 2.0])
# A user's code may read anything, such as this.
SETTINGS = {"variance": 1.0}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXVOL_CACHE_DIR", str(tmp_path / "cache"))
    return store.private_folder()


def as_a_new_process(function, *arguments):
    """JAX remembers what it has traced by the function, so each run takes a copy of that."""
    copy = types.FunctionType(function.__code__, function.__globals__)
    return float(compiling.Program(copy)(*arguments))


def loglik(model):
    return as_a_new_process(protocol._of_series, RETURNS, jv.filters.Recursion(), model)


def normal_loglik(variance):
    return pytest.approx(stats.norm.logpdf(RETURNS, scale=variance**0.5).sum(), rel=1e-5)


def constant_variance(variance):
    """A model that a user defines again and again under one name, as in a notebook."""

    class Mine(jv.GARCH):
        def predict(self, state):
            return jnp.full_like(super().predict(state), variance())

    return Mine()


def test_a_model_that_is_defined_again_gets_its_own_program(folder):
    for variance in (2.0, 3.0, 2.0):
        assert loglik(constant_variance(lambda variance=variance: variance)) == normal_loglik(variance)
    assert store.usage(folder).programs == 2


def test_a_global_that_a_model_reads_is_part_of_its_program(monkeypatch):
    model = constant_variance(lambda: SETTINGS["variance"])
    for variance in (2.0, 3.0):
        monkeypatch.setitem(SETTINGS, "variance", variance)
        assert loglik(model) == normal_loglik(variance)


def test_a_static_size_is_known_without_tracing():
    two, three, again = (keys._described(jax.tree.structure(StaticSize(size))) for size in (2, 3, np.int64(2)))
    assert two == again != three


def test_a_class_cannot_pass_for_the_librarys_own():
    genuine = loglik(jv.GARCH())
    impostor = constant_variance(lambda: 2.0)
    type(impostor).__module__ = jv.GARCH.__module__
    type(impostor).__qualname__ = jv.GARCH.__qualname__
    assert loglik(impostor) == normal_loglik(2.0) != genuine


def test_a_patched_method_of_the_library_is_seen(monkeypatch):
    genuine = loglik(jv.GARCH())
    with monkeypatch.context() as patch:
        patch.setattr(jv.GARCH, "predict", lambda self, state: jnp.asarray(2.0, self.omega.dtype))
        assert loglik(jv.GARCH()) == normal_loglik(2.0)
    assert loglik(jv.GARCH()) == genuine


def test_a_prior_that_changes_gets_its_own_program():
    def log_prior(prior):
        space = jv.inference.Space.for_sampling(jv.SV(), {"mu": prior}, {"phi": 0.9, "sigma": 0.2})
        return as_a_new_process(jv.inference.Space.log_prior, space, jv.SV(mu=1.0))

    def own_prior(slope):
        class Mine(jv.priors.Normal):
            def log_prob(self, value):
                return -slope * value

        return Mine(0, 1)

    assert log_prior(jv.priors.Normal(0, 1)) == pytest.approx(stats.norm.logpdf(1))
    assert log_prior(jv.priors.Normal(0, 2)) == pytest.approx(stats.norm.logpdf(1, scale=2))
    assert log_prior(own_prior(3.0)) == pytest.approx(-3)
    assert log_prior(own_prior(4.0)) == pytest.approx(-4)


def key_of(*parts):
    return keys.key_by_source((matrices.cholesky, compiling.signature(parts), keys.jax_settings()), jax.devices()[:1])


def test_static_fields_shapes_precision_and_settings_are_in_the_key():
    found = [key_of(jv.SV()), key_of(jv.SV(leverage="lagged")), key_of(jv.SV(leverage="contemporaneous"))]
    found += [key_of(np.zeros(2)), key_of(np.zeros(3)), key_of(np.zeros(2, np.float32))]
    with precision("float64"):
        found.append(key_of(jv.SV()))
    with jax.default_matmul_precision("bfloat16"):
        found.append(key_of(jv.SV()))
    assert None not in found
    assert len(set(found)) == len(found)
    assert key_of(jv.SV(phi=0.5)) == found[0]


@pytest.mark.parametrize(
    "change",
    [
        *(
            pytest.param(lambda patch, one=one: patch.setattr(one, "__version__", "0"), id=one.__name__)
            for one in (jax, sys.modules["jaxlib"], eqx, np)
        ),
        pytest.param(lambda patch: patch.setattr(keys, "_installed_version", "0".__add__), id="other libraries"),
        pytest.param(lambda patch: patch.setattr(keys, "_processor", tuple), id="processor"),
        pytest.param(lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"), id="flags"),
    ],
)
def test_versions_and_hardware_are_in_the_key(monkeypatch, change):
    before = key_of(jv.SV())
    change(monkeypatch)
    assert key_of(jv.SV()) not in (None, before)


def test_a_file_that_changed_after_the_import_is_not_taken_for_the_code_in_memory(monkeypatch):
    monkeypatch.setattr(keys, "IMPORTED_AT", 0)
    assert key_of(jv.SV()) is None


SCRIPT = """
import jax.monitoring, numpy as np
traces = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: traces.append("mlir" in event))
from jaxvol.batching.compiling import Program
from jaxvol.core.edited import scaled
print(float(Program(scaled)(np.float32(1))), any(traces))
"""


def test_a_new_process_traces_nothing_until_a_source_file_changes(tmp_path):
    shutil.copytree(Path(jv.__file__).parent, tmp_path / "jaxvol", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "jaxvol/core/edited.py").write_text(
        "from jaxvol.core.factor import FACTOR\ndef scaled(x): return FACTOR * x\n"
    )

    def run():
        command = [sys.executable, "-B", "-c", SCRIPT]
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True).stdout

    (tmp_path / "jaxvol/core/factor.py").write_text("FACTOR = 2\n")
    assert [run(), run()] == ["2.0 True\n", "2.0 False\n"]
    (tmp_path / "jaxvol/core/factor.py").write_text("FACTOR = 3\n")
    assert run() == "3.0 True\n"
