import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracles import dense_sv, garch_variances
from scipy import optimize, stats

import jaxvol as jv
from jaxvol.inference.optimise import estimate as estimating


@pytest.mark.parametrize(("name", "method"), [("garch-t", "ml"), ("sv", "qml"), ("sv", "ml")])
@pytest.mark.parametrize("factor", [1e-4, 1e4])
def test_a_change_of_units_gives_the_same_fit(x64, y, name, method, factor):
    fit, scaled = (jv.fit(name, y * k, method=method) for k in (1, factor))
    np.testing.assert_allclose(scaled.params, fit.model.rescale(factor).to_vector(), rtol=1e-6)
    np.testing.assert_allclose(scaled.forecast(3)["variance"], factor**2 * fit.forecast(3)["variance"], rtol=1e-6)
    np.testing.assert_allclose(scaled.stderr.iloc[1:], fit.stderr.iloc[1:], rtol=1e-4)


def test_sv_standard_errors_match_a_numerical_hessian(y):
    fit = jv.fit(jv.SV(), y)
    at, steps = fit.params.to_numpy(), 1e-3 * np.eye(3)

    def f(point):
        return dense_sv(y, *point, nodes=120, span=(-7, 6))[0]

    hessian = [[(f(at + a + b) - f(at + a - b) - f(at - a + b) + f(at - a - b)) / 4e-6 for a in steps] for b in steps]
    np.testing.assert_allclose(fit.stderr, np.sqrt(np.diag(-np.linalg.inv(hessian))), rtol=2e-3)
    assert fit.aic == pytest.approx(6 - 2 * fit.loglik) and fit.bic == pytest.approx(3 * np.log(500) - 2 * fit.loglik)


def test_garch_reaches_the_best_of_many_scipy_searches_on_real_windows():
    returns = jv.datasets.sp500().returns["sp500"].to_numpy()
    windows = np.stack([returns[first : first + 400] for first in range(0, 4600, 460)], axis=1)
    fits = jv.fit(jv.GARCH(), windows)
    from scipy.signal import lfilter

    def loss(point, y):
        omega, total, share = point
        alpha, beta, level = total * share, total * (1 - share), np.mean(y**2)
        variance = lfilter([1], [1, -beta], omega + alpha * np.r_[level, y[:-1] ** 2], zi=[beta * level])[0]
        return 0.5 * np.sum(np.log(2 * np.pi * variance) + y**2 / variance)

    bounds = [(1e-8, None), (0, 1 - 1e-6), (0, 1)]
    for window, ours in zip(windows.T, fits.loglik, strict=True):
        starts = [(window.var() * (1 - total), total, share) for total in (0.3, 0.9, 0.99) for share in (0.02, 0.2)]
        assert ours >= -min(optimize.minimize(loss, start, (window,), bounds=bounds).fun for start in starts) - 1e-4


def test_a_ragged_panel_equals_separate_fits(sp500):
    panel = pd.DataFrame({"a": sp500.iloc[-500:], "b": 2 * sp500.iloc[-420:], "c": -sp500.iloc[-500:-30]})
    fits = jv.fit(jv.GARCH(), panel)
    assert list(fits.params.index) == ["a", "b", "c"] and fits.nobs.tolist() == [500, 420, 470]
    for name in panel:
        single = jv.fit(jv.GARCH(), panel[name].dropna())
        np.testing.assert_allclose(fits.params.loc[name], single.params, rtol=1e-9)
        pd.testing.assert_frame_equal(
            fits[name].volatility().loc[single.residuals().index], single.volatility(), check_freq=False
        )
    assert fits.volatility().loc["b"].iloc[:80].isna().all().all()
    assert fits.forecast(2).index.names == ["asset", "horizon"] and fits.model.omega.shape == (3,)


def test_fixed_values_hold_and_the_rest_is_maximised(y):
    fit = jv.fit(jv.GARCH(), y, fixed={"beta[1]": 0.96})
    assert fit.converged and fit.params["beta[1]"] == 0.96 and np.isnan(fit.stderr["beta[1]"])

    def loss(point):
        return -stats.norm.logpdf(y, 0, np.sqrt(garch_variances(y, point[0], [point[1]], [0.96]))).sum()

    best = optimize.minimize(loss, [0.01, 0.02], bounds=[(1e-8, 1), (0, 0.04)])
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-3) and fit.aic == pytest.approx(4 - 2 * fit.loglik)
    everything = jv.fit(jv.GARCH(), y, fixed=fit.params)
    assert everything.loglik == pytest.approx(fit.loglik) and everything.stderr.isna().all()


