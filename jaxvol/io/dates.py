"""Turning columns of text or numbers into dates and times.

pandas has already read a column of sound ISO dates. Other cells are split into a day and a clock, and each
distinct one is read once.
"""

import datetime
import re

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError
from jaxvol.io.vocabulary import MONTHS, key

_CLOCK = re.compile(
    r"(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s?(?:([ap])\.?m\.?)?\s?(?:(?-i:[A-Z]{1,5})\s?)?(?:([+-]\d\d?):?(\d\d)?)?"
    r"(?:\s?[\[(]?[A-Za-z]+/[\w/]+[\])]?)?",
    re.I,
)
_BEFORE_CLOCK = re.compile(r"(?m)^([^\n:]*?)[ T,_]*(?:(?<![\d:])(?=\d\d?:\d\d)|$)")
_NUMERIC = re.compile(r"(\d{1,4}) ?([./-]) ?(\d{1,2}) ?\2 ?(\d{1,4})\.?|(\d{4})年(\d\d?)月(\d\d?)日")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:?\d\d)?)?", re.ASCII)
_WORDS = re.compile(r"[^\W\d_]+|\d+")
_SPLIT = re.compile(r"(\d{4})(?:[-/]|-?[Mm])(\d\d?)|(\d\d?)[-/](\d{4})|(\d{4})[ -]?Q([1-4])")
_NEITHER = np.datetime64("NaT", "us")
# Seconds, and then thousandths of each unit, from 1973 to 2128. A spreadsheet's days, from 1927 to 2091.
_EPOCHS = {"s": 1e8, "ms": 1e11, "us": 1e14, "ns": 1e17}
_SERIALS = 10_000, 70_000
UTC_CLOCK = "Times were put on UTC's clock."
OWN_CLOCK = "Times are on the file's own clock, not UTC's."


def _parts(day: str) -> tuple[str, int, int, int] | None:
    """The three numbers of a day as written, after "ymd" if their order is plain, "?" if not, or "." if dotted."""
    if found := _NUMERIC.fullmatch(day):
        first, second, third = found.group(1, 3, 4) if found[1] else found.group(5, 6, 7)
        if len(first) == 3 or (len(first) < 3 and len(third) not in (2, 4)) or len(first) + len(third) > 6:
            return None
        return "ymd" if len(first) == 4 else "." if found[2] == "." else "?", int(first), int(second), int(third)
    if found := _SPLIT.fullmatch(day):
        year = int(found[1] or found[4] or found[5])
        month = found[2] or found[3] or 3 * int(found[6]) - 2
        return "ymd", year, int(month), 1
    words = _WORDS.findall(day)
    months = [MONTHS[key(word)] for word in words if key(word) in MONTHS]
    numbers = [word for word in words if word.isdecimal()]
    if not months or len(numbers) not in (1, 2) or len(words) > 6 or len(words) - len(numbers) > 4:
        return None
    written = max(reversed(numbers), key=lambda number: len(number) == 4)
    numbers.remove(written)
    if len(written) not in (2, 4) or (numbers and len(numbers[0]) > 2):
        return None
    # The last such word, since a weekday may look like a month: "mar. 5 janv. 2021".
    return "ymd", _century(int(written)), months[-1], int(numbers[0]) if numbers else 1


def _century(year: int) -> int:
    """Prices lie in the past."""
    return year if year > 99 else year + (2000 if 2000 + year <= datetime.date.today().year + 1 else 1900)


def is_date(cell: str) -> bool:
    """Whether a cell is spelled as a date. Bare digits are not, since they may be a price."""
    found = _BEFORE_CLOCK.match(cell) if 5 < len(cell) < 60 else None
    if not found or (found.end() < len(cell) and not is_clock(cell[found.end() :])):
        return False
    return _parts(found[1]) is not None or bool(found.end() < len(cell) and re.fullmatch(r"\d{8}", found[1]))


def is_iso(cell: str) -> bool:
    return bool(_ISO.fullmatch(cell))


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell))


def from_numbers(numbers: np.ndarray, named: bool) -> tuple[np.ndarray, str] | None:
    """Dates from 20240131, 202401, epoch times or, under a date's heading, a spreadsheet's day numbers."""
    seen = numbers[np.isfinite(numbers)]
    if not len(seen):
        return None
    middle = np.median(seen[:1000])
    whole = bool(np.all(seen[:1000] % 1 == 0))
    forms = {4: "%Y%m", 6: "%Y%m%d", 10: "%Y%m%d%H%M", 12: "%Y%m%d%H%M%S"}
    for digits, form in forms.items():
        if whole and 18 <= middle // 10**digits <= 21 and (named or digits > 4):
            codes, distinct = pd.factorize(numbers)
            dates = pd.to_datetime([f"{one:.0f}" for one in distinct], format=form, errors="coerce")
            dates = dates.where(distinct >= 10 ** (digits + 1))
            if np.mean(dates.notna()) > (0.5 if named else 0.99):
                return np.append(dates.to_numpy("M8[us]"), _NEITHER)[codes], ""
    for power, (unit, least) in enumerate(_EPOCHS.items()):
        if least * (1 if named else 5) <= middle < 50 * least:
            # Some vendors change the unit part-way through a file.
            thousands = np.floor(np.log10(np.where(numbers > 0, numbers, 1e8) / 1e8) / 3).clip(0, 3)
            micros = numbers * 1000.0 ** (2 - np.where(np.ptp(thousands) > 0, thousands, power))
            return _from_micros(micros), f"Dates were read as epoch times in {unit}, on UTC's clock."
    if named and _SERIALS[0] <= middle < _SERIALS[1]:
        return _from_micros(
            np.round((numbers - 25569) * 86400) * 1e6
        ), "Dates were read as a spreadsheet's day numbers."
    return None


