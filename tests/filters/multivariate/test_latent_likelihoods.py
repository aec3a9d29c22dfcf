"""Likelihoods with a hidden state, against the returns' mean density over paths from the prior.

That is exact, but needs a very short series.
"""

import numpy as np
import pytest
from panels import panel
from scipy import stats

import jaxvol as jv

Y = panel().to_numpy()
R = np.array([[1, 0.5, -0.3], [0.5, 1, 0.1], [-0.3, 0.1, 1]])
LOADINGS = np.array([[0.9, 0], [0.6, 0.4], [-0.3, 0.5]])
DRAWS, DAYS = 100_000, 4


def autoregression(rng, phi, sigma, *shape):
    path = [sigma * rng.normal(size=(DRAWS, *shape)) / np.sqrt(1 - phi**2)]
    for _ in range(DAYS - 1):
        path.append(phi * path[-1] + sigma * rng.normal(size=(DRAWS, *shape)))
    return np.array(path)


def wisharts(rng, size, nu=9, d=0.7):
    state, found = np.broadcast_to(np.eye(size), (DRAWS, size, size)), []
    for _ in range(DAYS):
        values, axes = np.linalg.eigh(state)
        half = (axes * values[:, None] ** (d / 2)) @ rng.normal(size=(DRAWS, size, nu))
        state = half @ half.mT / nu
        found.append(np.linalg.inv(state))
    return np.array(found)


def diagonal(values):
    return values[..., None] * np.eye(values.shape[-1])


def factor_covariances(rng):
    loadings = LOADINGS + autoregression(rng, 0.8, 0.2, 3, 2)
    regimes = (np.cumsum(rng.uniform(size=(DAYS, DRAWS, 2)) > 0.7, axis=0) + rng.integers(2, size=(DRAWS, 2))) % 2
    own = np.exp(autoregression(rng, 0.6, 0.4, 3) - 1) * 4 / rng.chisquare(6, (DAYS, DRAWS, 3))
    common = np.exp(autoregression(rng, 0.9, 0.3, 2) + 1.5 * regimes)
    return (loadings * common[:, :, None]) @ loadings.mT + diagonal(own + 4 * (rng.uniform(size=own.shape) < 0.1))


def cholesky_covariances(rng):
    root = np.linalg.inv(np.eye(3) - np.tril(0.4 + autoregression(rng, 0.8, 0.2, 3, 3), -1))
    return root @ diagonal(np.exp(autoregression(rng, 0.9, 0.3, 3))) @ root.mT


def squared(values):
    return values @ values.mT / values.shape[-1]


def constant_correlation(logs):
    return R * np.exp((logs[..., None] + logs[..., None, :]) / 2)


ROOT = np.linalg.cholesky(R)
MOVING = {"time_varying": True, "loading_phi": 0.8, "loading_sigma": 0.2, "dynamics": "switching", "stay": 0.7}
OWN = {"phi": 0.6, "sigma": 0.4, "errors": jv.StudentT(6), "jumps": True, "jump_rate": 0.1, "jump_sd": 2.0}
HIDDEN = {
    "factor": (jv.FactorSV(loadings=LOADINGS, factor_phi=0.9, factor_sigma=0.3, **MOVING, **OWN), factor_covariances),
    "wishart-factors": (
        jv.FactorSV(loadings=LOADINGS, idiosyncratic="constant", dynamics="wishart", wishart_nu=9, wishart_d=0.7),
        lambda rng: LOADINGS @ wisharts(rng, 2) @ LOADINGS.T + np.exp(-1) * np.eye(3),
    ),
    "cholesky": (jv.CholeskySV(phi=0.9, sigma=0.3, coef=0.4, coef_phi=0.8, coef_sigma=0.2), cholesky_covariances),
    "correlated": (
        jv.CorrelatedSV(phi=0.9, sigma=0.4, correlation=R),
        lambda rng: constant_correlation(autoregression(rng, 0.9, 0.4, 3)),
    ),
    "common-factor": (
        jv.CommonFactorSV(loadings=LOADINGS, phi=0.7, correlation=R),
        lambda rng: constant_correlation(autoregression(rng, 0.7, 1, 2) @ LOADINGS.T),
    ),
    "wishart": (jv.WishartSV(level=R, d=0.7, nu=9), lambda rng: ROOT @ wisharts(rng, 3) @ ROOT.T),
    "wishart-ar": (
        jv.WishartAR(innovations=0.3 * R, phi=0.8, degrees=6),
        lambda rng: squared(ROOT @ autoregression(rng, 0.8, 0.3**0.5, 3, 6)),
    ),
    "wishart-ar-precision": (
        jv.WishartAR("precision", innovations=0.3 * R, phi=0.8, degrees=6),
        lambda rng: np.linalg.inv(squared(ROOT @ autoregression(rng, 0.8, 0.3**0.5, 3, 6))),
    ),
}


def weights_of(covariances):
    y = Y[:DAYS, None, :, None]
    logs = np.linalg.slogdet(2 * np.pi * covariances)[1] + np.sum(y * np.linalg.solve(covariances, y), axis=(2, 3))
    return np.exp(-logs.sum(axis=0) / 2)


@pytest.mark.parametrize(
    "name", [pytest.param(one, marks=[pytest.mark.slow] * (one != "correlated")) for one in HIDDEN]
)
def test_a_particle_likelihood_matches_an_average_over_the_prior(name, x64):
    model, simulate = HIDDEN[name]
    weights = weights_of(simulate(np.random.default_rng(0)))
    ours = np.exp([jv.loglik(model, Y[:DAYS], particles=8192, seed=seed) for seed in range(20)])
    error = np.hypot(stats.sem(ours), stats.sem(weights))
    assert abs(ours.mean() - weights.mean()) < 4 * error < 0.1 * ours.mean()


@pytest.mark.slow
def test_uhligs_filter_and_smoother_match_an_average_over_the_prior():
    rng, nu, y = np.random.default_rng(0), 12, Y[:DAYS]

    def wishart(degrees):
        return degrees * squared(rng.normal(size=(DRAWS, 3, degrees)))

    root = np.linalg.cholesky(np.linalg.inv(y.T @ y / DAYS) / nu)
    precisions = [root @ wishart(nu) @ root.T]
    for _ in range(DAYS - 1):
        kept, lower = wishart(nu), np.linalg.cholesky(precisions[-1])
        half = lower @ np.linalg.inv(np.linalg.cholesky(kept + wishart(1)))
        precisions.append((nu + 1) / nu * half @ kept @ half.mT)
    covariances = np.linalg.inv(precisions)
    weights, result = weights_of(covariances), jv.filter(jv.UhligWishart(nu=nu), y)
    assert abs(np.exp(result.loglik) - weights.mean()) < 4 * stats.sem(weights) < 0.1 * weights.mean()
    smoothed = np.diagonal(np.average(covariances, 1, weights), axis1=1, axis2=2)
    np.testing.assert_allclose(np.diag(result.covariance("filtered")[-1]), smoothed[-1], rtol=0.03)
    # 200 backward draws of an inverse gamma with a coefficient of variation of a half.
    np.testing.assert_allclose(np.diagonal(result.covariance(), axis1=1, axis2=2), smoothed, rtol=4 * 0.5 / 200**0.5)
