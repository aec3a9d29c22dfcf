"""The dates that a table's row labels stand for, in whatever type they come.

The labels themselves stay as the user gave them, so that results line up with the user's own tables.
"""

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError
from jaxvol.io import dates
from jaxvol.io.market import label
from jaxvol.io.numeric_dates import from_numbers
from jaxvol.io.vocabulary import key, role

_EXAMINED = 30
_DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")


def dates_of(index: pd.Index) -> pd.DatetimeIndex | None:
    """The date of each label, or NaT where one has none. None if the labels are not dates, as row numbers are not."""
    if isinstance(index, pd.DatetimeIndex):
        return index
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.MultiIndex):
        return _from_levels(index)
    if isinstance(index, pd.CategoricalIndex):
        return dates_of(pd.Index(np.asarray(index), name=index.name))
    if index.dtype.kind in "iuf":
        return _from_numbers(index.to_numpy(float, na_value=np.nan), index.name)
    if index.dtype.kind in "OMUS" and len(index):
        return _from_objects(index)
    return None


def holds_dates(column: pd.Series) -> bool:
    """Whether a column is one of dates. Numbers need a heading that says so, since they may be data."""
    if column.dtype.kind == "M":
        return True
    if column.dtype.kind in "iuf" and not names_dates(column.name):
        return False
    head = pd.Index(column.iloc[:_EXAMINED])
    return is_spelled(head) or dates_of(head) is not None


def is_numbered(index: pd.Index) -> bool:
    """Whether the labels are whole numbers that are not dates."""
    return index.dtype.kind in "iu" and dates_of(index) is None


def is_spelled(index: pd.Index) -> bool:
    """Whether most of the first labels are text that is spelled as a date."""
    head = [_text(one) for one in index[:_EXAMINED]]
    return 2 * sum(map(dates.is_date, head)) > len(head)


def check_order(index: pd.Index) -> None:
    """Refuse dates that are missing, repeated, or not oldest first."""
    stamps = dates_of(index)
    if stamps is None:
        return
    if stamps.hasnans:
        row = int(stamps.isna().argmax())
        raise DataError(
            f"The rows are labelled by dates, but the label at position {row} is {label(index[row])[:40]!r}. "
            "Give that row its date, or drop it."
        )
    disordered = np.flatnonzero(stamps[1:] <= stamps[:-1])
    if len(disordered):
        row = int(disordered[0])
        raise DataError(
            f"Dates must rise, but {label(stamps[row + 1])} follows {label(stamps[row])}. "
            f"Sort them oldest first, with one row a date: {_remedy(index, stamps)}."
        )


def on_one_scale(first: pd.Index, second: pd.Index) -> tuple[pd.Index, pd.Index] | None:
    """Two sets of labels as dates that can be compared with each other. None unless both are dates.

    Beside periods, a date stands for the period that holds it. Beside dates without a time zone, a date that has one
    is taken on its own clock.
    """
    if _may_be_ambiguous(first) and _may_be_ambiguous(second):
        # One of them may be too short to show whether its day or its month comes first.
        both = dates_of(first.append(second))
        return None if both is None else (both[: len(first)], both[len(first) :])
    left = dates_of(first)
    right = dates_of(second)
    if left is None or right is None:
        return None
    periods = [index for index in (first, second) if isinstance(index, pd.PeriodIndex)]
    if periods:
        frequency = periods[0].freq
        return left.tz_localize(None).to_period(frequency), right.tz_localize(None).to_period(frequency)
    if left.tz is None or right.tz is None:
        return left.tz_localize(None), right.tz_localize(None)
    return left, right.tz_convert(left.tz)


def by_date(table: pd.DataFrame, index: pd.Index, subject: str) -> pd.DataFrame | None:
    """The rows of `table` at the dates of `index`, NaN where it has none. None unless both have dates."""
    scale = on_one_scale(index, table.index)
    if scale is None:
        return None
    wanted, given = scale
    if given.has_duplicates:
        raise DataError(f"{subject} has several rows for {label(given[given.duplicated()][0])}. Keep one for each.")
    return table.set_axis(given).reindex(wanted).set_axis(index)


def _may_be_ambiguous(index: pd.Index) -> bool:
    return index.inferred_type == "string" and is_spelled(index) and not dates.is_iso(_text(index[0]))


