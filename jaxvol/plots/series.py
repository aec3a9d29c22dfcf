"""Plots of one result's returns, volatility, forecasts and residuals."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator
from scipy.special import betaincinv, ndtri

from jaxvol import stats
from jaxvol.core.errors import ModelError, one_of, whole_number
from jaxvol.forecasting.predictive import simulate_each
from jaxvol.io.calendar import period_name
from jaxvol.io.market import label
from jaxvol.io.panel import Panel, as_panel
from jaxvol.models.recursive import AbstractRecursive
from jaxvol.plots.canvas import COLOURS, GREY, axes, expect, legend, pen, plain, single, timeline, units
from jaxvol.results.base import AbstractResult
from jaxvol.results.combined import Combined

_ESTIMATES = "fit, sample, filter or learn"
_BANDS = {"return": (0.98, 0.9, 0.5), "volatility": (0.9, 0.75, 0.5)}
_MOST_LINES = 7
# The ends of each band of the summed return, and then its median.
FAN_QUANTILES = (*(end for band in _BANDS["return"] for end in ((1 - band) / 2, (1 + band) / 2)), 0.5)


class Residuals(NamedTuple):
    """Residuals that belong to no one result, such as a backtest's, for `qq` and `autocorrelation`."""

    values: np.ndarray


