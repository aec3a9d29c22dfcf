"""Which column tells the assets of a long table apart. There dates repeat, once for each asset."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol.io import numbers
from jaxvol.io.columns import Column
from jaxvol.io.sheet import Sheet
from jaxvol.io.vocabulary import ISSUE, PERMANENT, key

_SEARCHED_COLUMNS = 80


class Identifier(NamedTuple):
    """A column's distinct `names`, each row's place among them, and how many distinct `pairs` they make with dates."""

    column: Column
    codes: np.ndarray
    names: np.ndarray
    pairs: int


class IdentifierSearch:
    """The search of a sheet that has one column of dates."""

    def __init__(self, sheet: Sheet):
        self._sheet = sheet
        self._columns = sheet.columns[:_SEARCHED_COLUMNS]
        self._dates = sheet.dates(next(iter(sheet.timings)))

    def find(self, given: Column | None, wanted: Collection[str]) -> Identifier | None:
        """The `given` column, else one with the `wanted` assets, else a permanent one, else the best of the rest."""
        permanent = [column for column in self._columns if key(column.field) in PERMANENT]
        is_one_series = np.all(self._dates[1:] > self._dates[:-1]) or np.all(self._dates[1:] < self._dates[:-1])
        if given is None and not permanent and is_one_series:
            return None
        self._days, distinct = pd.factorize(self._dates)
        self._day_count = len(distinct)
        self._row_count = np.count_nonzero(self._days >= 0)
        if given is not None:
            return self._identifier(given)
        lasting = next((one for one in self._permanent(permanent) if len(one.names) > 1 and "" not in one.names), None)
        if self._day_count == self._row_count:
            return lasting
        worded = list(self._worded())
        usual = self._first_that_serves(worded)
        holding = [one for one in worded if _holds(one, wanted) and one.pairs > self._day_count]
        if holding and not (lasting and _holds(lasting, wanted)):
            return holding[0]
        if lasting is not None and (usual is None or 1.5 * lasting.pairs > usual.pairs):
            return lasting
        if usual is not None and usual.column.role == "ticker" and "" not in usual.names:
            return usual
        # Names and tickers change, or are left blank. The fewest labels that serve as well are those that last.
        rivals = [*worded, *self._numbered()]
        rivals = [one for one in rivals if one.pairs >= (self._day_count + 1 if usual is None else usual.pairs)]
        return min(rivals, key=lambda one: ("" in one.names, len(one.names), one is not usual), default=None)

    def _identifier(self, column: Column, *parts: Column) -> Identifier:
        if parts:
            raw, labels = pd.factorize(self._sheet.text(column) + "-" + self._sheet.text(parts[0]))
        else:
            raw, labels = self._sheet.coded(column)
        codes, names = pd.factorize(np.array([label.strip() for label in labels], object))
        codes = codes[raw]
        pairs = _count_distinct((codes * self._day_count + self._days)[self._days >= 0])
        return Identifier(column, codes, names, pairs)

    def _permanent(self, columns: list[Column]) -> Iterator[Identifier]:
        """Compustat's is a company's, and needs the issue too where one has several."""
        issues = [column for column in self._columns if key(column.field) == ISSUE]
        for column in sorted(columns, key=lambda column: column.rank):
            choices = [self._identifier(column), *(self._identifier(column, issue) for issue in issues)]
            yield max(choices, key=lambda one: one.pairs)

    def _worded(self) -> Iterator[Identifier]:
        """The columns that are named as identifiers, and then those of text."""
        for column in sorted(self._columns, key=lambda column: (column.role != "ticker", column.rank)):
            is_text = self._sheet.body[column.place].dtype.kind == "O"
            if column.role == "ticker" or (is_text and not np.isfinite(self._sheet.sample(column)).any()):
                found = self._identifier(column)
                if not all(map(numbers.is_missing, found.names[1:])):
                    yield found

    def _first_that_serves(self, candidates: list[Identifier]) -> Identifier | None:
        """The first that tells any rows apart, unless a later one does so for far more."""
        best = None
        for candidate in candidates:
            if candidate.pairs > (self._day_count if best is None else 1.5 * best.pairs):
                best = candidate
        return best

    def _numbered(self) -> Iterator[Identifier]:
        """Whole numbers that each come on many dates, and hardly ever twice on one."""
        for column in self._columns:
            if not column.role and np.all(self._sheet.sample(column) % 1 == 0):
                found = self._identifier(column)
                is_few = len(found.names) <= min(self._row_count / 3, 3 * self._most_on_a_day())
                if is_few and self._row_count > 1.2 * self._day_count and found.pairs > 0.99 * self._row_count:
                    yield found

    def _most_on_a_day(self) -> int:
        return int(np.bincount(self._days[self._days >= 0]).max())


def _holds(identifier: Identifier, wanted: Collection[str]) -> bool:
    return bool(wanted) and not {str(name).lower() for name in wanted}.isdisjoint(map(str.lower, identifier.names))


def _count_distinct(numbers: np.ndarray) -> int:
    """Of whole numbers from 0 up. Ticking them off is many times quicker than hashing."""
    if not len(numbers) or numbers.max() > 8 * len(numbers):
        return len(pd.unique(numbers))
    seen = np.zeros(numbers.max() + 1, bool)
    seen[numbers] = True
    return int(np.count_nonzero(seen))
