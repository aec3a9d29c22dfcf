"""The verbs' errors and warnings that offer a remedy, with that remedy followed. The reader's are in io/test_advice."""

import re

import jax
import numpy as np
import pandas as pd
import pytest

import jaxvol as jv

pytestmark = pytest.mark.slow
TRUTH = jv.GARCH(omega=0.05, alpha=0.1, beta=0.85)


@pytest.fixture(scope="module")
def panel(sp500):
    """Three stretches of the index, of 500 days each."""
    return pd.DataFrame(sp500.to_numpy().reshape(3, 500).T, columns=["a", "b", "c"])


def advice(error, match, verb, *arguments, **options):
    """The message with which this call is refused."""
    with pytest.raises(error, match=match) as refusal:
        verb(*arguments, **options)
    return str(refusal.value)


@pytest.mark.parametrize("columns", ["a", ["a", "b", "c"]], ids=["series", "table"])
def test_the_formula_for_returns_gives_them(panel, columns):
    returns = panel[columns].to_numpy()
    prices = 100 * np.exp(np.cumsum(returns / 100, axis=0))
    message = advice(jv.DataError, "looks like prices", jv.filter, TRUTH, prices)
    formula = re.search(r"Pass (.*), or read", message)[1]
    np.testing.assert_allclose(eval(formula, {"np": np, "prices": prices}), returns[1:], atol=1e-9)


@pytest.mark.parametrize(("earlier", "columns"), [("garch-t", "a"), ("garch", ["a", "b"])], ids=["model", "assets"])
def test_values_by_name_serve_as_a_start_where_their_fit_does_not(panel, earlier, columns):
    fit = jv.fit(earlier, panel[columns])
    y = panel["a"]
    advice(jv.ModelError, "pass a mapping with one number each", jv.fit, "garch", y, start=fit)
    start = {"omega": np.mean(fit.params["omega"])}
    np.testing.assert_allclose(jv.fit("garch", y, start=start).loglik, jv.fit("garch", y).loglik, atol=1e-3)


def test_fits_that_both_drop_zeros_can_be_compared(y):
    stale = np.where(np.arange(len(y)) % 4 == 0, 0.0, y)
    dropped = jv.fit("garch-t", stale, zeros="missing")
    advice(jv.DataError, "Give both zeros='missing'", jv.compare, [jv.fit("garch", stale, zeros="keep"), dropped])
    table = jv.compare([jv.fit("garch", stale, zeros="missing"), dropped])
    with_gaps = [jv.fit(name, np.where(stale == 0, np.nan, y)).loglik for name in ("garch", "garch-t")]
    np.testing.assert_allclose(sorted(table["loglik"]), sorted(with_gaps), atol=1e-6)


@pytest.mark.parametrize("days", [60, 500])
def test_too_few_residuals_are_sent_to_tails_that_reach_further(y, days):
    fit = jv.filter(TRUTH, y[:days])
    with pytest.warns(jv.ConvergenceWarning, match="too few to show") as caught:
        mild = fit.forecast(1, risk=0.001, tails="fhs")
    tails = re.search(r"tails='(\w+)'", str(caught[0].message))[1]
    remedied = fit.forecast(1, risk=0.001, tails=tails)
    assert remedied["VaR_0.1%"].item() > fit.forecast(1, risk=0.01, tails=tails)["VaR_1%"].item()
    assert 0.5 < remedied["VaR_0.1%"].item() / mild["VaR_0.1%"].item() < 2


def test_a_window_too_short_for_a_pareto_tail_takes_its_residuals(y):
    options = {"window": 60, "steps": 5, "risk": 0.05}
    advice(jv.DataError, "or 'fhs'", jv.backtest, "ewma", y, tails="evt", **options)
    forecasts = jv.backtest("ewma", y, tails="fhs", **options).forecasts
    assert (forecasts["status"] == "ok").all()
    assert (forecasts["VaR_5%"] / forecasts["variance"] ** 0.5).between(1, 3).all()


