"""Plots of posteriors, and of how they moved as the data came."""

from typing import Any

import numpy as np

from jaxvol.inference.prior_draws import draw_prior
from jaxvol.plots.canvas import COLOURS, axes, expect, legend, panels, pen, plain, single, timeline
from jaxvol.results import Comparison, Learned, Posterior

_PRIOR_DRAWS = 2**19


def trace(posterior: Any, *, ax: Any = None, asset: Any = None) -> Any:
    """The draws of the first seven chains, a panel a free parameter.

    Parameters
    ----------
    posterior
        The result of `sample`.
    ax
        An array of matplotlib axes, one for each panel. By default, a new figure's.
    asset
        Which of several assets to show.

    Returns
    -------
    numpy.ndarray
        The axes.

    Examples
    --------
    >>> axes = jv.plots.trace(jv.sample("sv", jv.datasets.sp500().returns.iloc[-500:]))
    """
    expect(posterior, Posterior, "sample")
    posterior = single(posterior, asset)
    names = posterior._space.names
    draws = posterior.draws
    grid = panels(ax, len(names))
    for row, name in zip(grid, names, strict=True):
        for number, chain in enumerate(draws[name][: len(COLOURS)]):
            row.plot(chain, color=COLOURS[number], linewidth=0.5, alpha=0.7, label=f"Chain {number}")
        row.set(ylabel=plain(name), xmargin=0)
    grid[-1].set_xlabel("Draw")
    legend(grid[0])
    return grid


def prior_posterior(posterior: Any, *, ax: Any = None, asset: Any = None) -> Any:
    """Each free parameter's posterior, and its prior over the same range. A prior that is improper is left out.

    Parameters
    ----------
    posterior
        The result of `sample`.
    ax
        An array of matplotlib axes, one for each panel. By default, a new figure's.
    asset
        Which of several assets to show.

    Returns
    -------
    numpy.ndarray
        The axes.

    Examples
    --------
    >>> axes = jv.plots.prior_posterior(jv.sample("sv", jv.datasets.sp500().returns.iloc[-500:]))
    """
    expect(posterior, Posterior | Learned, "sample or learn")
    posterior = single(posterior, asset)
    space = posterior._space
    draws = posterior.draws
    try:
        with posterior._sample.scope("Drawing from the prior"):
            prior = draw_prior(space, np.random.default_rng(0), _PRIOR_DRAWS)
    except ValueError:
        prior = None
    grid = panels(ax, len(space.names), shared=False)
    for panel, name, index in zip(grid, space.names, space.free, strict=True):
        values = draws[name].ravel()
        lower, upper = np.quantile(values, [0.001, 0.999])
        edges = np.histogram_bin_edges(values, 48, (lower - 0.2 * (upper - lower), upper + 0.2 * (upper - lower)))
        heights = np.histogram(values, edges)[0] / (len(values) * np.diff(edges))
        panel.stairs(heights, edges, fill=True, color=COLOURS[0], alpha=0.6, label="Posterior")
        if prior is not None:
            heights = np.histogram(prior[:, index], edges)[0] / (len(prior) * np.diff(edges))
            panel.plot((edges[1:] + edges[:-1]) / 2, heights, label="Prior", clip_on=False, **pen(1))
        panel.set(xlabel=plain(name), ylabel="Density", xmargin=0)
    legend(grid[0])
    return grid


def sequential(learned: Any, *, ax: Any = None, asset: Any = None, level: float = 0.9) -> Any:
    """Each free parameter's posterior median and band as of each date.

    Parameters
    ----------
    learned
        The result of `learn`.
    ax
        An array of matplotlib axes, one for each panel. By default, a new figure's.
    asset
        Which of several assets to show.
    level
        The probability of the central band.

    Returns
    -------
    numpy.ndarray
        The axes.

    Examples
    --------
    >>> returns = jv.datasets.sp500().returns.iloc[-100:]
    >>> axes = jv.plots.sequential(jv.learn("sv", returns, prior={"mu": jv.priors.Normal(0, 1)}))
    """
    expect(learned, Learned, "learn")
    learned = single(learned, asset)
    table = learned.parameters(level=level)
    names = learned._space.names
    grid = panels(ax, len(names))
    for panel, name in zip(grid, names, strict=True):
        times = timeline(panel, table.index)
        lower, median, upper = table[name][["lower", "median", "upper"]].to_numpy().T
        panel.plot(times, median, label="Median", **pen(0))
        panel.fill_between(
            times, lower, upper, color=COLOURS[0], alpha=0.25, linewidth=0, label=f"{100 * level:g}% band"
        )
        # The first days are as wide as the prior, and would flatten the rest.
        later = np.flatnonzero(np.isfinite(median))[np.isfinite(median).sum() // 20 :]
        low = lower[later].min()
        high = upper[later].max()
        panel.set(ylabel=plain(name), ylim=(low - 0.05 * (high - low), high + 0.05 * (high - low)))
    for panel in grid[:-1]:
        panel.set_xlabel("")
    legend(grid[0])
    return grid


def bayes_factors(comparison: Any, against: Any = None, *, ax: Any = None, asset: Any = None) -> Any:
    """Each learner's log Bayes factor against one of them, by default the first, as of each date.

    Parameters
    ----------
    comparison
        What `compare` makes of the results of `learn`.
    against
        The name of the model that the others are set against.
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
    >>> returns = jv.datasets.sp500().returns.iloc[-100:]
    >>> learned = {f"mu near {mu}": jv.learn("sv", returns, prior={"mu": jv.priors.Normal(mu, 1)}) for mu in (0, 1)}
    >>> ax = jv.plots.bayes_factors(jv.compare(learned))
    """
    expect(comparison, Comparison, "compare")
    table = comparison.log_bayes_factors(against)
    first = comparison._learners()[0]
    single(first, asset)
    table = table.loc[asset] if len(first.assets) > 1 else table
    ax = axes(ax)
    against = table.columns[0] if against is None else against
    times = timeline(ax, table.index)
    for number, name in enumerate(table.columns):
        ax.plot(times, table[name], label=plain(name), **pen(number))
    ax.set_ylabel(f"Log Bayes factor against {plain(against)}")
    legend(ax)
    return ax
