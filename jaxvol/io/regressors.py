"""Regressors for the mean or the variance, checked and aligned with the returns."""

from typing import Any

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError, ModelError
from jaxvol.io.labels import by_date
from jaxvol.io.market import MarketData, place
from jaxvol.io.panel import Panel, as_frame, as_panel


def as_regressors(x: Any) -> Panel:
    """As `as_panel` takes returns, but true and false count as 1 and 0."""
    if isinstance(x, Panel | MarketData):
        return as_panel(x)
    frame = as_frame(x)
    truths = [name for name, dtype in frame.dtypes.items() if dtype.kind == "b"]
    return as_panel(frame.astype(dict.fromkeys(truths, float)))


def regressors_for(x: Any, wanted: int, needed: np.ndarray, index: pd.Index | None = None) -> np.ndarray | None:
    """`x` as an array `(time, regressor)`. It must be known wherever `needed`. Dates, if both have them, align it."""
    if (x is None) != (wanted == 0):
        raise ModelError(
            f"This model needs x=, with {wanted} column(s)."
            if wanted
            else "x= needs a model with mean=jv.RegressionMean(k), or jv.GARCHX."
        )
    if x is None:
        return None
    panel = as_regressors(x)
    table = pd.DataFrame(panel.values.T, panel.index)
    if index is not None and (aligned := by_date(table, index, "x")) is not None:
        table = aligned
    if table.shape != (len(needed), wanted):
        raise DataError(
            f"x must have {len(needed):,} rows and {wanted} column(s), not {table.shape[0]:,} and {table.shape[1]}."
        )
    absent = np.flatnonzero(table.isna().any(axis=1) & needed)
    if len(absent):
        raise DataError(f"x is missing at {place(table.index, absent[0])}, where there is a return.")
    return table.to_numpy()
