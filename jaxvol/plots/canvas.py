"""What the plots share: axes, colours, dates, units and legends."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker

from jaxvol.core.errors import ModelError
from jaxvol.io.calendar import period_name
from jaxvol.io.labels import dates_of
from jaxvol.io.panel import Panel

# Okabe and Ito's, which stay distinct to colour-blind eyes.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
GREY = "#a8adb3"


def pen(number: int) -> dict[str, Any]:
    return {"color": COLOURS[number % 7], "linestyle": ("-", "--", ":")[number // 7 % 3], "linewidth": 1.2}


def axes(ax: Any, size: tuple[float, float] = (8, 3.6)) -> Any:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(True, color="#e6e8eb", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def panels(ax: Any, count: int, *, shared: bool = True) -> np.ndarray:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(count, figsize=(8, 0.8 + 1.6 * count), sharex=shared, layout="constrained")[1]
    if np.size(ax) != count:
        raise ModelError(f"This plot has {count} panel(s), so ax must be as many axes, not {np.size(ax)}.")
    return np.array([axes(one) for one in np.ravel(np.array(ax, object))], object)


def plain(name: Any) -> str:
    """A user's text as a label: not mathematics, not hidden by a leading underscore, and not endless."""
    text = "".join(char if char.isprintable() else " " for char in str(name))
    text = (text if len(text) <= 40 else text[:39] + "…").replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def legend(ax: Any, title: str | None = None) -> None:
    """Above the axes, where it hides no data, in as many columns as fit."""
    labels = ax.get_legend_handles_labels()[1]
    room = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    fitting = max(1, int(room / (0.5 + 0.065 * max(map(len, labels), default=1))))
    columns = math.ceil(len(labels) / math.ceil(len(labels) / fitting))
    style = {"frameon": False, "fontsize": 9, "handlelength": 1.5, "columnspacing": 1.2, "borderaxespad": 0.1}
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, title=title, alignment="left", **style)


def timeline(ax: Any, index: pd.Index) -> np.ndarray:
    """The positions of `index`, with the axis made ready for them."""
    stamps = dates_of(index)
    ax.margins(x=0.01)
    if stamps is None:
        ax.set_xlabel("Observation")
        ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True))
        return index.to_numpy(float) if index.dtype.kind in "iuf" else np.arange(len(index))
    narrow = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi < 4
    locator = dates.AutoDateLocator(minticks=3, maxticks=6 if narrow else 11)
    locator.intervald[dates.MONTHLY] = [1, 2, 3, 4, 6, 12]  # or nearly three years would have too many ticks
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return stamps.tz_localize(None).to_numpy()


def units(panel: Panel, *, each: bool = True, asset: Any = None) -> str:
    """Of one asset, or of all. Only returns that were made from prices are known to be in percent."""
    assets = range(len(panel.assets)) if asset is None else [panel.locate(asset)]
    calendars = [panel.index] if panel.closed is None else [panel.calendar(one) for one in assets]
    periods = set(map(period_name, calendars))
    period = periods.pop() if len(periods) == 1 else "period"
    rate = f"{'an' if period == 'hour' else 'a'} {period}"
    if panel.market is not None and panel.market.prices is not None:
        return f" (% {rate})" if each else " (%)"
    return f" (per {period})" if each else ""


def expect(value: Any, kind: Any, source: str) -> None:
    if not isinstance(value, kind):
        raise ModelError(f"This plot takes the result of {source}, not a {type(value).__name__}.")


def single(result: Any, asset: Any) -> Any:
    if asset is None and len(result.assets) > 1:
        raise ModelError(f"There are several assets. Choose one, as asset={result.assets[0]!r}.")
    return result if asset is None else result[asset]
