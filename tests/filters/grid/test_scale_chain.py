"""The grid for two time scales, against a fine fixed quadrature, the twisted filter, and the grid for one."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxvol as jv
from jaxvol.filters import Grid, Twisted
from jaxvol.filters.grid.arithmetic import LOGARITHMIC
from jaxvol.forecasting.paths import variance_paths

MODEL = jv.MultiScaleSV(mu=-0.3, phi=[0.95, 0.5], sigma=[0.2, 0.5])
HEAVY = jv.MultiScaleSV(
    mu=-0.3, phi=[0.95, -0.4], sigma=[0.3, 0.15], errors=jv.StudentT(6.0), mean=jv.ConstantMean(0.1)
)
STEP = 0.05
STATES = STEP * np.arange(-240, 241)
AHEAD = 3


def returns(outlier=None):
    y = np.random.default_rng(0).standard_t(6, 60)
    y[[0, 20, 21, 22]] = np.nan
    if outlier:
        y[40] = outlier
    return y


def quadrature(model, y):
    """The log-likelihood, the log variances, and their predicted, filtered and smoothed probabilities by day."""
    values = model.params
    scales = [(values[f"phi[{scale}]"], values[f"sigma[{scale}]"]) for scale in (1, 2)]
    slow, fast = (STEP * stats.norm.pdf(STATES, phi * STATES[:, None], sigma) for phi, sigma in scales)
    weights = np.outer(*(STEP * stats.norm.pdf(STATES, 0, sigma / np.sqrt(1 - phi**2)) for phi, sigma in scales))
    cells = np.add.outer(np.arange(len(STATES)), np.arange(len(STATES)))
    levels = values["mu"] + 2 * STATES[0] + STEP * np.arange(cells.max() + 1)
    nu = values.get("nu")
    errors = stats.norm() if nu is None else stats.t(nu, scale=np.sqrt(1 - 2 / nu))
    sds = np.exp(levels / 2)
    shocks = y - values.get("const", 0)
    densities = np.where(np.isnan(y)[:, None], 1, errors.pdf(shocks[:, None] / sds) / sds)

    loglik = 0
    predicted = []
    for density in densities:
        predicted.append(weights)
        joint = weights * density[cells]
        loglik += np.log(joint.sum())
        weights = slow.T @ (joint / joint.sum()) @ fast
    later = np.ones_like(weights)
    days = []
    for weights, density in zip(predicted[::-1], densities[::-1], strict=True):
        kinds = weights, weights * density[cells], weights * density[cells] * later
        days.append([np.bincount(cells.ravel(), kind.ravel()) / kind.sum() for kind in kinds])
        later = slow @ (later * density[cells]) @ fast.T
        later /= later.max()
    return loglik, levels, np.swapaxes(days[::-1], 0, 1)


@pytest.mark.parametrize(
    ("model", "outlier", "dtype"),
    [
        (MODEL, None, "float64"),
        pytest.param(HEAVY, 30.0, "float64", marks=pytest.mark.slow),
        pytest.param(MODEL, 100.0, "float64", marks=pytest.mark.slow),
        pytest.param(MODEL, 300.0, "float32", marks=pytest.mark.slow),
    ],
)
def test_against_a_fine_quadrature(model, outlier, dtype):
    y = returns(outlier)
    loglik, levels, kinds = quadrature(model, np.r_[y, np.full(AHEAD, np.nan)])
    result = jv.filter(model, y, dtype=dtype)
    assert result.loglik == pytest.approx(loglik, abs=1e-3)
    variances = kinds @ np.exp(levels)
    np.testing.assert_allclose(result.forecast(AHEAD)["variance"], variances[0, -AHEAD:], rtol=1e-3)
    for kind, probabilities, variance in zip(("predicted", "filtered", "smoothed"), kinds, variances, strict=True):
        table = result.volatility(kind).iloc[1:]
        np.testing.assert_allclose(table["variance"], variance[1:-AHEAD], rtol=1e-3)
        cdfs = probabilities[1:-AHEAD].cumsum(axis=1)
        band = np.exp([np.interp([0.05, 0.95], cdf, levels + STEP / 2) / 2 for cdf in cdfs])
        np.testing.assert_allclose(table[["lower", "upper"]], band, rtol=0.01)


@pytest.mark.slow
def test_the_coarser_grid_for_many_draws_keeps_the_means(x64):
    y = returns(10.0)
    vectors = np.tile(MODEL.to_vector(), (2, 1))
    with jv.filter(MODEL, y)._sample.scope("Filtering"):
        paths = variance_paths(MODEL, Grid(), vectors, np.r_[y, np.nan], len(y), 0.9, estimated=len(y), smooth=True)
    _, levels, kinds = quadrature(MODEL, y)
    assert paths.resolved
    np.testing.assert_allclose(paths.mean, kinds @ np.exp(levels), rtol=2e-3)


@pytest.mark.slow
def test_logarithms_hold_what_float32_cannot():
    y = returns(300.0)
    grid = Grid(160, width=10.0)

    @jax.jit
    def logliks(y):
        return grid.loglik(MODEL, y), grid.chain(MODEL, y, arithmetic=LOGARITHMIC).forward().terms.sum()

    plain, in_logarithms = logliks(y.astype(np.float32))
    assert np.isnan(plain)
    assert in_logarithms == pytest.approx(quadrature(MODEL, y)[0], abs=0.01)


def test_too_few_nodes_on_either_axis_give_nan(x64):
    loglik = jax.jit(Grid(64).loglik)
    assert np.isfinite(loglik(MODEL, returns()))
    assert np.isnan(loglik(MODEL.replace({"phi": [0.999, 0.5]}), returns()))
    assert np.isnan(loglik(MODEL.replace({"phi": [0.95, 0.95]}), returns()))


def test_a_vanishing_second_scale_leaves_sv():
    one = jv.loglik(jv.SV(mu=-0.3, phi=0.95, sigma=0.2), returns())
    assert jv.loglik(MODEL.replace({"sigma": [0.2, 1e-4]}), returns()) == pytest.approx(float(one), abs=1e-4)


@pytest.mark.parametrize("options", [{"scales": 3}, {"q": 1}, {"p": 2}, {"leverage": "lagged"}, {"scales": 1, "p": 2}])
def test_other_forms_have_no_grid(options):
    assert not Grid().accepts(jv.MultiScaleSV(**options))


@pytest.mark.slow
def test_the_twisted_filter_agrees_on_a_stock(reference):
    prices = pd.read_csv(reference / "data/ftse98_prices.csv", index_col=0).iloc[-1001:, 3]
    y = 100 * np.diff(np.log(prices.to_numpy()))
    y -= np.nanmean(y)
    model = jv.MultiScaleSV(mu=0.7, phi=[0.99, 0.4], sigma=[0.08, 0.7])
    noisy = np.array([jv.loglik(model, y, method=Twisted(1024), seed=seed) for seed in range(16)], float)
    assert jv.loglik(model, y) == pytest.approx(special.logsumexp(noisy, b=1 / 16), abs=4 * noisy.std() / 16**0.5)


@pytest.mark.slow
def test_risk_and_paths_set_out_from_both_scales():
    y = returns()
    y[-1] = 8.0
    _, levels, kinds = quadrature(MODEL, np.r_[y, np.nan, np.nan])
    table = jv.filter(MODEL, y).forecast(2, risk=[0.05])
    # The second day's figure is simulated.
    for loss, probabilities, allowed in zip(table["VaR_5%"], kinds[0, -2:], (2e-4, 5e-3), strict=True):
        assert probabilities @ stats.norm.cdf(-loss / np.exp(levels / 2)) == pytest.approx(0.05, abs=allowed)


@pytest.mark.slow
def test_the_posterior_agrees_with_pmmh(y):
    on_grid, by_particles = (jv.sample("sv-multiscale", y, method=method) for method in ("auto", "pmmh"))
    assert on_grid.info["method"] == "grid" and on_grid.info["interpolated"] > 0.5
    one, two = on_grid.summary(), by_particles.summary()
    np.testing.assert_array_less(np.abs(one["mean"] - two["mean"]), 4 * np.hypot(one["mcse"], two["mcse"]))


@pytest.mark.slow
def test_a_pooled_window_agrees_with_its_own_posterior(sp500):
    y = np.asarray(sp500)[-340:]
    forecasts = jv.backtest("sv-multiscale", y, window=300, steps=40, risk=[0.05]).forecasts
    assert (forecasts["status"] == "ok").all()
    alone = jv.sample("sv-multiscale", y[-301:-1]).forecast(1, risk=[0.05])
    # Forecasts vary by about a fifth between draws, and a window has 400 effective ones.
    for column in "variance", "VaR_5%":
        assert forecasts[column].iloc[-1] == pytest.approx(alone[column].iloc[0], rel=0.04)