def _from_micros(micros: np.ndarray) -> np.ndarray:
    sound = np.abs(micros) < 7e15
    return np.where(sound, np.round(np.where(sound, micros, 0)).astype("int64").view("M8[us]"), _NEITHER)


def from_zoned(cells: pd.Series, notes: list[str]) -> np.ndarray:
    """Dates that have a time zone, on its clock unless an hour would then come twice."""
    local = cells.dt.tz_localize(None)
    utc = cells.dt.tz_convert(None)
    folded = not isinstance(cells.dt.tz, datetime.timezone) and local.nunique() < utc.nunique()
    if not local.equals(utc):
        notes.append(UTC_CLOCK if folded else OWN_CLOCK)
    return (utc if folded else local).to_numpy("M8[us]")


def from_text(cells: np.ndarray, dayfirst: bool | None, notes: list[str]) -> np.ndarray:
    """Dates on the clock in which they are written, NaT where a cell is not one."""
    codes, distinct = pd.factorize(cells)
    days, clocks = _split(distinct)
    day_codes, days = pd.factorize(days)
    times, offsets = clock_times(clocks)
    dates = _days([day.strip(" ,T_") for day in days], dayfirst, notes)[day_codes] + times
    if offsets.any():
        # When the clocks go back, an hour comes twice.
        folded = np.ptp(offsets) and len(pd.unique(dates - offsets)) > len(pd.unique(dates))
        notes.append(UTC_CLOCK if folded else OWN_CLOCK)
        dates = dates - offsets if folded else dates
    return dates[codes]


def _split(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's day and clock. The clock begins with the one or two digits before the first colon."""
    cuts = [cell.find(":") - 2 for cell in cells]
    days = [cell[:cut] if cut >= 0 else cell for cell, cut in zip(cells, cuts, strict=True)]
    clocks = [cell[cut:] if cut >= 0 else "" for cell, cut in zip(cells, cuts, strict=True)]
    return np.array(days, object), np.array(clocks, object)


def clock_times(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The time since midnight, and the offset from UTC. An empty cell is midnight."""
    codes, distinct = pd.factorize(cells)
    seconds = np.zeros((len(distinct), 2))
    for row, cell in zip(seconds, distinct, strict=True):
        cell = cell.strip(" T_")
        if found := _CLOCK.fullmatch(re.sub(r"^(\d\d?)(\d\d)(\d\d)?$", r"\1:\2:\3", cell).rstrip(":")):
            hour, minute, second, half, zone, zone_minutes = found.groups("0")
            hours = int(hour) if half == "0" else int(hour) % 12 + 12 * (half.lower() == "p")
            row[0] = 3600 * hours + 60 * int(minute) + float(second.replace(",", "."))
            row[0] = row[0] if int(minute) < 60 and row[0] <= 86400 else np.nan
            row[1] = (3600 * abs(int(zone)) + 60 * int(zone_minutes)) * (-1 if zone[0] == "-" else 1)
        elif cell:
            row[0] = np.nan
    times, offsets = (_from_micros(1e6 * seconds) - np.datetime64(0, "us"))[codes].T
    return times, offsets


def _days(days: list[str], dayfirst: bool | None, notes: list[str]) -> np.ndarray:
    parts = [_parts(re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", day)) or ("", 0, 0, 0) for day in days]
    kinds = np.array([part[0] for part in parts])
    first, second, third = np.array([part[1:] for part in parts]).T
    open_order = (kinds == "?") | (kinds == ".")
    years = np.vectorize(_century)

    def read(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
        year, month, day = np.where(open_order, (year, month, day), (first, second, third))
        months = (12 * (year - 1970) + month - 1).astype("M8[M]")
        dates = months.astype("M8[D]") + (day - 1)
        sound = (month >= 1) & (month <= 12) & (dates.astype("M8[M]") == months) & (year > 1000) & (year < 2262)
        return np.where(sound, dates.astype("M8[us]"), _NEITHER)

    if not open_order.any():
        return read(first, second, third)
    readings = {"day": read(years(third), second, first), "month": read(years(third), first, second)}
    if dayfirst is not None:
        order = "day" if dayfirst else "month"
    else:
        if third[open_order].max() < 100:
            readings["year"] = read(years(first), second, third)
        order = _order(readings, dotted="." in kinds, example=days[int(open_order.argmax())])
    notes.append(f"Dates were read {order} first.")
    return readings[order]


def _order(readings: dict[str, np.ndarray], *, dotted: bool, example: str) -> str:
    """The order that makes most cells dates. The year comes first only if that alone puts the rows in order."""

    def turns(dates: np.ndarray) -> int:
        steps = np.diff(dates[~np.isnat(dates)]).astype("int64")
        return int(min(np.sum(steps > 0), np.sum(steps < 0)))

    def span(dates: np.ndarray) -> float:
        return float(np.ptp(dates[~np.isnat(dates)].astype("int64")))

    counts = {order: int(np.sum(~np.isnat(dates))) for order, dates in readings.items()}
    best = [order for order in readings if counts[order] == max(counts.values())]
    if "year" in best and len(best) > 1:
        year = readings["year"]
        others = [readings[order] for order in best[:-1]]
        if all(turns(year) <= turns(other) and 10 * span(year) < span(other) for other in others):
            return "year"
        best = best[:-1]
    if len(best) > 1 and not dotted and max(counts.values()):
        raise DataError(
            f"Dates such as {example!r} could be day first or month first. "
            "Say dayfirst=True or False (--dayfirst or --monthfirst)."
        )
    return best[0]
