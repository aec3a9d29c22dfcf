"""New rows are checked against the history. Nothing here is compiled."""

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.io.continuity import continuity_warnings
from jaxvol.io.extending import joined, new_rows
from jaxvol.io.market import log_returns
from jaxvol.io.panel import as_panel

PRICES = (jv.datasets.sp500().prices.iloc[-1021:] / 40).round(6)
RETURNS = log_returns(PRICES).iloc[:, 0]
OLD = RETURNS.iloc[:1000]
NEW = RETURNS.iloc[1000:]


def market(prices):
    return jv.MarketData(log_returns(prices), prices)


def said(history, *updates):
    """The continuity_warnings about the last update."""
    whole = as_panel(history)
    for update in updates:
        first = len(whole.index)
        whole = joined(whole, new_rows(whole, update)[0])
    return " ".join(continuity_warnings(whole, first).values())


@pytest.mark.parametrize(
    ("new", "cause"),
    [
        (PRICES.iloc[1001:1002], "look like prices"),
        (PRICES.iloc[1001, 0], "look like prices"),
        (PRICES.iloc[1001:1004] / 8, "look like prices"),
        (1 + NEW.iloc[:6] / 100, "look like prices"),
        (NEW / 100, "unit has changed"),
        (NEW.iloc[:5] / 100, "unit has changed"),
        (NEW.iloc[:5] * 100, "unit has changed"),
        (pd.concat([NEW.iloc[:14], NEW.iloc[14:] / 100]), "unit has changed"),
        (-250.0, "unit has changed"),
        (NEW.iloc[9:10], "skips from"),
        (NEW.drop(NEW.index[5:12]), "skips from"),
        (NEW.iloc[:1].set_axis(OLD.index[-1:] + pd.Timedelta(hours=16)), "same clock"),
    ],
)
def test_suspect_rows_are_named(new, cause):
    assert cause in said(OLD, new)


def test_rows_given_again_without_dates_are_named():
    assert "returns, which now count twice" in said(OLD.to_numpy(), RETURNS.to_numpy())
    assert not said(OLD.to_numpy(), NEW.to_numpy())


def test_a_low_price_is_known_by_the_prices_held():
    prices = PRICES / 8
    assert "look like prices" in said(market(prices.iloc[:1000]), RETURNS.iloc[999:1000], prices.iloc[1001:1002])


def test_another_unit_is_found_in_rows_that_come_one_at_a_time():
    assert not said(OLD, *NEW.iloc[:1] / 100)
    assert "unit has changed" in said(OLD, *NEW.iloc[:5] / 100)


def test_the_remedies_for_skipped_days_work():
    assert not said(OLD, NEW.iloc[:10])
    assert not said(OLD, NEW.iloc[9:10].reindex(NEW.index[:10]))
    assert "skips the return of" in said(OLD, market(PRICES.iloc[1001:]))
    assert not said(OLD, market(PRICES.iloc[1000:]))


@pytest.mark.parametrize(("frequency", "skipped"), [("D", 1), ("W", 1), ("ME", 1), ("h", 15)])
def test_skipped_steps_are_judged_by_the_history(frequency, skipped):
    y = RETURNS.iloc[:150].set_axis(pd.date_range("2000-01-01", periods=150, freq=frequency))
    assert not said(y.iloc[:100], y.iloc[100:])
    assert "skips from" in said(y.iloc[:100], y.iloc[100 + skipped :])


def false_alarms(data, asset, days):
    """The days that raise a doubt when each is added to the 1,000 before it."""
    y = data.returns[asset].dropna()
    rows = [row for row in y.index.get_indexer(days) if row >= 250]
    return [y.index[row] for row in rows if said(y.iloc[max(row - 1000, 0) : row], y.iloc[row : row + 1])]


def test_crashes_weekends_and_holidays_raise_no_alarm():
    data = jv.datasets.sp500()
    y = data.returns["sp500"]
    after_a_break = y.index.to_series().diff() > pd.Timedelta(days=3)
    days = y.index[(y.abs() > 3) | after_a_break]
    assert false_alarms(data, "sp500", days) == [pd.Timestamp("2001-09-17")]
    assert not said(OLD, [-22.9, 5.2, 8.7])


def test_the_largest_moves_of_real_stocks_raise_no_alarm(reference):
    data = jv.read(reference / "data/dj30_prices.csv")
    for asset, y in data.returns.items():
        assert not false_alarms(data, asset, y.abs().nlargest(5).index)


@pytest.mark.parametrize("form", [market, log_returns])
@pytest.mark.parametrize(("factor", "places"), [(0.9935, 6), (0.9935, 2), (0.5, 4), (0.25, 2), (10, 2)])
def test_a_readjusted_past_is_accepted_and_a_changed_one_refused(form, factor, places):
    before = PRICES.round(places)
    after = (before * factor).round(places)
    held = as_panel(form(before.iloc[:-1]))
    assert new_rows(held, form(after))[1] == len(held.index)
    for rows in (np.s_[500:501], np.s_[:500]):
        changed = after.copy()
        changed.iloc[rows] = (changed.iloc[rows] * 1.01).round(places)
        with pytest.raises(jv.DataError, match=f"change the past at {PRICES.index[500].date()}"):
            new_rows(held, form(changed))


@pytest.mark.parametrize(
    "changed",
    [
        RETURNS * 1.001,
        RETURNS + 0.003,
        RETURNS / 100,
        RETURNS.shift(1),
        RETURNS + np.random.default_rng(0).normal(0, 0.03, len(RETURNS)),
        RETURNS.mask(RETURNS.index == RETURNS.index[500]),
        RETURNS + 0.01 * (RETURNS.index == RETURNS.index[500]),
    ],
)
def test_other_changes_are_not_taken_for_rounding(changed):
    with pytest.raises(jv.DataError, match="change the past"):
        new_rows(as_panel(OLD), changed)


def test_returns_rounded_to_few_places_are_accepted():
    assert new_rows(as_panel(OLD), RETURNS.round(2))[1] == 1000
