"""The dates of a forecast."""

import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.io.future_dates import date_columns


def hours(days):
    return pd.DatetimeIndex([day + pd.Timedelta(hours=hour) for day in days for hour in range(10, 17)])


@pytest.mark.parametrize(
    "index",
    [
        pd.bdate_range("2024-01-01", periods=300),
        pd.date_range("2024-01-01", periods=300),
        pd.bdate_range("2024-01-01", periods=300, freq="C", weekmask="Sun Mon Tue Wed Thu"),
        pd.date_range("2024-01-01 16:00", "2024-11-10 16:00", freq="B", tz="America/New_York"),
        *(pd.date_range("2000-01-01", periods=60, freq=freq) for freq in ("W-FRI", "ME", "MS", "BME", "QE", "YE")),
        pd.period_range("2000-01", periods=60, freq="M"),
        hours(pd.bdate_range("2024-01-01", periods=30))[:-3],
    ],
)
def test_the_datas_own_pattern_goes_on(index):
    past = index[:-12].delete([20, 33])
    found = date_columns(True, past, 12)
    assert found["origin"] == past[-1] and list(found["target"]) == list(index[-12:])


def test_an_exchanges_holidays_are_skipped():
    pytest.importorskip("exchange_calendars")
    index = pd.bdate_range(end="2018-12-21", periods=50)
    assert date_columns("XNYS", index, 3)["target"].day.tolist() == [24, 26, 27]
    assert date_columns("xlon", index, 3)["target"].day.tolist() == [24, 27, 28]
    with pytest.raises(jv.ModelError, match="no calendar 'MOON'"):
        date_columns("MOON", index, 3)


def test_returns_without_dates_are_refused():
    with pytest.raises(jv.ModelError, match="needs returns with dates"):
        date_columns(True, pd.RangeIndex(50), 3)
