"""Means that move, and regressors in the variance."""

import contextlib

import jax.numpy as jnp
import numpy as np
import pytest
from arch import univariate as peer
from scipy import optimize, signal, stats
from statsmodels.regression.linear_model import OLS

import jaxvol as jv
from jaxvol.inference import Space
from jaxvol.inference.optimise.least_squares import hold_mean, mean_errors

WEIGHTS = {"omega": 0.05, "alpha": 0.1, "beta": 0.85}


def test_an_ar_mean_forecasts_as_arch_does(y):
    result = jv.filter(jv.GARCH(**WEIGHTS, mean=jv.ARMean(const=0.2, ar=[0.4, -0.2])), y)
    other = peer.ARX(y, lags=2, volatility=peer.GARCH(), rescale=False).fix([0.2 * 0.8, 0.4, -0.2, 0.05, 0.1, 0.85])
    table, expected = result.forecast(5, quantiles=[0.1, 0.5]), other.forecast(horizon=5)
    np.testing.assert_allclose(result.residuals()[200:], other.std_resid[200:], rtol=1e-8)
    np.testing.assert_allclose(table["variance"], expected.variance.iloc[-1], rtol=1e-8)
    np.testing.assert_allclose(table["q_50%"], expected.mean.iloc[-1], atol=0.02)
    assert table["q_10%"][1] == pytest.approx(
        stats.norm.ppf(0.1, expected.mean.iat[-1, 0], table["volatility"][1]), abs=1e-3
    )


@pytest.mark.parametrize(("form", "theirs"), [("volatility", "vol"), ("variance", "var")])
def test_volatility_in_mean_is_archs(y, form, theirs):
    mean = jv.VolatilityInMean(jv.ConstantMean(-0.1), premium=0.3, form=form)
    other = peer.ARCHInMean(y, volatility=peer.GARCH(), form=theirs, rescale=False).fix([-0.1, 0.3, 0.05, 0.1, 0.85])
    result = jv.filter(jv.GARCH(**WEIGHTS, mean=mean), y)
    np.testing.assert_allclose(result.predicted[200:], other.conditional_volatility[200:] ** 2, rtol=1e-8)
    expected = stats.norm.logpdf(result.residuals()) - 0.5 * np.log(result.predicted)
    assert result.loglik == pytest.approx(expected.sum(), abs=1e-8)


def test_a_premium_is_paid_on_the_errors_scale():
    mean, jumps = jv.VolatilityInMean(premium=0.3), {"jump_rate": 0.1, "jump_mean": -1.0, "jump_sd": 2.0}
    for model in jv.SV(errors=jv.UnscaledT(4.0), mean=mean), jv.JumpSV(**jumps, mean=mean):
        variance = model.observation(np.log(4.0)).variance()
        assert float(model.premium_at(variance)) == pytest.approx(0.6, rel=1e-5)


def test_a_models_variance_includes_what_its_mean_carries_on():
    mean, gain = jv.ARMean(ar=[0.5, -0.2]), 1.2 / (0.8 * (1.2**2 - 0.5**2))
    for kind in jv.GARCH, jv.GJR, jv.SV:
        assert kind(mean=mean).variance() == pytest.approx(gain * kind().variance())
    assert jv.GARCH(mean=jv.ARMean(ar=1.0)).variance() == np.inf


def test_a_held_mean_is_least_squares_given_its_fixed_parameters(y, x64):
    def held(mean, data, fixed=None):
        return hold_mean(Space.for_optimising(jv.SV(mean=mean), fixed), jnp.asarray(data)).model.mean

    x = 20 + np.random.default_rng(0).normal(size=(500, 2))
    data, other = np.c_[y, x], OLS(y - 0.1 * x[:, 0], np.c_[np.ones(500), x[:, 1]]).fit(cov_type="HC0")
    mean = held(jv.RegressionMean(2), data, {"coef[1]": 0.1})
    np.testing.assert_allclose(mean.to_vector(), np.insert(other.params, 1, 0.1))
    np.testing.assert_allclose(mean_errors(mean, np.array([True, False, True]), data), other.bse)

    carried = np.where(np.arange(500) == 9, np.nan, 1 + signal.lfilter([1], [1, -0.6], y))
    mean = held(jv.ARMean(2), carried)
    best = optimize.least_squares(lambda own: np.nan_to_num(mean.from_vector(own).shocks(carried)), np.zeros(3))
    np.testing.assert_allclose(mean.to_vector(), best.x, atol=1e-5)


def test_regressors_move_the_next_days_variance(y):
    x, variances = np.random.default_rng(0).random((500, 2)), [0.0]
    variances[0] = 0.05 + x.mean(axis=0) @ [0.1, 0.3] + 0.95 * np.mean(y**2)
    for shock, row in zip(y, x, strict=True):
        variances.append(0.05 + row @ [0.1, 0.3] + 0.1 * shock**2 + 0.85 * variances[-1])
    result = jv.filter(jv.GARCHX(jv.GARCH(**WEIGHTS), xi=[0.1, 0.3]), y, x=x)
    assert result.loglik == pytest.approx(stats.norm.logpdf(y, 0, np.sqrt(variances[:-1])).sum(), abs=1e-8)
    following = 0.05 + x.mean(axis=0) @ [0.1, 0.3] + 0.95 * variances[-1]
    np.testing.assert_allclose(result.forecast(2)["variance"], [variances[-1], following])
    with pytest.raises(jv.DataError, match="x is negative at row 0"):
        jv.fit(jv.GARCHX(), y, x=-x[:, 0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        jv.GARCHX(jv.GJR(mean=jv.RegressionMean(coef=0.2)), xi=0.05),
        jv.GARCHX(jv.EGARCH(omega=-0.1), xi=0.1),
        jv.GARCH(**WEIGHTS, mean=jv.VolatilityInMean(jv.ARMean(const=-0.2, ar=0.3), premium=0.3)),
        jv.SV(mean=jv.VolatilityInMean(jv.ARMean(const=-0.2, ar=0.3), premium=0.3, form="variance")),
    ],
    ids=["gjr", "egarch", "garch", "sv"],
)
def test_a_fit_recovers_the_simulators_values(model):
    columns = model.mean.regressors + model.side_columns
    x = np.random.default_rng(0).exponential(size=(4000, columns)) if columns else None
    fit = jv.fit(model, jv.simulate(model, 4000, x=x).returns, x=x)
    np.testing.assert_array_less(np.abs(fit.params - list(model.params.values())), 4 * fit.stderr)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [jv.GARCH(mean=jv.ARMean(2)), jv.GARCHX(), jv.VolumeSV(), jv.SV(mean=jv.ARMean())],
    ids=["ar", "x", "volume", "sv-ar"],
)
def test_a_backtest_forecasts_as_a_fit_on_its_window_does(model, y):
    x = jv.datasets.sp500().volume.to_numpy()[-1000:-500] / 1e9 if model.side_columns else None
    assumes_x = pytest.warns(jv.ConvergenceWarning, match="beyond one step takes x to be at its mean")
    with assumes_x if model.variance_regressors else contextlib.nullcontext():
        study = jv.backtest(model, y, window=498, horizon=[1, 3], method="ml", risk=0.05, x=x).forecasts
        alone = jv.fit(model, y[1:-1], x=None if x is None else x[1:-1]).forecast(3, risk=0.05)
    np.testing.assert_allclose(study["variance"][2:], alone["variance"][[1, 3]], rtol=1e-3)
    assert study["VaR_5%"][2] == pytest.approx(alone["VaR_5%"][1], rel=1e-3)
