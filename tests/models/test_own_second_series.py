"""A GARCH-type model that reads and simulates a second series, written from public names alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxvol as jv
from jaxvol.models import POSITIVE, REAL, AbstractRecursive, Gaussian, Interval, Observations, parameter

SHARE = Interval(0.0, 1.0)


class RangeGARCH(AbstractRecursive):
    """The log variance `h` follows yesterday's log squared range, which is `h` seen through noise."""

    omega: float = parameter(REAL, default=-0.1)
    beta: float = parameter(SHARE, default=0.6)
    gamma: float = parameter(SHARE, default=0.3)
    bias: float = parameter(REAL, default=0.4)
    noise: float = parameter(POSITIVE, default=0.5)
    mean: jv.ConstantMean = jv.ConstantMean()
    errors: jv.Normal = jv.Normal()

    measures = ("log_range",)

    def init(self, shocks):
        return jnp.log(jnp.nanmean(shocks.returns**2))

    def predict(self, state):
        return jnp.exp(state)

    def update(self, state, shock):
        return self.omega + self.beta * state + self.gamma * shock.measures["log_range"]

    def measure_distributions(self, state, shock):
        return {"log_range": Gaussian(self.bias + state, self.noise)}


def by_hand(model, returns, ranges):
    """The log-likelihood, and the log variance of the next day."""
    shocks = returns - model.mean.const
    h = np.log(np.nanmean(shocks**2))
    loglik = 0.0
    for shock, measure in zip(shocks, ranges, strict=True):
        if np.isfinite(shock):
            loglik += stats.norm.logpdf(shock, 0, np.exp(h / 2))
        if np.isfinite(shock) and np.isfinite(measure):
            loglik += stats.norm.logpdf(measure, model.bias + h, model.noise)
        h = model.omega + model.beta * h + model.gamma * (measure if np.isfinite(measure) else model.bias + h)
    return loglik, h


@pytest.fixture(scope="module")
def data():
    """With a day that lacks its return, one that lacks its range, and one that lacks both."""
    drawn = jv.simulate(RangeGARCH(), 1500, seed=1)
    table = pd.DataFrame({"y": drawn.returns, "log_range": drawn.measures["log_range"]})
    table.loc[[100, 300], "y"] = np.nan
    table.loc[[200, 300], "log_range"] = np.nan
    return table.set_axis(pd.bdate_range("2015-01-01", periods=len(table)))


@pytest.fixture(scope="module")
def fit(data):
    return jv.fit(RangeGARCH(omega=0.0, beta=0.4, gamma=0.4, bias=0.0, noise=1.0), data["y"], x=data["log_range"])


def test_the_likelihood_covers_both_series(data, x64):
    model = RangeGARCH(mean=jv.ConstantMean(0.05))
    expected, _ = by_hand(model, *data.to_numpy().T)
    assert jv.loglik(model, data["y"], x={"log_range": data["log_range"]}) == pytest.approx(expected)
    returns, ranges = jnp.asarray(data.to_numpy().T)
    assert jax.jit(jv.loglik)(model, returns, x={"log_range": ranges}) == pytest.approx(expected)
    recursion = jv.filters.Recursion()
    assert recursion.loglik(model, Observations(returns, measures={"log_range": ranges})) == pytest.approx(expected)
    assert recursion.loglik(model, data.to_numpy()) == pytest.approx(expected)


def test_a_fit_recovers_what_was_simulated(fit):
    assert fit.converged
    np.testing.assert_array_less(np.abs(fit.params - pd.Series(RangeGARCH().params)), 3.5 * fit.stderr)


def test_a_forecast_averages_over_the_ranges_to_come(fit, data):
    model = fit.model
    _, mean = by_hand(model, *data.to_numpy().T)
    persistence = model.beta + model.gamma
    variance = 0.0
    for forecast in fit.forecast(10)["variance"]:
        # The next log variance is known, and a later one is normal. Its exponential is a mean over 32,768 paths.
        error = np.sqrt(np.expm1(variance) / 32_768)
        assert forecast == pytest.approx(np.exp(mean + variance / 2), rel=4 * error + 1e-9)
        mean = model.omega + model.gamma * model.bias + persistence * mean
        variance = persistence**2 * variance + (model.gamma * model.noise) ** 2


def test_a_backtest_gives_each_model_what_it_reads(data):
    models = {"range": RangeGARCH(), "garch": "garch"}
    study = jv.backtest(models, data["y"], x={"log_range": data["log_range"]}, window=1000, steps=5, horizon=2)
    assert set(study.forecasts["status"]) == {"ok"}
    window = data.iloc[-1001:-1]
    alone = jv.fit(RangeGARCH(), window["y"], x=window["log_range"]).forecast()["variance"].item()
    last = study.forecasts.query("model == 'range' and horizon == 1")["variance"].iloc[-1]
    assert last == pytest.approx(alone, rel=1e-4)


def test_it_is_saved_loaded_and_updated(fit, tmp_path):
    fit.save(tmp_path / "fit.npz")
    loaded = jv.load(tmp_path / "fit.npz", classes=[RangeGARCH])
    pd.testing.assert_frame_equal(loaded.forecast(3), fit.forecast(3))
    model = fit.model
    h = np.log(fit.forecast()["variance"].item())
    updated = loaded.update([0.5], x={"log_range": 1.5})
    assert updated.forecast()["variance"].item() == pytest.approx(
        np.exp(model.omega + model.beta * h + model.gamma * 1.5)
    )


@pytest.mark.parametrize(
    ("x", "error", "message"),
    [
        (None, jv.DataError, "needs the measure 'log_range'"),
        ({"volume": np.ones(1500)}, jv.ModelError, "x names 'volume', but this model reads 'log_range'"),
        (np.ones(1500), jv.DataError, "has no log_range, or one that never changes"),
        (np.ones(10), jv.DataError, "log_range must have 1,500 rows"),
    ],
)
def test_a_wrong_second_series_is_refused(data, x, error, message):
    with pytest.raises(error, match=message):
        jv.fit(RangeGARCH(), data["y"], x=x)


def test_it_is_not_ranked_against_a_likelihood_of_returns_alone(fit, data):
    with pytest.raises(jv.ModelError, match="covers the log_range too"):
        jv.compare({"range": fit, "garch": jv.fit("garch", data["y"])})
