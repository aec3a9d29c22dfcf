"""Grid likelihoods for batches, and their check against a finer and wider grid."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxvol.core.arrays import Scalar
from jaxvol.core.observations import Data, returns_of
from jaxvol.core.padding import days_in_use, is_capacity
from jaxvol.core.precision import epsilon
from jaxvol.filters.grid.chain import Chain, Forward
from jaxvol.filters.grid.runner import AbstractGridJob, GridRunner
from jaxvol.filters.grid.settings import AbstractGrid
from jaxvol.filters.grid.shocks import first_pass
from jaxvol.filters.grid.sizes import opened_at_first, usual_step_cost
from jaxvol.filters.protocol import Accuracy, BatchedLikelihood, CheckedRows, Evaluate, Evaluated, Interpolation, Weigh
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

    def problem(self, item: Any, grid: AbstractGrid) -> tuple[Any, Data, Any]:
        if self.y is None:
            vector, y = item
            return vector, y, 0.0
        return item, self.y, jnp.where(jnp.arange(len(self.y)) == self.origin, self.reach, 0)

    def solve(self, item: Any, chain: Chain, forward: Forward) -> Scalar:
        return forward.terms.sum()


def counts(series: Data) -> np.ndarray:
    """How many returns each row has."""
    return np.isfinite(returns_of(series)).sum(axis=1)


def tolerance(allowed: float, count: Any) -> Any:
    """How far a log-likelihood of `count` terms may move on a finer grid: `allowed` a thousand terms, or rounding."""
    return np.maximum(allowed * np.maximum(count / 1000, 1), 100 * epsilon() * count)


def _draw_tolerance(y: Data) -> float:
    """How much a log-likelihood's error may vary between posterior draws, unless rounding alone is more."""
    return float(max(_DRAW_TOLERANCE, tolerance(0.0, counts(y[None])[0])))


class GridLikelihood(BatchedLikelihood):
    """The grid's likelihood for batches. Each item gets the nodes that it needs, and a finer grid checks them."""

    filter: AbstractGrid

    def of_rows(self, series: Data) -> CheckedRows:
        job = Likelihoods(self.model)
        length = days_in_use(series)
        pairs = np.tile(list(self.model.params.values()), (len(series), 1)), series
        allowed = tolerance(LOGLIK_TOLERANCE, counts(series))
        one_program = is_capacity(series.shape[1])
        grid = self.filter
        finer, _ = GridRunner(grid, one_program=one_program)(job, pairs, length=length)
        for attempt in range(1 if grid.nodes else 1 + REFINEMENTS):
            grid = grid.refined() if attempt else grid
            values = finer
            finer_runner = GridRunner(grid.with_nodes(None).refined(), one_program=one_program)
            finer, resolved = finer_runner(job, pairs, length=length)
            accurate = resolved & (np.abs(finer - values) <= allowed)
            if np.all(accurate | ~resolved):
                break
        return CheckedRows(values, accurate, grid)

    def at_rows(self, vectors: np.ndarray, series: Data) -> np.ndarray:
        values, _ = GridRunner(self.filter)(Likelihoods(self.model), (vectors, series), length=days_in_use(series))
        return values.astype(float)

    def evaluator(self, y: Data, *, float32_first: bool = False, opened: np.ndarray | None = None) -> Evaluate:
        in_float32, checked = first_pass(y, float32_first=float32_first)
        opened = opened_at_first() if opened is None else opened
        runner = GridRunner(self.filter, opened=opened, float32_first=in_float32, checked=checked)

        def evaluate(vectors: np.ndarray, weigh: Weigh | None) -> Evaluated:
            shares = None if weigh is None else lambda loglik: weigh(loglik[:, None])
            loglik, resolved = runner(Likelihoods(self.model, y), vectors, length=days_in_use(y[None]), weigh=shares)
            return Evaluated(loglik[:, None], resolved)

        return evaluate

    def interpolation(self, y: Data) -> Interpolation:
        return Interpolation(_draw_tolerance(y), days_in_use(y[None]) * usual_step_cost(self.model))

    def check(self, y: Data, vectors: np.ndarray, loglik: np.ndarray) -> Accuracy:
        """An error that all draws share does not move the posterior, so that part may grow with the series."""
        finer = GridRunner(self.filter.with_nodes(None).refined(), one_size=True)
        errors = finer(Likelihoods(self.model, y), vectors, length=days_in_use(y[None]))[0] - loglik
        spread = float(np.mean(np.abs(errors - errors.mean())))
        count = counts(y[None])[0]
        is_even = spread <= _draw_tolerance(y)
        return Accuracy(spread, bool(is_even and abs(errors.mean()) <= tolerance(0.1, count)))

    def refined(self) -> "GridLikelihood | None":
        """A grid whose number of nodes was given is kept as it is."""
        return None if self.filter.nodes else GridLikelihood(self.filter.refined(), self.model)
