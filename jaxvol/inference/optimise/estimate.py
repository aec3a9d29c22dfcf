"""Maximum likelihood for a batch of series, with the grid refined until it passes its check."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvol.batching.compiling import Effort
from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import Series, cast_like
from jaxvol.core.observations import Data
from jaxvol.core.padding import days_in_use, is_capacity
from jaxvol.filters.gmm import GMM
from jaxvol.filters.grid.accuracy import LOGLIK_TOLERANCE, REFINEMENTS, Likelihoods, counts, tolerance
from jaxvol.filters.grid.runner import GridRunner
from jaxvol.filters.grid.settings import MOST_NODES, AbstractGrid
from jaxvol.filters.particle.base import AbstractParticleFilter
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.filters.recursion import Recursion
from jaxvol.inference.optimise.batched import Maxima, Problems, maximise_each
from jaxvol.inference.optimise.least_squares import hold_mean
from jaxvol.inference.optimise.stochastic_newton import maximise_noisily
from jaxvol.inference.space import Position, Space
from jaxvol.inference.target import Target
from jaxvol.models.recursive import AbstractRecursive, ClosedForm

SEARCH_NODES = (48, 96, 192, 384, 768, MOST_NODES)
_REWEIGHTINGS = 6
_SLIGHT_GAIN = 0.5


class Estimates(NamedTuple):
    """Maximum likelihood estimates, a row for each series.

    Attributes
    ----------
    vectors
        All the parameters on their natural scale, `(series, parameter)`.
    loglik, converged
        The maximised log-likelihood, and whether the search converged.
    accurate
        Whether a finer grid confirmed the log-likelihood. It is true for any other filter.
    information
        Minus the Hessian, where the search itself estimates it.
    """

    vectors: np.ndarray
    loglik: np.ndarray
    converged: np.ndarray
    accurate: np.ndarray
    information: np.ndarray | None = None


def estimate(
    space: Space,
    likelihood: AbstractFilter,
    series: Data,
    start: np.ndarray | None = None,
    *,
    leaders: np.ndarray | None = None,
) -> Estimates:
    """Fit each row of `series`. Entries of `start` that are not NaN replace the data-based starts.

    A row's result depends on that row alone, unless `leaders` names another from whose maxima to begin.
    """
    starts = np.full((len(series), len(space.model.names)), np.nan)
    if start is not None:
        starts[:] = start
    if isinstance(likelihood, AbstractParticleFilter):
        found = [maximise_noisily(space, likelihood, y, first) for y, first in zip(series, starts, strict=True)]
        vectors, loglik, converged, information = map(np.array, zip(*found, strict=True))
        return Estimates(vectors, loglik, converged, np.ones(len(series), bool), information)
    if isinstance(space.model, AbstractRecursive) and space.model.has_closed_form:
        vectors, loglik, is_sound = run_batch(_closed_form, series, space, vectorize=False, chunk=128)
        return Estimates(vectors, loglik, is_sound, np.ones(len(series), bool))
    if not isinstance(likelihood, AbstractGrid):
        maxima = _maxima(space, likelihood, series, starts, leaders)
        return Estimates(maxima.vector, maxima.value, maxima.converged, np.ones(len(series), bool))

    result = Estimates(starts, np.full(len(series), np.nan), np.zeros(len(series), bool), np.zeros(len(series), bool))
    grid = likelihood
    rows = np.arange(len(series))
    for _ in range(1 if likelihood.nodes else 1 + REFINEMENTS):
        abandoned = _fit_on_grid(space, grid, series, rows, result, leaders)
        leaders = None
        grid = grid.with_nodes(None).refined()
        finer, resolved = _on_grid(space, grid, result.vectors[rows], series[rows], days_in_use(series))
        result.accurate[rows] = resolved & _agree(finer, result.loglik[rows], series[rows])
        rows = rows[~result.accurate[rows] & resolved & ~abandoned]
        if not len(rows):
            break
    return result


def evaluated(space: Space, likelihood: AbstractFilter, series: Data, vectors: np.ndarray) -> Estimates:
    """Estimates that were found by other means, with each row's log-likelihood and any grid's check."""
    accurate = np.ones(len(series), bool)
    if isinstance(likelihood, AbstractGrid):
        days = days_in_use(series)
        loglik, _ = _on_grid(space, likelihood, vectors, series, days)
        finer, resolved = _on_grid(space, likelihood.with_nodes(None).refined(), vectors, series, days)
        accurate = resolved & _agree(finer, loglik, series)
    else:
        loglik = likelihood.batched(space.model).at_rows(vectors, series)
    return Estimates(vectors, loglik, np.isfinite(loglik), accurate)


def _on_grid(
    space: Space, grid: AbstractGrid, vectors: np.ndarray, series: Data, days: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's log-likelihood at its own parameters, and whether the grid resolved it."""
    runner = GridRunner(grid, one_program=is_capacity(series.shape[1]))
    return runner(Likelihoods(space.model), (vectors, series), length=days)


