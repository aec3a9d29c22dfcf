"""In a panel, a univariate model gives each asset what it gives alone. A multivariate one needs shared rows."""

import json
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from oracles import garch_variances
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol.cli.commands import app
from jaxvol.io.panel import as_panel
from jaxvol.io.trading_days import with_calendars
from jaxvol.reporting.analysis import own_data
from jaxvol.verbs.multivariate.overlap import overlap_warning

CASES = Path(__file__).parents[1] / "io/cases"
GARCH = jv.GARCH(omega=0.05, alpha=0.1, beta=0.85)


@pytest.fixture(scope="module")
def stock(sp500):
    """Real trading days, with a true gap of three of them. It ends on a Friday."""
    returns = sp500.loc["2015-01-05":"2016-05-13"].rename("stock")
    returns.iloc[100:103] = np.nan
    return returns


@pytest.fixture(scope="module")
def panel(stock, sp500):
    days = pd.date_range(stock.index[0], "2016-05-15")
    coin = pd.Series(3 * sp500.to_numpy()[-len(days) :], days, name="coin")
    return pd.concat([stock, coin], axis=1, sort=True)


@pytest.fixture(scope="module")
def fit(panel):
    return jv.fit("garch", panel)


def assert_same(found, expected, rtol=1e-5):
    pd.testing.assert_frame_equal(found, expected, rtol=rtol, check_freq=False, check_names=False)


def test_the_filter_steps_over_weekends_and_through_a_gap(panel, stock):
    result = jv.filter(GARCH, panel.set_axis(panel.index.strftime("%d/%m/%Y")))
    expected = garch_variances(stock.to_numpy(), 0.05, [0.1], [0.85], presample=np.nanmean(stock**2))
    assert list(result.predicted.index) == list(panel.index.strftime("%d/%m/%Y"))
    np.testing.assert_allclose(result.predicted["stock"].dropna(), expected, rtol=1e-10)
    assert "'stock' keeps its own calendar" in result.notes[0]
    assert float(jv.loglik(GARCH, panel)) == pytest.approx(result.loglik.sum(), rel=1e-6)
    assert float(jax.jit(lambda model: jv.loglik(model, panel))(GARCH)) == pytest.approx(result.loglik.sum(), rel=1e-5)


def test_a_fit_and_its_tables_are_those_of_the_asset_alone(fit, stock, panel, tmp_path):
    alone = jv.fit("garch", stock)
    fit.save(tmp_path / "fit.npz")
    for result in (fit, jv.load(tmp_path / "fit.npz")):
        assert_same(result["stock"].volatility(annualise=True), alone.volatility(annualise=True))
        table = result.forecast(3, annualise=True)
        assert_same(table.loc["stock"], alone.forecast(3, annualise=252))
        np.testing.assert_allclose(table.loc["coin", "annualised"], table.loc["coin", "volatility"] * 365**0.5)
    assert list(jv.compare({"in the panel": fit["stock"], "alone": alone})["bic"]) == pytest.approx([alone.bic] * 2)
    assert jv.describe(panel).loc["stock", "missing"] == 3
    assert_same(own_data(with_calendars(as_panel(panel)), 0).returns, stock.to_frame())
    line = fit.plot(Figure().add_subplot(), asset="stock").lines[0]
    np.testing.assert_array_equal(line.get_ydata(), stock)


def test_regressors_follow_the_calendar(panel, stock):
    model = jv.GARCH(mean=jv.RegressionMean(1)).from_vector(np.array([0.1, 0.3, 0.05, 0.1, 0.85]))
    x = pd.Series(np.cos(np.arange(len(panel))), panel.index)
    assert jv.filter(model, panel, x=x).loglik["stock"] == pytest.approx(jv.filter(model, stock, x=x).loglik)


def test_a_backtest_counts_each_assets_own_steps(panel, stock):
    options = {"window": 320, "horizon": [1, 3], "refit_every": 50, "annualise": True}
    proxy = (panel**2).rolling(2, min_periods=1).mean().where(panel.notna())
    with warnings.catch_warnings(action="ignore", category=jv.ConvergenceWarning):  # about so rough a proxy
        together = jv.backtest("garch", panel, proxy=proxy, **options)
        alone = jv.backtest("garch", stock, proxy=proxy["stock"], **options)
        assert_same(together.losses(asset="stock", horizon=3), alone.losses(horizon=3))
    assert_same(together.forecasts.query("asset == 'stock'"), alone.forecasts)
    assert_same(together.params.query("asset == 'stock'"), alone.params)
    assert together.forecasts.query("asset == 'coin'")["origin"].nunique() == len(panel) - 320