def volatility(result: Any, *, ax: Any = None, asset: Any = None, level: float = 0.9) -> Any:
    """The returns, the filtered and smoothed volatility, and the band of the smoothed one.

    With several assets and none chosen, it shows the smoothed volatility of the first seven.

    Parameters
    ----------
    result
        The result of `fit`, `sample`, `filter` or `learn`.
    ax
        The matplotlib axes to draw on. By default, a new figure's.
    asset
        Which of several assets to show.
    level
        The probability of the central band.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> ax = jv.plots.volatility(jv.fit("garch", jv.datasets.sp500().returns.iloc[-500:]))
    """
    expect(result, AbstractResult | Combined, _ESTIMATES)
    ax = axes(ax)
    panel = result._sample.panel
    if asset is None and len(result.assets) > 1:
        for number, name in enumerate(result.assets[:_MOST_LINES]):
            path = result[name].volatility(level=level)["volatility"]
            ax.plot(timeline(ax, path.index), path, label=plain(name), **pen(number))
        ax.set_ylabel(f"Volatility{units(panel)}")
        legend(ax, f"The first {_MOST_LINES} of {len(result.assets):,}" if len(result.assets) > _MOST_LINES else None)
        return ax
    result = single(result, asset)
    panel = result._sample.panel.alone(0)
    times = timeline(ax, panel.index)
    returns = panel.values[0]
    smoothed = result.volatility(level=level)
    ax.plot(times, returns, color=GREY, linewidth=0.5, label="Return" if panel.has_returns else "Realized volatility")
    members = result.members.values() if isinstance(result, Combined) else [result]
    latent = not all(isinstance(member._template, AbstractRecursive) for member in members)
    if latent:
        ax.plot(
            times,
            result.volatility("filtered", level=level)["volatility"],
            **pen(1) | {"linewidth": 0.7},
            label="Filtered",
        )
    ax.plot(times, smoothed["volatility"], label="Smoothed" if latent else "Volatility", **pen(0))
    if np.any(smoothed["upper"] > smoothed["lower"]):
        band = {"color": COLOURS[0], "alpha": 0.25, "linewidth": 0, "zorder": 2, "label": f"{100 * level:g}% band"}
        ax.fill_between(times, smoothed["lower"], smoothed["upper"], **band)
    # A learner's first days are as wide as its prior.
    top = max(np.nanmax(returns), smoothed["upper"].dropna().iloc[smoothed["upper"].count() // 20 :].max())
    ax.set_ylim(1.1 * min(np.nanmin(returns), 0), 1.1 * min(top, 3 * np.nanmax(np.abs(returns))))
    ax.set_ylabel(f"Return, volatility{units(panel)}")
    legend(ax)
    return ax


def fan(
    result: Any, horizon: int = 20, *, of: str = "volatility", ax: Any = None, asset: Any = None, seed: int = 0
) -> Any:
    """The recent past, then central bands of the forecast `"volatility"`, or of the summed `"return"`.

    Parameters
    ----------
    result
        The result of `fit`, `sample`, `filter` or `learn`.
    horizon
        How many steps ahead to show.
    of
        `"volatility"`, or `"return"` for the sum of the returns.
    ax
        The matplotlib axes to draw on. By default, a new figure's.
    asset
        Which of several assets to show.
    seed
        The seed of the simulated futures.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> ax = jv.plots.fan(jv.fit("garch", jv.datasets.sp500().returns.iloc[-500:]), 10)
    """
    expect(result, AbstractResult, _ESTIMATES)
    result = single(result, asset)
    horizon = whole_number("horizon", horizon, 1, 1000)
    if one_of("of", of, _BANDS) == "return":
        return return_fan(result, result.forecast(horizon, quantiles=FAN_QUANTILES, seed=seed), ax)
    sample = result._sample
    rng = np.random.default_rng(seed)
    history = sample.series[0], sample.known(0), result._estimation.known(0)
    with sample.scope("Simulating"):
        drawn = simulate_each(result._template, rng.choice(result._vectors(0), 2048), horizon, rng, history)[1]
    ends = [end for band in _BANDS[of] for end in ((1 - band) / 2, (1 + band) / 2)]
    bands = np.quantile(drawn, ends, axis=1) ** 0.5
    past = result.volatility("filtered")["volatility"].to_numpy()[_recent(result, horizon)]
    return _draw_fan(ax, sample.panel.alone(0), of, past, result.forecast(horizon)["volatility"], bands)


def return_fan(result: Any, forecast: Any, ax: Any) -> Any:
    """The fan of the summed return, from a `forecast` of one asset that ends with the `FAN_QUANTILES`."""
    panel = result._sample.panel.alone(0)
    *bands, median = forecast.to_numpy()[:, -len(FAN_QUANTILES) :].T
    past = np.nancumsum(panel.values[0, _recent(result, len(forecast))])
    return _draw_fan(ax, panel, "return", past - past[-1], median, bands)


def _recent(result: Any, horizon: int) -> slice:
    return slice(-min(max(2 * horizon, 20), result._sample.known(0)), None)


def _draw_fan(ax: Any, panel: Panel, of: str, past: np.ndarray, centre: Any, bands: Any) -> Any:
    """`bands` has the lower and the upper end of each band in turn, from the widest."""
    ax = axes(ax)
    steps = np.arange(len(centre) + 1)
    widths = _BANDS[of]
    title = f"Summed return{units(panel, each=False)}" if of == "return" else f"Volatility{units(panel)}"
    ax.plot(np.arange(1 - len(past), 1), past, color="#555b61", linewidth=1.2, label="Past")
    ax.plot(steps, np.r_[past[-1], centre], label="Median" if of == "return" else "Forecast", **pen(0))
    for band, lower, upper, shade in zip(
        widths, bands[::2], bands[1::2], ("#dcebf5", "#b3d4e8", "#80b8d8"), strict=True
    ):
        ax.fill_between(
            steps, np.r_[past[-1], lower], np.r_[past[-1], upper], color=shade, linewidth=0, label=f"{band:.0%}"
        )
    origin = plain(label(panel.index[-1]))
    period = period_name(panel.index)
    ax.set(xlabel=f"{period.capitalize()}s from {origin}", ylabel=title, xmargin=0)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    legend(ax)
    return ax


def news_impact(result: Any, *, ax: Any = None, asset: Any = None) -> Any:
    """The volatility that follows each shock under the GARCH family, after a spell at the sample's own variance.

    Parameters
    ----------
    result
        The result of `fit`, `sample`, `filter` or `learn`.
    ax
        The matplotlib axes to draw on. By default, a new figure's.
    asset
        Which of several assets to show.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> ax = jv.plots.news_impact(jv.fit("garch", jv.datasets.sp500().returns.iloc[-500:]))
    """
    expect(result, AbstractResult, _ESTIMATES)
    result = single(result, asset)
    if not isinstance(result._template, AbstractRecursive):
        raise ModelError("A news impact curve is for the GARCH family, where a shock settles the next variance.")
    panel = result._sample.panel
    ax = axes(ax)
    shocks = np.nanstd(panel.values) * np.linspace(-5, 5, 201)
    ax.plot(shocks, result.model.news_impact(shocks, np.nanvar(panel.values)) ** 0.5, label="Next volatility", **pen(0))
    ax.axhline(np.nanstd(panel.values), color=GREY, linewidth=1, label="The sample's")
    ax.set(xlabel=f"Shock{units(panel, each=False)}", ylabel=f"Volatility{units(panel)}", xmargin=0)
    legend(ax)
    return ax


def _values(source: Any, kind: str, asset: Any) -> tuple[np.ndarray, str]:
    if isinstance(source, Residuals):
        return source.values[np.isfinite(source.values)], "residuals"
    if isinstance(source, AbstractResult):
        return single(source, asset).residuals(kind).dropna().to_numpy(), "residuals"
    panel = as_panel(source)
    panel = panel if asset is None else panel.only(panel.locate(asset))
    values = single(panel, None).values[0]
    return values[np.isfinite(values)], "returns"


def qq(source: Any, *, kind: str = "normal", ax: Any = None, asset: Any = None) -> Any:
    """A result's `residuals(kind)`, or standardised returns, against normal quantiles, with each one's 95% band.

    Parameters
    ----------
    source
        A result, or returns.
    kind
        Which of the result's residuals to take.
    ax
        The matplotlib axes to draw on. By default, a new figure's.
    asset
        Which of several assets to show.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> ax = jv.plots.qq(jv.datasets.sp500())
    """
    values, what = _values(source, kind, asset)
    values = np.sort(values if what == "residuals" else (values - values.mean()) / values.std())
    ax = axes(ax, (4.6, 4.2))
    ranks = np.arange(1, len(values) + 1)
    # Every point of the tails, and enough of the middle.
    shown = np.unique(np.r_[ranks[:100], ranks[-100:], ranks[:: max(1, len(ranks) // 300)]])
    lower, middle, upper = (ndtri(betaincinv(shown, len(values) + 1 - shown, end)) for end in (0.025, 0.5, 0.975))
    ax.fill_between(middle, lower, upper, color=GREY, alpha=0.35, linewidth=0, label="95% band")
    ax.plot(middle, middle, color="#555b61", linewidth=0.8)
    ax.plot(middle, values[shown - 1], ".", color=COLOURS[0], markersize=4, label=what.capitalize())
    ax.set(xlabel="Normal quantile", ylabel=f"Quantile of the {what}")
    legend(ax)
    return ax


def autocorrelation(source: Any, lags: int = 30, *, kind: str = "normal", ax: Any = None, asset: Any = None) -> Any:
    """The autocorrelations of residuals or returns, and of their squares, with the 95% band of white noise.

    Parameters
    ----------
    source
        A result, or returns.
    lags
        The number of lags.
    kind
        Which of the result's residuals to take.
    ax
        The matplotlib axes to draw on. By default, a new figure's.
    asset
        Which of several assets to show.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> ax = jv.plots.autocorrelation(jv.datasets.sp500(), lags=20)
    """
    values, what = _values(source, kind, asset)
    ax = axes(ax)
    lags = min(whole_number("lags", lags, 1), max(len(values) - 2, 1))
    for number, (name, series) in enumerate({what.capitalize(): values, "Their squares": values**2}.items()):
        places = np.arange(1, lags + 1) + 0.38 * (number - 0.5)
        ax.bar(places, stats.autocorrelation(series, lags), 0.38, color=COLOURS[number], label=name, zorder=2)
    reach = 1.96 / len(values) ** 0.5
    ax.axhspan(-reach, reach, color=GREY, alpha=0.35, linewidth=0, label="95% band")
    ax.set(xlabel="Lag", ylabel="Autocorrelation", xlim=(0.3, lags + 0.7))
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    legend(ax)
    return ax
