import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.linalg import solve_triangular

from jaxvol.core.workarounds import lapack


def ours(half, values):
    root = lapack.cholesky(half @ half.T)
    return jnp.sum(jnp.sin(lapack.solve(root, values)) * lapack.solve(root, values, transposed=True))


def plain(half, values):
    root = jnp.linalg.cholesky(half @ half.T)
    return jnp.sum(jnp.sin(solve_triangular(root, values, lower=True)) * solve_triangular(root.T, values))


@pytest.mark.parametrize("order", [lambda function: function, jax.hessian], ids=["value", "hessian"])
def test_batches_and_slopes_are_jaxs_with_one_matrix_a_call(order, x64):
    rng = np.random.default_rng(0)
    arguments = rng.normal(size=(2, 6, 6)) + 5 * np.eye(6), rng.normal(size=(3, 6))
    found, expected = (jax.jit(jax.vmap(jax.vmap(order(one), (0, None)), (None, 0))) for one in (ours, plain))
    np.testing.assert_allclose(found(*arguments), expected(*arguments), atol=1e-12)

    def ranks(function):
        calls = re.findall(r"@lapack_\w+\(.*\(tensor<([^>]*)>", function.lower(*arguments).as_text())
        return {shape.count("x") for shape in calls}

    assert ranks(found) == {2} and ranks(expected) != {2}


@pytest.mark.slow
def test_a_wide_forecast_ends_on_two_threads(monkeypatch):
    monkeypatch.setenv("PJRT_NPROC", "2")
    job = "import jaxvol as jv, numpy as np; y = np.random.default_rng(0).normal(size=(200, 30)); "
    job += "[jv.filter(jv.MultivariateEWMA(decay=0.99), y).forecast(5, risk=0.01, seed=seed) for seed in range(5)]"
    assert subprocess.run([sys.executable, "-c", job], timeout=600).returncode == 0
