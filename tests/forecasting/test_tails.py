"""Filtered and plain historical simulation, extreme value tails, and the simulations' own errors."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxvol as jv
from jaxvol.forecasting.risk_measures import from_draws, monte_carlo_errors
from jaxvol.forecasting.tails import ParetoTail, Residuals

slow = pytest.mark.slow


@pytest.mark.parametrize("shape", [-0.3, 0.05, 0.4])
def test_the_pareto_fit_is_scipys(shape):
    excesses = stats.genpareto.rvs(shape, scale=0.6, size=200, random_state=0)
    expected, _, scale = stats.genpareto.fit(excesses, floc=0)
    np.testing.assert_allclose(ParetoTail.of(excesses), [expected, scale], atol=1e-3)


@pytest.mark.parametrize("pareto", [False, True])
def test_a_tail_mean_is_the_integral_of_the_quantiles(pareto):
    residuals = Residuals.of(np.random.default_rng(0).standard_t(5, 1000), pareto=pareto)
    levels = np.array([0.002, 0.025, 0.3, 0.95])
    shares = (np.arange(400_000) + 0.5) / 400_000
    expected = [residuals.quantile(level * shares).mean() for level in levels]
    np.testing.assert_allclose(residuals.mean_below(levels), expected, rtol=2e-4)


def test_monte_carlo_errors_are_the_spread_over_repeats():
    draws = np.random.default_rng(0).standard_t(6, (300, 5000))
    levels = np.array([0.01, 0.05])
    spread = from_draws(draws, levels, np.zeros(300)).stacked()[:, :4].std(axis=0)
    np.testing.assert_allclose(monte_carlo_errors(draws, levels)[:, :4].mean(axis=0), spread, rtol=0.15)


def test_one_step_is_the_residuals_quantile_times_the_volatility(y):
    fit = jv.fit("garch", y)
    table = fit.forecast(risk=0.025, tails="fhs")
    assert table["VaR_2.5%"].item() == pytest.approx(-table["volatility"].item() * fit.residuals().quantile(0.025))
    assert fit.forecast(risk=0.025, tails="historical")["VaR_2.5%"].item() == pytest.approx(-np.quantile(y, 0.025))
    with pytest.warns(jv.ConvergenceWarning, match="too few to show a chance of 0.1%"):
        fit.forecast(risk=0.001, tails="fhs")
    with pytest.raises(jv.ModelError, match="for risk figures"):
        fit.forecast(tails="fhs")


@slow
def test_several_steps_match_a_plain_resampling_of_the_recursion(y):
    fit = jv.fit("garch", y)
    omega, alpha, beta = fit.params
    residuals = fit.residuals().to_numpy()
    rng = np.random.default_rng(0)
    variance, total = np.full(400_000, fit.forecast()["variance"].item()), 0
    for _ in range(5):
        returns = variance**0.5 * np.quantile(residuals, rng.random(len(variance)))
        variance, total = omega + alpha * returns**2 + beta * variance, total + returns
    table = fit.forecast(5, risk=0.05, tails="fhs").loc[5]
    for name, drawn in {"VaR_5%": returns, "sum_VaR_5%": total}.items():
        assert table[name] == pytest.approx(-np.quantile(drawn, 0.05), abs=5 * table[f"{name}_mcse"])


@slow
@pytest.mark.parametrize("name", ["garch", "sv"])
def test_under_a_true_model_the_tails_agree_and_are_smooth_in_the_horizon(name):
    model = jv.models.named(name)
    result = jv.filter(model, jv.simulate(model, 8000, seed=1).returns)
    tables = {tails: result.forecast(10, risk=0.025, tails=tails, paths=40_000) for tails in ("model", "fhs", "evt")}
    columns = ["VaR_2.5%", "ES_2.5%", "sum_VaR_2.5%", "sum_ES_2.5%"]
    for table in tables.values():
        np.testing.assert_allclose(table[columns], tables["model"][columns], rtol=0.07)
        # With independent errors the second differences would be 2.4 standard errors.
        assert np.diff(table["ES_2.5%"][1:], 2).std() < table["ES_2.5%_mcse"][1:].mean()


@slow
def test_resampled_errors_mend_a_wrongly_normal_model():
    returns = jv.simulate(jv.GARCH(errors=jv.SkewT(5.0, -0.3)), 9000, seed=0).returns
    models = dict.fromkeys(("model", "fhs", "evt"), "garch")
    tails = {name: name for name in models}
    study = jv.backtest(models, returns, window=1000, steps=8000, refit_every=250, risk=[0.01, 0.05], tails=tails)
    tests = study.risk_tests()
    assert tests.loc[("model", 0.01), "breaches"] > 160
    for name in ("fhs", "evt"):
        expected = tests.loc[name, "expected"]
        np.testing.assert_array_less(abs(tests.loc[name, "breaches"] - expected), 3 * expected**0.5)


@slow
@pytest.mark.filterwarnings("ignore:.*exactly zero returns")
def test_mcneil_and_freys_breaches(reference):
    returns = pd.read_csv(reference / "data/bmw_mcneil_frey.csv").iloc[:, -1]
    models = dict.fromkeys(("evt", "fhs", "model"), jv.GARCH(mean=jv.ARMean(1)))
    options = {"window": 1000, "steps": 5146, "refit_every": 10, "fixed": {"const": 0.0}, "risk": [0.05, 0.01, 0.005]}
    tests = jv.backtest(models, returns, tails={name: name for name in models}, **options).risk_tests()
    assert (tests["n"] == 5146).all()
    np.testing.assert_allclose(tests["breaches"], [261, 48, 29, 271, 61, 27, 199, 80, 53], atol=3)


@slow
def test_a_batch_of_assets_forecasts_as_each_does_alone(y):
    fit = jv.fit("garch", np.column_stack([np.roll(y, 70 * shift) for shift in range(6)]))
    for tails in ("model", "evt"):
        together = fit.forecast(risk=0.01, tails=tails)
        pd.testing.assert_frame_equal(together.loc[4], fit[4].forecast(risk=0.01, tails=tails))


@slow
def test_a_fits_futures_have_its_forecast_variance(y):
    for result in (jv.fit("garch", y), jv.filter("sv", y), jv.fit(jv.Combination(["garch", "gjr"]), y)):
        futures = result.predictive(5, paths=20_000)
        np.testing.assert_allclose(futures.variance.mean(axis=1), result.forecast(5)["variance"], rtol=0.02)
