"""A table's columns as text or as numbers."""

import functools

import numpy as np
import pandas as pd

from jaxvol.io import dates, numbers
from jaxvol.io.columns import Column
from jaxvol.io.text import RawTable
from jaxvol.io.vocabulary import SIGNED_PRICES, key


class Cells:
    """The rows of data, by line number. A column is converted when it is first asked for."""

    def __init__(self, table: RawTable, decimal: str | None, notes: list[str]):
        self.body = table.body
        self._decimal = decimal
        self._separator = table.separator
        self._notes = notes
        self._numbers = dict[int, np.ndarray]()

    def keep(self, rows: np.ndarray) -> None:
        self.body = self.body[rows]
        self._numbers = {}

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
            values = numbers.to_numbers(self.body[column.place], self._mark(column))
            if key(column.field) in SIGNED_PRICES and np.any(values < 0):
                self.note(f"Negative values of {column.field!r} are midpoints of quotes, so their sizes were taken.")
                values = np.abs(values)
            self._numbers[column.place] = values
        return self._numbers[column.place]

    def sample(self, column: Column) -> np.ndarray:
        return numbers.to_numbers(self.body[column.place].iloc[:500], self._mark(column))

    def is_numeric(self, column: Column) -> bool:
        """Whether it has numbers, and not merely a few among many words."""
        cells = self.body[column.place]
        found = np.isfinite(self.numbers(column))
        words = cells[~found].dropna().iloc[:1000]
        return bool(found.any()) and 4 * found.sum() > sum(not numbers.is_missing(str(cell)) for cell in words)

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
                self.note(f"{note} If it is not, say decimal= (--decimal).", once="In numbers such as")
        return mark

    @functools.cached_property
    def _shared_mark(self) -> str | None:
        marks = [
            numbers.decimal_mark(cells)
            for _, cells in self.body.iloc[:500, :40].items()
            if cells.dtype.kind == "O" and not dates.is_date(str(cells.iloc[0]))
        ]
        return max(".,", key=marks.count) if any(marks) else None

    def note(self, note: str, once: str | None = None) -> None:
        if note and not any(other.startswith(once or note) for other in self._notes):
            self._notes.append(note)
