"""Finding the table in delimited text: its separator, its heading and its rows.

The first and last lines are examined cell by cell, and pandas parses the rest.
"""

import csv
import io
import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError
from jaxvol.io.dates import is_date
from jaxvol.io.numbers import is_number
from jaxvol.io.vocabulary import MISSING, role

MOST_BYTES = 2**30
MOST_COLUMNS = 20_000
HEAD_LINES = 200
DATE_COLUMNS = 8
_SEPARATORS = "\t;|,"
_FOOTER = re.compile(r"(total|sum|average|mean|source|note|summe|gesamt|summa|totale|totaal|moyenne|media)s?\b|`", re.I)
_USUAL_MISSING = ["", "NA", "N/A", "NaN", "nan", "null", "NULL", "-", ".", "#N/A"]


class Table(NamedTuple):
    """The rows above the data, and the data by line number. A column is numbers already, or still text."""

    headings: list[list[str]]
    body: pd.DataFrame
    separator: str


def check_width(width: int) -> None:
    if width > MOST_COLUMNS:
        raise DataError(f"The file has {width:,} columns. The limit is {MOST_COLUMNS:,}.")


def split_table(name: str, text: str, notes: list[str]) -> Table:
    if "\0" in text.rstrip("\0"):
        raise DataError(f"{name!r} is not a text file. Save it as CSV.")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.rstrip("\x1a\0 \n")
    if re.match(r"\s*(<!doctype|<html|<\?xml|\{\s*\"|\[\s*[{\[])", text, re.I):
        raise DataError(f"{name!r} is a web page, XML or JSON, not a table. Did the download fail? Save it as CSV.")
    text, separator = _separated(text)
    head = _rows(_first_lines(text), separator, 1)
    if not head:
        raise DataError(f"{name!r} is empty.")
    first, dated = _first_data(list(head.values()))
    lines, rows = list(head), list(head.values())
    headings = _headings(rows, lines, first)
    start, (end, footer) = _offset(text, lines[first]), _footer(text, separator, rows[first:], dated)
    skipped = [line for line, row in zip(lines[:first], rows, strict=False) if row not in headings] + footer
    if skipped:
        shown = ", ".join(map(str, skipped[:8])) + f" and {len(skipped) - 8} more" * (len(skipped) > 8)
        notes.append(f"Skipped line(s) {shown}: a title or footer.")
    widths = [len(row) for row in rows[first:] if any(map(is_number, row[:50]))][:3] or [len(rows[first])]
    if headings and len(headings[-1]) == min(widths) - 1 and rows[first][-1] and role(headings[-1][0])[0] != "date":
        headings[-1].insert(0, "")  # R gives its row names no heading
    named = [row for row in headings if sum(map(bool, row)) > 1] or headings
    width = max(len(named[-1]), len(headings[-1])) if headings else max(widths)
    body = _body(text[start:end], separator, width, lines[first], rows[first:])
    return Table([(row + [""] * width)[:width] for row in headings], body, separator)


def _first_lines(text: str) -> str:
    """Enough to show the layout. Wide files need fewer lines."""
    end = 0
    for count in range(HEAD_LINES):
        end = text.find("\n", end) + 1
        if not end:
            return text
        if end > 2**17 and count > 12:
            break
    return text[:end]


def _offset(text: str, line: int) -> int:
    start = 0
    for _ in range(line - 1):
        start = text.find("\n", start) + 1
    return start


