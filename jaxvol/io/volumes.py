"""Trading volumes, checked and aligned with the returns."""

from typing import Any

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError
from jaxvol.io.labels import by_date
from jaxvol.io.market import place
from jaxvol.io.panel import Panel, as_panel

# Among volumes this large, a 0 stands for a day that was not recorded.
_LARGE = 1000


def volumes_for(x: Any, panel: Panel, earlier: np.ndarray | None = None) -> np.ndarray:
    """An array `(asset, time, 1)`, from `x` or else from the market data, after any `earlier`. NaN is unknown."""
    if x is None and (panel.market is None or panel.market.volume is None):
        raise DataError(
            "This model needs the trading volume. Read a file that has it, or pass it as x=, a column an asset."
        )
    given = as_panel(x if x is not None else getattr(panel.market, "volume", None))
    table = pd.DataFrame(given.values.T, given.index, given.assets)
    if (aligned := by_date(table, panel.index, "The volume")) is not None:
        table = aligned
    elif x is None:
        table = table.reindex(panel.index)
    if x is None or set(panel.assets) <= set(table.columns):
        table = table.reindex(columns=panel.assets)
    if table.shape != panel.values.T.shape:
        rows, columns = panel.values.T.shape
        raise DataError(
            f"The volume must have {rows:,} rows and {columns} column(s), not {table.shape[0]:,} and {table.shape[1]}."
        )
    for asset, row in np.argwhere(table.to_numpy().T < 0)[:1]:
        raise DataError(f"{panel.name(asset)} has a negative volume at {place(panel.index, row)}.")
    if earlier is not None:
        table = pd.DataFrame(np.vstack([earlier[..., 0].T, table.to_numpy()]))
    return (
        table.mask((table == 0) & (table.where(table > 0).expanding().median().bfill() > _LARGE))
        .to_numpy()
        .T[..., None]
    )
