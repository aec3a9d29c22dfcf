"""Giving every item of a batch as many grid nodes as it needs, from a short ladder of compiled sizes."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxvol.core.arrays import Scalar, Series, take
from jaxvol.core.batching import epsilon, run_batch
from jaxvol.filters.base import AbstractFilter
from jaxvol.filters.grid import MOST_NODES, Grid
from jaxvol.models.base import AbstractModel

_FINE = (24, 32, 48, 64, 96, 128)
_COARSE = (64, 128, 256, 512, MOST_NODES)
REFINEMENTS = 2
LOGLIK_TOLERANCE = 1e-3


class Ladder:
    """Runs `job(item, grid, *shared) -> (result, nodes needed)`, repeating on more nodes where they were too few.

    An `adaptive` ladder starts each batch at the size that suited most of the one before, which is what a sampler
    wants. Otherwise an item's size depends on that item alone, so that its result does too.
    """

    def __init__(self, job: Callable[..., Any], grid: Grid, *, adaptive: bool = False, keeps_tables: bool = False):
        self.job, self.grid, self.adaptive, self.keeps_tables = job, grid, adaptive, keeps_tables
        self.first = grid.nodes or (32 if adaptive else _COARSE[0])

    def __call__(self, items: Any, *shared: Any, length: int) -> tuple[Any, np.ndarray]:
        """The results for series of `length` steps, and whether each was resolved."""
        results, needed = self._run(items, shared, self.first, length)
        used = np.full(len(needed), self.first)
        while self.grid.nodes is None:
            wanted = _rung(needed, _COARSE)
            short = np.flatnonzero((needed > used) & (wanted > used))
            if not len(short):
                break
            nodes = int(wanted[short].min())
            rows = short[wanted[short] == nodes]
            again, needed[rows] = self._run(take(items, rows), shared, nodes, length)
            used[rows] = nodes
            for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(again), strict=True):
                whole[rows] = part
        if self.adaptive and self.grid.nodes is None and np.isfinite(needed).any():
            self.first = int(_rung(np.nanquantile(np.minimum(needed, MOST_NODES), 0.92), _FINE))
        return results, needed <= used

    def _run(self, items: Any, shared: tuple, nodes: int, length: int) -> tuple[Any, np.ndarray]:
        item_bytes = 8 * (length * (3 * nodes if self.keeps_tables else 12) + 16 * nodes**2)
        chunk = 64 if nodes <= 48 else 16 if nodes <= 128 else 2
        grid = self.grid.with_nodes(nodes)
        return run_batch(self.job, items, grid, *shared, vectorize=True, chunk=chunk, item_bytes=item_bytes)


def _rung(needed: Any, rungs: tuple[int, ...]) -> np.ndarray:
    return np.array(rungs)[np.minimum(np.searchsorted(rungs, np.nan_to_num(needed, nan=0.0)), len(rungs) - 1)]


def tolerance(allowed: float, count: Any) -> Any:
    """How far a log-likelihood of `count` terms may move on a finer grid: `allowed` a thousand terms, or rounding."""
    return np.maximum(allowed * np.maximum(count / 1000, 1), 100 * epsilon() * count)


def loglik_of_vector(vector: Any, grid: Grid, model: AbstractModel, y: Series) -> tuple[Scalar, Scalar]:
    """A ladder's job: many parameter vectors on one series."""
    return grid.evaluate(model.from_vector(vector), y)


def loglik_of_pair(pair: tuple[Any, Series], grid: Grid, model: AbstractModel) -> tuple[Scalar, Scalar]:
    """A ladder's job: each parameter vector on its own series."""
    return grid.evaluate(model.from_vector(pair[0]), pair[1])


def checked_loglik(
    model: AbstractModel, likelihood: AbstractFilter, series: np.ndarray
) -> tuple[np.ndarray, np.ndarray, AbstractFilter]:
    """Each row's log-likelihood at the model's own parameters, whether it passed its check, and the filter used."""
    if not isinstance(likelihood, Grid):
        return (
            run_batch(_loglik, series, likelihood, model, vectorize=False),
            np.ones(len(series), bool),
            likelihood,
        )
    pairs = np.tile(list(model.params.values()), (len(series), 1)), series
    allowed = tolerance(LOGLIK_TOLERANCE, np.isfinite(series).sum(axis=1))
    grid, (finer, _) = likelihood, Ladder(loglik_of_pair, likelihood)(pairs, model, length=series.shape[1])
    for attempt in range(1 if likelihood.nodes else 1 + REFINEMENTS):
        grid, values = grid.refined() if attempt else grid, finer
        finer, resolved = Ladder(loglik_of_pair, grid.with_nodes(None).refined())(pairs, model, length=series.shape[1])
        accurate = resolved & (np.abs(finer - values) <= allowed)
        if np.all(accurate | ~resolved):
            break
    return values, accurate, grid


def _loglik(y: Series, likelihood: AbstractFilter, model: AbstractModel) -> Scalar:
    return likelihood.loglik(model, y)
