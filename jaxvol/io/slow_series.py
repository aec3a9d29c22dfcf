"""A series that is slower than the returns, such as a monthly one. Each value counts from the date it was known."""

from typing import Any

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError, ModelError
from jaxvol.io.labels import dates_of
from jaxvol.io.panel import as_panel

# The periods over which a daily column may repeat one value, the longest first.
_PERIODS = {"Q": "quarter", "M": "month", "W": "week"}


def read_releases(x: Any, index: pd.Index, first_row: int = 0) -> tuple[pd.DataFrame, list[str]]:
    """One column of values, labelled by the date at whose end each was known, and notes on how that was decided.

    Without dates `x` has a row for each of `index`, with NaN where nothing new was known. The labels then count those
    rows from `first_row`.
    """
    if x is None:
        raise ModelError("This model needs x=, a slower series that is dated by when each value became known.")
    given = as_panel(x)
    if len(given.assets) > 1:
        raise DataError(f"The slow series x must have one column, not {len(given.assets)}.")
    values = given.values[0]
    dates = dates_of(given.index)
    if dates is None or dates_of(index) is None:
        if len(values) != len(index):
            raise DataError(
                f"Unless both have dates, the slow series needs a row a return: {len(index):,}, not {len(values):,}. "
                "Put each value in the row at whose end it was known, and NaN in the others."
            )
        return pd.DataFrame({"x": values}, first_row + np.arange(len(values))).dropna(), []
    series = pd.Series(values, dates.tz_localize(None), name="x").dropna()
    if isinstance(given.index, pd.PeriodIndex):
        return _at_ends(series, given.index.freqstr, "is labelled by periods")
    for frequency, period in _PERIODS.items():
        periods = series.index.to_period(frequency)
        is_first_day = series.index == periods.start_time
        if frequency != "W" and len(series) > 2 and is_first_day.all():
            return _at_ends(series, frequency, f"is dated on the first day of each {period}")
        if len(series) > 2 * periods.nunique() > 2 and series.groupby(periods).nunique().max() == 1:
            return _on_last_rows(series, frequency, f"repeats one value through each {period}")
    return series.to_frame(), []


def _at_ends(series: pd.Series, frequency: str, reason: str) -> tuple[pd.DataFrame, list[str]]:
    """Values that describe whole periods, dated by each period's last weekday."""
    ends = series.index.to_period(frequency).end_time.to_numpy("M8[D]")
    return series.set_axis(pd.DatetimeIndex(np.busday_offset(ends, 0, "backward"))).to_frame(), [_note(reason)]


def _on_last_rows(series: pd.Series, frequency: str, reason: str) -> tuple[pd.DataFrame, list[str]]:
    """Each period's last row. The final period has one only if no weekday of it is left."""
    dates = series.index
    following = dates[1:].append(dates[-1:] + pd.offsets.BDay())
    return series[dates.to_period(frequency) != following.to_period(frequency)].to_frame(), [_note(reason)]


def _note(reason: str) -> str:
    return (
        f"The slow series {reason}, so each value was taken as known at its period's end. "
        "If it is published later, date each value by its release."
    )


def with_later_releases(releases: pd.DataFrame, x: Any, index: pd.Index, first_row: int) -> pd.DataFrame:
    """The `releases`, and any later ones in `x`, which comes with the new rows `index`. The past is never revised."""
    if x is None:
        return releases
    later, _ = read_releases(x, index, first_row)
    if isinstance(later.index, pd.DatetimeIndex) != isinstance(releases.index, pd.DatetimeIndex):
        raise DataError("The slow series must come with dates if it had them before, and without them if not.")
    return pd.concat([releases, later[later.index > releases.index[-1]]])


def latest_values(releases: pd.DataFrame, index: pd.Index, lags: int, first_row: int = 0) -> np.ndarray:
    """For each row of `index`, the last `lags` values known at its end, the latest first. Earlier ones are NaN."""
    rows: Any = first_row + np.arange(len(index))
    known = releases.index
    if isinstance(known, pd.DatetimeIndex):
        dates = dates_of(index)
        if dates is None:
            raise DataError("The slow series goes by dates, so the returns need them too.")
        rows = dates.tz_localize(None)
        known = known.normalize() if rows.is_normalized else known
    counts = np.searchsorted(known.to_numpy(), np.asarray(rows), side="right")
    values = np.r_[np.nan, releases["x"].to_numpy()]
    return values[np.maximum(counts[:, None] - np.arange(lags), 0)]


def slow_regressors(x: Any, index: pd.Index, lags: int) -> np.ndarray:
    """`latest_values` of a slow series. A table that has a column for each lag holds them already."""
    if lags > 1 and np.shape(x) == (len(index), lags):
        return as_panel(x).values.T
    return latest_values(read_releases(x, index)[0], index, lags)


def releases_on(releases: pd.DataFrame, rows: range) -> pd.DataFrame | np.ndarray:
    """The `releases` in the form that a verb takes, for these rows of the returns."""
    return releases if isinstance(releases.index, pd.DatetimeIndex) else releases["x"].reindex(rows).to_numpy()
