"""The seven figures that thesis.py draws."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

import jaxvol as jv


def figure(rows: int = 1, columns: int = 1, height: float = 3.6) -> tuple[Figure, np.ndarray]:
    canvas = Figure((9, height), layout="constrained")
    return canvas, canvas.subplots(rows, columns, squeeze=False).ravel()


def lines(ax: Any, series: dict[str, pd.Series], label: str = "Volatility (a day)") -> None:
    for name, values in series.items():
        ax.plot(values.index, values, linewidth=0.9, label=name)
    ax.xaxis.set_major_locator(locator := AutoDateLocator())
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    ax.set(ylabel=label, xmargin=0)
    if len(series) > 1:
        ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0)


def draw(folder: Path, y: pd.Series, draws: dict, posterior: jv.Posterior, filtered: dict[str, Any]) -> None:
    sv, garch = (filtered[name].volatility("filtered")["volatility"] for name in ("SV", "GARCH"))
    figures = {number: figure() for number in (1, 2, 3, 4)}
    figures |= {5: figure(2, 2, 8), 6: figure(1, 3, 3), 7: figure(3, 1, 8)}
    axes = {number: own for number, (_, own) in figures.items()}

    axes[1][0].plot(draws["phi"], linewidth=0.3)
    axes[1][0].set(xlabel="Sweep, after warm-up", ylabel="phi", xmargin=0)
    lines(axes[2][0], {"Return": y}, "Demeaned log return")
    lines(axes[3][0], {"Filtered": sv, "Smoothed": posterior.volatility()["volatility"]})
    lines(axes[4][0], {"SV, filtered": sv, "GARCH": garch})
    for ax, (name, result) in zip(axes[5], filtered.items(), strict=True):
        jv.plots.qq(result, kind="filtered", ax=ax).set_title(name, loc="right")
    for ax, (name, values) in zip(axes[6], draws.items(), strict=True):
        ax.hist(values, 60, np.quantile(values, [0.001, 0.999]), density=True)
        ax.set(xlabel=name, ylabel="Density")
    for ax, rows in zip(axes[7], np.array_split(np.arange(len(y)), 3), strict=True):
        lines(ax, {"SV, filtered": sv.iloc[rows], "GARCH": garch.iloc[rows]})
    for number, (canvas, _) in figures.items():
        canvas.savefig(folder / f"figure-{number}.png", dpi=120)