def _agree(finer: np.ndarray, loglik: np.ndarray, series: Data) -> np.ndarray:
    return np.abs(finer - loglik) <= tolerance(LOGLIK_TOLERANCE, counts(series))


def _fit_on_grid(
    space: Space, grid: AbstractGrid, series: Data, rows: np.ndarray, result: Estimates, leaders: np.ndarray | None
) -> np.ndarray:
    """Fit `rows` in place, carrying each on with more nodes until its optimum has as many as it needs.

    On a short series the likelihood may rise for ever towards a state with no noise, which no grid can resolve. A
    search that twice outgrows its grid without converging, and gains little, is abandoned. It returns which were.
    """
    needed = np.zeros(len(rows))
    pending = np.ones(len(rows), bool)
    outgrown_at = np.full(len(rows), -np.inf)
    abandoned = np.zeros(len(rows), bool)
    for nodes in (grid.nodes,) if grid.nodes else SEARCH_NODES:
        now = pending & ((needed <= nodes) | (nodes == MOST_NODES))
        if not now.any():
            continue
        part = rows[now]
        maxima = _maxima(space, grid.with_nodes(nodes), series[part], result.vectors[part], leaders)
        leaders = None  # from now on each row goes on from its own estimate
        result.vectors[part] = maxima.vector
        result.loglik[part] = maxima.value
        result.converged[part] = maxima.converged
        needed[now] = maxima.needed
        outgrown = (maxima.needed > nodes) & ~maxima.converged
        abandoned[now] = outgrown & (maxima.value < outgrown_at[now] + _SLIGHT_GAIN)
        outgrown_at[now] = np.where(outgrown, maxima.value, -np.inf)
        pending[now] = (maxima.needed > nodes) & ~abandoned[now]
    return abandoned


def _maxima(
    space: Space, likelihood: AbstractFilter, series: Data, given: np.ndarray, leaders: np.ndarray | None
) -> Maxima:
    """Search each series from its model's starts, with the entries of `given` that are not NaN in them."""
    prepare = _starts if likelihood.is_smooth_in_mean else _starts_with_mean_held
    few = is_capacity(series.shape[1])
    effort: Effort = "brief" if few else "quick"
    spaces, starts = run_batch(prepare, (series, given), space, vectorize=False, chunk=4 if few else 128, effort=effort)
    if likelihood.matches_moments:
        return _iterated_gmm(spaces, likelihood, series, starts)
    likelihoods = jax.tree.map(lambda leaf: np.full(len(series), leaf), likelihood)
    # A loop that stops early is differentiated forwards, which pays only where much of the series is padding.
    stops_early = likelihood.stops_early and few
    days = days_in_use(series) if stops_early else None
    return maximise_each(Problems(spaces, likelihoods, series), starts, days=days, leaders=leaders)


def _iterated_gmm(spaces: Space, method: AbstractFilter, series: Data, starts: np.ndarray) -> Maxima:
    """Iterated GMM: each search uses the weighting matrix of the previous estimate."""
    last = starts[:, 0]
    for _ in range(_REWEIGHTINGS):
        weighted = run_batch(_weighted, (spaces, series, last), method, vectorize=False, chunk=4)
        maxima = maximise_each(Problems(spaces, weighted, series), np.concatenate([last[:, None], starts], axis=1))
        last = maxima.position
    return maxima


def _closed_form(y: Data, space: Space) -> ClosedForm:
    model: Any = cast_like(space.model, y)
    return model.closed_form(y, np.isin(model.names, space.names))


def _starts(item: tuple[Series, Any], space: Space) -> tuple[Space, Any]:
    y, given = item
    target = Target(space, Recursion(), y)  # starts need no filter, so every method shares this program
    return target.space, target.starts(given)


def _starts_with_mean_held(item: tuple[Series, Any], space: Space) -> tuple[Space, Any]:
    return _starts(item, hold_mean(space, item[0]))


def _weighted(item: tuple[Space, Series, Position], method: GMM) -> GMM:
    space, y, position = item
    return method.weighted(Target(space, method, y).unpack(position)[0], y)
