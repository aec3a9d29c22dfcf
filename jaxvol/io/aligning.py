"""Putting the chosen columns on one rising index of dates, from wide or long form."""

import functools
from collections.abc import Collection

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError
from jaxvol.io import numbers
from jaxvol.io.columns import Column, listed, named
from jaxvol.io.delimiting import check_width
from jaxvol.io.identifiers import Identifier, IdentifierSearch
from jaxvol.io.market import label
from jaxvol.io.sheet import Sheet

MOST_CELLS = 2**28
_SAMPLE_ROWS = 5000


class AssetRows:
    """Which rows belong to each asset. In wide form that is all of them."""

    def __init__(self, sheet: Sheet, duplicates: str, id_column: str | None, wanted: Collection[str], notes: list[str]):
        self._sheet = sheet
        self._duplicates = duplicates
        self._notes = notes
        self.columns = sheet.columns
        self._own: dict[str, np.ndarray] = {}
        self._used: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        self._kept: np.ndarray | None = None
        given = None if id_column is None else named(sheet.columns, id_column, "id_column")
        if len(sheet.timings) != 1 or len(sheet.columns) < 2 or any(column.ticker for column in sheet.columns):
            if given is not None:
                raise DataError(
                    "id_column= is for a long table, which has one column of dates and one of values or more."
                )
            return
        if (identifier := IdentifierSearch(sheet).find(given, wanted)) is not None:
            self._split(identifier)

    @property
    def is_long(self) -> bool:
        return bool(self._own)

    def _split(self, identifier: Identifier) -> None:
        column, codes, names, _ = identifier
        dated = ~np.isnat(self._sheet.dates(next(iter(self._sheet.timings))))
        check_width(len(names))
        groups = np.split(np.argsort(codes.astype(np.int16), kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        self._own = {name: rows for name, rows in zip(names, groups, strict=True) if name}
        for name, rows in zip(names, groups, strict=True):
            if not name and dated[rows].any():
                first = rows[dated[rows]][0]
                raise DataError(
                    f"Line {self._sheet.body.index[first]} has no {column.field!r}. "
                    "Fill it in, or name another column of identifiers with id_column= (--id-column)."
                )
        fields = [one for one in self.columns if one != column and one.role != "ticker"]
        self.columns = [one._replace(ticker=name) for name in self._own for one in fields]
        self._notes.append(f"The file is in long form, with {len(self._own):,} assets named under {column.field!r}.")

    def sample(self, column: Column) -> np.ndarray:
        """A column's first values, each asset's after the last one's, and oldest first."""
        values = self._sheet.numbers(column)[self._sample_rows]
        return np.where(numbers.sentinels(values) | np.isinf(values), np.nan, values)

    @functools.cached_property
    def _sample_rows(self) -> np.ndarray:
        parts: list[np.ndarray] = []
        for rows in self._own.values() or [np.arange(len(self._sheet.body))]:
            rows = rows[:_SAMPLE_ROWS]
            if self._sheet.timings:
                rows = rows[np.argsort(self._sheet.dates(min(self._sheet.timings))[rows], kind="stable")]
            parts.append(rows)
            if sum(map(len, parts)) >= _SAMPLE_ROWS:
                break
        return np.concatenate(parts)

    def keep(self, is_kept: np.ndarray) -> None:
        """Leave the other rows of the `table` out of what is read beside it."""
        self._kept = is_kept

    def is_numeric(self, column: Column) -> bool:
        if not self._own:
            return self._sheet.is_numeric(column)
        return bool(np.isfinite(self._sheet.numbers(column)[self._own[str(column.ticker)]]).any())

    def table(self, chosen: list[Column]) -> pd.DataFrame:
        """The `chosen` columns by date, oldest first."""
        sheet = self._sheet
        groups = dict[tuple, list[int]]()
        self._counts = dict.fromkeys(("empty", "repeated", "coded", "lettered", "sorted"), 0)
        for column in {column.place: column for column in chosen}.values():
            cells, values = sheet.body[column.place], sheet.numbers(column)
            numbers.require_numbers(cells, values, column.heading or column.field)
            self._counts["lettered"] += numbers.count_letter_codes(cells[np.isnan(values)])
        for number, column in enumerate(chosen):
            groups.setdefault((sheet.timing_of(column), column.ticker if self._own else None), []).append(number)
        self._empty = [np.arange(0)]
        for (timing, ticker), members in groups.items():
            rows = self._own[ticker] if self._own else np.arange(len(sheet.body))
            used = self._ordered(rows, timing, [chosen[number] for number in members], len(groups) == 1)
            self._used |= {chosen[number].name: used for number in members}
        self._counts["empty"] = int(sheet.body.iloc[np.concatenate(self._empty)].notna().any(axis=1).sum())
        first, *others = {id(dates): dates for _, dates in self._used.values()}.values()
        others = [dates for dates in others if not np.array_equal(dates, first)]
        index = np.sort(pd.unique(np.concatenate([first, *others]))) if others else first
        if not len(index):
            raise DataError(f"There are no numbers in {listed([column.name for column in chosen])}.")
        if len(index) * len(chosen) > MOST_CELLS:
            raise DataError(
                f"{len(index):,} dates by {len(chosen):,} assets is over the limit of {MOST_CELLS:,} cells."
            )
        self._index = pd.DatetimeIndex(index, name="date") if sheet.timings else pd.RangeIndex(len(index))
        self._report()
        return self.beside({column.name: column for column in chosen})

    def beside(self, columns: dict[str, Column | None]) -> pd.DataFrame:
        """For each asset that `table` read, another column on the same rows."""
        values = np.full((len(columns), len(self._index)), np.nan)
        for into, (name, column) in zip(values, columns.items(), strict=True):
            if column is not None:
                rows, dates = self._used[name]
                numbers_read = self._sheet.numbers(column)[rows]
                where = slice(None) if len(rows) == len(into) else self._index.searchsorted(dates)
                into[where] = np.where(numbers.sentinels(numbers_read) | np.isinf(numbers_read), np.nan, numbers_read)
        table = pd.DataFrame(values.T, self._index, list(columns), copy=False)
        return table if self._kept is None else table[self._kept]

    def _ordered(self, rows: np.ndarray, timing: int | None, columns: list[Column], alone: bool) -> tuple:
        """The rows that have a value, one a date and oldest first, and their dates."""
        sheet = self._sheet
        lines = self._sheet.body.index
        values = np.array([sheet.numbers(column)[rows] for column in columns])
        coded = np.array([numbers.sentinels(column_values) for column_values in values])
        kept = (np.isfinite(values) & ~coded).any(axis=0)
        self._counts["coded"] += int(coded.sum())
        if not kept.all():
            if alone or self._own:
                self._empty.append(rows[~kept])
            rows = rows[kept]
            values = values[:, kept]
        if timing is None:
            return rows, rows
        dates = sheet.dates(timing)[rows]
        if np.isnat(dates).any():
            row = rows[np.isnat(dates)][0]
            cells = " ".join(sheet.text(column, slice(row, row + 1))[0] for column in sheet.timings[timing]).strip()
            raise DataError(
                f"Line {lines[row]}: {cells[:40]!r} is not a date." if cells else f"Line {lines[row]} has no date."
            )
        if np.all(dates[1:] > dates[:-1]):
            return rows, dates
        self._counts["sorted"] += bool(np.any(dates[1:] < dates[:-1]))
        order = np.argsort(dates, kind="stable")
        rows = rows[order]
        dates = dates[order]
        values = values[:, order]
        again = np.flatnonzero(dates[1:] == dates[:-1]) + 1
        same = (values[:, again] == values[:, again - 1]) | (
            np.isnan(values[:, again]) & np.isnan(values[:, again - 1])
        )
        conflicts = again[~same.all(axis=0)]
        if len(conflicts) and self._duplicates == "error":
            row = conflicts[0]
            remedy = "Remove one, or say duplicates='first' or 'last' (--duplicates)."
            if 5 * len(conflicts) > len(dates) and len(conflicts) > 3:
                remedy = (
                    f"So do {len(conflicts) - 1:,} other lines. If the rows are of several assets, name the column "
                    "that tells them apart with id_column= (--id-column). Only if they are one asset's trades or "
                    "revisions, say duplicates='first' or 'last' (--duplicates)."
                )
            raise DataError(
                f"Lines {lines[rows[row - 1]]} and {lines[rows[row]]} give different values for "
                f"{label(pd.Timestamp(dates[row]))}. {remedy}"
            )
        self._counts["repeated"] += len(again)
        dropped = again - 1 if self._duplicates == "last" else again
        return np.delete(rows, dropped), np.delete(dates, dropped)

    def _report(self) -> None:
        keeping = "" if self._duplicates == "error" else f", keeping each date's {self._duplicates}"
        notes = {
            "coded": "{:,} value(s) such as -99.99 or -999 were taken as codes for missing.",
            "lettered": "{:,} letter(s) such as C or .B were taken as codes for missing.",
            "empty": "{:,} row(s) with no value for any asset were dropped.",
            "repeated": "{:,} repeated row(s) were dropped" + keeping + ".",
            "sorted": "The rows were put in order of date, oldest first.",
        }
        self._notes += [note.format(self._counts[kind]) for kind, note in notes.items() if self._counts[kind]]
        if not self._sheet.timings:
            self._notes.append("There are no dates, so the rows are taken to be oldest first.")