def _separated(text: str) -> tuple[str, str]:
    """The text without a `sep=` line, and the separator that splits it most evenly. A comma may be a decimal mark."""
    if hint := re.match(r'"?sep=(.)"?[^\w\n]*\n', text, re.I):
        return text[hint.end() - 1 :], hint[1]
    raw = [line for line in _first_lines(text).split("\n") if line.strip() and not line.startswith("# ")]
    check_width(max((line.count(mark) for line in raw for mark in _SEPARATORS), default=0) // 2)
    lines = [re.sub(r'"[^"]*"', "", line) for line in raw] or [""]
    best, most = None, 0.0
    for separator in _SEPARATORS:
        counts = Counter(line.count(separator) for line in lines if separator in line)
        if counts.total() < min(len(lines) / 2, 12) or not counts or (separator == "," and _one_column(lines)):
            continue
        if 1.1 * most < counts.most_common(1)[0][1] and not (best and most >= 0.6 * counts.total()):
            best, most = separator, counts.most_common(1)[0][1]
    if best:
        return text, best
    last = raw[len(raw) // 2].strip() if raw else ""
    if re.fullmatch(r'".*[,;\t].*"[,;]*', last) and not is_number(last.strip('",;')):
        # A spreadsheet that took each line for one cell has quoted it whole.
        return _separated(re.sub(r'(?m)^"(.*)"[,;]*$', lambda found: found[1].replace('""', '"'), text))
    cells = last.split()
    if len(cells) > 1 and not is_number(last) and is_number(cells[-1]):
        text = re.sub(r"(?<=\d) (?=\d\d?:\d\d)", "T", text)
        return re.sub(r"(?m)^ +| +$", "", text), " "
    return text, ";"


def _one_column(lines: list[str]) -> bool:
    """Whether each line is a number with a comma in it, under a heading with none."""
    numbers = [line for line in lines if "," in line]
    if not all(is_number(line) and ", " not in line for line in numbers):
        return False
    return "," not in lines[0] or all(re.fullmatch(r"[+-]?\d,\d+", line.strip()) for line in numbers)


def _rows(text: str, separator: str, first: int) -> dict[int, list[str]]:
    """The rows that are not blank or comments, by the line on which each begins."""
    reader, rows, line = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True), {}, first
    try:
        for row in reader:
            check_width(len(row))
            cells = [cell.strip() for cell in row]
            if any(cells) and not cells[0].startswith("# "):
                rows[line] = cells
            line = first + reader.line_num
    except csv.Error as error:
        raise DataError(f"Line {line} cannot be read as CSV ({error}). Is a quote left open?") from None
    return rows


def _kind(cell: str) -> str:
    return "" if cell.lower() in MISSING else "date" if is_date(cell) else "number" if is_number(cell) else "text"


def _first_data(rows: list[list[str]]) -> tuple[int, int | None]:
    """The first row that is like most of those with numbers, and their column of dates."""
    kinds = [[_kind(cell) for cell in row[:60]] for row in rows]
    counted = [row for row in kinds if "number" in row or "date" in row]
    if not counted:
        if len(rows) == 1:
            raise DataError("The file has a heading but no rows of data.")
        return 1, None
    later = counted[len(counted) // 2 :] if len(counted) > 8 else counted
    votes = [Counter(row[place] for row in later if row[place : place + 1] not in ([], [""])) for place in range(60)]
    dated = next((place for place in range(DATE_COLUMNS) if 2 * votes[place]["date"] >= len(later)), None)
    numeric = [place for place, vote in enumerate(votes) if vote["number"] > vote["text"]]

    def is_data(number: int) -> bool:
        row = kinds[number] + [""] * 60
        if dated is not None:
            return row[dated] == "date"
        unnamed = number == 0 and rows[0][0] == "" and len(rows) > 1 and rows[1][0] != ""
        return "number" in row and not unnamed and all(row[place] != "text" for place in numeric)

    data = [number for number in range(len(rows)) if is_data(number)] or [min(1, len(rows) - 1)]
    # A title may hold a date or a number too. The heading comes after it.
    for number in range(min(data[:3][-1], len(rows) - 2), data[0], -1):
        words = kinds[number].count("text")
        heading = words > 1 or (words and any(role(cell)[0] == "date" for cell in rows[number][:DATE_COLUMNS]))
        if heading and number not in data and rows[number] not in rows[: data[0]] and data[-1] > number:
            return next(one for one in data if one > number), dated
    return data[0], dated


def _headings(rows: list[list[str]], lines: list[int], first: int) -> list[list[str]]:
    """The block of rows just above the data. A title has one cell, or a blank line after it."""
    data, found = rows[first : first + 20], list[list[str]]()
    width, spacing = max(sum(map(bool, row)) for row in data), min(np.diff(lines[first:]), default=1)
    for number in reversed(range(max(0, first - 12), first)):
        row = rows[number]
        if found and lines[number + 1] - lines[number] > spacing:
            break
        unnamed = number == first - 1 and len(row) == 1 and len(data[0]) == 2 and " " not in row[0]
        if any(row[1:]) or role(row[0])[0] == "date" or unnamed or (width == 1 and not found):
            found.insert(0, row)
    return found


def _footer(text: str, separator: str, data: list[list[str]], dated: int | None) -> tuple[int, list[int]]:
    """Where the rows end, and the lines of any totals and remarks that follow them."""
    end, lines, wide = len(text), list[int](), sum(map(bool, data[0])) > 1
    while len(lines) < HEAD_LINES and (start := text.rfind("\n", 0, end) + 1):
        row = next(iter(_rows(text[start:end], separator, 0).values()), [])
        kinds = [_kind(cell) for cell in row]
        label = next((cell for cell in row if cell), "")
        remark = "text" in kinds and "number" not in kinds and (wide or " " in label)
        if dated is not None and "date" in kinds[dated : dated + 1]:
            break
        if dated is not None and row and not re.search(r"\d", "".join(row[dated : dated + 1])):
            remark = remark or (_kind(label) == "text" and _kind(data[0][0]) != "text")
        if row and not (remark or _FOOTER.match(label)):
            break
        end, lines = start - 1, [text.count("\n", 0, start) + 1] * bool(row) + lines
    return end, lines


def _body(text: str, separator: str, width: int, first: int, sample: list[list[str]]) -> pd.DataFrame:
    """pandas converts a column only where no doubt about a decimal mark could arise."""
    cells = [cell for row in sample[:50] for cell in row[:200]]
    comma = separator != "," and any(re.fullmatch(r"[+-]?\d*,(\d{1,2}|\d{4,})", cell) for cell in cells)
    mark = "," if comma else "."
    unsure = {}
    for place in range(width):
        column = [row[place] for row in sample if len(row) > place]
        marked = [cell for cell in column if "." in cell or "," in cell]
        if (marked and all(re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", cell) for cell in marked)) or any(
            re.fullmatch(r"0\d+", cell) or _kind(cell) in ("text", "date") for cell in column[:10]
        ):
            unsure[place] = object
    try:
        if width < len(sample[0]) - 1:
            raise pd.errors.ParserError  # pandas would take the extra fields for an index
        body = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=separator,
            names=range(width + 1),
            dtype=unsure,
            decimal=mark,
            keep_default_na=False,
            na_values=_USUAL_MISSING,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
        )
        if (
            body[width].notna().any()
            or any(dtype.kind == "b" for dtype in body.dtypes)
            or len(body) <= text.count("\n")
        ):
            raise pd.errors.ParserError
    except (pd.errors.ParserError, pd.errors.EmptyDataError, ValueError, OverflowError):
        return _ragged(text, separator, width, first)
    return body.iloc[:, :width].set_axis(pd.RangeIndex(first, first + len(body)))


def _ragged(text: str, separator: str, width: int, first: int) -> pd.DataFrame:
    """The slow way, for rows of unequal length or over several lines."""
    rows = _rows(text, separator, first)
    for line, row in rows.items():
        if any(row[width:]) and any(map(is_number, row)):
            raise DataError(f"Line {line} has {len(row)} fields, but the table has {width} columns.")
        if any(cell.count("\n") > 1 and separator in cell for cell in row):
            raise DataError(f"Line {line} opens a quote that swallows the rows after it.")
        row[:] = (row + [""] * width)[:width]
    body = pd.DataFrame(list(rows.values()), list(rows), range(width), dtype=object)
    return body.where(body != "", np.nan)
