"""Several portfolios, positions in money, contributions, resampled days and stress scenarios."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxvol as jv

pytestmark = pytest.mark.slow
WEIGHTS = pd.Series({"A": 0.7, "B": 0.5, "C": -0.2})
DCC = jv.DCC(assets=3, mean=jv.ConstantMean(np.array([0.05, 0.0, -0.1])), errors=jv.StudentT(6.0))


@pytest.fixture(scope="module")
def returns():
    values = jv.simulate(DCC, 600, seed=0).returns
    return pd.DataFrame(values, pd.bdate_range("2020-01-01", periods=len(values)), list("ABC"))


@pytest.fixture(scope="module")
def result(returns):
    return jv.filter(DCC, returns)


@pytest.mark.filterwarnings("ignore:.*weights collapsed")
@pytest.mark.parametrize(("model", "tails"), [(DCC, "model"), (DCC, "fhs"), (DCC, "evt"), ("correlated-sv", "model")])
def test_contributions_sum_to_the_whole_and_are_its_slopes(returns, model, tails):
    result = jv.filter(model, returns)

    def whole(weights):
        return result.forecast(weights=weights, risk=0.025, tails=tails)[["VaR_2.5%", "ES_2.5%"]].iloc[0]

    parts = result.risk_contributions(WEIGHTS, 0.025, tails=tails)
    np.testing.assert_allclose(parts.sum(), whole(WEIGHTS), rtol=2e-4)
    step = 1e-5 if tails == "fhs" else 0.01
    for asset in WEIGHTS.index:
        change = step * WEIGHTS * (WEIGHTS.index == asset)
        slope = (whole(WEIGHTS + change) - whole(WEIGHTS - change)) / (2 * step)
        np.testing.assert_allclose(parts.loc[asset], slope, atol=0.03 if tails == "evt" else 2e-3)


def test_several_portfolios_are_each_as_alone(result):
    books = {"long": WEIGHTS, "pair": {"A": 1, "B": -1}}
    table = pd.DataFrame({name: pd.Series(book) for name, book in books.items()})
    for given in (books, table, table.T):
        together = result.forecast(2, weights=given, risk=0.01, calendar=True)
        for name, book in books.items():
            pd.testing.assert_frame_equal(
                together.loc[name], result.forecast(2, weights=book, risk=0.01, calendar=True)
            )


def test_resampling_takes_whole_days(result, returns):
    volatility = result.forecast()["volatility"].to_numpy()
    scenarios = (DCC.mean.const + volatility * result.residuals()) @ WEIGHTS
    table = result.forecast(3, weights=WEIGHTS, risk=0.05, tails="fhs")
    assert table.loc[1, "VaR_5%"] == pytest.approx(-scenarios.quantile(0.05))
    plain = result.forecast(weights=WEIGHTS, risk=0.05, tails="historical")
    assert plain["VaR_5%"].item() == pytest.approx(-(returns @ WEIGHTS).quantile(0.05))


def test_under_a_true_model_resampled_days_give_its_own_risk():
    model = jv.CCC(assets=3)
    result = jv.filter(model, jv.simulate(model, 10_000, seed=0).returns)
    own, resampled = (result.forecast(5, weights="equal", risk=0.05, tails=tails) for tails in ("model", "fhs"))
    np.testing.assert_allclose(resampled[own.columns], own, rtol=0.06)


def test_a_position_loses_exactly_what_its_price_does(returns):
    result = jv.filter(jv.CCC(jv.GARCH(omega=5.0), assets=3), 10 * returns)
    loss = result.forecast(5, weights={"A": 1}, risk=0.05)["sum_VaR_5%"]
    table = result.forecast(5, positions={"A": 1e6}, risk=0.05)
    np.testing.assert_array_less(abs(table["sum_VaR_5%"] - 1e6 * -np.expm1(-loss / 100)), 6 * table["sum_VaR_5%_mcse"])
    parts = result.risk_contributions(positions=1e6 * WEIGHTS, risk=0.05)
    np.testing.assert_allclose(
        parts.sum(), result.forecast(positions=1e6 * WEIGHTS, risk=0.05)[parts.columns].iloc[0], rtol=1e-3
    )


def test_a_stress_is_the_conditional_t_and_then_an_update(result):
    covariance = result.forecast_covariance()[0]
    gap = -6 - 0.05
    mean = DCC.mean.const + covariance[0] / covariance[0, 0] * gap
    variance = (np.diag(covariance) - covariance[0] ** 2 / covariance[0, 0]) * (4 + gap**2 / covariance[0, 0]) / 5
    table = result.stress({"A": -6}, 2, risk=0.05)
    first = table.xs(1, level="horizon")
    np.testing.assert_allclose(first[["mean", "variance"]], np.c_[mean, variance], atol=1e-8)
    expected = -stats.t.ppf(0.05, 7, mean[1], np.sqrt(variance[1] * 5 / 7))
    assert first.loc["B", "VaR_5%"] == pytest.approx(expected, abs=4 * first.loc["B", "VaR_5%_mcse"])
    following = result.update([-6.0, 0.0, 0.0]).forecast().loc["A", "variance"].item()
    assert table.loc[("A", 2), "variance"] == pytest.approx(following)
    np.testing.assert_allclose(result.predictive(2, paths=10, shocks={"A": -6}).returns[0, :, 0], -6)
    with pytest.raises(jv.ModelError, match="not one of the assets"):
        result.stress({"Z": -6})


def test_futures_have_the_forecast_covariance(result):
    futures = result.predictive(3, paths=50_000).returns
    np.testing.assert_allclose(np.cov(futures[2].T), result.forecast_covariance(3)[2], atol=0.06)


@pytest.mark.parametrize("tails", ["model", "fhs"])
def test_a_backtest_takes_several_portfolios_or_dated_weights(returns, tails):
    options = {"window": 580, "steps": 20, "refit_every": 20, "risk": 0.05, "tails": tails}
    books = {"first": WEIGHTS, "second": pd.Series({"A": 0.0, "B": 1.0, "C": 1.0})}
    several = jv.backtest("ccc", returns, weights=books, horizon=2, **options).portfolio.forecasts
    several = several[several["horizon"] == 1].set_index(["asset", "origin"])
    switch = returns.index[589]
    dated = pd.DataFrame(list(books.values()), [returns.index[0], switch])
    found = jv.backtest("ccc", returns, weights=dated, **options).portfolio.forecasts.set_index("origin")
    expected = pd.concat([several.loc["first"][:switch][:-1], several.loc["second"][switch:]])
    columns = ["variance", "VaR_5%", "actual", "pit"]
    pd.testing.assert_frame_equal(found[columns], expected[columns])
    latest = jv.fit("ccc", returns[:580]).update(returns[580:599]).forecast(weights=dated, risk=0.05, tails=tails)
    assert found["VaR_5%"].iloc[-1] == pytest.approx(latest["VaR_5%"].item(), rel=1e-4)
    with pytest.raises(jv.DataError, match="weights begin on"):
        jv.backtest("ccc", returns, weights=dated[1:], **options)


def test_changes_of_a_level_take_units_and_not_money(returns, tmp_path):
    returns.cumsum().to_csv(tmp_path / "levels.csv")
    data = jv.read(tmp_path / "levels.csv", kind="changes")
    result = jv.filter(DCC, data)
    with pytest.raises(jv.ModelError, match="units held as weights="):
        result.forecast(positions=1000 * WEIGHTS)
    expected = WEIGHTS @ result.forecast_covariance()[0] @ WEIGHTS * 1000**2
    assert result.forecast(weights=1000 * WEIGHTS)["variance"].item() == pytest.approx(expected)
