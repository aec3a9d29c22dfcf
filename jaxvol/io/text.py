"""From the bytes of a delimited file to a table of text cells."""

import codecs
import csv
import io
import os
import re
from collections import Counter
from pathlib import Path

import pandas as pd

from jaxvol.core.errors import DataError

MOST_BYTES = 2**30
MOST_COLUMNS = 20_000
_SEPARATORS = "\t;|,"
_FOOTER = re.compile(r"(total|sum|average|mean|source|note)s?\b|`", re.IGNORECASE)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def load_cells(path: str | os.PathLike[str], notes: list[str]) -> tuple[pd.DataFrame, str]:
    """The file's cells, trimmed and indexed by line number, without empty rows or columns; and its separator."""
    text = _decode(_load(Path(path).expanduser())).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if "\0" in text:
        raise DataError(f"{os.fspath(path)!r} is not a text file. Save it as CSV.")
    hint = re.match(r'"?sep=(.)"?[^\w\n]*\n', text, re.IGNORECASE)
    if hint:
        text = text[hint.end() - 1 :]
    separator = hint[1] if hint else _separator(text)
    rows, lines = [], []
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=False)
    try:
        for row in reader:
            if len(row) > MOST_COLUMNS:
                raise DataError(f"Line {reader.line_num} has {len(row):,} columns. The limit is {MOST_COLUMNS:,}.")
            cells = [cell.strip() for cell in row]
            if any(cells) and not cells[0].startswith("# "):
                rows.append(cells)
                lines.append(reader.line_num)
    except csv.Error as error:
        raise DataError(f"Line {reader.line_num} cannot be read as CSV ({error}). Is a quote left open?") from None
    if not rows:
        raise DataError(f"{os.fspath(path)!r} is empty.")
    rows, lines = _without_margins(rows, lines, notes)
    width = len(rows[0])
    for row, line in zip(rows, lines, strict=True):
        if any(row[width:]):
            raise DataError(f"Line {line} has {len(row)} fields, but line {lines[0]} has {width}.")
        row[width:] = []
        row += [""] * (width - len(row))
    table = pd.DataFrame(rows, index=lines, dtype=object)
    return table.loc[:, (table != "").any()], separator


def _without_margins(rows: list[list[str]], lines: list[int], notes: list[str]) -> tuple[list[list[str]], list[int]]:
    """Drop a title above the table, and a total or a remark below it."""

    def worded(row: list[str]) -> bool:
        return sum(any(char.isalpha() for char in cell) for cell in row) > 1

    # A title is one cell, and the heading that follows it is several.
    first = next((index for index, row in enumerate(rows[:20]) if sum(map(bool, row)) > 1), 0)
    first, last = first if worded(rows[first]) else 0, len(rows)
    while last > first + 2 and len(rows[first]) > 1 and _FOOTER.match(rows[last - 1][0]):
        last -= 1
    if (first, last) != (0, len(rows)):
        notes.append(f"Skipped line(s) {', '.join(map(str, lines[:first] + lines[last:]))}: a title or footer.")
    return rows[first:last], lines[first:last]


def _load(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > MOST_BYTES
            content = b"" if too_large else file.read(MOST_BYTES + 1)
    except OSError as error:
        raise DataError(f"Cannot read {str(path)!r}: {error.strerror}.") from None
    if too_large or len(content) > MOST_BYTES:
        raise DataError(f"{str(path)!r} is larger than the limit of {MOST_BYTES // 2**20:,} MiB.")
    return content


def _decode(content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    head = content[:400]
    if encoding == "utf-8-sig" and head.count(0) > 0.4 * len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def _separator(text: str) -> str:
    """The separator that splits the first lines most evenly. A comma comes last, as it may be a decimal mark."""
    lines = [re.sub(r'"[^"]*"', "", line) for line in text[: 2**20].split("\n", 60)[:60] if line.strip()]
    lines = [line for line in lines if not line.startswith("# ")] or [""]
    best, most = ";", 0
    for separator in _SEPARATORS:
        count, agreeing = Counter(line.count(separator) for line in lines).most_common(1)[0]
        # Commas that no heading has are the decimal marks of a single column.
        headed = separator in lines[0] or any(separator in line and re.search("[a-z]{3}", line, re.I) for line in lines)
        if count and headed and agreeing > most:
            best, most = separator, agreeing
    return best
