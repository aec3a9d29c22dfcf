"""The measure of realised variance that forecasts are scored against."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol.core.choices import PROXIES
from jaxvol.core.errors import DataError, one_of
from jaxvol.io.labels import by_date, is_numbered
from jaxvol.io.market import place
from jaxvol.io.panel import Panel, as_frame, as_panel
from jaxvol.io.ranges import RANGES
from jaxvol.io.realized import Realized


class Proxy(NamedTuple):
    """Its values are `(asset, time)`, aligned with the returns, and NaN where there is none.

    If it `is_realized`, it judges the forecasts of the realized measure, and not those of the return's variance.
    """

    name: str
    values: np.ndarray
    is_realized: bool = False


def resolve_proxy(proxy: Any, panel: Panel, realized: Realized | None = None) -> Proxy:
    if not isinstance(proxy, str):
        return proxy if isinstance(proxy, Proxy) else Proxy(*_given(proxy, panel))
    if one_of("proxy", proxy, PROXIES) in RANGES:
        return Proxy(RANGES[proxy].title, RANGES[proxy].of(panel, "proxy"))
    if proxy == "squared" and panel.has_returns:
        return Proxy("squared returns", panel.values**2)
    if realized is None:
        raise DataError("This study has no realized measure. Run the backtest with realized=, or proxy='realized'.")
    return Proxy(realized.title, realized.values, is_realized=True)


def proxy_warning(name: str, proxy: np.ndarray, squares: np.ndarray) -> str | None:
    """A warning if the two means differ by over a quarter, and by more than chance."""
    both = np.isfinite(proxy) & np.isfinite(squares)
    proxy = proxy[both]
    squares = squares[both]
    if len(proxy) < 20 or 0.75 * squares.mean() <= proxy.mean() <= squares.mean() / 0.75:
        return None
    if abs(np.mean(proxy - squares)) < 2 * np.std(proxy - squares) / len(proxy) ** 0.5:
        return None
    side = "low" if proxy.mean() < squares.mean() else "high"
    is_near = 0.2 < proxy.mean() / max(squares.mean(), 1e-300) < 5
    units = "" if is_near else " Is it a variance, in the returns' squared units?"
    return (
        f"The proxy ({name}) has a mean of {proxy.mean():.3g}, and the squared returns {squares.mean():.3g}. "
        f"It flatters models that forecast too {side}.{units}"
    )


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
    labelled = isinstance(proxy, pd.Series | pd.DataFrame)
    values = as_panel(_aligned(frame, panel.index, labelled)).values
    negative = np.argwhere(values < 0)
    if len(negative):
        raise DataError(f"A proxy is a variance, but this one is negative at {place(panel.index, negative[0, 1])}.")
    return name, values


def _aligned(frame: pd.DataFrame, index: pd.Index, labelled: bool) -> pd.DataFrame:
    """The proxy on the returns' rows: by date, or else by label, or by position if it has only row numbers."""
    aligned = by_date(frame, index, "The proxy")
    numbered = labelled and is_numbered(index)
    if aligned is None and isinstance(frame.index, pd.RangeIndex) and not numbered:
        if len(frame) != len(index):
            raise DataError(f"A proxy without dates needs a row a return: {len(index):,}, not {len(frame):,}.")
        return frame.set_axis(index)
    if aligned is None and frame.index.is_unique:
        aligned = frame.reindex(index)
    if aligned is None or aligned.isna().all(axis=None):
        raise DataError("The proxy's dates must be distinct, and overlap those of the returns.")
    return aligned
