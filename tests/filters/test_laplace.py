import jax
import numpy as np
import pytest
from scipy import linalg, stats

import jaxvol as jv


def dense_laplace(y, mu, phi, sigma):
    seen, squares = ~np.isnan(y), np.nan_to_num(y) ** 2
    covariance = sigma**2 / (1 - phi**2) * linalg.toeplitz(phi ** np.arange(len(y)))
    precision, h = np.linalg.inv(covariance), np.full(len(y), mu)
    for _ in range(30):
        curvature = precision + np.diag(squares * np.exp(-h) / 2)
        h = h + np.linalg.solve(curvature, (squares * np.exp(-h) - seen) / 2 - precision @ (h - mu))
    joint = np.nansum(stats.norm.logpdf(y, 0, np.exp(h / 2))) + stats.multivariate_normal.logpdf(h - mu, cov=covariance)
    return joint - np.linalg.slogdet(curvature / (2 * np.pi))[1] / 2


def test_value_and_gradient_match_dense_algebra(x64, y):
    data, point = np.where(np.isin(np.arange(60), [0, 20, 21]), np.nan, y[:60]), np.array([-0.5, 0.9, 0.4])
    value, gradient = jax.jit(jax.value_and_grad(jv.filters.Laplace().loglik))(jv.SV().from_vector(point), data)
    assert value == pytest.approx(dense_laplace(data, *point), abs=1e-9)
    slopes = [(dense_laplace(data, *point + s) - dense_laplace(data, *point - s)) / 2e-5 for s in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(gradient.to_vector(), slopes, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sv-t", "sv-leverage", "sv-contemporaneous"])
def test_estimates_are_near_the_exact_ones(y, name):
    rough, exact = jv.fit(name, y, method="laplace"), jv.fit(name, y)
    assert rough.converged and np.all(np.abs(rough.params - exact.params) < exact.stderr.fillna(np.inf))
