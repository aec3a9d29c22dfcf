"""The conditional variance through the sample, at one parameter vector or averaged over posterior draws."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import cast_like
from jaxvol.core.observations import Data
from jaxvol.core.padding import is_capacity
from jaxvol.filters.grid.chain import Chain, Forward
from jaxvol.filters.grid.filter import Grid, grid_quantiles, tabulate
from jaxvol.filters.grid.runner import AbstractGridJob, GridRunner
from jaxvol.filters.grid.settings import AbstractGrid
from jaxvol.filters.kalman.quasi_likelihood import Kalman
from jaxvol.filters.particle.base import AbstractParticleFilter
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.filters.recursion import recursive_states
from jaxvol.models.protocols import AbstractLatent, AbstractModel, grid_scales
from jaxvol.models.recursive import AbstractRecursive

KINDS = ("predicted", "filtered", "smoothed")
_STRATA = 16
_HISTORY_CELLS = 2**23
# For many draws of two time scales. It halves the work, and its error is far below that of averaging over the draws.
_MANY_TABLES_GRID = Grid(spacing=1.25, width=5.0)


class VariancePaths(NamedTuple):
    """Arrays `(kind, time)`, in the order of `KINDS`: the variance's mean, and the ends of its central band.

    `resolved` is false if the grid filter failed to resolve 1% or more of the parameter vectors.
    """

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    resolved: bool


def variance_paths(
    model: AbstractModel,
    likelihood: AbstractFilter,
    vectors: np.ndarray,
    y: Data,
    known: int,
    level: float,
    *,
    estimated: int,
    smooth: bool,
) -> VariancePaths:
    """The variance's distribution at the first `known` times of `y`, mixed over the rows of `vectors`.

    Those were estimated on the first `estimated` times. Without `smooth`, a particle filter leaves that kind NaN.
    """
    count = len(vectors)
    tails = np.array([1 - level, 1 + level]) / 2
    # Several draws each give a few quantiles, staggered so that together they are a stratified sample of the mixture.
    offsets = (np.arange(count) + 0.5) / count
    levels = tails[None] if count == 1 else (np.arange(_STRATA) + offsets[:, None]) / _STRATA
    resolved = np.ones(count, bool)
    if isinstance(likelihood, AbstractGrid):
        if count > 1 and grid_scales(model) > 1:
            likelihood = _MANY_TABLES_GRID
        job = _GridPaths(model, y, known)
        runner = GridRunner(likelihood, one_program=is_capacity(len(y)))
        (means, points), resolved = runner(job, (vectors, levels), length=known + 1)
    elif isinstance(likelihood, AbstractParticleFilter):
        # Many draws share the particles, and the smoother's history must fit in memory.
        most = max(likelihood.size // count, 512)
        most = min(most, max(_HISTORY_CELLS // len(y), 128)) if smooth else most
        if most < likelihood.size:
            likelihood = likelihood.with_particles(max(likelihood.particles * most // likelihood.size, 2))
        items = vectors, levels, likelihood.seed + np.arange(count, dtype=np.uint32)
        function = _by_smoother if smooth else _by_particles
        means, points = run_batch(function, items, likelihood, model, y, vectorize=False, chunk=1)
    elif likelihood.is_quasi:
        means, points = run_batch(_by_kalman, (vectors, levels), likelihood, model, y, vectorize=False)
    else:
        means, points = run_batch(_by_recursion, (vectors, levels), model, y, estimated, vectorize=False, chunk=8)
    means = means[:, :, :known]
    points = points[:, :, :known]
    if count == 1:
        lower, upper = np.sort(points[0]).transpose(2, 0, 1)
    else:
        with np.errstate(invalid="ignore"):  # between infinite variances
            lower, upper = np.quantile(points, tails, axis=(0, -1))
    mean = means.mean(axis=0, dtype=float)
    return VariancePaths(mean, lower.astype(float), upper.astype(float), bool(resolved.mean() > 0.99))


class _GridPaths(AbstractGridJob):
    """For an item `(vector, levels)`: the variance's means `(kind, time)` and quantiles `(kind, time, level)`.

    The `_by_*` functions below return the same pair from the other filters.
    """

    model: AbstractModel
    y: Any
    known: Any

    def problem(self, item: tuple[Array, Array], grid: AbstractGrid) -> tuple[Array, Data, Array]:
        return item[0], self.y, jnp.where(jnp.arange(len(self.y)) < self.known, grid.width, 0)

    def solve(self, item: tuple[Array, Array], chain: Chain, forward: Forward) -> tuple[Array, Array]:
        result = tabulate(chain, forward, smooth=True)
        distributions = jnp.stack([result.predicted, result.filtered, jnp.asarray(result.smoothed)])
        states = jax.vmap(grid_quantiles, (None, 0, None))(result.nodes, distributions, item[1])
        means = jnp.sum(
            distributions * chain.model.observation(result.nodes).variance(), axis=-1, where=distributions != 0
        )
        return means, chain.model.observation(states).variance()

    def tables(self) -> int:
        return 20


def _by_kalman(item: tuple[Array, Array], likelihood: Kalman, model: AbstractLatent, y: Data) -> tuple:
    """From the Gaussian moments of the log variance, so that the variance itself is lognormal."""
    vector, levels = item
    distributions: Any = likelihood.smooth(model.from_vector(vector), y)[1:]
    mean, variance = jax.tree.map(lambda *rows: jnp.stack(rows), *distributions)
    points = mean[..., None] + jnp.sqrt(variance)[..., None] * jax.scipy.special.ndtri(levels)
    observation = model.from_vector(vector).observation
    return observation(mean + variance / 2).variance(), observation(points).variance()


def _by_particles(item: tuple, method: AbstractParticleFilter, model: AbstractLatent, y: Data) -> tuple:
    """For an item `(vector, levels, seed)`, by filtering alone: the smoothed kind is NaN."""
    vector, levels, seed = item
    result = method.filter(model.from_vector(vector), y, jax.random.key(seed), levels=levels)
    return _stack(result.predicted, result.filtered, jax.tree.map(lambda leaf: leaf * jnp.nan, result.filtered))


def _by_smoother(item: tuple, method: AbstractParticleFilter, model: AbstractLatent, y: Data) -> tuple:
    vector, levels, seed = item
    result = method.smooth(model.from_vector(vector), y, jax.random.key(seed), levels=levels)
    return _stack(result.predicted, result.filtered, result.smoothed)


def _stack(*summaries: Any) -> tuple[Array, Array]:
    mean, _, quantiles = jax.tree.map(lambda *kinds: jnp.stack(kinds), *(one.variance for one in summaries))
    return mean, quantiles


def _by_recursion(item: tuple[Array, Array], model: AbstractRecursive, y: Data, estimated: Array) -> tuple:
    """A recursive model's variance is known the day before, so all its kinds and quantiles are the same."""
    vector, levels = item
    model = cast_like(model.from_vector(vector), y)
    variance = jnp.broadcast_to(jax.vmap(model.predict)(recursive_states(model, y, estimated)), (len(KINDS), len(y)))
    return variance, jnp.broadcast_to(variance[..., None], (*variance.shape, len(levels)))
