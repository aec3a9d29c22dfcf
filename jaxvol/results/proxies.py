"""The measure of realised variance that forecasts are scored against."""

from typing import Any

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError, one_of
from jaxvol.forecasting.losses import parkinson
from jaxvol.io.market import place
from jaxvol.io.panel import Panel, as_frame, as_panel


def resolve_proxy(proxy: Any, panel: Panel) -> tuple[str, np.ndarray]:
    """The proxy's name, and its values `(asset, time)` aligned with the returns; NaN where there is none."""
    if not isinstance(proxy, str):
        return _given(proxy, panel)
    if one_of("proxy", proxy, ["squared", "parkinson"]) == "squared":
        return "squared returns", panel.values**2
    market = panel.market
    if market is None or market.high is None or market.low is None:
        raise DataError("The Parkinson proxy needs high and low prices, and these data have none.")
    high, low = (
        table.reindex(index=panel.index, columns=panel.assets).to_numpy(float).T for table in (market.high, market.low)
    )
    sound = (low > 0) & (high >= low) & np.isfinite(high)
    return "Parkinson range", parkinson(np.where(sound, high, np.nan), np.where(sound, low, np.nan))


def _given(proxy: Any, panel: Panel) -> tuple[str, np.ndarray]:
    frame = as_frame(proxy)
    name = str(frame.columns[0]) if frame.shape[1] == 1 and frame.columns[0] not in ("y", 0) else "given series"
    if frame.shape[1] != len(panel.assets):
        raise DataError(f"The proxy has {frame.shape[1]} column(s), but there are {len(panel.assets)} asset(s).")
    if frame.shape[1] > 1 and not isinstance(frame.columns, pd.RangeIndex):
        absent = panel.assets.difference(frame.columns, sort=False)
        if len(absent):
            raise DataError(f"The proxy has no column for {absent[0]!r}.")
        frame = frame[panel.assets]
    if isinstance(frame.index, pd.RangeIndex) and not (
        isinstance(proxy, pd.Series | pd.DataFrame) and panel.index.dtype.kind == "i"
    ):
        if len(frame) != len(panel.index):
            raise DataError(f"A proxy without dates needs a row a return: {len(panel.index):,}, not {len(frame):,}.")
        frame = frame.set_axis(panel.index)
    elif frame.index.has_duplicates or not frame.index.isin(panel.index).any():
        raise DataError("The proxy's dates must be distinct, and overlap those of the returns.")
    values = as_panel(frame.reindex(panel.index)).values
    negative = np.argwhere(values < 0)
    if len(negative):
        raise DataError(f"A proxy is a variance, but this one is negative at {place(panel.index, negative[0, 1])}.")
    return name, values
