"""Turning columns of text into dates and times.

pandas has already read a column of sound ISO dates. Other cells are split into a day and a clock, and each
distinct one is read once.
"""

import datetime
import re
import unicodedata

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError
from jaxvol.io.numeric_dates import NOT_A_DATE, from_micros
from jaxvol.io.vocabulary import MONTHS, key

_CLOCK = re.compile(
    r"(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s?(?:([ap])\.?m\.?)?\s?(?:(?-i:[A-Z]{1,5})\s?)?(?:([+-]\d\d?):?(\d\d)?)?"
    r"(?:\s?[\[(]?[A-Za-z]+/[\w/]+[\])]?)?",
    re.I,
)
_BEFORE_CLOCK = re.compile(r"(?m)^([^\n:]*?)[ T,_]*(?:(?<![\d:])(?=\d\d?:\d\d)|$)")
_NUMERIC = re.compile(r"(\d{1,4}) ?([./-]) ?(\d{1,2}) ?\2 ?(\d{1,4})\.?")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:?\d\d)?)?", re.ASCII)
_WORDS = re.compile(r"[^\W\d_]+|\d+")
_SPLIT = re.compile(r"(\d{4})(?:[-/]|-?[Mm])(\d\d?)|(\d\d?)[-/](\d{4})|(\d{4})[ -]?[Qq]([1-4])")
_COMPACT = re.compile(r"(\d{8})[ T_-](\d\d)(\d\d)(\d\d)?(?:\.\d+)?Z?")
_EASTERN = re.compile(r"(\d{2,4}) ?[年년] ?(\d\d?) ?[月월](?: ?(\d\d?) ?[日일])?")
_WEEKDAY = re.compile(r" ?(?:\(\w{1,3}\)|(?:星期|周|週)\w|\w曜日?|\w요일)$")
# The year before each era's first. Taiwan's own count has no name, and three digits.
_ERAS = {"令和": 2018, "R": 2018, "平成": 1988, "H": 1988, "昭和": 1925, "S": 1925, "民國": 1911}
_ERA_YEAR = re.compile(rf"({'|'.join(_ERAS)})(\d{{1,3}}|元)(?=[年./])|(1[0-4]\d)(?=[年/])")
UTC_CLOCK = "Times were put on UTC's clock."
OWN_CLOCK = "Times are on the file's own clock, not UTC's."


def _in_western_form(day: str) -> str:
    """An East Asian date with the common year, and with dashes for its words. Any other is left as it is."""
    if not day.isascii():
        day = _WEEKDAY.sub("", unicodedata.normalize("NFKC", day))
    if found := _ERA_YEAR.match(day):
        count = found[3] or found[2].replace("元", "1")
        day = f"{_ERAS[found[1] or '民國'] + int(count)}{day[found.end() :]}"
    if not day.isascii() and (found := _EASTERN.fullmatch(day)):
        return f"{_century(int(found[1]))}-{found[2]}-{found[3] or 1}"
    return day


def _with_colons(cell: str) -> str:
    found = _COMPACT.fullmatch(cell)
    return cell if found is None else f"{found[1]} {found[2]}:{found[3]}:{found[4] or '00'}"


def _parts(day: str) -> tuple[str, int, int, int] | None:
    """The three numbers of a day as written, after "ymd" if their order is plain, "?" if not, or "." if dotted."""
    day = _in_western_form(day)
    if found := _NUMERIC.fullmatch(day):
        first, second, third = found.group(1, 3, 4)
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
    cell = _with_colons(cell)
    found = _BEFORE_CLOCK.match(cell) if 5 < len(cell) < 60 else None
    if not found or (found.end() < len(cell) and not is_clock(cell[found.end() :])):
        return False
    return _parts(found[1]) is not None or bool(found.end() < len(cell) and re.fullmatch(r"\d{8}", found[1]))


def is_iso(cell: str) -> bool:
    return bool(_ISO.fullmatch(cell))


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell))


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
    if any(map(_COMPACT.fullmatch, distinct[:20])):
        distinct = np.array([_with_colons(cell) for cell in distinct], object)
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
    times, offsets = (from_micros(1e6 * seconds) - np.datetime64(0, "us"))[codes].T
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
        return np.where(sound, dates.astype("M8[us]"), NOT_A_DATE)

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
