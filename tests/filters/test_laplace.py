import jax
import numpy as np
import pytest
from oracles import dense_laplace

import jaxvol as jv


def test_value_and_gradient_match_dense_algebra(x64, y):
    data, point = np.where(np.isin(np.arange(60), [0, 20, 21]), np.nan, y[:60]), np.array([-0.5, 0.9, 0.4])
    value, gradient = jax.jit(jax.value_and_grad(jv.filters.Laplace().loglik))(jv.SV().from_vector(point), data)
    assert value == pytest.approx(dense_laplace(data, *point), abs=1e-9)
    slopes = [(dense_laplace(data, *point + s) - dense_laplace(data, *point - s)) / 2e-5 for s in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(gradient.to_vector(), slopes, rtol=1e-6)


@pytest.mark.slow
def test_estimates_with_leverage_are_near_the_exact_ones(y):
    rough, exact = (jv.fit("sv-leverage", y, method=method) for method in ("laplace", "ml"))
    assert rough.converged and np.all(np.abs(rough.params - exact.params) < exact.stderr.fillna(np.inf))
