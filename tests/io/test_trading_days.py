"""Which empty rows are an asset's closed days, and which are gaps."""

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.io.panel import as_panel
from jaxvol.io.trading_days import with_calendars

NEW_YORK = jv.datasets.sp500().returns.loc["2011":"2014"].index
EVERY_DAY = pd.date_range("2011-01-03", "2014-12-31")
WEEKDAYS = EVERY_DAY[EVERY_DAY.day_of_week < 5]
EASTERS = pd.date_range("2011-01-01", "2014-12-31", freq=pd.offsets.Easter())
FRANKFURT = WEEKDAYS[~WEEKDAYS.strftime("%m-%d").isin(["01-01", "05-01", "12-24", "12-25", "12-26"])].difference(
    (EASTERS - pd.Timedelta(days=2)).union(EASTERS + pd.Timedelta(days=1))
)
HOURS = pd.date_range("2021-01-04", "2021-06-30", freq="h", tz="UTC")
LOCAL = HOURS.tz_convert("America/New_York")
PAIRS = {
    "stock and coin": (NEW_YORK, EVERY_DAY),
    "two exchanges": (NEW_YORK, FRANKFURT),
    "a month with one holiday": (NEW_YORK[:29], EVERY_DAY[:40]),
    "one year of two exchanges": (NEW_YORK[NEW_YORK.year == 2013], FRANKFURT[FRANKFURT.year == 2013]),
    "Sunday to Thursday": (EVERY_DAY[~EVERY_DAY.day_of_week.isin([4, 5])], WEEKDAYS),
    "a weekend that moves": (
        EVERY_DAY[np.where(EVERY_DAY.year < 2013, ~EVERY_DAY.day_of_week.isin([4, 5]), EVERY_DAY.day_of_week < 5)],
        EVERY_DAY,
    ),
    "weekly": (pd.DatetimeIndex(NEW_YORK.to_series().resample("W").last()), NEW_YORK),
    "monthly": (pd.date_range("2011-01-01", "2014-12-31", freq="ME"), EVERY_DAY),
    "two clocks": (WEEKDAYS, WEEKDAYS + pd.Timedelta(hours=4)),
    "summer time": (WEEKDAYS.tz_localize("UTC"), WEEKDAYS.tz_localize("Europe/London").tz_convert("UTC")),
    "opening hours": (HOURS[(LOCAL.hour >= 10) & (LOCAL.hour <= 16) & (LOCAL.day_of_week < 5)], HOURS),
    "daily and hourly": (HOURS[HOURS.hour == 21], HOURS),
}


def side_by_side(*calendars):
    return pd.concat([pd.Series(1.0, calendar) for calendar in calendars], axis=1, sort=True)


@pytest.mark.parametrize("pair", PAIRS.values(), ids=list(PAIRS))
def test_each_asset_gets_its_own_calendar(pair):
    panel = with_calendars(as_panel(side_by_side(*pair)))
    for asset, calendar in enumerate(pair):
        found = panel.calendar(asset)
        assert list(found[found >= calendar[0]]) == list(calendar)


@pytest.mark.parametrize("pair", PAIRS.values(), ids=list(PAIRS))
def test_a_true_gap_stays_on_the_calendar(pair):
    frame = side_by_side(*pair)
    frame.loc[pair[0][25:28], 0] = np.nan
    panel = with_calendars(as_panel(frame))
    np.testing.assert_array_equal(panel.alone(0).values[0], frame.loc[pair[0], 0])


def test_one_missing_day_is_a_gap_where_there_are_no_holidays():
    frame = side_by_side(WEEKDAYS, EVERY_DAY)
    frame.loc[WEEKDAYS[[100, 400]], 0] = np.nan
    assert list(with_calendars(as_panel(frame)).calendar(0)) == list(WEEKDAYS)


@pytest.mark.parametrize("share", [0.01, 0.03, 0.1, 0.4])
@pytest.mark.parametrize("index", [NEW_YORK, EVERY_DAY, HOURS[:600], PAIRS["monthly"][0], PAIRS["weekly"][0]])
def test_scattered_gaps_late_listings_and_delistings_close_nothing(index, share):
    values = np.where(np.random.default_rng(0).random((len(index), 8)) < share, np.nan, 1.0)
    values[: len(index) // 3, 0] = np.nan
    values[-len(index) // 3 :, 1] = np.nan
    values[len(index) // 3 : len(index) // 2, 2] = np.nan
    assert with_calendars(as_panel(pd.DataFrame(values, index))).closed is None


def test_markets_in_one_file_need_no_recurring_holidays():
    pair = WEEKDAYS.delete(np.s_[5::37]), WEEKDAYS.delete(np.s_[11::41])
    panel = with_calendars(as_panel(jv.MarketData(side_by_side(*pair))))
    assert [list(panel.calendar(asset)) for asset in (0, 1)] == [list(calendar) for calendar in pair]


def test_the_gaps_of_real_stocks_on_one_exchange_stay_gaps(reference):
    for name in ("dj30", "ftse98"):
        assert with_calendars(as_panel(jv.read(reference / f"data/{name}_prices.csv"))).closed is None
