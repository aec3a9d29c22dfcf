"""A table with its columns understood: the dates of its rows, any tickers, and the numbers in the rest."""

import functools
import re

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError
from jaxvol.io import dates, numbers
from jaxvol.io.columns import Column, listed, name_columns
from jaxvol.io.text import DATE_COLUMNS, RawTable
from jaxvol.io.vocabulary import key

_CALENDAR = ("year", "month", "day")


class Sheet:
    """`columns` are those that may hold values. Each is converted when first asked for."""

    def __init__(self, table: RawTable, dayfirst: bool | None, decimal: str | None, notes: list[str]):
        self._dayfirst = dayfirst
        self._decimal = decimal
        self._separator = table.separator
        self._notes = notes
        if table.body.empty:
            raise DataError("No column holds numbers: every row of the file reads as a heading.")
        self.body = table.body
        self._numbers = dict[int, np.ndarray]()
        self._dates: dict[int, np.ndarray] = {}
        named = [any(row[place] for row in table.headings) for place in range(self.body.shape[1])]
        places = [place for place, is_named in enumerate(named) if is_named or self.body[place].notna().any()]
        columns = name_columns(table.headings, places)
        self.timings = self._find_dates(columns, headed=bool(table.headings))
        used = {column.place for timing_columns in self.timings.values() for column in timing_columns}
        self.columns = [column for column in columns if column.place not in used]
        if not self.columns:
            raise DataError("The file has dates but no prices or returns.")
        self._drop_remarks(columns)

    def text(self, column: Column, rows: slice = slice(None)) -> np.ndarray:
        cells = self.body[column.place].iloc[rows]
        if cells.dtype.kind in "fiuM":
            codes, distinct = self.coded(column, rows)
            return distinct[codes]
        return cells.to_numpy(object, na_value="")

    def coded(self, column: Column, rows: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The distinct cells as text, after each row's place among them."""
        cells = self.body[column.place].iloc[rows]
        codes, distinct = pd.factorize(cells)
        ending = ".0" if cells.dtype.kind == "f" else ""
        texts = [str(one).removesuffix(ending) for one in distinct]
        if -1 in codes:  # the code of a missing cell, which then picks the last text
            texts.append("")
        return codes, np.array(texts, object)

    def numbers(self, column: Column) -> np.ndarray:
        if column.place not in self._numbers:
            self._numbers[column.place] = numbers.to_numbers(self.body[column.place], self._mark(column))
        return self._numbers[column.place]

    def sample(self, column: Column) -> np.ndarray:
        return numbers.to_numbers(self.body[column.place].iloc[:500], self._mark(column))

    def is_numeric(self, column: Column) -> bool:
        """Whether it has numbers, and not merely a few among many words."""
        cells = self.body[column.place]
        found = np.isfinite(self.numbers(column))
        words = cells[~found].dropna().iloc[:1000]
        return bool(found.any()) and 4 * found.sum() > sum(not numbers.is_missing(str(cell)) for cell in words)

    def timing_of(self, column: Column) -> int | None:
        """The place of the dates that go with a column: the nearest before it."""
        return max((place for place in self.timings if place < column.place), default=min(self.timings, default=None))

    def dates(self, place: int) -> np.ndarray:
        """NaT where a row has no date."""
        if place not in self._dates:
            self._dates[place] = self._read_dates(*self.timings[place])
        return self._dates[place]

    def _mark(self, column: Column) -> str:
        cells = self.body[column.place]
        if cells.dtype.kind in "fiuM":
            return "."
        mark = self._decimal or numbers.decimal_mark(cells) or self._shared_mark
        if mark is None:
            doubtful = numbers.doubtful_cell(cells) or ""
            mark = "," if self._separator == ";" and "," in doubtful else "."
            if "," in doubtful or (doubtful and self._separator == ";"):
                note = f"In numbers such as {doubtful}, the decimal mark was taken to be {mark!r}."
                self._note(f"{note} If it is not, say decimal= (--decimal).", once="In numbers such as")
        return mark

    @functools.cached_property
    def _shared_mark(self) -> str | None:
        marks = [
            numbers.decimal_mark(cells)
            for _, cells in self.body.iloc[:500, :40].items()
            if cells.dtype.kind == "O" and not dates.is_date(str(cells.iloc[0]))
        ]
        return max(".,", key=marks.count) if any(marks) else None

    def _note(self, note: str, once: str | None = None) -> None:
        if note and not any(other.startswith(once or note) for other in self._notes):
            self._notes.append(note)

    def _find_dates(self, columns: list[Column], headed: bool) -> dict[int, list[Column]]:
        """By place, each column of dates, with its clock or the rest of its year, month and day."""
        calendar = [column for word in _CALENDAR for column in columns[:DATE_COLUMNS] if key(column.field) == word]
        candidates = [column for column in columns[:DATE_COLUMNS] if self._is_dated(column, columns, headed)]
        candidates = candidates or [one for one in columns if one.role == "date" and self._is_dated(one, columns, True)]
        if not candidates:
            parts = [key(column.field) for column in calendar]
            return {calendar[0].place: calendar} if len(parts) > 1 and parts == list(_CALENDAR[: len(parts)]) else {}
        first = max(candidates, key=lambda column: (column.role == "date", self._is_spelled(column), -column.place))
        for column in columns[:DATE_COLUMNS]:
            cells = [cell.strip() for cell in self.text(column, slice(20)) if cell] if column != first else []
            named = column.role == "clock" or key(column.field) == "time"
            clocks = [dates.is_clock(cell) or (named and re.fullmatch(r"\d{1,6}", cell)) for cell in cells]
            if cells and 2 * sum(map(bool, clocks)) > len(cells) and (named or column.place == first.place + 1):
                return {first.place: [first, column]}
        # Assets side by side, each with its own dates.
        again = [one for one in columns if one.place > first.place + 1 and self._is_spelled(one)]
        again = [one for one in again if one.role == "date" or not one.heading or one.heading.startswith("column ")]
        again = [one for one in again if one.place < columns[-1].place]
        return {column.place: [column] for column in (first, *again)}

    def _is_spelled(self, column: Column) -> bool:
        cells = self.body[column.place]
        if cells.dtype.kind != "O":
            return cells.dtype.kind == "M"
        head = [cell.strip() for cell in map(str, cells.iloc[:200].dropna().iloc[:30])]
        return 2 * sum(map(dates.is_date, head)) > len(head)

    def _is_dated(self, column: Column, columns: list[Column], headed: bool) -> bool:
        if self._is_spelled(column):
            return True
        named = column.role == "date" or (headed and column.field == "")
        if not (named or (not headed and column == columns[0] and len(columns) > 1)):
            return False
        head = pd.to_numeric(self.body[column.place].iloc[:50], errors="coerce").to_numpy(float, na_value=np.nan)
        steps = np.diff(head[np.isfinite(head)])
        ordered = len(steps) and (np.all(steps >= 0) or np.all(steps <= 0))
        return bool((column.role == "date" or ordered) and dates.from_numbers(head, named))

    def _read_dates(self, column: Column, *others: Column) -> np.ndarray:
        cells = self.body[column.place]
        if key(column.field) == "year" and others:
            parts = {key(one.field): self.numbers(one) for one in (column, *others)}
            return pd.to_datetime(pd.DataFrame({"day": 1} | parts), errors="coerce").to_numpy("M8[us]")
        notes: list[str] = []
        if cells.dtype.kind == "M":
            found = cells.to_numpy("M8[us]") if cells.dt.tz is None else dates.from_zoned(cells, notes)
        elif self._is_spelled(column):
            found = dates.from_text(self.text(column), self._dayfirst, notes)
        else:
            values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
            found, note = dates.from_numbers(values, True) or (np.full(len(cells), "NaT", "M8[us]"), "")
            notes.append(note)
        for note in notes:
            self._note(note)
        for clock in others:
            codes, distinct = pd.factorize(self.text(clock))
            digits = 6 if max(map(len, distinct)) > 4 else 4
            padded = np.array([cell.zfill(digits) if cell.isdigit() else cell for cell in distinct], object)
            found = found.astype("M8[D]") + dates.clock_times(padded)[0][codes]
        return found

    def _drop_remarks(self, columns: list[Column]) -> None:
        """Rows of words among the data: the heading again, a comment, or the start of another table."""
        cells = self.body[columns[0].place]
        probe = next((one for one in self.columns if one.role in ("close", "adjusted")), self.columns[-1])
        if self.body[probe.place].dtype.kind != "O" and (self.timings or cells.dtype.kind != "O"):
            return
        dropped = []
        titled = None
        without_number = self.body.index[np.isnan(self.numbers(probe))] if self.is_numeric(probe) else []
        for line in without_number[:10_000]:
            row = [str(cell).strip() for cell in self.body.loc[line].iloc[:60].dropna()]
            words = [cell for cell in row if not numbers.is_missing(cell)]
            if not words or any(dates.is_date(cell) or numbers.is_number(cell) for cell in words):
                continue
            repeated = probe.heading in row and not any(one.ticker for one in columns)
            if len(words) == 1 and len(columns) > 1 and not repeated:
                titled = line
                dropped.append(line)
            elif titled is not None and line - titled < 3 and self.timings:
                self._notes.append(f"Another table begins at line {titled}. Only the first was read.")
                self._keep(self.body.index < titled)
                return
            elif repeated or words[0].startswith("#"):
                dropped.append(line)
        if dropped:
            self._notes.append(f"Skipped line(s) {listed(list(map(str, dropped)))}: a remark, or the heading again.")
            self._keep(~self.body.index.isin(dropped))

    def _keep(self, rows: np.ndarray) -> None:
        self.body = self.body[rows]
        self._numbers = {}
