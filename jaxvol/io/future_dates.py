"""The dates that follow a series: by its own pattern, or by an exchange's calendar."""

from typing import Any

import numpy as np
import pandas as pd

from jaxvol.core.errors import ModelError
from jaxvol.io.calendar import period_name
from jaxvol.io.labels import dates_of
from jaxvol.io.market import label

_RECENT = 260
_MONTHS = {"month": 1, "quarter": 3, "year": 12}


def date_columns(calendar: Any, index: pd.Index, horizon: int) -> dict[str, Any]:
    """A forecast's `origin`, the last label of `index`, and each horizon's `target`. Without a `calendar`, none."""
    if calendar is None or calendar is False:
        return {}
    if calendar is not True and not isinstance(calendar, str):
        raise ModelError(f"calendar must be True, or an exchange's code such as 'XNYS', not {calendar!r}.")
    if isinstance(index, pd.PeriodIndex) and calendar is True:
        return {"origin": index[-1], "target": pd.period_range(index[-1] + 1, periods=horizon)}
    dates = dates_of(index)
    if dates is None:
        raise ModelError("calendar= needs returns with dates, and these have none, or lack them on the last rows.")
    local = dates.tz_localize(None)
    try:
        targets = _by_own_pattern(local, horizon) if calendar is True else _by_exchange(calendar, local, horizon)
    except (OverflowError, pd.errors.OutOfBoundsDatetime):
        raise ModelError(f"No date lies {horizon:,} periods after {label(dates[-1])}. Use a shorter horizon.") from None
    zoned = targets.tz_localize(dates.tz, ambiguous=np.ones(horizon, bool), nonexistent="shift_forward")
    return {"origin": dates[-1], "target": zoned}


def _by_own_pattern(dates: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex:
    """The recent dates' weekdays and times of day, or their place in the week or month. It foresees no holiday."""
    period = period_name(dates)
    recent = dates[-_RECENT:]
    last = dates[-1]
    if period in _MONTHS:
        return _by_months(recent, _MONTHS[period], count)
    step = (recent[1:] - recent[:-1]).median() if len(recent) > 1 else pd.Timedelta(days=1)
    if period == "week":
        usual = np.bincount(recent.day_of_week).argmax()
        last += pd.Timedelta(days=(usual - last.day_of_week + 3) % 7 - 3)
    if step > pd.Timedelta(days=4):
        return pd.date_range(last, periods=count + 1, freq=step.round("D"))[1:]
    days = dates.normalize()
    traded = days.unique()[-_RECENT:]
    seen = np.bincount(traded.day_of_week, minlength=7)
    trades = (seen > seen.max() / 4) | ((np.arange(7) < 5) & (len(traded) < 10))
    times = np.array([last - days[-1]], "m8[ns]")
    if step < pd.Timedelta(hours=12):
        counts = (dates - days)[days >= traded[-20:][0]].value_counts()
        times = np.sort(counts.index[counts >= counts.max() / 2].to_numpy("m8[ns]"))
    offsets = np.arange(count // len(times) + 2)
    ahead = np.busday_offset(days[-1].to_datetime64().astype("M8[D]"), offsets, "forward", trades.tolist())
    candidates = pd.DatetimeIndex(ahead.astype("M8[s]")).repeat(len(times)) + np.tile(times, len(ahead))
    return candidates[candidates > last][:count].as_unit(dates.unit)


def _by_months(dates: pd.DatetimeIndex, months: int, count: int) -> pd.DatetimeIndex:
    """At the end or the start of the month if that is where they usually are, and on weekdays if they always are."""
    last = dates[-1]
    periods = pd.period_range(last, periods=months * count + 1, freq="M")[months::months]
    is_weekday = len(dates) > 6 and bool(np.all(dates.day_of_week < 5))
    at_end = np.median(dates.days_in_month - dates.day) <= 3
    day = periods.days_in_month if at_end else np.minimum(int(np.median(dates.day)), periods.days_in_month)
    days = periods.start_time.to_numpy("M8[D]") + np.asarray(day - 1)
    if is_weekday:
        days = np.busday_offset(days, 0, "backward" if at_end else "forward")
    return pd.DatetimeIndex(days.astype("M8[s]")).as_unit(dates.unit) + (last - last.normalize())


def _by_exchange(code: str, dates: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex:
    try:
        import exchange_calendars
    except ImportError:
        raise ModelError("An exchange's calendar needs an extra: pip install 'jaxvol[calendars]'.") from None
    if code.upper() not in exchange_calendars.get_calendar_names():
        raise ModelError(f"There is no calendar {code!r}. Use an exchange's code, such as 'XNYS', 'XLON' or 'XTKS'.")
    if len(dates) > 2 and period_name(dates) != "day":
        raise ModelError("An exchange's calendar gives days, and these returns are not daily. Use calendar=True.")
    today = dates[-1].normalize()
    # Some calendars end with the last year whose holidays were announced, so no more is asked for than is needed.
    for spare_days in (7, 30, 30 + count):
        try:
            end = today + pd.Timedelta(days=7 * count // 5 + spare_days)
            sessions = exchange_calendars.get_calendar(code.upper(), start=today, end=end).sessions
        except exchange_calendars.errors.NoSessionsError:
            continue
        except ValueError as error:
            raise ModelError(f"The calendar {code!r} does not cover these dates. Use calendar=True. {error}") from None
        if np.sum(sessions > today) >= count:
            return sessions[sessions > today][:count].as_unit(dates.unit) + (dates[-1] - today)
    raise ModelError(f"The calendar {code!r} has too few sessions after {label(today)}. Use calendar=True.")
