"""Plots of a multivariate result: its correlations and its factors."""

from typing import Any

import numpy as np

from jaxvol.core.errors import ModelError
from jaxvol.io.market import label
from jaxvol.plots.canvas import COLOURS, GREY, axes, expect, legend, pen, plain, timeline
from jaxvol.results.multivariate.base import AbstractJointResult

_SOURCE = "fit, sample or filter with a multivariate model"
_MOST_PAIRS = 6
_MOST_NUMBERS = 12


def _place(result: Any, asset: Any) -> int:
    if asset not in result.assets:
        raise ModelError(f"There is no asset {asset!r}.")
    return result.assets.index(asset)


def correlations(result: Any, pairs: Any = None, *, ax: Any = None, kind: str = "smoothed") -> Any:
    """The correlation of each of `pairs` over time. By default all of them, or beyond six their mean and spread.

    Parameters
    ----------
    result
        A multivariate result.
    pairs
        Pairs of the assets' names.
    ax
        The matplotlib axes to draw on. By default, a new figure's.
    kind
        `"predicted"`, `"filtered"` or `"smoothed"`.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> returns = jv.simulate(jv.MultivariateEWMA(assets=2, decay=0.97), 300).returns
    >>> ax = jv.plots.correlations(jv.filter("mewma", returns))
    """
    expect(result, AbstractJointResult, _SOURCE)
    if pairs is not None and (not len(pairs) or any(isinstance(pair, str) or len(pair) != 2 for pair in pairs)):
        raise ModelError(f"pairs must list pairs of assets, as [{tuple(result.assets[:2])!r}].")
    places = np.triu_indices(len(result.assets), 1)
    left, right = places if pairs is None else np.array([[_place(result, one) for one in pair] for pair in pairs]).T
    ax = axes(ax)
    paths = result.correlation(kind)[:, left, right]
    times = timeline(ax, result._sample.panel.index)
    if pairs is None and len(left) > _MOST_PAIRS:
        ax.plot(times, paths.mean(axis=1), label=f"Mean of {len(left):,} pairs", **pen(0))
        band = np.quantile(paths, [0.1, 0.9], axis=1)
        ax.fill_between(times, *band, color=COLOURS[0], alpha=0.2, linewidth=0, label="Middle 80% of pairs")
    else:
        for number, (path, one, two) in enumerate(zip(paths.T, left, right, strict=True)):
            ax.plot(times, path, label=f"{plain(result.assets[one])}, {plain(result.assets[two])}", **pen(number))
    ax.set_ylabel("Correlation")
    legend(ax)
    return ax


def _name_assets(ax: Any, result: Any, axis: str) -> None:
    """As many names as have room."""
    box = ax.get_position()
    inches = min(box.width * ax.figure.get_figwidth(), box.height * ax.figure.get_figheight() if axis == "y" else 99)
    places = np.arange(0, len(result.assets), max(1, int(np.ceil(len(result.assets) * 0.09 / inches))))
    size = float(np.clip(62 * inches / len(places), 6, 9))
    style = {"rotation": 90} if axis == "x" else {}
    getattr(ax, f"set_{axis}ticks")(places, [plain(result.assets[place]) for place in places], fontsize=size, **style)


def correlation_matrix(result: Any, *, ax: Any = None, date: Any = None, kind: str = "smoothed") -> Any:
    """A heat map of one day's correlations: by default the last day's.

    Parameters
    ----------
    result
        A multivariate result.
    ax
        The matplotlib axes to draw on. By default, a new figure's.
    date
        The day to show.
    kind
        `"predicted"`, `"filtered"` or `"smoothed"`.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> returns = jv.simulate(jv.MultivariateEWMA(assets=2, decay=0.97), 300).returns
    >>> ax = jv.plots.correlation_matrix(jv.filter("mewma", returns))
    """
    expect(result, AbstractJointResult, _SOURCE)
    index = result._sample.panel.index
    try:
        row = len(index) - 1 if date is None else int(index.get_loc(date))
    except (KeyError, TypeError):
        raise ModelError(f"date must be one of the data's, such as {label(index[-1])}, not {date!r}.") from None
    ax = axes(ax, (6.2, 5.2))
    matrix = result.correlation(kind, last=len(index) - row)[0]
    ax.grid(False)
    ax.figure.colorbar(
        ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto"),
        ax=ax,
        label=f"Correlation at {label(index[row])}",
    )
    for axis in "xy":
        _name_assets(ax, result, axis)
    if len(matrix) <= min(_MOST_NUMBERS, 2 * min(ax.figure.get_size_inches() * ax.get_position().size) + 2):
        for (down, across), value in np.ndenumerate(matrix):
            colour = "white" if abs(value) > 0.6 else "black"
            ax.text(across, down, f"{value:.2f}", ha="center", va="center", fontsize=7, color=colour)
    return ax


