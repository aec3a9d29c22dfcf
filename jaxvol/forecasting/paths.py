"""The conditional variance through the sample, at one parameter vector or averaged over posterior draws."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.core.arrays import Series, cast_like
from jaxvol.core.batching import run_batch
from jaxvol.filters.base import AbstractFilter
from jaxvol.filters.chain import Chain
from jaxvol.filters.grid import Grid, grid_quantiles, tabulate
from jaxvol.filters.quasi import Kalman
from jaxvol.filters.recursion import recursive_states
from jaxvol.inference.ladder import AbstractGridJob, Ladder
from jaxvol.models.base import AbstractLatent, AbstractModel, AbstractRecursive

KINDS = ("predicted", "filtered", "smoothed")
_STRATA = 16


class VariancePaths(NamedTuple):
    """Arrays `(kind, time)`, in the order of `KINDS`: the variance's mean, and the ends of its central band."""

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    resolved: bool


def variance_paths(
    model: AbstractModel,
    likelihood: AbstractFilter,
    vectors: np.ndarray,
    y: np.ndarray,
    known: int,
    level: float,
) -> VariancePaths:
    """The variance's law at the first `known` times of `y`, mixed over the rows of `vectors`."""
    count, tails = len(vectors), np.array([1 - level, 1 + level]) / 2
    # Several draws each give a few quantiles, staggered so that together they are a stratified sample of the mixture.
    offsets = (np.arange(count) + 0.5) / count
    levels = tails[None] if count == 1 else (np.arange(_STRATA) + offsets[:, None]) / _STRATA
    resolved = np.ones(count, bool)
    if isinstance(likelihood, Grid):
        (means, points), resolved = Ladder(likelihood)(_GridPaths(model, y, known), (vectors, levels), length=len(y))
    else:
        job = _by_kalman if isinstance(likelihood, Kalman) else _by_recursion
        means, points = run_batch(job, (vectors, levels), likelihood, model, y, vectorize=False)
    means, points = means[:, :, :known], points[:, :, :known]
    lower, upper = np.sort(points[0]).transpose(2, 0, 1) if count == 1 else np.quantile(points, tails, axis=(0, -1))
    mean = means.mean(axis=0, dtype=float)
    return VariancePaths(mean, lower.astype(float), upper.astype(float), bool(resolved.mean() > 0.99))


class _GridPaths(AbstractGridJob):
    model: AbstractModel
    y: Any
    known: Any

    def problem(self, item: tuple[Array, Array], grid: Grid) -> tuple[Array, Series, Array]:
        return item[0], self.y, jnp.where(jnp.arange(len(self.y)) < self.known, grid.width, 0)

    def solve(self, item: tuple[Array, Array], chain: Chain) -> tuple[Array, Array]:
        result = tabulate(chain, smooth=True)
        laws = jnp.stack([result.predicted, result.filtered, jnp.asarray(result.smoothed)])
        states = jax.vmap(grid_quantiles, (None, 0, None))(result.nodes, laws, item[1])
        means = jnp.sum(laws * chain.model.observation(result.nodes).variance(), axis=-1)
        return means, chain.model.observation(states).variance()

    def tables(self) -> int:
        return 20


def _by_kalman(item: tuple[Array, Array], likelihood: Kalman, model: AbstractLatent, y: Series) -> tuple:
    vector, levels = item
    laws: Any = likelihood.smooth(model.from_vector(vector), y)[1:]
    mean, variance = jax.tree.map(lambda *rows: jnp.stack(rows), *laws)
    points = mean[..., None] + jnp.sqrt(variance)[..., None] * jax.scipy.special.ndtri(levels)
    return jnp.exp(mean + variance / 2), jnp.exp(points)


def _by_recursion(item: tuple[Array, Array], likelihood: AbstractFilter, model: AbstractRecursive, y: Series) -> tuple:
    vector, levels = item
    model = cast_like(model.from_vector(vector), y)
    variance = jnp.broadcast_to(
        jax.vmap(model.predict)(recursive_states(model, model.mean.shocks(y))), (len(KINDS), len(y))
    )
    return variance, jnp.broadcast_to(variance[..., None], (*variance.shape, len(levels)))
