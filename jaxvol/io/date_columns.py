"""Finding the columns of a table that date its rows, and reading them."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError
from jaxvol.io import dates, numbers, numeric_dates
from jaxvol.io.cells import Cells
from jaxvol.io.columns import Column, listed, named
from jaxvol.io.text import DATE_COLUMNS
from jaxvol.io.vocabulary import key

_CALENDAR = ("year", "month", "day")
_SEARCHED_COLUMNS = 40
_HEAD_ROWS = 500
_LIKE_A_DATE = re.compile(r"\d{1,4}([-/.])\w{1,9}\1\d{1,4}\b.*|(19|20)\d\d[-/ ]?[A-Za-z]\d\d?(-\d)?|\d+ ?[年년].*")
_GROUPED = re.compile(r"\d{2,3}(?:[^\w/-]\d{3}){1,2}")
_SAY_FORMAT = "Give their form, as date_format='%d%m%Y' or 'stata' (--date-format)."


class DateOptions(NamedTuple):
    """The options of `read` that concern dates. A `column` of False says that there are none."""

    dayfirst: bool | None = None
    column: str | bool | None = None
    format: str | None = None


class DateColumns:
    def __init__(self, cells: Cells, dating: DateOptions):
        self._cells = cells
        self._dating = dating

    def find(self, columns: list[Column], headed: bool) -> dict[int, list[Column]]:
        """By place, each column of dates, with its clock or the rest of its year, month and day."""
        calendar = [column for word in _CALENDAR for column in columns[:DATE_COLUMNS] if key(column.field) == word]
        if self._dating.column is False:
            return {}
        if self._dating.column is not None:
            candidates = [named(columns, str(self._dating.column), "date_column")]
        else:
            candidates = self._dated_columns(columns, headed)
        if not candidates:
            parts = [key(column.field) for column in calendar]
            if len(parts) > 1 and parts == list(_CALENDAR[: len(parts)]):
                return {calendar[0].place: calendar}
            candidates = self._further_dated_columns(columns)
        if not candidates:
            return {}
        first = max(candidates, key=lambda column: (column.role == "date", self._is_spelled(column), -column.place))
        for column in columns[:DATE_COLUMNS]:
            cells = [cell.strip() for cell in self._cells.text(column, slice(20)) if cell] if column != first else []
            is_named = column.role == "clock" or key(column.field) in ("time", "时间", "時間")
            clocks = [dates.is_clock(cell) or (is_named and re.fullmatch(r"\d{1,6}", cell)) for cell in cells]
            if cells and 2 * sum(map(bool, clocks)) > len(cells) and (is_named or column.place == first.place + 1):
                return {first.place: [first, column]}
        if self._dating.column is not None:
            return {first.place: [first]}
        # Assets side by side, each with its own dates.
        again = [one for one in columns if one.place > first.place + 1 and self._is_spelled(one)]
        again = [one for one in again if one.role == "date" or not one.heading or one.heading.startswith("column ")]
        again = [one for one in again if one.place < columns[-1].place]
        return {column.place: [column] for column in (first, *again)}

    def _dated_columns(self, columns: list[Column], headed: bool) -> list[Column]:
        """Those among the first that hold dates, or else those that are named as dates and hold them."""
        found = [column for column in columns[:DATE_COLUMNS] if self._is_dated(column, columns, headed)]
        return found or [one for one in columns if one.role == "date" and self._is_dated(one, columns, True)]

    def _further_dated_columns(self, columns: list[Column]) -> list[Column]:
        """The first whose values alone show dates. Dates in a form that is not known need `date_format`."""
        columns = [column for column in columns[:_SEARCHED_COLUMNS] if column.role in ("", "date")]
        for column in columns:
            if self._is_spelled(column) or self._has_numeric_dates(column):
                return [column]
        for column in columns:
            if self._looks_like_dates(column):
                if self._dating.format is not None:
                    return [column]
                example = next(filter(None, self._cells.text(column, slice(_HEAD_ROWS))))
                raise DataError(
                    f"{column.field!r} looks like dates, such as {example[:40]!r}, but they cannot be read. "
                    f"{_SAY_FORMAT} If the rows are oldest first, date_column=False (--date-column none) does without."
                )
        if self._dating.format is not None:
            raise DataError("date_format= was given, but no column looks like dates. Name it with date_column=.")
        return []

    def _digits(self, column: Column, rows: int | None = None) -> np.ndarray:
        """A column as plain numbers. A spreadsheet may have put thousands marks into a date, as in 20,240,131."""
        cells = self._cells.body[column.place].iloc[:rows]
        if column.role == "date" and cells.dtype.kind == "O" and _GROUPED.fullmatch(str(cells.iloc[0])):
            cells = cells.str.replace(r"\D", "", regex=True)
        return pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)

    def _head_numbers(self, column: Column, rows: int = _HEAD_ROWS) -> np.ndarray:
        head = self._digits(column, rows)
        return head[np.isfinite(head)]

    def _counts_on(self, column: Column) -> bool:
        """Whether its distinct numbers, of which there are ten or more, all rise or all fall. No price does."""
        steps = np.diff(pd.unique(self._head_numbers(column)))
        return len(steps) >= 9 and bool(np.all(steps > 0) or np.all(steps < 0))

    def _has_numeric_dates(self, column: Column) -> bool:
        head = self._head_numbers(column)
        if len(np.unique(head)) < 2 or np.any(head % 1) or np.median(np.abs(head)) < 10_000:
            return False
        plain = numeric_dates.from_numbers(head, named=False)
        if plain is not None and not plain.note:
            return True
        found = numeric_dates.from_numbers(head, named=True) if self._counts_on(column) else None
        if found is None or np.isnat(found.dates).any():
            return False
        return numeric_dates.follows_a_calendar(found.dates) or (abs(head).max() > 1e8 and not np.any(head % 60))

    def _looks_like_dates(self, column: Column) -> bool:
        """Whether a column that could not be read as dates was probably meant as some."""
        cells = [str(cell).strip() for cell in self._cells.text(column, slice(50)) if cell]
        head = self._head_numbers(column)
        if 2 * len(head) > len(cells):
            return self._looks_like_day_numbers(column, head)
        if column.role == "date":
            likely = [len(re.findall(r"\d", cell)) > 3 and not dates.is_clock(cell) for cell in cells]
        else:
            likely = [bool(_LIKE_A_DATE.fullmatch(cell)) and not numbers.is_number(cell) for cell in cells]
        return 2 * sum(likely) > len(cells)

    def _looks_like_day_numbers(self, column: Column, head: np.ndarray) -> bool:
        """Whether numbers are too large to be years or rows' numbers, and are named as dates or count one by one."""
        is_named = column.role == "date"
        if np.median(np.abs(head)) <= (3000 if is_named else 10_000):
            return False
        if not self._counts_on(column):
            return is_named and key(column.field) == "date"
        if is_named:
            return True
        is_whole = not np.any(head % 1)
        return is_whole and np.median(np.diff(pd.unique(head))) in (-1, 1)

    def row_labels(self, columns: list[Column]) -> list[Column]:
        """In a table without dates, the columns that only count its rows, as years with fractions do."""
        labels = [one for one in columns[:DATE_COLUMNS] if one.role == "date" and self._counts_on(one)]
        if self._dating.column is False:
            labels += [one for one in columns[:DATE_COLUMNS] if self._looks_like_dates(one)]
        return labels

    def _is_spelled(self, column: Column) -> bool:
        cells = self._cells.body[column.place]
        if cells.dtype.kind != "O":
            return cells.dtype.kind == "M"
        head = [cell.strip() for cell in map(str, cells.iloc[:200].dropna().iloc[:30])]
        return 2 * sum(map(dates.is_date, head)) > len(head)

    def _is_dated(self, column: Column, columns: list[Column], headed: bool) -> bool:
        if self._is_spelled(column):
            return True
        is_named = column.role == "date" or (headed and column.field == "")
        if not (is_named or (not headed and column == columns[0] and len(columns) > 1)):
            return False
        head = self._head_numbers(column, 50)
        steps = np.diff(head)
        ordered = len(steps) and (np.all(steps >= 0) or np.all(steps <= 0))
        return bool((column.role == "date" or ordered) and numeric_dates.from_numbers(head, is_named))

    def _from_numbers(self, column: Column, notes: list[str]) -> np.ndarray:
        values = self._digits(column)
        if self._dating.format is not None:
            return numeric_dates.in_form(values, self._dating.format)
        found = numeric_dates.from_numbers(values, named=True)
        if found is None:
            raise DataError(f"The dates under {column.field!r} cannot be read. {_SAY_FORMAT}")
        forms = found.forms
        if len(forms) > 1 and self._dating.dayfirst is not None:
            forms = [form for form in forms if form.startswith("%d" if self._dating.dayfirst else "%m")] or forms
        if len(forms) > 1:
            raise DataError(
                f"Dates such as {values[np.isfinite(values)][0]:.0f} could be in the forms {listed(forms)}. "
                "Say which with date_format= (--date-format)."
            )
        if forms != found.forms:
            return numeric_dates.in_form(values, forms[0])
        notes.append(found.note)
        return found.dates

    def read(self, column: Column, *others: Column) -> np.ndarray:
        """The dates in one of the groups that `find` gave. NaT where a row has none."""
        cells = self._cells.body[column.place]
        if key(column.field) == "year" and others:
            parts = {key(one.field): self._cells.numbers(one) for one in (column, *others)}
            return pd.to_datetime(pd.DataFrame({"day": 1} | parts), errors="coerce").to_numpy("M8[us]")
        notes: list[str] = []
        if cells.dtype.kind == "M":
            found = cells.to_numpy("M8[us]") if cells.dt.tz is None else dates.from_zoned(cells, notes)
        elif "%" in (self._dating.format or "") and cells.dtype.kind == "O":
            codes, distinct = self._cells.coded(column)
            found = numeric_dates.by_pattern([cell.strip() for cell in distinct], str(self._dating.format))[codes]
        elif self._is_spelled(column):
            found = dates.from_text(self._cells.text(column), self._dating.dayfirst, notes)
        else:
            found = self._from_numbers(column, notes)
        for note in notes:
            self._cells.note(note)
        for clock in others:
            codes, distinct = pd.factorize(self._cells.text(clock))
            digits = 6 if max(map(len, distinct)) > 4 else 4
            padded = np.array([cell.zfill(digits) if cell.isdigit() else cell for cell in distinct], object)
            found = found.astype("M8[D]") + dates.clock_times(padded)[0][codes]
        return found