def loadings(result: Any, *, ax: Any = None, asset: Any = None, rotation: str | None = None) -> Any:
    """Each asset's loadings as bars. With `asset`, its time-varying loadings and their 90% bands.

    Parameters
    ----------
    result
        A factor model's result.
    ax
        The matplotlib axes to draw on. By default, a new figure's.
    asset
        The asset whose moving loadings to show.
    rotation
        `"varimax"` turns the loadings for reading.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> model = jv.LatentFactorARCH(assets=3)
    >>> ax = jv.plots.loadings(jv.filter(model, jv.simulate(model, 300).returns))
    """
    expect(result, AbstractJointResult, _SOURCE)
    table = result.loadings(rotation)
    ax = axes(ax)
    paths = None if asset is None else result.loading_paths().loc[result.assets[_place(result, asset)]]
    for number, factor in enumerate(table):
        colour = COLOURS[number % len(COLOURS)]
        width = 0.8 / table.shape[1]
        if paths is None:
            places = np.arange(len(table)) + (number + 0.5) * width - 0.4
            ax.bar(places, table[factor], width, color=colour, label=f"Factor {factor}")
        else:
            of_factor = paths.loc[factor]
            ax.plot(times := timeline(ax, of_factor.index), of_factor["mean"], label=f"Factor {factor}", **pen(number))
            ax.fill_between(times, of_factor["lower"], of_factor["upper"], color=colour, alpha=0.2, linewidth=0)
    if paths is None:
        _name_assets(ax, result, "x")
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.set(ylabel="Loading" if asset is None else f"Loading of {plain(asset)}", xmargin=0.01)
    legend(ax)
    return ax


def variance_shares(result: Any, *, ax: Any = None, asset: Any = None) -> Any:
    """How each asset's variance splits among the factors and its own shocks. With `asset`, that split over time.

    Parameters
    ----------
    result
        A factor model's result.
    ax
        The matplotlib axes to draw on. By default, a new figure's.
    asset
        The asset whose split to show over time.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> model = jv.LatentFactorARCH(assets=3)
    >>> ax = jv.plots.variance_shares(jv.filter(model, jv.simulate(model, 300).returns))
    """
    expect(result, AbstractJointResult, _SOURCE)
    table = 100 * result.variance_shares(by_date=asset is not None)
    table = table if asset is None else table.loc[result.assets[_place(result, asset)]]
    ax = axes(ax)
    places = np.arange(len(table)) if asset is None else timeline(ax, table.index)
    bottom = np.zeros(len(table))
    for number, (name, shares) in enumerate(table.items()):
        style = {"color": COLOURS[number % len(COLOURS)], "label": f"Factor {name}", "linewidth": 0}
        style |= {"color": GREY, "label": "Own"} if name == "own" else {}
        if asset is None:
            ax.bar(places, shares, bottom=bottom, **style)
        else:
            ax.fill_between(places, bottom, bottom + shares, **style)
        bottom = bottom + shares.to_numpy()
    if asset is None:
        _name_assets(ax, result, "x")
    subject = "variance" if asset is None else f"{plain(asset)}'s variance"
    ax.set(ylabel=f"Share of {subject} (%)", ylim=(0, 100), xmargin=0.01)
    legend(ax)
    return ax
