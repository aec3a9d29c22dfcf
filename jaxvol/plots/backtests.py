"""Plots of a backtest, for one asset and horizon: by default the first horizon. A model keeps its colour in all."""

from typing import Any

import numpy as np

from jaxvol.core.errors import ModelError
from jaxvol.plots.canvas import GREY, axes, expect, legend, pen, plain, timeline, units
from jaxvol.results import Backtest, MultivariateBacktest

_NAMES = {"qlike": "QLIKE", "mse": "squared error", "mae": "absolute error", "log_score": "log loss", "crps": "CRPS"}
_NAMES["min_variance"] = "portfolio variance"


def _place(models: list[Any], name: Any) -> int:
    if name not in models:
        raise ModelError(f"There is no model {name!r}. There are {', '.join(map(repr, models))}.")
    return models.index(name)


def _of_one_series(study: Any) -> Backtest:
    """A multivariate backtest is shown by its portfolio."""
    expect(study, Backtest | MultivariateBacktest, "backtest")
    return getattr(study, "portfolio", study)


def forecasts(study: Any, *, proxy: Any = None, ax: Any = None, asset: Any = None, horizon: Any = None) -> Any:
    """Each model's volatility forecast, against the root of the proxy.

    Parameters
    ----------
    study
        The result of `backtest`.
    proxy
        As in `backtest`. By default, the study's own.
    ax
        The matplotlib axes to draw on. By default, a new figure's.
    asset
        Which of several assets to show.
    horizon
        Which of the study's horizons to show. By default, the first.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> ax = jv.plots.forecasts(jv.backtest(["garch", "gjr"], jv.datasets.sp500(), window=500, steps=100))
    """
    study = _of_one_series(study)
    chosen = study._checked(proxy)
    scored = study._one(chosen, asset, horizon)
    ax = axes(ax)
    times = timeline(ax, scored.targets)
    name = f"Root of {plain(chosen.name)}"
    name = "Absolute return" if chosen.name == "squared returns" else name
    ax.plot(times, scored.proxy**0.5, ".", color=GREY, markersize=4, label=name)
    for number, model in enumerate(scored.models):
        ax.plot(times, scored.variance[:, number] ** 0.5, label=plain(model), **pen(number))
    ax.set(ylabel=f"Volatility{units(study._panel, asset=asset)}", ylim=(0, None))
    legend(ax)
    return ax


def breaches(
    study: Any, model: Any = None, level: float | None = None, *, ax: Any = None, asset: Any = None, horizon: Any = None
) -> Any:
    """The returns, summed over the horizon, and those that broke a model's VaR. The defaults are the first of each.

    Parameters
    ----------
    study
        The result of `backtest`.
    model
        The name of the model whose VaR is shown.
    level
        Its tail probability, which the study must have forecast.
    ax
        The matplotlib axes to draw on. By default, a new figure's.
    asset
        Which of several assets to show.
    horizon
        Which of the study's horizons to show. By default, the first.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> ax = jv.plots.breaches(jv.backtest("garch", jv.datasets.sp500(), window=500, steps=100, risk=0.01))
    """
    study = _of_one_series(study)
    levels = study._risk_levels()
    if level is not None and level not in levels.risk:
        raise ModelError(f"level must be one that was forecast, {' or '.join(map(str, levels.risk))}, not {level!r}.")
    scored = study._one(study._resolved("squared"), asset, horizon)
    place = levels.risk.index(level or levels.risk[0])
    number = 0 if model is None else _place(scored.models, model)
    ax = axes(ax)
    level = levels.risk[place]
    quantile, tail = scored.risk[:, number, 1, [place, len(levels.all) + place]].T
    times = timeline(ax, scored.targets)
    broken = scored.total < quantile
    ax.vlines(times, 0, scored.total, color=GREY, linewidth=1, label="Return")
    ax.plot(times, quantile, label=f"{100 - 100 * level:g}% VaR, {plain(scored.models[number])}", **pen(number))
    ax.plot(times, tail, label="Expected shortfall", **pen(number) | {"linestyle": ":"})
    counted = f"Breaches: {broken.sum()}, expected {level * np.isfinite(scored.total).sum():.1f}"
    ax.plot(times[broken], scored.total[broken], "v", color="#b00020", markersize=6, label=counted)
    summed = f" over {scored.horizon}" if scored.horizon > 1 else ""
    ax.set_ylabel(f"Return{summed}{units(study._panel, each=False)}")
    legend(ax)
    return ax


def loss_differences(
    study: Any,
    against: Any = None,
    *,
    loss: str = "qlike",
    proxy: Any = None,
    ax: Any = None,
    asset: Any = None,
    horizon: Any = None,
) -> Any:
    """Each model's running loss less that of one, by default the best. A rising line is losing ground.

    Parameters
    ----------
    study
        The result of `backtest`.
    against
        The name of the model whose loss is taken from the others'.
    loss
        The loss, as in the study's `losses`.
    proxy
        As in `backtest`. By default, the study's own.
    ax
        The matplotlib axes to draw on. By default, a new figure's.
    asset
        Which of several assets to show.
    horizon
        Which of the study's horizons to show. By default, the first.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> ax = jv.plots.loss_differences(jv.backtest(["garch", "gjr"], jv.datasets.sp500(), window=500, steps=100))
    """
    expect(study, Backtest | MultivariateBacktest, "backtest")
    joint = isinstance(study, MultivariateBacktest)
    if joint and (proxy is not None or asset is not None):
        raise ModelError("A multivariate backtest's losses cover all the assets, and take no proxy= or asset=.")
    table = study.losses(loss, horizon=horizon) if joint else study.losses(loss, proxy, asset=asset, horizon=horizon)
    ax = axes(ax)
    base = int(table.mean().argmin()) if against is None else _place(list(table.columns), against)
    times = timeline(ax, table.index)
    losses = table.to_numpy()
    for number, model in enumerate(table.columns):
        ax.plot(times, np.cumsum(losses[:, number] - losses[:, base]), label=plain(model), **pen(number))
    ax.set_ylabel(f"Summed {_NAMES[loss]} less {plain(table.columns[base])}'s")
    legend(ax)
    return ax
