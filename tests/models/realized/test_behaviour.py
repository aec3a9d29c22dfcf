"""Each newer model recovers its parameters, never looks ahead, and carries on through `update`."""

import jax
import numpy as np
import pandas as pd
import pytest
from contract import slow_series

import jaxvol as jv

pytestmark = pytest.mark.slow
TRUTHS = {
    "har": jv.HAR(omega=0.5, noise=0.3),
    "har-log-leverage": jv.HAR(logs=True, leverage=True).replace({"gamma[1]": -0.1, "gamma[2]": -0.05, "omega": -0.1}),
    "harq": jv.HAR(quarticity=True, omega=0.5, noise=0.3).replace({"beta_q": -0.005}),
    "shar": jv.HAR(semivariances=True, omega=0.5, noise=0.3).replace({"beta[1]": 0.15, "beta_down": 0.45}),
    **{name: jv.models.named(name) for name in ("mem", "heavy-t", "realized-garch", "realized-egarch-t")},
    "realized-sv-t-leverage": jv.RealizedSV(nu=8.0, rho=-0.5),
    "realized-sv-multiscale": jv.RealizedSV(2, phi=[0.98, 0.5], sigma=[0.12, 0.4], noise=0.3),
    "component-garch": jv.ComponentGARCH(omega=0.01, rho=0.99, alpha=0.12, beta=0.6, phi=0.05),
    "garch-midas": jv.GARCHMIDAS(4, theta=0.8),
    "switching-garch": jv.SwitchingGARCH(omega=[0.02, 0.8], alpha=[0.05, 0.1], beta=[0.85, 0.7], switch=[0.01, 0.03]),
}


def simulated(model, days, seed=0):
    """The arguments of a verb."""
    x = slow_series(days) if model.reads_slow_series else None
    drawn = jv.simulate(model, days, seed=seed, x=x)
    return {"y": drawn.returns, "x": x, "realized": drawn.measures or None}


def rows(data, part):
    def cut(values):
        if isinstance(values, dict):
            return {name: cut(series) for name, series in values.items()}
        return None if values is None else values[part]

    return cut(data)


@pytest.mark.parametrize("name", TRUTHS)
def test_simulated_parameters_are_recovered(name):
    truth = TRUTHS[name]
    fit = jv.fit(truth, **simulated(truth, 2000 if "sv" in name else 10_000))
    estimates, errors = fit.params, fit.standard_errors("sandwich")
    if name == "switching-garch" and estimates["omega[1]"] > estimates["omega[2]"]:
        swapped = np.arange(len(estimates)) ^ 1
        estimates, errors = estimates.iloc[swapped], errors.iloc[swapped]
    np.testing.assert_array_less(np.abs(estimates.to_numpy() - truth.to_vector()), 4 * errors.to_numpy())
    assert np.median(errors / np.abs(estimates)) < 0.25


@pytest.mark.filterwarnings("ignore::jaxvol.ConvergenceWarning")  # of the altered days
@pytest.mark.parametrize("name", [name for name in TRUTHS if "sv" not in name] + ["realized-sv", "combined"])
def test_no_forecast_moves_when_later_data_change(name):
    truth = TRUTHS.get(name, jv.RealizedSV())
    data = simulated(truth, 330)
    other = simulated(truth, 330)
    other["y"][315:] *= -3
    for values in [other["x"], *(other["realized"] or {}).values()]:
        if values is not None:
            values[315:] *= 5
    options = {"window": 300, "steps": 30, "horizon": [1, 5], "refit_every": 4}
    model = jv.Combination(weights="learnt") if name == "combined" else truth
    before, after = (jv.backtest(model, **one, **options).forecasts for one in (data, other))
    is_early = before["origin"] < 315
    columns = before.columns.intersection(["variance", "realized"])
    # Pooled windows share their draws, and so agree only to Monte Carlo error.
    np.testing.assert_allclose(after[is_early][columns], before[is_early][columns], rtol=0.03 if "sv" in name else 1e-9)
    assert (before["status"] == "ok").all()
    assert not np.allclose(after[~is_early]["variance"], before[~is_early]["variance"], rtol=0.1)