def test_an_asset_too_short_for_the_window_is_named(panel):
    with pytest.warns(jv.ConvergenceWarning, match="'stock' has 343 rows on its own calendar"):
        study = jv.backtest("garch", panel, window=400, steps=5, refit_every=5)
    assert study.scores()["n"].tolist() == [0, 5]


def test_updates_keep_to_the_calendar(panel, stock):
    fit = jv.fit("garch", panel.iloc[:-16])
    expected = fit["stock"].update(stock).volatility()
    assert expected.index.equals(stock.index)
    by_day = fit
    for row in range(len(panel) - 16, len(panel)):
        by_day = by_day.update(panel.iloc[row])
    for moved in (fit.update(panel)["stock"], by_day["stock"], fit["stock"].update(panel)):
        assert_same(moved.volatility(), expected, rtol=1e-10)


def test_learning_keeps_to_the_calendar_and_checks_its_updates(panel, stock):
    with warnings.catch_warnings(action="ignore", category=jv.ConvergenceWarning):  # about so few particles
        alone = jv.learn("sv", stock.iloc[:30], particles=400)
        together = jv.learn("sv", panel.loc[: stock.index[28]], particles=400).update(panel.loc[: stock.index[29]])
        assert_same(together["stock"].parameters(), alone.parameters())
    with pytest.warns(jv.ConvergenceWarning) as caught:
        late = alone.update(stock.iloc[40:41])
    assert "skips from" in str(caught[0].message) and "skips from" in late.notes[0]


def test_the_command_line_gives_a_stock_what_it_gives_alone():
    def forecast(*options):
        arguments = ["forecast", str(CASES / "stock_beside_crypto.csv"), "-m", "garch", "--annualise", "--json"]
        with warnings.catch_warnings(action="ignore", category=jv.ConvergenceWarning):
            document = json.loads(CliRunner().invoke(app, [*arguments, *options], catch_exceptions=False).stdout)
        origin = document.get("origins", {}).get("ALDR", document["origin"])
        return origin, pd.DataFrame(document["forecast"]).query("asset == 'ALDR'")

    origin, together = forecast()
    expected_origin, alone = forecast("--columns", "ALDR")
    assert origin == expected_origin
    assert_same(together, alone)
    np.testing.assert_allclose(together["annualised"], together["volatility"] * 252**0.5)


@pytest.mark.parametrize(
    "call",
    [
        lambda y: jv.fit("dcc", y),
        lambda y: jv.fit("bekk", y),
        lambda y: jv.sample("factor-sv", y),
        lambda y: jv.filter("dcc", y),
        lambda y: jv.loglik("dcc", y),
        lambda y: jv.backtest("dcc", y, window=50),
    ],
)
def test_assets_that_share_no_row_are_refused(call):
    with pytest.raises(jv.DataError, match="'FX' and 'FUT' share no row"):
        call(jv.read(CASES / "daily_two_clocks.csv"))


def test_the_remedy_for_two_clocks_works():
    y = jv.read(CASES / "daily_two_clocks.csv").returns
    mended = y.resample("D").sum(min_count=1).dropna(how="all")
    assert overlap_warning(as_panel(mended), estimating=True) is None
    np.testing.assert_array_equal(mended, np.column_stack([y[name].dropna() for name in y]))


def test_only_pairs_that_hardly_overlap_are_doubted(panel):
    weekly = panel.assign(stock=panel["stock"].resample("W").sum())
    assert "'stock' and 'coin' share only 71 row(s)" in overlap_warning(as_panel(weekly), estimating=False)
    assert overlap_warning(as_panel(weekly.resample("W").sum(min_count=1)), estimating=True) is None
    assert overlap_warning(as_panel(panel), estimating=True) is None


def test_a_joint_result_says_what_is_doubtful(sp500, tmp_path):
    y = pd.DataFrame({"a": sp500.iloc[:500], "b": sp500.to_numpy()[500:1000]})
    apart = y.assign(a=y["a"].iloc[:255], b=y["b"].iloc[245:])
    with pytest.warns(jv.ConvergenceWarning, match="'a' and 'b' share only 10 row"):
        fit = jv.fit("ccc", apart)
    assert "share only 10 row" in fit.notes[0]
    fit.save(tmp_path / "fit.npz")
    with pytest.warns(jv.ConvergenceWarning, match="'b' has new values that look like prices"):
        moved = jv.load(tmp_path / "fit.npz").update([0.3, 180.0])
    assert "look like prices" in moved.notes[-1] and len(moved.notes) == len(fit.notes) + 1
