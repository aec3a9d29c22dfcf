"""The grid method is right, or says that it is not, where a naive grid goes wrong."""

import numpy as np
import pytest
from oracles import dense_sv
from scipy import stats

import jaxvol as jv

TRUTH = {
    "persistent": {"mu": 0.0, "phi": 0.998, "sigma": 0.08},
    "nearly constant": {"mu": 0.0, "phi": 0.9, "sigma": 0.002},
    "white noise": {"mu": 0.0, "phi": 0.0, "sigma": 1e-6},
    "20-sigma day": {"mu": 0.0, "phi": 0.95, "sigma": 0.15},
}


def series(case):
    drawn = jv.simulate(jv.SV(**TRUTH[case]), 500, seed=1)
    if case == "20-sigma day":
        drawn.returns[250] = -20 * drawn.volatility[250]
    return drawn.returns


def exact(y, mu, phi, sigma):
    reach = min(9.0, 25 * sigma / np.sqrt(1 - phi**2))
    nodes = int(np.clip(2 * reach / min(0.7 * sigma, 0.2), 100, 1500))
    return dense_sv(y, mu, phi, sigma, nodes=nodes, span=(mu - reach, mu + reach))[0]


@pytest.mark.parametrize("case", TRUTH)
def test_likelihood_and_maximum(case):
    y = series(case)
    at_truth = jv.filter(jv.SV(**TRUTH[case]), y).loglik
    assert at_truth == pytest.approx(exact(y, **TRUTH[case]), abs=1e-4)
    fit = jv.fit(jv.SV(), y)
    assert fit.converged and fit.loglik >= at_truth - 1e-4
    assert fit.loglik == pytest.approx(exact(y, **fit.params), abs=1e-3)


@pytest.mark.parametrize("case", TRUTH)
@pytest.mark.slow
def test_the_posterior_of_sigma_matches_quadrature(case):
    y, held = series(case), {"mu": 0.0, "phi": TRUTH[case]["phi"]}
    posterior = jv.sample(jv.SV(), y, fixed=held)
    summary = posterior.summary().loc["sigma"]
    edges = np.linspace(max(summary["mean"] - 5 * summary["sd"], 0), summary["mean"] + 7 * summary["sd"], 25)
    sigmas = (edges[1:] + edges[:-1]) / 2
    log_density = np.array([exact(y, **held, sigma=sigma) for sigma in sigmas]) + stats.halfnorm.logpdf(sigmas)
    weights = np.exp(log_density - log_density.max())
    weights /= weights.sum()
    assert abs(summary["mean"] - weights @ sigmas) < 4 * summary["mcse"] + 0.02 * summary["sd"]  # and the midpoint rule
    assert summary["sd"] == pytest.approx(np.sqrt(weights @ sigmas**2 - (weights @ sigmas) ** 2), rel=0.07)


@pytest.mark.parametrize("case", TRUTH)
def test_the_full_posterior_mixes(case):
    posterior = jv.sample(jv.SV(), series(case))
    assert posterior.converged and posterior.summary()["ess_bulk"].min() > 400


@pytest.mark.slow
@pytest.mark.parametrize("case", TRUTH)
def test_the_mixture_sampler_agrees(case):
    one, other = (jv.sample(jv.SV(), series(case), method=name).summary() for name in ("mixture", "grid"))
    assert np.all(np.abs(one["mean"] - other["mean"]) < 4 * np.hypot(one["mcse"], other["mcse"]))


def test_white_noise_leaves_phi_near_its_prior_when_sigma_is_tiny():
    draws = jv.sample(jv.SV(), series("white noise"), fixed={"sigma": 1e-4}).draws["phi"]
    assert stats.kstest((draws[:, ::5].ravel() + 1) / 2, stats.beta(5, 1.5).cdf).pvalue > 1e-3


def test_many_zeros_are_treated_as_missing_and_said_to_be(y):
    stale = np.random.default_rng(0).random(500) < 0.3
    for verb in (jv.fit, jv.sample):
        with pytest.warns(jv.ConvergenceWarning, match="zero returns.*treated as missing"):
            result = verb(jv.SV(), np.where(stale, 0, y))
        assert "zero returns" in result.notes[0]
        np.testing.assert_array_equal(result.params, verb(jv.SV(), np.where(stale, np.nan, y)).params)


def test_many_zeros_kept_on_request_still_warn(y):
    data = np.where(np.random.default_rng(0).random(500) < 0.3, 0, y)
    with pytest.warns(jv.ConvergenceWarning, match="zero returns.*kept"):
        result = jv.filter(jv.SV(), data, zeros="keep")
    assert result.loglik == pytest.approx(exact(data, **jv.SV().params), abs=1e-4)


def test_a_grid_that_is_too_small_is_reported():
    with pytest.warns(jv.ConvergenceWarning, match="accuracy check"):
        assert not jv.sample(jv.SV(), series("persistent"), method=jv.filters.Grid(12), draws=200).converged
