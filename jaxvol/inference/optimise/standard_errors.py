"""The sampling covariance of an estimate, from exact derivatives on the parameters' natural scale."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.batching.compiling import Effort
from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import Series, dot
from jaxvol.core.observations import Data, returns_of
from jaxvol.core.padding import days_in_use, is_capacity
from jaxvol.filters.grid.chain import Chain, Forward
from jaxvol.filters.grid.filter import Grid
from jaxvol.filters.grid.runner import AbstractGridJob, GridRunner
from jaxvol.filters.grid.settings import AbstractGrid
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.models.protocols import AbstractModel

KINDS = ("hessian", "opg", "sandwich")


def information(
    model: AbstractModel, likelihood: AbstractFilter, vectors: np.ndarray, series: Data, *, daily: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, minus the Hessian of the log-likelihood, and the summed outer products of the scores.

    With `daily`, the second is the scores themselves, `(row, time, parameter)`.
    """
    few = is_capacity(series.shape[1])
    if isinstance(likelihood, AbstractGrid):
        runner = GridRunner(likelihood.with_nodes(None), one_program=few)
        return runner(_GridInformation(model, daily), (vectors, series), length=days_in_use(series))[0]
    effort: Effort = "brief" if few else "quick"
    function = _daily_information if daily else _information
    return run_batch(function, (vectors, series), likelihood, model, vectorize=False, chunk=4, effort=effort)


def covariance(hessian: np.ndarray, outer: np.ndarray, kind: str, estimated: np.ndarray) -> np.ndarray:
    """The covariance among the `estimated` parameters, NaN elsewhere and where the matrix is not positive definite."""
    block = np.ix_(estimated, estimated)
    bread = positive_inverse((outer if kind == "opg" else hessian)[block].astype(float))
    result = np.full(hessian.shape, np.nan)
    result[block] = bread @ outer[block] @ bread if kind == "sandwich" else bread
    return result


def positive_inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a positive definite matrix, or all NaN if it is not safely one."""
    if matrix.size and np.isfinite(matrix).all() and (np.diag(matrix) > 0).all():
        # Parameters differ in size by many orders, so equilibrate first.
        roots = np.sqrt(np.diag(matrix))
        sizes = np.outer(roots, roots)
        if np.linalg.eigvalsh(matrix / sizes)[0] > 1e-10:
            return np.linalg.inv(matrix / sizes) / sizes
    return np.full(matrix.shape, np.nan)


class _GridInformation(AbstractGridJob):
    model: AbstractModel
    daily: bool = eqx.field(static=True)

    def problem(self, item: tuple[Any, Series], grid: AbstractGrid) -> tuple[Any, Data, Any]:
        return *item, jnp.where(jnp.isnan(returns_of(item[1])), 0, grid.width)

    def copies(self) -> int:
        return (1 + len(self.model.names)) ** 2

    def solve(self, item: tuple[Any, Series], chain: Chain, forward: Forward) -> tuple:
        vector, y = item
        grid = Grid(len(chain.fractions))

        def terms(at: Any) -> Series:
            model = self.model.from_vector(at)
            moved = grid.chain(model, y, layout=chain.layout, arithmetic=chain.arithmetic, days=chain.days)
            return moved.forward(checked=False, history=False).terms

        return _derivatives(terms, vector, self.daily)


def _information(
    item: tuple[Any, Series], likelihood: AbstractFilter, model: AbstractModel, daily: bool = False
) -> tuple:
    vector, y = item
    return _derivatives(lambda at: likelihood.terms(model.from_vector(at), y), vector, daily)


def _daily_information(item: tuple[Any, Series], likelihood: AbstractFilter, model: AbstractModel) -> tuple:
    return _information(item, likelihood, model, daily=True)


def _derivatives(terms: Callable[[Any], Series], vector: Any, daily: bool) -> tuple:
    """Minus the Hessian of the summed `terms` at `vector`, and their `daily` scores or summed outer products."""

    def gradient(at: Any) -> tuple[Any, Any]:
        scores = jax.jacfwd(terms)(at)
        return scores.sum(axis=0), scores if daily else dot(scores.T, scores)

    hessian, outer = jax.jacfwd(gradient, has_aux=True)(vector)
    return -(hessian + hessian.T) / 2, outer
