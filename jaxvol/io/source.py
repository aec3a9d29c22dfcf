"""Opening a file, whatever holds its table: text, a compressed file, a workbook or Parquet."""

import gzip
import io
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import pandas as pd

from jaxvol.core.errors import DataError, ModelError
from jaxvol.io.delimiting import check_width
from jaxvol.io.encoding import decode
from jaxvol.io.limits import check_size, optional_module
from jaxvol.io.text import RawTable, split_table
from jaxvol.io.workbooks import XLS, XLSX, workbook_text


def load_table(path: str | os.PathLike[str], encoding: str | None, sheet: str | None, notes: list[str]) -> RawTable:
    """The kind of file is judged from its first bytes, not its name."""
    name = os.fspath(path)
    content = _unpacked(name, _load(Path(path).expanduser()))
    if content.startswith((XLSX, XLS)):
        return split_table(name, workbook_text(name, content, sheet, notes), notes)
    if sheet is not None:
        raise ModelError(f"sheet= (--sheet) is for a workbook, and {name!r} is not one.")
    if content.startswith(b"PAR1") and content.endswith(b"PAR1"):
        return _parquet(name, content)
    return split_table(name, decode(content, encoding, notes), notes)


def _load(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            check_size(str(path), size := os.fstat(file.fileno()).st_size)
            return _bounded(str(path), file, size)
    except OSError as error:
        raise DataError(f"Cannot read {str(path)!r}: {error.strerror}.") from None


def _bounded(name: str, file: Any, expected: int = 0) -> bytes:
    pieces: list[bytes] = []
    while piece := file.read(2**24 if pieces else expected + 1):
        pieces.append(piece)
        check_size(name, sum(map(len, pieces)))
    return b"".join(pieces)


def _unpacked(name: str, content: bytes) -> bytes:
    """What a gzip file or an archive of one file holds. A workbook, though an archive, stays as it is."""
    try:
        if content.startswith(b"\x1f\x8b"):
            check_size(name, int.from_bytes(content[-4:], "little") if len(content) > 2**19 else 0)
            return _bounded(name, gzip.GzipFile(fileobj=io.BytesIO(content)))
        if not content.startswith(b"PK\x03\x04"):
            return content
        archive = zipfile.ZipFile(io.BytesIO(content))
        check_size(name, sum(member.file_size for member in archive.infolist()))
        members = [one for one in archive.namelist() if not one.endswith("/") and not one.startswith("__MACOSX")]
        if "xl/workbook.xml" in members:
            return content
        if len(members) != 1:
            raise DataError(
                f"{name!r} is an archive of {len(members):,} files. Give one of them, as CSV or a workbook."
            )
        return archive.read(members[0])
    except (zipfile.BadZipFile, OSError, EOFError, zlib.error, RuntimeError) as error:
        raise DataError(f"{name!r} is not a text file, and cannot be unpacked: {error}.") from None


def _parquet(name: str, content: bytes) -> RawTable:
    parquet = optional_module("pyarrow.parquet", "parquet")
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        check_width(file.metadata.num_columns)
        check_size(name, 4 * file.metadata.num_rows * file.metadata.num_columns)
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
