"""Turning columns of text into numbers.

A column is joined into one string and cleaned in a few passes, which is many times faster than cell by cell.
"""

import io
import re

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError
from jaxvol.io.vocabulary import MISSING

_CODES = "USD EUR GBP GBp GBX CHF SEK NOK DKK PLN CZK HUF JPY CAD AUD CNY INR US$ R$ A$ C$ HK$ kr. kr zł Kč Ft Fr."
_CURRENCY = re.compile("|".join(map(re.escape, _CODES.split())))
_SIGNS: dict[int, str] = str.maketrans(
    dict.fromkeys('$€£¥₹₽₩₺¢%\t="\u200e\u200f', "") | dict.fromkeys("\u2212\u2013", "-")
)
_SIGNS |= {0xFEE0 + ord(char): char for char in "0123456789+-.,"}  # full-width forms
_SIGNS |= str.maketrans(dict.fromkeys("円元원", "") | dict.fromkeys("万萬만", "e4") | dict.fromkeys("亿億억", "e8"))
_SPACES = " '\u00a0\u2009\u2019\u202f"
_SUFFIXES = {"K": "e3", "k": "e3", "M": "e6", "B": "e9"}
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_WITH = {
    ",": re.compile(r"[+-]?([\d.]*,\d+([eE][+-]?\d+)?|\d{1,3}(\.\d{3}){2,})"),
    ".": re.compile(r"[+-]?([\d,]*\.\d+([eE][+-]?\d+)?|\d{1,3}(,\d{2,3})+,\d{3})"),
}
# What data libraries write for a missing value.
_SENTINELS = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.99, -99999.0, -999999.0)
# CRSP's reasons for having no return. SAS and Stata write theirs as a letter, with or without a dot.
_RETURN_CODES = (-44.0, -55.0, -66.0, -77.0, -88.0)
_LETTER_CODE = re.compile(r"[A-EPST]|\.[A-Za-z]")


def _bare(text: str) -> str:
    """Without currency, percent signs and spaces, and with negatives and thousands written plainly."""
    if re.search(r"[A-DF-Za-df-z]", text):
        text = _CURRENCY.sub("", text)
        text = re.sub(r"(?m)(?<=\d)[KkMB]$", lambda found: _SUFFIXES[found[0]], text)
    text = text.translate(_SIGNS)
    if any(space in text for space in _SPACES):
        # A space between digits may only group thousands, so that "1 5" is never read as 15.
        text = re.sub(rf"[{_SPACES}](?:(?=\d{{3}}(?!\d))|(?!\d)|(?<!\d.))", "", text)
    if "(" in text or "-\n" in text or text.endswith("-"):
        text = re.sub(r"(?m)^(?:\(([\d.,]+)\)|([\d.,]*\d)-)$", r"-\1\2", text)
    return text


def is_number(cell: str) -> bool:
    return len(cell) < 64 and bool(_NUMBER.fullmatch(cell) or _NUMBER.fullmatch(_bare(cell)))


def _joined(cells: pd.Series) -> str:
    values = cells.to_numpy(object, na_value="")
    try:
        text = "\n".join(values)
    except TypeError:  # whole numbers too long for 64 bits
        text = "\n".join(values := list(map(str, values)))
    if text.count("\n") != len(values) - 1:
        text = "\n".join(cell.replace("\n", " ") for cell in values)
    return text


def decimal_mark(cells: pd.Series) -> str | None:
    """The mark that a column of text shows, if it shows one. `1,234` and `1.234` could be read either way."""
    sample = _bare(_joined(cells.iloc[:: max(1, len(cells) // 500)])).split("\n")
    either = [cell for cell in sample if _EITHER.fullmatch(cell)]
    votes = {
        mark: sum(bool(pattern.fullmatch(cell)) and not _EITHER.fullmatch(cell) for cell in sample)
        for mark, pattern in _WITH.items()
    }
    if votes[","] != votes["."]:
        return max(votes, key=lambda mark: votes[mark])
    if either and any(re.fullmatch(r"\d{3}", cell) for cell in sample) and min(map(len, either)) == 5:
        return "." if "," in either[0] else ","  # 998 beside 1.002 has passed a thousand
    return None


def doubtful_cell(cells: pd.Series) -> str | None:
    """One whose mark could be either, if there is one near the top."""
    return next((cell for cell in _bare(_joined(cells.iloc[:50])).split("\n") if _EITHER.fullmatch(cell)), None)


def to_numbers(cells: pd.Series, mark: str) -> np.ndarray:
    """The numbers in a column, NaN where a cell is not one."""
    if cells.dtype.kind in "fiu":
        return cells.to_numpy(float, na_value=np.nan)
    if cells.dtype.kind == "M":
        return np.full(len(cells), np.nan)
    text = _bare(_joined(cells))
    group = "." if mark == "," else ","
    if group in text:
        # A group mark is dropped only where it does group thousands, so that "1,5" is never read as 15.
        escaped = re.escape(group)
        text = re.sub(rf"{escaped}(?:(?<!\d.)|(?<=\d{{4}}.)|(?!(?:\d\d{escaped})*\d{{3}}(?!\d)))", "x", text)
        text = text.replace(group, "")
    text = text.replace(",", ".")
    options = {"names": [0], "sep": "\0", "skip_blank_lines": False, "quoting": 3, "low_memory": False}
    column = pd.read_csv(io.BytesIO(f"0\n{text}\n".encode()), **options)[0].iloc[1:]
    return pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)


def require_numbers(cells: pd.Series, numbers: np.ndarray, name: str) -> None:
    """Refuse the first cell that is neither a finite number nor a usual word for missing."""
    doubtful = ~np.isfinite(numbers) & cells.notna().to_numpy()
    for line, cell in cells[doubtful].drop_duplicates().items():
        if not is_missing(str(cell)) and not _LETTER_CODE.fullmatch(str(cell).strip()):
            kind = "infinite" if np.isinf(numbers[cells.index.get_loc(line)]) else "not a number"
            raise DataError(f"Line {line}, column {name!r}: {str(cell).strip()[:40]!r} is {kind}.")


def count_letter_codes(cells: pd.Series) -> int:
    """How many cells hold a letter that stands for a missing value."""
    if cells.dtype.kind != "O":
        return 0
    counts = cells.value_counts()
    return sum(count for cell, count in counts.items() if _LETTER_CODE.fullmatch(str(cell).strip()))


def is_missing(cell: str) -> bool:
    cell = cell.strip().lower()
    return cell in MISSING or cell.strip("$€£% ") in MISSING or cell.startswith("#n/a")


def sentinels(numbers: np.ndarray) -> np.ndarray:
    """Where a column has a code such as -99.99, far below all its real values."""
    low = numbers <= _RETURN_CODES[0]
    if not low.any():
        return low
    coded = np.isin(numbers, _SENTINELS + _RETURN_CODES)
    rest = numbers[~coded & np.isfinite(numbers)]
    if not (-1 <= rest.min(initial=0.0) < 0 and np.median(np.abs(rest)) < 0.5):  # they are not returns as fractions
        coded = np.isin(numbers, _SENTINELS)
        rest = numbers[~coded & np.isfinite(numbers)]
    return coded & (numbers < 1.5 * rest.min(initial=0.0) - 1)