def _remedy(index: pd.Index, stamps: pd.DatetimeIndex) -> str:
    """The pandas steps that put a table in order. Text such as 31/01/2020 does not sort as its date does."""
    distinct = ~stamps.duplicated(keep="last")
    kept = stamps[distinct]
    steps = [] if distinct.all() else ["y = y[~y.index.duplicated(keep='last')]"]
    if kept.is_monotonic_increasing:
        return steps[0]
    if _sorts_by_date(index[distinct], kept):
        steps.append("y = y.sort_index()")
    elif kept.is_monotonic_decreasing:
        steps.append("y = y.iloc[::-1]")
    else:
        dayfirst = _written_day_first(index, stamps)
        steps.append(f"y.index = pd.to_datetime(y.index.astype(str), format='mixed', dayfirst={dayfirst})")
        steps.append("y = y.sort_index()")
    return "; ".join(steps)


def _sorts_by_date(index: pd.Index, stamps: pd.DatetimeIndex) -> bool:
    try:
        return bool(stamps[index.argsort()].is_monotonic_increasing)
    except TypeError:  # labels of several types
        return False


def _written_day_first(index: pd.Index, stamps: pd.DatetimeIndex) -> bool:
    month_first = dates.from_text(_texts(index), False, [])
    return not np.array_equal(month_first, stamps.to_numpy("M8[us]"))


def names_dates(name: object) -> bool:
    """Whether a heading is a word for dates."""
    return isinstance(name, str) and role(name)[0] == "date"


def _text(value: object) -> str:
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def _texts(index: pd.Index) -> np.ndarray:
    return np.array([_text(one) for one in index], object)


def _from_numbers(numbers: np.ndarray, name: object) -> pd.DatetimeIndex | None:
    """Numbers that spell dates, as 20240131 and 202401 do, or that count the time since an epoch."""
    named = names_dates(name)
    found = from_numbers(numbers, named=True)
    if found is None or numbers[-1] == len(numbers) - 1:  # rows that came without dates are numbered
        return None
    stamps = pd.DatetimeIndex(found.dates)
    if found.note:
        # Any large number is some epoch's time, so it takes a name or round times to tell them from row numbers.
        consecutive = len(numbers) > 1 and np.all(np.diff(numbers) == 1)
        round_times = np.nanmin(numbers) > 1e8 and bool((stamps == stamps.floor("min")).all())
        return stamps if (named and not consecutive) or round_times else None
    return stamps if named or np.mean(stamps.notna()) > 0.95 else None


def _from_objects(index: pd.Index) -> pd.DatetimeIndex | None:
    if not is_spelled(index) and not isinstance(index[0], pd.Period):
        head = pd.to_numeric(_texts(index[:_EXAMINED]), errors="coerce")
        if np.isnan(head).all():
            return None
        return _from_numbers(pd.to_numeric(_texts(index), errors="coerce").astype(float), index.name)
    typed = pd.Index(index.tolist(), tupleize_cols=False)
    if isinstance(typed, pd.DatetimeIndex | pd.PeriodIndex):
        return dates_of(typed)
    if typed.inferred_type == "mixed-integer":  # dates, and then the numbers of rows that came without any
        return None
    cells = _texts(index)
    try:
        return pd.DatetimeIndex(dates.from_text(cells, None, []))
    except DataError:
        return _either_order(cells)


def _either_order(cells: np.ndarray) -> pd.DatetimeIndex | None:
    """For dates such as 01/02/2020 that no label settles: the reading that is the more evenly spaced by far."""

    def unevenness(stamps: pd.DatetimeIndex) -> float:
        steps = np.diff(stamps.dropna().unique().sort_values().asi8)
        return float(steps.max() / steps.min()) if len(steps) else 1.0

    readings = [pd.DatetimeIndex(dates.from_text(cells, dayfirst, [])) for dayfirst in (False, True)]
    even, uneven = sorted(readings, key=unevenness)
    if even.equals(uneven) or unevenness(uneven) > 10 * unevenness(even):
        return even
    # The spacing is unknown, but rows that are out of order on both readings must still be refused.
    if any(stamps.is_monotonic_increasing and stamps.is_unique for stamps in readings):
        return None
    return even


def _from_levels(index: pd.MultiIndex) -> pd.DatetimeIndex | None:
    """Levels that are named year, month and so on, or one level of dates beside others that never change."""
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    parts = {key(str(level.name)): level for level in levels}
    if len(parts) > 1 and tuple(parts) == _DATE_PARTS[: len(parts)]:
        return pd.DatetimeIndex(pd.to_datetime(pd.DataFrame({"day": 1} | parts), errors="coerce"))
    changing = [level for level in levels if level.nunique() > 1]
    if len(changing) > 1:
        return None
    return next((stamps for stamps in map(dates_of, changing or levels) if stamps is not None), None)
