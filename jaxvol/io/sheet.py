"""A table with its columns understood: the dates of its rows, any tickers, and the numbers in the rest."""

import numpy as np

from jaxvol.core.errors import DataError
from jaxvol.io import dates, numbers
from jaxvol.io.cells import Cells
from jaxvol.io.columns import Column, listed, name_columns
from jaxvol.io.date_columns import DateColumns, DateOptions
from jaxvol.io.text import RawTable


class Sheet(Cells):
    """`columns` are those that may hold values, and `timings` those that date them."""

    def __init__(self, table: RawTable, dating: DateOptions, decimal: str | None, notes: list[str]):
        super().__init__(table, decimal, notes)
        if table.body.empty:
            raise DataError("No column holds numbers: every row of the file reads as a heading.")
        self._date_columns = DateColumns(self, dating)
        self._dates: dict[int, np.ndarray] = {}
        has_name = [any(row[place] for row in table.headings) for place in range(self.body.shape[1])]
        places = [place for place, is_named in enumerate(has_name) if is_named or self.body[place].notna().any()]
        columns = name_columns(table.headings, places)
        self.timings = self._date_columns.find(columns, headed=bool(table.headings))
        used = {column.place for timing_columns in self.timings.values() for column in timing_columns}
        self.columns = [column for column in columns if column.place not in used]
        if not self.timings:
            labels = self._date_columns.row_labels(self.columns)
            self.columns = [column for column in self.columns if column not in labels] or self.columns
        if not self.columns:
            raise DataError("The file has dates but no prices or returns.")
        self._drop_remarks(columns)

    def timing_of(self, column: Column) -> int | None:
        """The place of the dates that go with a column: the nearest before it."""
        return max((place for place in self.timings if place < column.place), default=min(self.timings, default=None))

    def dates(self, place: int) -> np.ndarray:
        """NaT where a row has no date."""
        if place not in self._dates:
            self._dates[place] = self._date_columns.read(*self.timings[place])
        return self._dates[place]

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
                self.keep(self.body.index < titled)
                return
            elif repeated or words[0].startswith("#"):
                dropped.append(line)
        if dropped:
            self._notes.append(f"Skipped line(s) {listed(list(map(str, dropped)))}: a remark, or the heading again.")
            self.keep(~self.body.index.isin(dropped))
