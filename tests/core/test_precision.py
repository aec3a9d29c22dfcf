"""A JAX that was started without its CPU backend, as by `JAX_PLATFORMS=cuda`."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

import jaxvol as jv
from jaxvol.core.precision import on_host


def test_the_default_device_does_the_hosts_sums(without_cpu_backend):
    with on_host():
        assert float(jnp.asarray(1.0) + 1e-12) > 1
    assert jv.GARCH(alpha=0.1, beta=0.85).persistence() == pytest.approx(0.95, abs=1e-15)


def test_asking_for_the_cpu_names_the_cause(without_cpu_backend, y):
    with pytest.raises(jv.ModelError, match="JAX_PLATFORMS leaves the CPU out"):
        jv.fit("garch", y, devices="cpu")


def test_a_tpu_alone_is_refused(without_cpu_backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with pytest.raises(jv.ModelError, match=r"beside a TPU.*JAX_PLATFORMS"), on_host():
        pass


# The CPU's client under another name stands for the accelerator, so JAX itself has no backend called "cpu".
ANOTHER_BACKEND = """
from jax._src import xla_bridge
xla_bridge.register_backend_factory("other", xla_bridge.make_cpu_client)
import jaxvol as jv
y = jv.datasets.sp500().returns.iloc[-500:]
fit = jv.fit(jv.GARCH(mean=jv.ConstantMean()), y)
fit.summary(), fit.forecast(2, risk=True)
print("fitted")
try:
    print(jv.fit(jv.GARCH(mean=jv.ConstantMean()), y, devices="cpu").converged)
except jv.ModelError as error:
    print(error)
"""


@pytest.mark.slow
@pytest.mark.parametrize(("platforms", "said"), [("other", "Set it to 'other,cpu'"), ("other,cpu", "True")])
def test_a_fit_needs_no_cpu_backend_and_the_remedy_works(platforms, said):
    environment = os.environ | {"JAX_PLATFORMS": platforms}
    ended = subprocess.run([sys.executable, "-c", ANOTHER_BACKEND], env=environment, capture_output=True, text=True)
    assert ended.stdout.startswith("fitted") and said in ended.stdout, ended.stderr
