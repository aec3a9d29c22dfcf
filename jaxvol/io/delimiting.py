"""Splitting text into cells: the separator, and the rows."""

import csv
import io
import re
from collections import Counter

from jaxvol.core.errors import DataError
from jaxvol.io.numbers import is_number

MOST_COLUMNS = 20_000
HEAD_LINES = 200
_SEPARATORS = "\t;|,"


def check_width(width: int) -> None:
    if width > MOST_COLUMNS:
        raise DataError(f"The file has {width:,} columns. The limit is {MOST_COLUMNS:,}.")


def first_lines(text: str) -> str:
    """Enough to show the layout. Wide files need fewer lines."""
    end = 0
    for count in range(HEAD_LINES):
        end = text.find("\n", end) + 1
        if not end:
            return text
        if end > 2**17 and count > 12:
            break
    return text[:end]


def separated(text: str) -> tuple[str, str]:
    """The text without a `sep=` line, and the separator that splits it most evenly. A comma may be a decimal mark."""
    if hint := re.match(r'"?sep=(.)"?[^\w\n]*\n', text, re.I):
        return text[hint.end() - 1 :], hint[1]
    raw = [line for line in first_lines(text).split("\n") if line.strip() and not line.startswith("# ")]
    check_width(max((line.count(mark) for line in raw for mark in _SEPARATORS), default=0) // 2)
    lines = [re.sub(r'"[^"]*"', "", line) for line in raw] or [""]
    best = None
    most = 0.0
    for separator in _SEPARATORS:
        counts = Counter(line.count(separator) for line in lines if separator in line)
        if counts.total() < min(len(lines) / 2, 12) or not counts or (separator == "," and _one_column(lines)):
            continue
        if 1.1 * most < counts.most_common(1)[0][1] and not (best and most >= 0.6 * counts.total()):
            best = separator
            most = counts.most_common(1)[0][1]
    if best:
        return text, best
    last = raw[len(raw) // 2].strip() if raw else ""
    if re.fullmatch(r'".*[,;\t].*"[,;]*', last) and not is_number(last.strip('",;')):
        # A spreadsheet that took each line for one cell has quoted it whole.
        return separated(re.sub(r'(?m)^"(.*)"[,;]*$', lambda found: found[1].replace('""', '"'), text))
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


def split_rows(text: str, separator: str, first: int) -> dict[int, list[str]]:
    """The rows that are not blank or comments, by the line on which each begins."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows = {}
    line = first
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