def test_one_series_at_a_time_maps_over_a_table(panel, x64):
    y = panel.to_numpy()
    advice(jv.DataError, "jax.vmap with in_axes=1", jv.pure.filter, TRUTH, y)
    mapped = jax.vmap(lambda series: jv.pure.filter(TRUTH, series).terms.sum(), in_axes=1)(y)
    np.testing.assert_allclose(mapped, [jv.filter(TRUTH, series).loglik for series in y.T], rtol=1e-8)


def test_a_model_that_takes_no_gaps_is_helped_in_each_way(panel):
    ragged = panel.copy()
    ragged.loc[100, "b"] = np.nan
    advice(jv.DataError, "Drop those rows or that column.*DCC", jv.fit, "uhlig", ragged)
    assert jv.fit("uhlig", ragged.dropna()).converged
    assert jv.fit("uhlig", ragged.drop(columns="b")).converged
    np.testing.assert_allclose(jv.fit("dcc", ragged).loglik, jv.fit("dcc", panel).loglik, atol=10)


@pytest.mark.filterwarnings("ignore::jaxvol.ConvergenceWarning")  # the chains are kept short
def test_a_factor_model_takes_more_assets_than_days():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(30, 1)) + rng.normal(size=(30, 40))
    advice(jv.DataError, r"Use jv.sample\('factor-sv'\)", jv.fit, "dcc", y)
    covariance = np.squeeze(jv.sample("factor-sv", y, warmup=200, draws=200).covariance())[-1]
    assert np.linalg.eigvalsh(covariance)[0] > 0
    assert 0.5 < np.trace(covariance) / np.sum(y.var(axis=0)) < 2


def test_the_grid_takes_a_crash_that_collapses_the_particles(y):
    model = jv.SV(mu=-0.9, phi=0.93, sigma=0.37)
    crashed = np.where(np.arange(len(y)) == 200, -25.0, y)
    with pytest.warns(jv.ConvergenceWarning, match="collapse.*Use method='grid'"):
        jv.filter(model, crashed, method="guided")
    finer = jv.filters.Grid(spacing=0.5, width=12.0)
    expected = jv.filter(model, crashed, method=finer).loglik
    assert jv.filter(model, crashed, method="grid").loglik == pytest.approx(expected, abs=0.01)


def test_the_mixture_sampler_has_the_paths_that_the_grid_lacks(y):
    by_grid = jv.sample("sv", y)
    advice(jv.ModelError, "sample SV by 'mixture'", getattr, by_grid, "paths")
    variances = np.exp(jv.sample("sv", y, method="mixture").paths).mean(axis=(0, 1))
    assert np.median(np.abs(variances / by_grid.volatility()["variance"].to_numpy() - 1)) < 0.1


def test_a_fit_by_ml_is_ranked_where_one_by_qml_is_not(y):
    garch = jv.fit("garch", y)
    advice(jv.ModelError, "Fit it with method='ml'", jv.compare, [jv.fit("sv", y, method="qml"), garch])
    fit = jv.fit("sv", y, method="ml")
    assert jv.compare([fit, garch]).loc["sv", "loglik"] == pytest.approx(jv.filter(fit.model, y).loglik, abs=0.01)


@pytest.mark.parametrize(("model", "method"), [("sv-leverage", "qml"), ("garch", "laplace"), ("sv-switching", "gmm")])
@pytest.mark.filterwarnings("ignore::jaxvol.ConvergenceWarning")
def test_the_methods_that_are_said_to_work_do(y, model, method):
    message = advice(jv.ModelError, "What works", jv.fit, model, y, method=method)
    working = re.findall(r"'([\w-]+)'", message.split("What works")[1])
    assert working
    for name in working:
        variance = jv.fit(model, y, method=name).volatility()["variance"]
        assert 0.5 < variance.mean() / y.var() < 2
