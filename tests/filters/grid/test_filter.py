import jax
import numpy as np
import pytest
from oracles import dense_sv, garch_variances
from scipy import stats

import jaxvol as jv
from jaxvol.filters import Grid, grid_quantiles


@pytest.mark.parametrize("extra", [{}, {"nu": 5.0}, {"rho": -0.7}, {"nu": 6.0, "rho": -0.7}], ids=str)
def test_every_law_matches_brute_force_quadrature(x64, y, extra):
    params, data = {"mu": -0.5, "phi": 0.9, "sigma": 0.4} | extra, y[150:190].copy()
    data[[0, 12, 13, 39]] = np.nan
    loglik, h, *laws = dense_sv(data, **params, nodes=150)
    result = jax.jit(Grid(96, width=9.0).smooth)(jv.SV(**params), data)
    # With t errors and leverage the transition is a seven-point rule, good to about 1e-4.
    tolerance = 2e-4 if len(extra) == 2 else 1e-6
    assert result.needed <= 96
    assert result.loglik == pytest.approx(loglik, abs=tolerance)
    for ours, theirs in zip((result.predicted, result.filtered, result.smoothed), laws, strict=True):
        np.testing.assert_allclose((ours * np.exp(result.nodes)).sum(axis=1), theirs @ np.exp(h), rtol=tolerance)


def test_contemporaneous_leverage_matches_the_returns_law_given_both_states(x64, y):
    mu, phi, sigma, rho, data = -0.5, 0.9, 0.4, -0.7, y[150:190]
    h = np.linspace(-9, 8, 250)
    law, loglik = stats.norm.pdf(h, mu, sigma / np.sqrt(1 - phi**2)) * (h[1] - h[0]), 0.0
    innovation = (h - mu - phi * (h[:, None] - mu)) / sigma
    move = stats.norm.pdf(innovation) * (h[1] - h[0]) / sigma
    for value in data:
        law = law @ (move * stats.norm.pdf(value, rho * innovation * np.exp(h / 2), np.sqrt((1 - rho**2) * np.exp(h))))
        law, loglik = law / law.sum(), loglik + np.log(law.sum())
    model = jv.SV(mu=mu, phi=phi, sigma=sigma, rho=rho, leverage="contemporaneous")
    assert jax.jit(Grid(96, width=9.0).loglik)(model, data) == pytest.approx(loglik, abs=1e-6)


def test_a_coarse_grid_never_reports_a_false_high_likelihood(x64, y):
    model = jv.SV(mu=-0.5, phi=0.999, sigma=0.02)
    value, needed = Grid(16).evaluate(model, y)
    assert needed > 16
    assert value < dense_sv(y, **model.params, nodes=900)[0]
    assert np.isnan(Grid(16).loglik(model, y))
    assert Grid(16).error(model, y) > 0.1
    with pytest.warns(jv.ConvergenceWarning, match="accuracy check"):
        assert jv.filter(model, y, method=Grid(16)).notes


def test_quantiles_fall_between_the_nodes(x64):
    nodes, levels = np.linspace(-7, 7, 21), np.array([0.05, 0.3, 0.5, 0.95])
    weights = stats.norm.pdf(nodes, 0.2)
    quantiles = grid_quantiles(nodes[None], weights[None] / weights.sum(), levels)
    np.testing.assert_allclose(quantiles[0], stats.norm.ppf(levels, 0.2), atol=0.01)


def test_the_filter_verb_gives_the_three_variances_and_bands(y):
    model = jv.SV(mu=-0.5, phi=0.9, sigma=0.4)
    loglik, h, *laws = dense_sv(y, **model.params, nodes=1000)
    result = jv.filter(model, y)
    assert result.loglik == pytest.approx(loglik, abs=1e-6)
    np.testing.assert_allclose(result.variance.T, [law @ np.exp(h) for law in laws], rtol=1e-5)
    upper = [np.interp(0.95, np.cumsum(law) - law / 2, h) for law in laws[2]]
    np.testing.assert_allclose(result.volatility()["upper"], np.exp(np.array(upper) / 2), rtol=3e-3)
    np.testing.assert_allclose(result.residuals(), y / np.sqrt(laws[0] @ np.exp(h)), rtol=1e-5)


def test_the_kalman_filter_tracks_the_exact_one(y):
    model = jv.SV(mu=-0.5, phi=0.95, sigma=0.25)
    ratio = np.log(jv.filter(model, y, method="kalman").smoothed / jv.filter(model, y).smoothed)
    assert abs(ratio.mean()) < 0.15 and ratio.std() < 0.5


def test_garch_of_any_order_matches_a_plain_loop(y):
    data = np.where(np.isin(np.arange(500), [3, 100, 101]), np.nan, y)
    for alpha, beta in (([0.05, 0.1], [0.7]), ([0.1], [0.3, 0.2, 0.3]), ([0.3, 0.2], [])):
        result = jv.filter(jv.GARCH(omega=0.1, alpha=alpha, beta=beta, mean=jv.ConstantMean(0.2)), data)
        variance = garch_variances(np.r_[data - 0.2, np.full(4, np.nan)], 0.1, alpha, beta)
        np.testing.assert_allclose(result.predicted, variance[:500], rtol=1e-12)
        np.testing.assert_allclose(result.forecast(4)["variance"], variance[500:], rtol=1e-12)
        assert result.loglik == pytest.approx(
            np.nansum(stats.norm.logpdf(data, 0.2, np.sqrt(variance[:500]))), abs=1e-9
        )


def test_loglik_vmaps_over_models_without_float64(y):
    phis = np.array([0.5, 0.9], np.float32)
    batch = jax.jit(jax.vmap(lambda phi: jv.loglik(jv.SV(phi=phi, sigma=0.4), y)))(phis)
    np.testing.assert_allclose(batch, [jv.loglik(jv.SV(phi=phi, sigma=0.4), y) for phi in phis], atol=2e-3)


def test_zero_returns_on_a_very_wide_grid_lose_nothing_in_float32(y):
    model, data = jv.SV(mu=-16.0, phi=0.9997, sigma=0.6), y[:60].copy()
    data[[20, 21, 58, 59]] = 0
    rough = jax.jit(Grid(1024).smooth)(model, data.astype(np.float32))
    with jax.enable_x64():
        exact = jax.device_get(jax.jit(Grid(1024).smooth)(model, data))
    assert rough.nodes.min() < -150
    np.testing.assert_allclose(rough.terms, exact.terms, atol=1e-3)
    for law in ("filtered", "smoothed"):
        np.testing.assert_allclose(getattr(rough, law), getattr(exact, law), atol=1e-3)


def test_a_few_zeros_do_not_favour_a_huge_sigma(y):
    data = np.where(np.arange(500) % 14 == 0, 0, y)
    sound, wild = (jv.loglik(jv.SV(mu=-0.5, phi=phi, sigma=sigma), data) for phi, sigma in ((0.9, 0.4), (0.0, 15.0)))
    assert wild < sound - 100
    assert sound == pytest.approx(dense_sv(data, mu=-0.5, phi=0.9, sigma=0.4, nodes=300)[0], abs=1e-3)
