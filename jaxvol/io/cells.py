"""Turning columns of text into numbers and dates."""

import re

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError

_MISSING = frozenset(["", "na", "n/a", "n.a.", "nan", "null", "none", "nd", ".", "-", "--", "#n/a", "#na", "<na>"])
_DECORATION = r"[\s'\u00a0\u2019\u202f$€£¥%]"
_DAY_AND_MONTH = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d{2})(?:[ T].*)?")
_YEAR_FIRST = re.compile(r"\d{4}[./-]\d{1,2}(?:[./-]\d{1,2}(?:[ T].*)?)?")
_NAMED_MONTH = re.compile(
    r"(?=.*\d)(?:.*[\s\d-])?(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\s\d,.-].*", re.I
)
_COMPACT = re.compile(r"(?:1[89]|2[01])\d\d(?:0[1-9]|1[0-2])(?:[0-3]\d)?")


_SERIAL = re.compile(r"[1-6]\d{4}")  # a spreadsheet's count of days, from 1927 to 2091


def is_missing(cells: pd.Series) -> pd.Series:
    return cells.str.lower().isin(_MISSING)


def uses_decimal_comma(cells: pd.DataFrame, separator: str) -> bool:
    """Whether commas in numbers are decimal marks. Only `1,234` and `1.234` could be read either way."""
    sample = pd.Series(cells.iloc[:: max(1, cells.size // 20_000)].to_numpy().ravel()).str.replace(
        _DECORATION, "", regex=True
    )
    undecided = sample.str.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
    commas = sample.str.fullmatch(r"[+-]?[\d.]*,\d+(?:[eE][+-]?\d+)?")
    points = sample.str.fullmatch(r"[+-]?[\d,]*\.\d+(?:[eE][+-]?\d+)?")
    votes = int((commas & ~undecided).sum()) - int((points & ~undecided).sum())
    return votes > 0 if votes else separator == ";" and commas.sum() > points.sum()


def to_numbers(cells: pd.Series, decimal_comma: bool) -> pd.Series:
    """The numbers in a column, NaN where a cell is not one."""
    numbers = pd.Series(np.nan, cells.index) if decimal_comma else pd.to_numeric(cells, errors="coerce").astype(float)
    rest = cells[numbers.isna()].str.replace(_DECORATION, "", regex=True).str.replace("\u2212", "-")
    group, point = (".", ",") if decimal_comma else (",", ".")
    # A group mark is dropped only where it does group thousands, so that "1,5" is never read as 15.
    grouped = rest.str.fullmatch(rf"[+-]?\d{{1,3}}(?:\{group}\d{{3}})+(?:\{point}\d*)?").astype(bool)
    rest = rest.where(~grouped, rest.str.replace(group, ""))
    rest = rest[~rest.str.contains(group, regex=False).astype(bool)].str.replace(point, ".")
    numbers.loc[rest.index] = pd.to_numeric(rest, errors="coerce").astype(float)
    return numbers


def require_numbers(cells: pd.Series, numbers: pd.Series, name: str) -> pd.Series:
    """Refuse the first cell that is neither a finite number nor a usual word for missing."""
    doubtful = cells[~np.isfinite(numbers)]
    bad = doubtful[~is_missing(doubtful)]
    if len(bad):
        kind = "infinite" if np.isinf(numbers[bad.index[0]]) else "not a number"
        raise DataError(f"Line {bad.index[0]}, column {name!r}: {bad.iloc[0][:40]!r} is {kind}.")
    return numbers


def looks_like_dates(cells: pd.Series, named_so: bool) -> bool:
    """Whether most of the first cells are dates. Bare digits such as 20240131 count only under a date's heading."""
    patterns = [_DAY_AND_MONTH, _YEAR_FIRST, _NAMED_MONTH] + [_COMPACT, _SERIAL] * named_so
    head = [cell for cell in cells.iloc[:50] if cell]
    dated = [any(p.fullmatch(cell) for p in patterns) and not re.fullmatch(r"\d+\.\d+", cell) for cell in head]
    return sum(dated) > len(head) / 2


def to_dates(cells: pd.Series, dayfirst: bool | None, notes: list[str]) -> pd.DatetimeIndex:
    """Parse a column of dates, on the clock in which they are written."""
    text = cells.str.replace(r"(?<=\d:\d\d)(\.\d+)?\s?(?:Z|UTC|GMT|[+-]\d\d:?\d\d)$", r"\1", regex=True)
    parts = text.str.extract(r"^(\d{1,2})[./-](\d{1,2})[./-](\d{4}|\d{2})([ T].*)?$")
    if text.str.fullmatch(_SERIAL.pattern).all():
        notes.append("Dates were read as a spreadsheet's day numbers.")
        dates = pd.to_datetime(text.astype(int), unit="D", origin="1899-12-30")
    elif parts[0].notna().mean() > 0.5:
        dates = _day_and_month(parts, dayfirst, "." in text.iloc[0][:3], notes)
    else:
        text = text.str.replace(r"^(\d{4})(\d\d)$", r"\1-\2", regex=True)
        dates = pd.to_datetime(text, format="ISO8601", errors="coerce")
        spelled = dates.isna() & text.map(
            lambda cell: bool(_NAMED_MONTH.fullmatch(cell) or _YEAR_FIRST.fullmatch(cell))
        )
        if spelled.any():
            dates = dates.where(~spelled, pd.to_datetime(text[spelled], format="mixed", errors="coerce"))
    if dates.isna().any():
        line = dates.index[dates.isna()][0]
        raise DataError(f"Line {line}: {cells[line][:40]!r} is not a date.")
    return pd.DatetimeIndex(dates, name="date")


def _day_and_month(parts: pd.DataFrame, dayfirst: bool | None, dotted: bool, notes: list[str]) -> pd.Series:
    first, second, year = (pd.to_numeric(parts[index]) for index in range(3))
    if dayfirst is None:
        if first.max() > 12 or second.max() > 12:
            dayfirst = bool((first > 12).sum() > (second > 12).sum())
        elif dotted:
            dayfirst = True
        else:
            raise DataError(
                "The dates could be day first or month first. Say dayfirst=True or False (--dayfirst or --monthfirst)."
            )
    notes.append(f"Dates were read {'day' if dayfirst else 'month'} first.")
    year = year.where(year >= 100, year + np.where(year >= 69, 1900, 2000))
    day, month = (first, second) if dayfirst else (second, first)
    dates = pd.to_datetime(pd.DataFrame({"year": year, "month": month, "day": day}), errors="coerce")
    if parts[3].notna().any():
        clock = pd.to_datetime("2000-01-01 " + parts[3].fillna(" 00:00").str[1:], format="mixed", errors="coerce")
        dates = dates + (clock - pd.Timestamp("2000-01-01"))
    return dates
