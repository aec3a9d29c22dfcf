"""Adding new returns to the end of a panel."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError
from jaxvol.io.market import MarketData, place
from jaxvol.io.panel import Panel, as_panel, is_dated, looks_like_prices


def new_rows(held: Panel, y: Any) -> tuple[Panel, int]:
    """`y` as rows that follow `held`, with its columns, and how many rows at its start repeated rows of `held`.

    A number is one new return, and so is a list with a number an asset. Rows without dates are numbered on.
    """
    assets = len(held.assets)
    if isinstance(y, pd.Series) and assets > 1 and set(y.index) == set(held.assets):
        y = y.to_frame().T if y.name is not None else y.to_frame().T.reset_index(drop=True)
    elif isinstance(y, numbers.Real) or getattr(y, "shape", None) == ():
        y = np.reshape(y, 1)
    elif assets > 1 and (isinstance(y, list | tuple) or hasattr(y, "__array_namespace__")) and np.shape(y) == (assets,):
        y = np.reshape(y, (1, assets))
    given = as_panel(y)
    values, index = _same_columns(held, given), given.index
    for asset, series in enumerate(values):
        if not isinstance(y, MarketData) and looks_like_prices(series) and np.nanmin(series) < np.nanmax(series):
            raise DataError(f"{held.name(asset)} has new values that look like prices, not returns.")
    repeats = 0
    if is_dated(index) and is_dated(held.index):
        repeats = _repeats(held, index, values)
    elif index.dtype.kind in "iu":
        following = held.index[-1] + 1 if held.index.dtype.kind in "iu" else len(held.index)
        if held.index.dtype.kind not in "iu" or index[0] < following:
            index = pd.RangeIndex(following, following + len(index))
    return Panel(values[:, repeats:], index[repeats:], held.assets), repeats


def joined(held: Panel, new: Panel) -> Panel:
    return Panel(np.hstack([held.values, new.values]), held.index.append(new.index), held.assets)


def _same_columns(held: Panel, given: Panel) -> np.ndarray:
    if set(held.assets) <= set(given.assets):
        return given.values[given.assets.get_indexer(held.assets)]
    unnamed = any(list(panel.assets) == list(range(len(panel.assets))) for panel in (held, given))
    if len(given.assets) == len(held.assets) and (unnamed or len(held.assets) == 1):
        return given.values
    absent = next(asset for asset in held.assets.tolist() if asset not in given.assets)
    raise DataError(
        f"The new data have {len(given.assets):,} column(s), and none is {absent!r}. "
        f"They need the same {len(held.assets):,} as before."
    )


def _repeats(held: Panel, index: pd.Index, values: np.ndarray) -> int:
    """Rows up to the last date held may be given again, as when a file has grown, but may not change."""
    try:
        count = int(np.sum(index <= held.index[-1]))
    except (TypeError, ValueError):
        raise DataError(
            f"The new dates ({index.dtype}) cannot be compared with the old ({held.index.dtype})."
        ) from None
    if count == len(index):
        raise DataError(f"There is nothing new: no date is after {place(held.index, len(held.index) - 1)}.")
    rows = np.flatnonzero(index[:count] >= held.index[0])
    places = held.index.get_indexer(index[rows])
    same = np.isclose(values[:, rows], held.values[:, places], rtol=1e-9, atol=0, equal_nan=True).all(axis=0)
    for row in rows[~same | (places < 0)][:1]:
        raise DataError(
            f"The new data change the past at {place(index, row)}. Pass only the later rows, or estimate again."
        )
    return count
