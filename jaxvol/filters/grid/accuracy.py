"""Grid likelihoods for batches, and their check against a finer and wider grid."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import Scalar
from jaxvol.core.observations import Data, returns_of
from jaxvol.core.padding import days_in_use, is_capacity
from jaxvol.core.precision import epsilon
from jaxvol.filters.grid.chain import Chain, Forward
from jaxvol.filters.grid.filter import Grid
from jaxvol.filters.grid.runner import AbstractGridJob, GridRunner
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.models.protocols import AbstractModel

REFINEMENTS = 2
LOGLIK_TOLERANCE = 1e-3
_DRAW_TOLERANCE = 0.02


class Likelihoods(AbstractGridJob):
    """Items are parameter vectors for the one series `y`, or without it pairs of a vector and a series.

    The layout also spans the predicted state at the time `origin`, by `reach` standard deviations.
    """

    model: AbstractModel
    y: Any = None
    origin: int = 0
    reach: float = 0.0

    def problem(self, item: Any, grid: Grid) -> tuple[Any, Data, Any]:
        if self.y is None:
            vector, y = item
            return vector, y, 0.0
        return item, self.y, jnp.where(jnp.arange(len(self.y)) == self.origin, self.reach, 0)

    def solve(self, item: Any, chain: Chain, forward: Forward) -> Scalar:
        return forward.terms.sum()


def counts(series: Data) -> np.ndarray:
    """How many returns each row has."""
    return np.isfinite(returns_of(series)).sum(axis=1)


def check_draws(job: Likelihoods, grid: Grid, vectors: np.ndarray, loglik: np.ndarray) -> tuple[float, bool]:
    """How much a grid's error varies between posterior draws, and whether that is harmless.

    An error that is the same at every draw does not move the posterior, so that part may grow with the series.
    """
    finer = GridRunner(grid.with_nodes(None).refined(), one_program=True)
    errors = finer(job, vectors, length=days_in_use(job.y[None]))[0] - loglik
    spread = float(np.mean(np.abs(errors - errors.mean())))
    count = counts(job.y[None])[0]
    is_even = spread <= max(_DRAW_TOLERANCE, tolerance(0.0, count))
    return spread, bool(is_even and abs(errors.mean()) <= tolerance(0.1, count))


def tolerance(allowed: float, count: Any) -> Any:
    """How far a log-likelihood of `count` terms may move on a finer grid: `allowed` a thousand terms, or rounding."""
    return np.maximum(allowed * np.maximum(count / 1000, 1), 100 * epsilon() * count)


def checked_loglik(
    model: AbstractModel, likelihood: AbstractFilter, series: Data
) -> tuple[np.ndarray, np.ndarray, AbstractFilter]:
    """Each row's log-likelihood at the model's own parameters, whether it passed its check, and the filter used."""
    if not isinstance(likelihood, Grid):
        return run_batch(_loglik, series, likelihood, model, vectorize=False), np.ones(len(series), bool), likelihood
    job = Likelihoods(model)
    length = days_in_use(series)
    pairs = np.tile(list(model.params.values()), (len(series), 1)), series
    allowed = tolerance(LOGLIK_TOLERANCE, counts(series))
    one_program = is_capacity(series.shape[1])
    grid = likelihood
    finer, _ = GridRunner(grid, one_program=one_program)(job, pairs, length=length)
    for attempt in range(1 if likelihood.nodes else 1 + REFINEMENTS):
        grid = grid.refined() if attempt else grid
        values = finer
        finer_runner = GridRunner(grid.with_nodes(None).refined(), one_program=one_program)
        finer, resolved = finer_runner(job, pairs, length=length)
        accurate = resolved & (np.abs(finer - values) <= allowed)
        if np.all(accurate | ~resolved):
            break
    return values, accurate, grid


def values_at(model: AbstractModel, likelihood: AbstractFilter, vectors: np.ndarray, series: Data) -> np.ndarray:
    """Each row's log-likelihood at its own parameter vector."""
    if isinstance(likelihood, Grid):
        values, _ = GridRunner(likelihood)(Likelihoods(model), (vectors, series), length=days_in_use(series))
        return values.astype(float)
    return run_batch(_value_at, (vectors, series), likelihood, model, vectorize=False).astype(float)


def _value_at(item: tuple, likelihood: AbstractFilter, model: AbstractModel) -> Scalar:
    return likelihood.loglik(model.from_vector(item[0]), item[1])


def _loglik(y: Data, likelihood: AbstractFilter, model: AbstractModel) -> Scalar:
    return likelihood.loglik(model, y)
