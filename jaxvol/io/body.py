"""Parsing the rows of a table, once its heading and footer are known."""

import io
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError
from jaxvol.io.dates import is_iso
from jaxvol.io.delimiting import split_rows
from jaxvol.io.numbers import is_number

_USUAL_MISSING = ["", "NA", "N/A", "NaN", "nan", "null", "NULL", "-", ".", "#N/A"]


class _Substring(io.TextIOBase):
    """Part of a string as a file. Copying a large one would take a third as long as parsing it."""

    def __init__(self, text: str, span: slice):
        self._text = text
        self._at = span.start
        self._end = span.stop

    def read(self, size: int | None = -1, /) -> str:
        start = self._at
        self._at = self._end if size is None or size < 0 else min(self._end, self._at + size)
        return self._text[start : self._at]


def parse_body(text: str, span: slice, separator: str, width: int, first: int, sample: list[list[str]]) -> pd.DataFrame:
    """`text[span]` by line number, from `first`. pandas converts a column only where no doubt could arise."""
    cells = [cell for row in sample[:50] for cell in row[:200]]
    comma = separator != "," and any(re.fullmatch(r"[+-]?\d*,(\d{1,2}|\d{4,})", cell) for cell in cells)
    columns = [[row[place] for row in sample if len(row) > place and row[place]] for place in range(width)]
    trailing = any(len(row) > width for row in sample)
    try:
        if width < len(sample[0]) - 1:
            raise pd.errors.ParserError  # pandas would take the extra fields for an index
        body = _parsed(
            text,
            span,
            sep=separator,
            names=range(width + trailing),
            dtype={place: object for place, column in enumerate(columns) if _is_unsure(column)},
            parse_dates=[place for place, column in enumerate(columns) if column and all(map(is_iso, column))],
            decimal="," if comma else ".",
        )
        joined = '"' in text and len(body) <= text.count("\n", span.start, span.stop)
        if joined or (trailing and body[width].notna().any()) or any(map(_is_converted_oddly, body.items())):
            raise pd.errors.ParserError
    except (pd.errors.ParserError, pd.errors.EmptyDataError, ValueError, OverflowError):
        return _ragged(text[span], separator, width, first)
    return body.iloc[:, :width].set_axis(pd.RangeIndex(first, first + len(body)))


def _parsed(text: str, span: slice, **options: Any) -> pd.DataFrame:
    """In chunks, which is quicker, unless they disagree about a column's type."""
    options |= {"date_format": "ISO8601", "keep_default_na": False, "na_values": _USUAL_MISSING}
    head = text[span.start : span.start + 2**16]
    separator = options["sep"]
    options |= {
        "skipinitialspace": bool(re.search(rf"(?m)(^|{re.escape(separator)}) ", head)) or separator == " ",
        "skip_blank_lines": False,
    }
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # pandas 2, of mixed time zones
        warnings.simplefilter("error", pd.errors.DtypeWarning)
        try:
            return pd.read_csv(_Substring(text, span), **options)
        except pd.errors.DtypeWarning:
            return pd.read_csv(_Substring(text, span), low_memory=False, **options)


def _is_unsure(column: list[str]) -> bool:
    """Whether its marks could group thousands, or it holds codes that pandas would change."""
    marked = [cell for cell in column if "." in cell or "," in cell]
    if marked and all(re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", cell) for cell in marked):
        return True
    if any(cell[0] == "0" and len(cell) > 1 and cell.isdigit() for cell in column):
        return True
    return any(re.fullmatch(r"true|false|[+-]?inf(inity)?", cell, re.I) for cell in column[:10])


def _is_converted_oddly(item: tuple[int, pd.Series]) -> bool:
    """Into true and false, or into dates one by one."""
    column = item[1]
    return column.dtype.kind == "b" or any(
        isinstance(cell, bool | pd.Timestamp) and column.dtype == object for cell in column.iloc[:1]
    )


def _ragged(text: str, separator: str, width: int, first: int) -> pd.DataFrame:
    """The slow way, for rows of unequal length or over several lines."""
    rows = split_rows(text, separator, first)
    for line, row in rows.items():
        if any(row[width:]) and any(map(is_number, row)):
            raise DataError(f"Line {line} has {len(row)} fields, but the table has {width} columns.")
        if any(cell.count("\n") > 1 and separator in cell for cell in row):
            raise DataError(f"Line {line} opens a quote that swallows the rows after it.")
        row[:] = (row + [""] * width)[:width]
    body = pd.DataFrame(list(rows.values()), list(rows), range(width), dtype=object)
    return body.where(body != "", np.nan)
