"""ARMA means, future regressors and arch's start-up, against statsmodels and arch."""

import numpy as np
import pytest

import jaxvol as jv

pytestmark = pytest.mark.slow
CONSTANT = {"alpha": 0.0, "beta": 0.0}


@pytest.mark.parametrize(("ar", "ma"), [([0.6], [0.3]), ([], [0.5, -0.2]), ([0.4, -0.3], [0.5])])
def test_with_a_constant_variance_an_arma_mean_is_statsmodels(ar, ma):
    arima = pytest.importorskip("statsmodels.tsa.arima.model").ARIMA
    truth = jv.GARCH(omega=1.0, alpha=0.0, beta=0.0, mean=jv.ARMAMean(len(ar), len(ma), const=0.2, ar=ar, ma=ma))
    y = jv.simulate(truth, 4000, seed=0).returns
    theirs = arima(y, order=(len(ar), 0, len(ma)))
    fit = jv.fit(truth, y, fixed=CONSTANT)
    estimate = theirs.fit()
    # They differ only in how the first days are scored.
    np.testing.assert_array_less(np.abs(fit.params[:-2] - estimate.params), 0.1 * estimate.bse)
    expected = theirs.filter(fit.params[:-2].to_numpy()).get_forecast(6)
    table = fit.forecast(6, mean=True)
    np.testing.assert_allclose(table["mean"], expected.predicted_mean, atol=1e-8)
    np.testing.assert_allclose(table["variance"], expected.var_pred_mean, rtol=1e-8)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (jv.GARCH, {}),
        (jv.GJR, {"o": 1}),
        (jv.TGARCH, {"o": 1, "power": 1.0}),
        (jv.EGARCH, {"vol": "EGARCH", "o": 1}),
        (jv.APARCH, {"vol": "APARCH", "o": 1}),
        (jv.FIGARCH, {"vol": "FIGARCH"}),
    ],
)
def test_archs_start_up_gives_archs_likelihood_and_estimates(model, options, tmp_path):
    y = jv.datasets.sp500().returns.iloc[1500:3000, 0]
    theirs = pytest.importorskip("arch").arch_model(y, **options)
    estimate = theirs.fit(disp="off", tol=1e-12)
    fit = jv.fit(model(mean=jv.ConstantMean()).with_startup("arch"), y)
    values = fit.params.to_numpy()[[0, 1, 3, 2, 4]] if model is jv.FIGARCH else fit.params.to_numpy()
    assert fit.loglik == pytest.approx(theirs.fix(values).loglikelihood, abs=1e-4)
    assert fit.loglik > estimate.loglikelihood - 1e-4
    if model in (jv.GARCH, jv.GJR, jv.EGARCH):
        np.testing.assert_allclose(values, estimate.params, atol=2e-5)
    fit.save(tmp_path / "fit")
    assert jv.load(tmp_path / "fit").model.startup == "backcast"


def test_future_regressors_give_archs_means_and_move_the_risk(y):
    rng = np.random.default_rng(0)
    x, future = rng.normal(size=(len(y), 2)), rng.normal(size=(4, 2))
    returns = y + x @ [0.5, -1.0]
    fit = jv.fit(jv.GARCH(mean=jv.RegressionMean(2)), returns, x=x)
    theirs = pytest.importorskip("arch").arch_model(returns, x, mean="LS").fix(fit.params.to_numpy())
    expected = theirs.forecast(horizon=4, x={"x0": future[:, 0], "x1": future[:, 1]})
    table = fit.forecast(4, x=future, risk=0.05)
    np.testing.assert_allclose(table["mean"], expected.mean.iloc[-1])
    np.testing.assert_allclose(table["variance"], expected.variance.iloc[-1], rtol=1e-6)
    moved = table - fit.forecast(4, x=0 * future, risk=0.05)
    np.testing.assert_allclose(moved["sum_VaR_5%"], -moved["mean"].cumsum())
    with pytest.raises(jv.DataError, match="must have 3 row"):
        fit.forecast(3, x=future)


def test_the_variances_future_regressors_enter_its_recursion(y):
    model = jv.GARCHX(jv.GARCH(omega=0.05, alpha=0.1, beta=0.8), xi=0.2)
    future = np.array([5.0, 0.0, 1.0, 9.0])
    table = jv.filter(model, y, x=np.abs(y)).forecast(4, x=future, risk=0.05)
    variance = table["variance"].to_numpy()
    np.testing.assert_allclose(variance[1:], 0.05 + 0.9 * variance[:-1] + 0.2 * future[:-1])
    assert table.loc[2, "VaR_5%"] == pytest.approx(1.645 * variance[1] ** 0.5, rel=0.02)


def test_a_backtest_with_a_regression_mean_is_its_fits_forecast(y):
    x = np.random.default_rng(0).normal(size=len(y))
    model, returns = jv.GARCH(mean=jv.RegressionMean()), y + x
    row = jv.backtest(model, returns, x=x, window=499, steps=1, risk=0.05).forecasts.iloc[0]
    table = jv.fit(model, returns[:-1], x=x[:-1]).forecast(x=x[-1:], risk=0.05).iloc[0]
    np.testing.assert_allclose(row[["variance", "VaR_5%"]].astype(float), table[["variance", "VaR_5%"]], rtol=1e-4)
    density = -np.log(2 * np.pi * table["variance"]) / 2 - (returns[-1] - table["mean"]) ** 2 / (2 * table["variance"])
    assert row["log_score"] == pytest.approx(density, abs=1e-4)


def test_an_estimate_on_an_edge_prints_as_that_edge():
    unclustered = np.tile([2.0, -0.5, -2.0, 0.5], 100)
    assert jv.fit("arch", unclustered).summary().loc["alpha[1]", "estimate"] == 0
    fit = jv.fit("gjr", jv.datasets.sp500().returns.iloc[1500:3000])
    assert fit.summary().loc["alpha[1]", "estimate"] == 0 and "e-" not in repr(fit)
