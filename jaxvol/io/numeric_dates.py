"""Dates that are written as numbers: 20240131, 240131, epoch times, and the day numbers of spreadsheets and Stata."""

import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

NOT_A_DATE = np.datetime64("NaT", "us")
_SAMPLE = 1000
# Forms that begin with a whole year, by how many digits follow its century.
_PLAIN = {6: "%Y%m%d", 10: "%Y%m%d%H%M", 12: "%Y%m%d%H%M%S"}
# Forms that a number may fit several of, with their widths. The first is taken if it is as likely as any.
_MONTHLY = "%Y%m"
_WIDTHS = {_MONTHLY: 6, "%y%m%d": 6, "%d%m%y": 6, "%m%d%y": 6, "%d%m%Y": 8, "%m%d%Y": 8}
# The day numbers of 1 January 1970. SAS counts as Stata does.
_DAY_ZERO = {"excel": 25_569, "stata": 3653}
_DAY_RANGES = {"excel": (10_000, 70_000), "stata": (-15_000, 40_000)}
_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
# Epoch times from 1973 to 2128 show their unit by their size.
_FIRST_SECOND = 1e8
COUNTS = (*_DAY_ZERO, *_PER_SECOND)


class NumericDates(NamedTuple):
    """The dates, NaT where a number is none; a note on how they were read; and each form that is as likely."""

    dates: np.ndarray
    note: str
    forms: list[str]


def from_numbers(numbers: np.ndarray, named: bool) -> NumericDates | None:
    """The likeliest dates, if there are any. Unless the numbers are `named` as dates, only the plainest forms count."""
    seen = numbers[np.isfinite(numbers)]
    if not len(seen):
        return None
    middle = np.median(seen[:_SAMPLE])
    is_whole = bool(np.all(seen[:_SAMPLE] % 1 == 0))
    for digits, form in _PLAIN.items():
        if is_whole and 18 <= middle // 10**digits <= 21:
            dates = in_form(numbers, form)
            if np.mean(~np.isnat(dates)) > (0.5 if named else 0.99):
                return NumericDates(dates, "", [form])
    if named and (unit := _unit_around_1970(seen)):
        return NumericDates(in_form(numbers, unit), _note(unit), [unit])
    for power, (unit, per_second) in enumerate(_PER_SECOND.items()):
        if (1 if named else 5) <= middle / per_second / _FIRST_SECOND < 50:
            # Some vendors change the unit part-way through a file.
            thousands = np.floor(np.log10(np.where(numbers > 0, numbers, _FIRST_SECOND) / _FIRST_SECOND) / 3).clip(0, 3)
            micros = numbers * 1000.0 ** (2 - np.where(np.ptp(thousands) > 0, thousands, power))
            return NumericDates(from_micros(micros), _note(unit), [unit])
    if not named:
        return None
    distinct = pd.unique(seen)[:_SAMPLE]
    forms = _likeliest(distinct, _possible_forms(distinct, middle, is_whole))
    return NumericDates(in_form(numbers, forms[0]), _note(forms[0]), forms) if forms else None


def in_form(numbers: np.ndarray, form: str) -> np.ndarray:
    """The dates under one of the `COUNTS`, or under a pattern of digits such as `%y%m%d`."""
    if form in _DAY_ZERO:
        return from_micros(np.round((numbers - _DAY_ZERO[form]) * 86_400) * 1e6)
    if form in _PER_SECOND:
        return from_micros(numbers * (1e6 / _PER_SECOND[form]))
    codes, distinct = pd.factorize(numbers)
    width = len(f"{datetime.date(2000, 1, 1):{form}}")
    texts = [f"{number:0{width}.0f}" for number in distinct]
    dates = by_pattern([text if len(text) == width else "" for text in texts], form)
    return np.append(dates, NOT_A_DATE)[codes]


def by_pattern(texts: list[str], pattern: str) -> np.ndarray:
    """Dates by a pattern of `strptime`'s. A year of two digits lies in the past."""
    dates = pd.to_datetime(texts, format=pattern, errors="coerce", utc=True).tz_localize(None)
    if "%y" in pattern:
        dates = dates.where(~(dates.year > datetime.date.today().year + 1), dates - pd.DateOffset(years=100))
    return dates.to_numpy("M8[us]")


