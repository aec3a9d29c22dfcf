"""Maximum likelihood for a batch of series, with the grid refined until it passes its check."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import Series
from jaxvol.filters.base import AbstractFilter
from jaxvol.filters.grid import MOST_NODES, Grid
from jaxvol.filters.moments import GMM
from jaxvol.filters.particle.base import AbstractParticleFilter
from jaxvol.filters.quasi import Kalman
from jaxvol.inference.accuracy import LOGLIK_TOLERANCE, REFINEMENTS, Likelihoods, counts, tolerance
from jaxvol.inference.ladder import Ladder
from jaxvol.inference.least_squares import hold_mean
from jaxvol.inference.noisy_optimise import climb
from jaxvol.inference.optimise import Optimum, maximise
from jaxvol.inference.space import Space
from jaxvol.inference.target import Target

_RUNGS = (48, 96, 192, 384, 768, MOST_NODES)
_REWEIGHTINGS = 6


class Estimates(NamedTuple):
    """A row a series: all parameters on their natural scale, and how the search ended."""

    vectors: np.ndarray
    loglik: np.ndarray
    converged: np.ndarray
    accurate: np.ndarray
    # Minus the Hessian, where the search itself estimates it.
    information: np.ndarray | None = None


def estimate(
    space: Space, likelihood: AbstractFilter, series: np.ndarray, start: np.ndarray | None = None
) -> Estimates:
    """Fit each row of `series`. Entries of `start` that are not NaN replace the data-based starts.

    A row's result depends on that row alone.
    """
    starts = np.full((len(series), len(space.model.names)), np.nan)
    if start is not None:
        starts[:] = start
    if isinstance(likelihood, AbstractParticleFilter):
        found = [climb(space, likelihood, y, own) for y, own in zip(series, starts, strict=True)]
        vectors, loglik, converged, information = map(np.array, zip(*found, strict=True))
        return Estimates(vectors, loglik, converged, np.ones(len(series), bool), information)
    if not isinstance(likelihood, Grid):
        vectors, loglik, converged, _ = run_batch(_fit, (series, starts), space, likelihood, vectorize=False)
        return Estimates(vectors, loglik, converged, np.ones(len(series), bool))

    result = Estimates(starts, np.full(len(series), np.nan), np.zeros(len(series), bool), np.zeros(len(series), bool))
    grid, rows = likelihood, np.arange(len(series))
    for _ in range(1 if likelihood.nodes else 1 + REFINEMENTS):
        _fit_on_grid(space, grid, series, rows, result)
        grid = grid.with_nodes(None).refined()
        pairs = result.vectors[rows], series[rows]
        finer, resolved = Ladder(grid)(Likelihoods(space.model), pairs, length=series.shape[1])
        allowed = tolerance(LOGLIK_TOLERANCE, counts(series[rows]))
        result.accurate[rows] = resolved & (np.abs(finer - result.loglik[rows]) <= allowed)
        rows = rows[~result.accurate[rows] & resolved]
        if not len(rows):
            break
    return result


def _fit_on_grid(space: Space, grid: Grid, series: np.ndarray, rows: np.ndarray, result: Estimates) -> None:
    """Fit `rows` in place, carrying each on with more nodes until its optimum has as many as it needs."""
    needed = np.zeros(len(rows))
    for nodes in (grid.nodes,) if grid.nodes else _RUNGS:
        now = (needed >= 0) & ((needed <= nodes) | (nodes == MOST_NODES))
        if now.any():
            part = rows[now]
            items, sized = (series[part], result.vectors[part]), grid.with_nodes(nodes)
            *found, wanted = run_batch(_fit, items, space, sized, vectorize=False, chunk=4)
            result.vectors[part], result.loglik[part], result.converged[part] = found
            needed[now] = np.where(wanted > nodes, wanted, -1)


def _fit(item: tuple[Series, Any], space: Space, likelihood: AbstractFilter) -> tuple:
    y, start = item
    if isinstance(likelihood, Kalman | GMM):
        space = hold_mean(space, y)
    target = Target(space, likelihood, y)
    best = (_reweigh if isinstance(likelihood, GMM) else maximise)(target, target.starts(start))
    model, _ = target.unpack(best.position)
    needed = likelihood.evaluate(model, y)[1] if isinstance(likelihood, Grid) else jnp.zeros(())
    return model.to_vector(), best.value, best.converged, needed


def _reweigh(target: Target, starts: Any) -> Optimum:
    """Iterated GMM: each search takes the weights that suit the last one's estimate."""
    method: Any = target.likelihood

    def search(_: Any, last: Optimum) -> Optimum:
        weighted = Target(target.space, method.weighted(target.unpack(last.position)[0], target.y), target.y)
        return maximise(weighted, jnp.concatenate([last.position[None], starts]))

    return jax.lax.fori_loop(
        0, _REWEIGHTINGS, search, Optimum(starts[0], jnp.zeros((), starts.dtype), jnp.array(False))
    )
