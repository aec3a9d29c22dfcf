"""Finding the table in delimited text: its title, its heading, its rows and its footer.

The first and last lines are examined cell by cell, and pandas parses the rest.
"""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError
from jaxvol.io.body import parse_body
from jaxvol.io.dates import is_date
from jaxvol.io.delimiting import HEAD_LINES, first_lines, separated, split_rows
from jaxvol.io.numbers import is_number
from jaxvol.io.vocabulary import MISSING, role

MOST_BYTES = 2**30
DATE_COLUMNS = 8
_FOOTER = re.compile(r"(total|sum|average|mean|source|note|summe|gesamt|summa|totale|totaal|moyenne|media)s?\b|`", re.I)
_UNIT = re.compile(r"[%$€£]|USD|EUR|GBP|pct|percent|\(.*\)|\[.*\]")


class RawTable(NamedTuple):
    """The rows above the data, and the data by line number. A column is numbers already, or still text."""

    headings: list[list[str]]
    body: pd.DataFrame
    separator: str


def split_table(name: str, text: str, notes: list[str]) -> RawTable:
    if "\0" in text.rstrip("\0"):
        raise DataError(f"{name!r} is not a text file. Save it as CSV.")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not re.fullmatch(r"[^\x1a\0 \n]\n", text[-2:]):  # the usual ending is not worth a copy
        text = text.rstrip("\x1a\0 \n")
    if re.match(r"\s*(<!doctype|<html|<\?xml|\{\s*\"|\[\s*[{\[])", text, re.I):
        raise DataError(f"{name!r} is a web page, XML or JSON, not a table. Did the download fail? Save it as CSV.")
    _require_line_breaks(name, text)
    text, separator = separated(text)
    head = split_rows(first_lines(text), separator, 1)
    if not head:
        raise DataError(f"{name!r} is empty.")
    first, dated = _first_data(list(head.values()))
    lines = list(head)
    rows = list(head.values())
    first = _with_faulty_rows(rows, first, dated)
    headings = _headings(rows, lines, first)
    start = _offset(text, lines[first])
    end, footer = _footer(text, separator, rows[first:], dated)
    skipped = [line for line, row in zip(lines[:first], rows, strict=False) if row not in headings] + footer
    if skipped:
        shown = ", ".join(map(str, skipped[:8]))
        if len(skipped) > 8:
            shown += f" and {len(skipped) - 8} more"
        notes.append(f"Skipped line(s) {shown}: a title or footer.")
    widths = [len(row) for row in rows[first:] if any(map(is_number, row[:50]))][:3] or [len(rows[first])]
    if headings and len(headings[-1]) == min(widths) - 1 and rows[first][-1] and role(headings[-1][0])[0] != "date":
        headings[-1].insert(0, "")  # R gives its row names no heading
    named = [row for row in headings if sum(map(bool, row)) > 1] or headings
    width = max(len(named[-1]), len(headings[-1])) if headings else max(widths)
    body = parse_body(text, slice(start, end), separator, width, lines[first], rows[first:])
    return RawTable([(row + [""] * width)[:width] for row in headings], body, separator)


def _require_line_breaks(name: str, text: str) -> None:
    """A first line with many dates among numbers is a table whose rows have run together."""
    line = text[:4000].partition("\n")[0]
    kinds = Counter(_kind(cell.strip('" ')) for cell in re.split(r"[,;|\t]", line))
    if kinds["date"] > 3 and kinds["number"] > 3 and text.find("\n", 0, len(text) - 1) < 0:
        raise DataError(f"{name!r} has many dates, but no line breaks between its rows. Export it again, as CSV.")


def _offset(text: str, line: int) -> int:
    start = 0
    for _ in range(line - 1):
        start = text.find("\n", start) + 1
    return start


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


def _with_faulty_rows(rows: list[list[str]], first: int, dated: int | None) -> int:
    """Rows between a plain heading and the first sound row are data too, so that a fault in them is named."""
    for number in reversed(range(max(0, first - 12), first)):
        kinds = set(map(_kind, rows[number]))
        if (
            kinds & {"number", "date"}
            or kinds == {""}
            or (len(rows[number]) == 1 and number and _is_faulty(rows, number))
        ):
            continue
        plain = dated is None or any(role(cell)[0] == "date" for cell in rows[number][:DATE_COLUMNS])
        whole = len(rows[number]) == len(rows[first]) and all(rows[number][1:])
        return number + 1 if plain and whole and (len(rows[first]) > 1 or dated is None) else first
    return first


def _is_faulty(rows: list[list[str]], number: int) -> bool:
    """In a single column, whether a cell of text is a bad number under the heading, and not the heading itself."""
    return " " not in rows[number - 1][0] and bool(re.search(r"(?i)(^|\s)[+-]?(\d*[.,]\d|inf$)", rows[number][0]))


def _headings(rows: list[list[str]], lines: list[int], first: int) -> list[list[str]]:
    """The block of rows just above the data. A title has one cell, or a blank line after it."""
    data = rows[first : first + 20]
    found = list[list[str]]()
    width = max(sum(map(bool, row)) for row in data)
    spacing = min(np.diff(lines[first:]), default=1)
    for number in reversed(range(max(0, first - 12), first)):
        row = rows[number]
        has_gap_below = lines[number + 1] - lines[number] > spacing
        if found and has_gap_below and not _completes(row, found, len(data[0])):
            break
        unnamed = number == first - 1 and len(row) == 1 and len(data[0]) == 2 and " " not in row[0]
        if (
            any(row[1:])
            or role(row[0])[0] == "date"
            or unnamed
            or (width == 1 and all(_UNIT.fullmatch(one[0]) for one in found))
        ):
            found.insert(0, row)
    return found[:1] if width == 1 else found


def _completes(row: list[str], headings: list[list[str]], width: int) -> bool:
    """Whether `row` belongs to a heading that a stray blank line has split.

    It does if it fills every column of values, and no row of the `headings` below it tells those columns apart.
    """
    if width <= 2 or len(row) != width or not all(row[1:]):
        return False
    return not any(len(set(heading[1:width]) - {""}) == width - 1 for heading in headings)


def _footer(text: str, separator: str, data: list[list[str]], dated: int | None) -> tuple[int, list[int]]:
    """Where the rows end, and the lines of any totals and remarks that follow them."""
    end = len(text)
    lines = list[int]()
    wide = sum(map(bool, data[0])) > 1
    while len(lines) < HEAD_LINES and (start := text.rfind("\n", 0, end) + 1):
        row = next(iter(split_rows(text[start:end], separator, 0).values()), [])
        kinds = [_kind(cell) for cell in row]
        label = next((cell for cell in row if cell), "")
        remark = "text" in kinds and "number" not in kinds and (wide or " " in label)
        if dated is not None and "date" in kinds[dated : dated + 1]:
            break
        if dated is not None and row and not re.search(r"\d", "".join(row[dated : dated + 1])):
            remark = remark or (_kind(label) == "text" and _kind(data[0][0]) != "text")
        if row and not (remark or _FOOTER.match(label)):
            break
        end = start - 1
        if row:
            lines = [text.count("\n", 0, start) + 1, *lines]
    return end, lines
