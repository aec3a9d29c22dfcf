"""Whatever the user passes as `y`, checked and put in one form."""

import dataclasses
import os
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError
from jaxvol.io.market import MarketData, place

_LARGEST = 1e30


@dataclasses.dataclass(frozen=True, eq=False)
class Panel:
    """Returns as a float64 array `(asset, time)`, with their labels and the market data that they came from."""

    values: np.ndarray
    index: pd.Index
    assets: pd.Index
    market: MarketData | None = None

    def name(self, asset: int) -> str:
        """What to call an asset at the start of a message."""
        return "The series" if len(self.assets) == 1 else f"Column {self.assets.tolist()[asset]!r}"

    def locate(self, asset: Any) -> int:
        if asset not in self.assets:
            raise KeyError(f"There is no asset {asset!r}.")
        return int(self.assets.get_loc(asset))

    def only(self, asset: int) -> "Panel":
        return Panel(self.values[asset : asset + 1], self.index, self.assets[asset : asset + 1], self.market)


def as_panel(y: Any) -> Panel:
    """Accept market data, a pandas or polars series or frame, or an array with time first."""
    frame = as_frame(y.returns if isinstance(y, MarketData) else y)
    if frame.size == 0:
        raise DataError("The data are empty.")
    if frame.columns.has_duplicates:
        raise DataError(f"Two columns are both named {frame.columns[frame.columns.duplicated()][0]!r}.")
    index = frame.index
    if is_dated(index):
        disordered = np.flatnonzero(~(index[1:] > index[:-1]))
        if len(disordered):
            row = int(disordered[0])
            raise DataError(
                f"Dates must rise, but {place(index, row + 1)} follows {place(index, row)}. "
                "Sort them oldest first, with one row a date."
            )
    values = np.stack([_numbers(frame.iloc[:, column]) for column in range(frame.shape[1])])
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
    if type(y).__module__.startswith("polars"):
        columns = y.get_columns() if hasattr(y, "get_columns") else [y]
        y = pd.DataFrame({column.name or "y": column.to_numpy() for column in columns})
    if isinstance(y, pd.Series):
        return y.to_frame("y" if y.name is None else y.name)
    if isinstance(y, pd.DataFrame):
        dates = [name for name, dtype in y.dtypes.items() if dtype.kind == "M"]
        return y.set_index(dates[0]) if len(dates) == 1 else y
    try:
        array = np.ma.filled(y.astype(float), np.nan) if isinstance(y, np.ma.MaskedArray) else np.asarray(y)
    except ValueError:
        raise DataError("The rows of the data differ in length.") from None
    if array.ndim not in (1, 2):
        found = f"a {type(y).__name__}" if array.ndim == 0 else f"an array of shape {array.shape}"
        raise DataError(f"Expected a series, or a table with time first, not {found}.")
    return pd.DataFrame({"y": array}) if array.ndim == 1 else pd.DataFrame(array)


def is_dated(index: pd.Index | None) -> bool:
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def looks_like_prices(series: np.ndarray) -> bool:
    """Never negative, and close to the value before: returns are neither."""
    seen = series[np.isfinite(series)]
    return len(seen) >= 10 and bool(seen.min() > 0) and bool(np.diff(seen).std() < max(seen.std(), 0.1 * seen.mean()))


def _numbers(column: pd.Series) -> np.ndarray:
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
