import numpy as np
import pytest
from scipy import stats

import jaxvol as jv
from jaxvol import priors

slow = pytest.mark.slow


def quadrature(y, log_prior, nu=None):
    """The posterior means and standard deviations of omega, alpha and beta, by the midpoint rule."""
    middles = (np.arange(60) + 0.5) / 60
    log_omega, share, total = np.meshgrid(-5.5 + 5 * middles, 0.8 * middles, 0.4 + 0.6 * middles, indexing="ij")
    omega, alpha, beta = np.exp(log_omega), share * total, (1 - share) * total
    log_density = log_prior(omega, alpha, beta) + np.log(omega * total)
    square = variance = np.mean(y**2)
    for value in y:
        variance, square = omega + alpha * square + beta * variance, value**2
        fit = square / variance if nu is None else (nu + 1) * np.log1p(square / variance / (nu - 2))
        log_density -= 0.5 * (np.log(variance) + fit)
    weights, points = np.exp(log_density - log_density.max()).ravel(), np.reshape([omega, alpha, beta], (3, -1))
    means = np.average(points, 1, weights)
    return means, np.sqrt(np.average(points**2, 1, weights) - means**2)


def assert_matches(posterior, expected):
    summary, (means, sds) = posterior.summary(), expected
    assert np.all(np.abs(summary["mean"] - means) < 4 * summary["mcse"] + 0.02 * sds)  # and the midpoint rule
    np.testing.assert_allclose(summary["sd"], sds, rtol=0.1)


@pytest.mark.parametrize("method", ["auto", *(pytest.param(one, marks=slow) for one in ("nuts", "hmc", "random-walk"))])
def test_the_default_posterior_matches_quadrature(y, method):
    expected = quadrature(y, lambda omega, *_: stats.lognorm.logpdf(omega, 10))
    assert_matches(jv.sample("garch", y, method=method), expected)


def test_a_dirichlet_prior_with_a_finite_fourth_moment_and_fixed_nu(y):
    def log_prior(omega, alpha, beta):
        finite = (alpha + beta) ** 2 + (3 * 4 / 2 - 1) * alpha**2 < 1
        dirichlet = np.log(alpha) + 4 * np.log(beta)
        return np.where(finite, dirichlet + stats.lognorm.logpdf(omega, 1, scale=np.exp(-2)), -np.inf)

    prior = {"omega": priors.LogNormal(-2, 1), "weights": priors.Dirichlet([2, 5, 1], finite_kurtosis=True)}
    posterior = jv.sample("garch-t", y, prior=prior, fixed={"nu": 6})
    assert_matches(posterior, quadrature(y, log_prior, nu=6))
    alpha, beta = posterior.draws["alpha[1]"], posterior.draws["beta[1]"]
    assert np.all((alpha + beta) ** 2 + 5 * alpha**2 < 1)


@slow
def test_an_unknown_nu_is_found_alike_by_two_methods(y):
    one, other = (jv.sample("garch-t", y, method=method).summary() for method in ("auto", "nuts"))
    assert np.all(np.abs(one["mean"] - other["mean"]) < 4 * np.hypot(one["mcse"], other["mcse"]))


def test_a_backtest_by_the_posterior_equals_sampling_each_window(sp500):
    data = sp500.iloc[500:1003]
    study = jv.backtest("garch", data, window=500, steps=3, method="posterior", ess=1000)
    for step in (0, 2):
        alone = jv.sample("garch", data.iloc[step : step + 500]).forecast()["variance"].item()
        # Forecasts differ by about 15% between draws, and each side averages 1,000.
        assert study.forecasts["variance"][step] == pytest.approx(alone, rel=4 * 0.15 / np.sqrt(500))
