"""Whatever the user passes as `y`, checked and put in one form."""

import dataclasses
import os
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError
from jaxvol.io.labels import check_order, holds_dates, names_dates
from jaxvol.io.market import MarketData, place, quotes_of

_LARGEST = 1e30
_MOST_ROWS = 2**28


@dataclasses.dataclass(frozen=True, eq=False)
class Panel:
    """Returns as a float64 array `(asset, time)`, with their labels and the market data that they came from.

    `closed`, of the same shape, marks the rows that are not on an asset's own calendar. None means that there are none.
    Unless it `has_returns`, the values are the roots of a realized variance, which stand in for them.
    """

    values: np.ndarray
    index: pd.Index
    assets: pd.Index
    market: MarketData | None = None
    closed: np.ndarray | None = None
    has_returns: bool = True

    def name(self, asset: int) -> str:
        """What to call an asset at the start of a message."""
        return "The series" if len(self.assets) == 1 else f"Column {self.assets.tolist()[asset]!r}"

    def locate(self, asset: Any) -> int:
        if asset not in self.assets:
            raise KeyError(f"There is no asset {asset!r}.")
        return int(self.assets.get_loc(asset))

    def only(self, asset: int) -> "Panel":
        """One asset, on all the rows."""
        one = slice(asset, asset + 1)
        closed = None if self.closed is None else self.closed[one]
        return Panel(self.values[one], self.index, self.assets[one], self.market, closed, self.has_returns)

    def alone(self, asset: int) -> "Panel":
        """One asset, on the rows of its own calendar."""
        values = self.values[asset, self.rows(asset)]
        assets = self.assets[asset : asset + 1]
        return Panel(values[None], self.calendar(asset), assets, self.market, has_returns=self.has_returns)

    def cut(self, rows: slice) -> "Panel":
        closed = None if self.closed is None else self.closed[:, rows]
        return dataclasses.replace(self, values=self.values[:, rows], index=self.index[rows], closed=closed)

    def rows(self, asset: int) -> np.ndarray:
        """The numbers of the rows that are steps of an asset's series."""
        return np.arange(len(self.index)) if self.closed is None else np.flatnonzero(~self.closed[asset])

    def calendar(self, asset: int) -> pd.Index:
        """The labels of those rows."""
        return self.index if self.length(asset) == len(self.index) else self.index[self.rows(asset)]

    def length(self, asset: int) -> int:
        """How many they are."""
        return len(self.index) - (0 if self.closed is None else int(self.closed[asset].sum()))

    def dates(self, length: int) -> np.ndarray:
        """The row of each of an asset's first `length` steps, `(asset, time)`. The numbers go on past the end."""
        later = len(self.index) + np.arange(length)
        return np.array([np.r_[self.rows(asset), later][:length] for asset in range(len(self.assets))])

    def packed(self, values: np.ndarray) -> np.ndarray:
        """An array `(asset, time, ...)` with each asset's closed rows taken out, and NaN at the end in their place.

        Time then counts the steps of each asset's own series.
        """
        if self.closed is None:
            return values
        longest = max(map(self.length, range(len(self.assets))))
        packed = np.full((len(values), longest, *values.shape[2:]), np.nan)
        for asset, closed in enumerate(self.closed):
            packed[asset, : self.length(asset)] = values[asset, ~closed]
        return packed


def as_panel(y: Any) -> Panel:
    """Accept market data, a pandas or polars series or frame, or an array with time first."""
    if isinstance(y, Panel):
        return y
    frame = as_frame(y.returns if isinstance(y, MarketData) else y)
    if frame.size == 0 and isinstance(y, MarketData) and (quotes := quotes_of(y)) is not None and len(quotes) == 1:
        raise DataError("A return needs two prices, and the file has one. That is enough only for an update.")
    if frame.size == 0:
        raise DataError("The data are empty.")
    if frame.columns.has_duplicates:
        raise DataError(f"Two columns are both named {frame.columns[frame.columns.duplicated()][0]!r}.")
    index = frame.index
    check_order(index)
    values = np.stack([numbers_of(frame.iloc[:, column]) for column in range(frame.shape[1])])
    panel = Panel(
        values,
        index,
        pd.Index(frame.columns.to_flat_index(), name="asset"),
        y if isinstance(y, MarketData) else None,
    )
    wild = np.argwhere(np.abs(values) > _LARGEST)
    if len(wild):
        asset, row = wild[0]
        cause = "infinite" if np.isinf(values[asset, row]) else f"too large for a return ({values[asset, row]:g})"
        raise DataError(f"{panel.name(asset)} is {cause} at {place(index, row)}. Use NaN for a missing value.")
    return panel


def as_frame(y: Any) -> pd.DataFrame:
    """A frame with time as its index. A column of dates becomes the index."""
    if isinstance(y, str | bytes | os.PathLike):
        raise DataError("Expected returns, not text. To use a file, pass jv.read(path).")
    if type(y).__name__.endswith("Tracer"):  # by name, so that reading a file does not import JAX
        raise DataError("Expected plain values, not a tracer of jax.jit, grad or vmap. Inside those, use jv.pure.")
    if isinstance(y, range) and y[_MOST_ROWS:]:
        raise DataError(f"The data can have at most {_MOST_ROWS:,} rows.")
    if type(y).__module__.startswith("polars"):
        columns = y.get_columns() if hasattr(y, "get_columns") else [y]
        y = pd.DataFrame({column.name or "y": column.to_numpy() for column in columns})
    if isinstance(y, pd.Series):
        return y.to_frame("y" if y.name is None else y.name)
    if isinstance(y, pd.DataFrame):
        return _indexed_by_dates(y)
    try:
        array = np.ma.filled(y.astype(float), np.nan) if isinstance(y, np.ma.MaskedArray) else np.asarray(y)
    except ValueError:
        raise DataError("The rows of the data differ in length.") from None
    if array.ndim not in (1, 2):
        found = f"a {type(y).__name__}" if array.ndim == 0 else f"an array of shape {array.shape}"
        raise DataError(f"Expected a series, or a table with time first, not {found}.")
    return pd.DataFrame({"y": array}) if array.ndim == 1 else pd.DataFrame(array)


def _indexed_by_dates(frame: pd.DataFrame) -> pd.DataFrame:
    possible = [name for name, dtype in frame.dtypes.items() if dtype.kind != "f" or names_dates(name)]
    dates = [name for name in possible if frame.columns.is_unique and holds_dates(frame[name])]
    return frame.set_index(dates[0]) if len(dates) == 1 else frame


def looks_like_prices(series: np.ndarray) -> bool:
    """Never negative, and close to the value before: returns are neither."""
    seen = series[np.isfinite(series)]
    return len(seen) >= 10 and bool(seen.min() > 0) and bool(np.diff(seen).std() < max(seen.std(), 0.1 * seen.mean()))


def numbers_of(column: pd.Series) -> np.ndarray:
    """A column as floats. Text that is not a number is refused."""
    if column.dtype.kind in "fiu":
        return column.to_numpy(float, na_value=np.nan)
    if column.dtype.kind in "bcMm":
        raise DataError(f"Column {column.name!r} holds {column.dtype} values, not returns.")
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    bad = np.flatnonzero(numbers.isna() & column.notna())
    if len(bad):
        text = str(column.iloc[bad[0]])[:40]
        raise DataError(f"Column {column.name!r} has the text {text!r} at {place(column.index, bad[0])}, not a number.")
    return numbers.to_numpy(float, na_value=np.nan)