def from_micros(micros: np.ndarray) -> np.ndarray:
    sound = np.abs(micros) < 7e15
    return np.where(sound, np.round(np.where(sound, micros, 0)).astype("int64").view("M8[us]"), NOT_A_DATE)


def follows_a_calendar(dates: np.ndarray) -> bool:
    """Whether all are weekdays, or all begin a month, or all end one."""
    days = pd.DatetimeIndex(dates[~np.isnat(dates)])
    return bool((days.day_of_week < 5).all() or days.is_month_start.all() or days.is_month_end.all())


def _note(form: str) -> str:
    if form in _PER_SECOND:
        return f"Dates were read as epoch times in {form}, on UTC's clock."
    if form in _DAY_ZERO:
        return "Dates were read as " + ("a spreadsheet's" if form == "excel" else "Stata's") + " day numbers."
    return "" if form == _MONTHLY else f"Dates were read in the form {form}."


def _unit_around_1970(seen: np.ndarray) -> str | None:
    """Epoch times before 1973 do not show their unit by their size. It is the finest that makes them whole minutes."""
    if np.ptp(seen) < 86_400 or np.any(seen[:_SAMPLE] % 60):
        return None
    for unit, per_second in reversed(_PER_SECOND.items()):
        if np.all(seen % (60 * per_second) == 0):
            seconds = seen / per_second
            is_early = seconds.min() < _FIRST_SECOND and np.ptp(seconds) >= 86_400
            return unit if is_early and np.abs(seconds).max() < 50 * _FIRST_SECOND else None
    return None


def _possible_forms(distinct: np.ndarray, middle: float, is_whole: bool) -> list[str]:
    """The forms whose dates are numbers of about the size `middle`."""
    day_counts = [form for form, (least, most) in _DAY_RANGES.items() if least <= middle < most]
    if middle < _DAY_RANGES["excel"][0]:
        # Such small numbers may as well be years, or the rows' own numbers.
        return day_counts if is_whole and _skips_weekends(in_form(distinct, "stata")) else []
    patterns = [form for form, width in _WIDTHS.items() if 10 ** (width - 4) <= middle < 10**width]
    return patterns + day_counts if is_whole else day_counts


class _Merit(NamedTuple):
    """How well a form reads some numbers. More is better, and each field only breaks the ties of those before it."""

    readable: int
    is_past: bool
    orderliness: int
    follows_a_calendar: bool

    @staticmethod
    def of(dates: np.ndarray) -> "_Merit":
        latest = np.datetime64(datetime.date.today()) + np.timedelta64(366, "D")
        steps = np.diff(dates).astype("int64")
        turns = min(np.count_nonzero(steps > 0), np.count_nonzero(steps < 0))
        return _Merit(len(dates), bool(dates.max() < latest), -int(turns), follows_a_calendar(dates))


def _likeliest(distinct: np.ndarray, forms: list[str]) -> list[str]:
    """Of these forms, those that read the numbers best, and do not scatter them over far more time than another."""
    readings = {}
    for form in forms:
        dates = in_form(distinct, form)
        dates = dates[dates > np.datetime64("1800")]
        if 2 * len(dates) > len(distinct) and dates.max() < np.datetime64("2200"):
            readings[form] = dates
    if not readings:
        return []
    merits = {form: _Merit.of(dates) for form, dates in readings.items()}
    highest = max(merits.values())
    spans = {form: np.ptp(dates) for form, dates in readings.items() if merits[form] == highest}
    if _MONTHLY in spans:
        return [_MONTHLY]
    best = [form for form, span in spans.items() if span <= 10 * min(spans.values())]
    return ["excel"] if "excel" in best and "stata" not in best else best


def _skips_weekends(dates: np.ndarray) -> bool:
    days = pd.DatetimeIndex(dates)
    return len(days) >= 15 and bool((days.day_of_week < 5).all()) and days.day_of_week.nunique() == 5
