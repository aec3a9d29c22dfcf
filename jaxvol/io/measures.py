"""A measure of each asset, such as its trading volume, checked and aligned with the returns."""

from typing import Any

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError
from jaxvol.io.labels import by_date
from jaxvol.io.market import place
from jaxvol.io.panel import Panel, as_panel

# Among volumes this large, a 0 stands for a day that was not recorded.
_LARGE_VOLUME = 1000


def measure_for(name: str, given: Any, panel: Panel, earlier: np.ndarray | None = None) -> np.ndarray:
    """A measure as an array `(asset, time)`, after its values on any `earlier` rows. NaN is unknown.

    If none is `given`, the volume comes from the market data.
    """
    if given is None:
        values = aligned_measure(name, _from_market(name, panel), panel, by_label=True)
    else:
        values = aligned_measure(name, given, panel)
    if name == "volume" and np.any(values < 0):
        asset, row = np.argwhere(values < 0)[0]
        raise DataError(f"{panel.name(asset)} has a negative volume at {place(panel.index, row)}.")
    if earlier is not None:
        values = np.hstack([earlier, values])
    return _without_unrecorded(values) if name == "volume" else values


def _from_market(name: str, panel: Panel) -> pd.DataFrame:
    if name != "volume":
        raise DataError(f"This model needs the measure {name!r}. Pass it as x={{{name!r}: ...}}, a column an asset.")
    if panel.market is None or panel.market.volume is None:
        raise DataError(
            "This model needs the trading volume. Read a file that has it, or pass it as x=, a column an asset."
        )
    return panel.market.volume


def aligned_measure(name: str, given: Any, panel: Panel, *, by_label: bool = False) -> np.ndarray:
    """Rows are matched by date, and columns by name. Where they have none they go by place, or else `by_label`."""
    measured = as_panel(given)
    table = pd.DataFrame(measured.values.T, measured.index, measured.assets)
    if (dated := by_date(table, panel.index, f"The {name}")) is not None:
        table = dated
    elif by_label:
        table = table.reindex(panel.index)
    if by_label or set(panel.assets) <= set(table.columns):
        table = table.reindex(columns=panel.assets)
    if table.shape != panel.values.T.shape:
        rows, columns = panel.values.T.shape
        raise DataError(
            f"The {name} must have {rows:,} rows and {columns} column(s), not {table.shape[0]:,} and {table.shape[1]}."
        )
    return table.to_numpy().T


def _without_unrecorded(volumes: np.ndarray) -> np.ndarray:
    table = pd.DataFrame(volumes.T)
    usual = table.where(table > 0).expanding().median().bfill()
    return table.mask((table == 0) & (usual > _LARGE_VOLUME)).to_numpy().T