def test_a_start_is_used(y):
    noise = np.random.default_rng(0).normal(size=500)
    ends = [
        jv.fit(jv.GARCH(), noise, start={"omega": 1 - b, "alpha": 1e-4, "beta": b}).params["beta[1]"]
        for b in (0.1, 0.95)
    ]
    assert abs(ends[0] - ends[1]) > 0.1
    np.testing.assert_allclose(jv.fit(jv.GARCH(), y, start=jv.GARCH()).params, jv.fit(jv.GARCH(), y).params, rtol=1e-4)


def test_an_estimate_on_the_edge_says_so():
    fit = jv.fit(jv.GARCH(errors=jv.StudentT()), np.random.default_rng(0).uniform(-1, 1, 500))
    assert fit.converged and fit.params["nu"] > 495 and np.isnan(fit.stderr["nu"])
    assert "nu on the edge" in fit.notes[0]


@pytest.mark.slow
def test_qml_recovers_t_errors_and_survives_zeros():
    truth = jv.SV(mu=-1.0, phi=0.97, sigma=0.25, nu=5.0, mean=jv.ConstantMean(0.3))
    returns = jv.simulate(truth, 30_000).returns
    fit = jv.fit(truth, returns, method="qml")
    assert np.all(np.abs(fit.params - pd.Series(truth.params)) < 4 * fit.stderr)
    assert fit.params["const"] == pytest.approx(returns.mean())


def test_the_inlier_transform_is_used_only_when_there_are_zeros(y):
    data = np.where(np.arange(500) % 100 == 0, 0, y)
    fuller = jv.filters.Kalman(inlier=0.02)
    assert jv.filter("sv", data, method="kalman").loglik == jv.filter("sv", data, method=fuller).loglik
    assert jv.filter("sv", y, method="kalman").loglik != jv.filter("sv", y, method=fuller).loglik
    assert jv.fit("sv", data, method="qml").converged


def test_an_infinite_likelihood_is_never_called_converged(y):
    with pytest.warns(jv.ConvergenceWarning, match="did not reach a maximum"):
        fit = jv.fit("sv", np.r_[0.0, y[1:]], method=jv.filters.Kalman(inlier=0.0))
    assert not fit.converged and fit.notes


def test_every_kind_of_input_gives_the_same_fit(y):
    dates = pd.bdate_range("2020-01-01", periods=500)
    with jax.enable_x64(True):
        forms = [list(y), y[:, None], jax.numpy.asarray(y), pd.Series(y, dates), pd.DataFrame({"date": dates, "r": y})]
    forms += [pl.Series(y), pl.DataFrame({"date": dates.to_numpy(), "r": y}), pd.Series(y, dtype="Float64")]
    for form in forms:
        pd.testing.assert_series_equal(jv.fit("garch", form).params, jv.fit("garch", y).params)


def test_float32_agrees_to_a_small_part_of_a_standard_error(y):
    fit, single = jv.fit("garch", y), jv.fit("garch", y, dtype="float32")
    assert single.converged and np.all(np.abs(single.params - fit.params) < 0.05 * fit.stderr)


@pytest.mark.slow
def test_a_likelihood_that_rises_towards_a_noiseless_state_ends_with_a_warning(y, monkeypatch):
    """On these returns `rho` runs to -1, where a search on the largest grid would take many minutes."""
    sizes = []
    maxima = estimating._maxima
    monkeypatch.setattr(
        estimating, "_maxima", lambda space, grid, *rest: sizes.append(grid.nodes) or maxima(space, grid, *rest)
    )
    with pytest.warns(jv.ConvergenceWarning, match="did not reach a maximum"):
        fit = jv.fit("sv-leverage", y[:60])
    assert fit.params["rho"] < -0.99
    assert len(sizes) == 2
