"""Putting the chosen columns on one rising index of dates, from wide or long form."""

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError
from jaxvol.io import numbers
from jaxvol.io.columns import Column, listed
from jaxvol.io.delimiting import check_width
from jaxvol.io.market import label
from jaxvol.io.sheet import Sheet

MOST_CELLS = 2**28


def _count_distinct(numbers: np.ndarray) -> int:
    """Of whole numbers from 0 up. Ticking them off is many times quicker than hashing."""
    if numbers.max() > 8 * len(numbers):
        return len(pd.unique(numbers))
    seen = np.zeros(numbers.max() + 1, bool)
    seen[numbers] = True
    return int(np.count_nonzero(seen))


class AssetRows:
    """Which rows belong to each asset. In wide form that is all of them."""

    def __init__(self, sheet: Sheet, duplicates: str, notes: list[str]):
        self._sheet = sheet
        self._duplicates = duplicates
        self._notes = notes
        self.columns = sheet.columns
        self._own: dict[str, np.ndarray] = {}
        self._used: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        if len(sheet.timings) != 1 or len(sheet.columns) < 2 or any(column.ticker for column in sheet.columns):
            return
        texts = [one for one in sheet.columns[:40] if one.role == "ticker" or sheet.body[one.place].dtype.kind == "O"]
        keys = [one for one in texts if one.role == "ticker" or not np.isfinite(sheet.sample(one)).any()]
        if keys:
            self._find_tickers(sorted(keys, key=lambda column: (column.role != "ticker", column.rank)))

    def _find_tickers(self, keys: list[Column]) -> None:
        """In long form dates repeat, and the tickers are what tells those rows apart."""
        dates = self._sheet.dates(next(iter(self._sheet.timings)))
        days, distinct = pd.factorize(dates)
        dated = days >= 0
        if len(distinct) == np.count_nonzero(dated):
            return
        best = None
        most = len(distinct)
        for column in keys:
            raw, names = self._sheet.coded(column)
            codes, names = pd.factorize(np.array([name.strip() for name in names], object))
            codes = codes[raw]
            pairs = _count_distinct((codes * len(distinct) + days)[dated])
            if pairs > most and (best is None or pairs > 1.5 * most) and not all(map(numbers.is_missing, names[1:])):
                best = (column, codes, names)
                most = pairs
        if best is None:
            return
        column, codes, names = best
        check_width(len(names))
        groups = np.split(np.argsort(codes.astype(np.int16), kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        self._own = {name: rows for name, rows in zip(names, groups, strict=True) if name}
        for name, rows in zip(names, groups, strict=True):
            if not name and dated[rows].any():
                first = rows[dated[rows]][0]
                raise DataError(f"Line {self._sheet.body.index[first]} has no {column.field!r}.")
        fields = [one for one in self.columns if one != column and one.role != "ticker"]
        self.columns = [one._replace(ticker=name) for name in self._own for one in fields]
        self._notes.append(f"The file is in long form, with {len(self._own):,} assets named under {column.field!r}.")

    def is_numeric(self, column: Column) -> bool:
        if not self._own:
            return self._sheet.is_numeric(column)
        return bool(np.isfinite(self._sheet.numbers(column)[self._own[str(column.ticker)]]).any())

    def table(self, chosen: list[Column]) -> pd.DataFrame:
        """The `chosen` columns by date, oldest first."""
        sheet = self._sheet
        groups = dict[tuple, list[int]]()
        for column in {column.place: column for column in chosen}.values():
            numbers.require_numbers(sheet.body[column.place], sheet.numbers(column), column.heading or column.field)
        for number, column in enumerate(chosen):
            groups.setdefault((sheet.timing_of(column), column.ticker if self._own else None), []).append(number)
        self._counts = dict.fromkeys(("empty", "repeated", "coded", "sorted"), 0)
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
        return pd.DataFrame(values.T, self._index, list(columns), copy=False)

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
            raise DataError(
                f"Lines {lines[rows[row - 1]]} and {lines[rows[row]]} give different values for "
                f"{label(pd.Timestamp(dates[row]))}. Remove one, or say duplicates='first' or 'last' (--duplicates)."
            )
        self._counts["repeated"] += len(again)
        dropped = again - 1 if self._duplicates == "last" else again
        return np.delete(rows, dropped), np.delete(dates, dropped)

    def _report(self) -> None:
        keeping = "" if self._duplicates == "error" else f", keeping each date's {self._duplicates}"
        notes = {
            "coded": "{:,} value(s) such as -99.99 or -999 were taken as codes for missing.",
            "empty": "{:,} row(s) with no value for any asset were dropped.",
            "repeated": "{:,} repeated row(s) were dropped" + keeping + ".",
            "sorted": "The rows were put in order of date, oldest first.",
        }
        self._notes += [note.format(self._counts[kind]) for kind, note in notes.items() if self._counts[kind]]
        if not self._sheet.timings:
            self._notes.append("There are no dates, so the rows are taken to be oldest first.")
