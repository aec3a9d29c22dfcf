"""A workbook's sheet as tab-separated text, a line a row. Formulas give their last saved values."""

import datetime
import io
import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from jaxvol.core.errors import DataError
from jaxvol.io.delimiting import HEAD_LINES
from jaxvol.io.limits import check_size, optional_module

XLSX = b"PK\x03\x04"
XLS = b"\xd0\xcf\x11\xe0"


class Worksheet(NamedTuple):
    title: str
    is_visible: bool
    rows: Callable[[], Iterator[Sequence[Any]]]


def workbook_text(name: str, content: bytes, sheet: str | None, notes: list[str]) -> str:
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of styles and extensions
            sheets = _xls_sheets(content) if content.startswith(XLS) else _xlsx_sheets(content)
            chosen = _choose(sheets, sheet)
            lines = []
            size = 0
            for row in chosen.rows():
                lines.append("\t".join(map(_cell, row)).rstrip("\t"))
                check_size(name, size := size + len(row) + len(lines[-1]))
    except DataError:
        raise
    except Exception as error:  # both libraries pass on whatever their parsers raise
        raise DataError(f"{name!r} is a damaged workbook, or has a password: {error}.") from None
    if len(sheets) > 1:
        notes.append(f"Read the sheet {chosen.title!r}.")
    tabs = max((line.count("\t") for line in lines[:HEAD_LINES]), default=0)
    return "\n".join(line + "\t" * (tabs - line.count("\t")) for line in lines)


def _xlsx_sheets(content: bytes) -> list[Worksheet]:
    book = optional_module("openpyxl", "excel").load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()
    return [
        Worksheet(sheet.title, sheet.sheet_state == "visible", partial(sheet.iter_rows, values_only=True))
        for sheet in book.worksheets
    ]


def _xls_sheets(content: bytes) -> list[Worksheet]:
    xlrd = optional_module("xlrd", "excel")
    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            return int(cell.value) if cell.value.is_integer() else cell.value
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return cell.value if cell.ctype == xlrd.XL_CELL_TEXT else None

    def rows(sheet: Any) -> Iterator[list[Any]]:
        return (list(map(value, row)) for row in sheet.get_rows())

    return [Worksheet(sheet.name, sheet.visibility == 0, partial(rows, sheet)) for sheet in book.sheets()]


def _choose(sheets: list[Worksheet], title: str | None) -> Worksheet:
    def holds_data(sheet: Worksheet) -> bool:
        rows = itertools.islice(sheet.rows(), HEAD_LINES)
        return sum(any(any(map(str.isdigit, str(cell))) for cell in row if cell is not None) for row in rows) > 2

    if title is None:
        found = [sheet for sheet in sheets if sheet.is_visible and holds_data(sheet)] or sheets[:1]
    else:
        found = [sheet for sheet in sheets if sheet.title.lower() == str(title).lower()]
    if len(found) != 1:
        titles = ", ".join(repr(sheet.title) for sheet in sheets[:12])
        raise DataError(f"The workbook has the sheets {titles}. Choose one with sheet= (--sheet).")
    return found[0]


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return '"' + " ".join(value.split()).replace('"', '""') + '"'
    if isinstance(value, float):
        return f"{value:.17e}"  # never to be taken for thousands
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ")
    return "" if value is None else str(value)