@pytest.mark.parametrize("name", ["har-log-leverage", "harq", "mem", "heavy-t", "realized-garch", "garch-midas"])
def test_an_update_a_backtest_and_a_saved_file_agree(name, tmp_path):
    truth = TRUTHS[name]
    data = simulated(truth, 330)
    study = jv.backtest(truth, **data, window=300, steps=30, horizon=5, refit_every=30).forecasts
    jv.fit(truth, **rows(data, slice(300))).save(tmp_path / "fit")
    later = rows(data, slice(300, 329))
    updated = jv.load(tmp_path / "fit").update(later.pop("y"), **later).forecast(5)
    columns = updated.columns.intersection(["variance", "realized"])
    np.testing.assert_allclose(updated[columns], study[columns].iloc[-5:], rtol=1e-4)


@pytest.mark.parametrize("name", ["mem", "heavy-t", "realized-garch", "realized-egarch-t", "realized-sv-t-leverage"])
def test_the_forecast_of_the_measure_is_the_mean_of_its_simulated_futures(name, x64):
    truth = TRUTHS[name]
    data = simulated(truth, 200)
    expected = jv.filter(truth, **data).forecast(8)["realized"]
    past = jv.models.Observations(data["y"], measures=data["realized"])
    keys = jax.random.split(jax.random.key(0), 40_000)
    futures = jax.vmap(lambda key: jv.pure.simulate(truth, key, 8, after=past).measures["realized"])(keys)
    np.testing.assert_allclose(np.mean(futures, axis=0), expected, rtol=0.025)


@pytest.mark.parametrize("name", ["har-log", "mem", "heavy-t", "realized-egarch-t", "realized-sv"])
@pytest.mark.parametrize("estimator", [None, "garman-klass"])
def test_a_range_serves_as_the_measure_with_its_bias_and_its_days_of_zero(name, estimator):
    bars = jv.datasets.sp500()
    high = bars.high.copy()
    high.iloc[-400:-10:13] = bars.low.iloc[-400:-10:13]
    data = jv.MarketData(bars.returns.iloc[-1000:], bars.prices, high, bars.low, open=bars.open, close=bars.close)
    fit = jv.fit(name, data, realized=estimator)
    assert fit.converged and any("missing or zero on 30 of" in note for note in fit.notes)
    assert any("Parkinson" in note for note in fit.notes) == (estimator is None)
    # The range misses the night, and yet the variances are the returns' own.
    assert np.mean(fit.residuals() ** 2) == pytest.approx(1, abs=0.15)
    forecast = fit.forecast()
    assert 0 < forecast["realized"].item() < forecast["variance"].item()


@pytest.mark.parametrize("name", ["realized-garch-t", "realized-egarch-t"])
def test_one_jump_does_not_blow_up_a_model_with_heavy_tails(name):
    model = jv.models.named(name)
    data = simulated(model, 200)
    calm = jv.filter(model, **data).forecast()["variance"].item()
    data["y"][-1] = -30
    assert jv.filter(model, **data).forecast()["variance"].item() < 20 * calm


def test_realized_garchs_linear_recurrence_is_its_own_recursion(x64):
    model = TRUTHS["realized-garch"]
    data = simulated(model, 100)
    measure = data["realized"]["realized"].copy()
    measure[[10, 11, 50]] = np.nan
    days = jv.models.Observations(
        np.where(np.arange(100) % 40 == 10, np.nan, data["y"]), measures={"realized": measure}
    )
    days = model.observed(jax.tree.map(jax.numpy.asarray, days))
    stepped = model.run(model.presample(days), days)[1]
    np.testing.assert_allclose(model.states(days).log_variance, stepped.log_variance, atol=1e-10)


def test_a_measure_alone_is_fitted_updated_and_has_no_risk():
    measure = pd.Series(simulated(TRUTHS["mem"], 400)["realized"]["realized"], pd.bdate_range("2020", periods=400))
    fit = jv.fit("har-log", measure[:390])
    whole = jv.filter(fit.model, measure).forecast()["realized"].item()
    assert fit.update(measure).forecast()["realized"].item() == pytest.approx(whole)
    assert fit.update(measure[390:399]).update(measure.iloc[-1]).forecast()["realized"].item() == pytest.approx(whole)
    with pytest.raises(jv.DataError, match="Risk needs returns"):
        fit.forecast(risk=True)
    assert jv.backtest("combined", measure, window=300, steps=20).forecasts["actual"].isna().all()
