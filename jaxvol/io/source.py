"""Opening a file, whatever holds its table: text, a compressed file, a workbook or Parquet."""

import datetime
import gzip
import importlib
import io
import os
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import pandas as pd

from jaxvol.core.errors import DataError, ModelError
from jaxvol.io import text
from jaxvol.io.delimiting import HEAD_LINES, check_width
from jaxvol.io.encoding import decode
from jaxvol.io.text import RawTable, split_table


def load_table(path: str | os.PathLike[str], encoding: str | None, sheet: str | None, notes: list[str]) -> RawTable:
    """The kind of file is judged from its first bytes, not its name."""
    name = os.fspath(path)
    content = _unpacked(name, _load(Path(path).expanduser()))
    if content.startswith(b"PK\x03\x04"):
        return split_table(name, _workbook(name, content, sheet, notes), notes)
    if sheet is not None:
        raise ModelError(f"sheet= (--sheet) is for a workbook, and {name!r} is not one.")
    if content.startswith(b"PAR1") and content.endswith(b"PAR1"):
        return _parquet(name, content)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{name!r} is an old .xls workbook, or has a password. Save it as .xlsx or CSV.")
    return split_table(name, decode(content, encoding, notes), notes)


def _check_size(name: str, size: int) -> None:
    if size > text.MOST_BYTES:
        raise DataError(f"{name!r} is larger than the limit of {text.MOST_BYTES // 2**20:,} MiB.")


def _load(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            _check_size(str(path), size := os.fstat(file.fileno()).st_size)
            return _bounded(str(path), file, size)
    except OSError as error:
        raise DataError(f"Cannot read {str(path)!r}: {error.strerror}.") from None


def _bounded(name: str, file: Any, expected: int = 0) -> bytes:
    pieces: list[bytes] = []
    while piece := file.read(2**24 if pieces else expected + 1):
        pieces.append(piece)
        _check_size(name, sum(map(len, pieces)))
    return b"".join(pieces)


def _unpacked(name: str, content: bytes) -> bytes:
    """What a gzip file or an archive of one file holds. A workbook, though an archive, stays as it is."""
    try:
        if content.startswith(b"\x1f\x8b"):
            _check_size(name, int.from_bytes(content[-4:], "little") if len(content) > 2**19 else 0)
            return _bounded(name, gzip.GzipFile(fileobj=io.BytesIO(content)))
        if not content.startswith(b"PK\x03\x04"):
            return content
        archive = zipfile.ZipFile(io.BytesIO(content))
        _check_size(name, sum(member.file_size for member in archive.infolist()))
        members = [one for one in archive.namelist() if not one.endswith("/") and not one.startswith("__MACOSX")]
        if "xl/workbook.xml" in members:
            return content
        if len(members) != 1:
            raise DataError(f"{name!r} is an archive of {len(members):,} files. Give one of them, as CSV or .xlsx.")
        return archive.read(members[0])
    except (zipfile.BadZipFile, OSError, EOFError, zlib.error, RuntimeError) as error:
        raise DataError(f"{name!r} is not a text file, and cannot be unpacked: {error}.") from None


def _optional(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(f"This file needs {module.partition('.')[0]}. Install it, or jaxvol's {extra} extra.") from None


def _workbook(name: str, content: bytes, sheet: str | None, notes: list[str]) -> str:
    """A sheet as tab-separated text, a line a row. Formulas give their last saved values."""
    openpyxl = _optional("openpyxl", "excel")
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            chosen = _choose_sheet(book, sheet)
            chosen.reset_dimensions()
            lines = []
            size = 0
            for row in chosen.iter_rows(values_only=True):
                lines.append("\t".join(map(_cell, row)).rstrip("\t"))
                _check_size(name, size := size + len(row) + len(lines[-1]))
    except DataError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise DataError(f"{name!r} is a damaged workbook: {error}.") from None
    if len(book.worksheets) > 1:
        notes.append(f"Read the sheet {chosen.title!r}.")
    tabs = max((line.count("\t") for line in lines[:HEAD_LINES]), default=0)
    return "\n".join(line + "\t" * (tabs - line.count("\t")) for line in lines)


def _choose_sheet(book: Any, sheet: str | None) -> Any:
    def holds_data(one: Any) -> bool:
        rows = one.iter_rows(max_row=HEAD_LINES, values_only=True)
        return sum(any(any(map(str.isdigit, str(cell))) for cell in row if cell is not None) for row in rows) > 2

    if sheet is None:
        found = [one for one in book.worksheets if one.sheet_state == "visible" and holds_data(one)]
        found = found or book.worksheets[:1]
    else:
        found = [one for one in book.worksheets if one.title.lower() == str(sheet).lower()]
    if len(found) != 1:
        titles = ", ".join(repr(one.title) for one in book.worksheets[:12])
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


def _parquet(name: str, content: bytes) -> RawTable:
    parquet = _optional("pyarrow.parquet", "parquet")
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        check_width(file.metadata.num_columns)
        _check_size(name, 4 * file.metadata.num_rows * file.metadata.num_columns)
        frame = file.read().to_pandas()
    except DataError:
        raise
    except Exception as error:
        raise DataError(f"{name!r} is a damaged Parquet file: {error}.") from None
    if frame.empty:
        raise DataError(f"{name!r} is empty.")
    frame = frame.reset_index(drop=frame.index.dtype.kind in "iu" and frame.index.name is None, allow_duplicates=True)
    headings = [list(map(str, frame.columns.get_level_values(level))) for level in range(frame.columns.nlevels)]
    body = {}
    for place, (_, column) in enumerate(frame.items()):
        plain = column.dtype.kind in "fiuM"
        body[place] = column if plain else column.astype(object).map(str, na_action="ignore")
    return RawTable(headings, pd.DataFrame(body).set_axis(pd.RangeIndex(1, len(frame) + 1)), ",")
