"""Simulating returns at each of many parameter vectors: new series, or the continuation of an observed one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import StaticSize, cast_like, take
from jaxvol.core.observations import Data, returns_of
from jaxvol.core.seeds import draw_seeds, key_from
from jaxvol.filters import Bootstrap, resample
from jaxvol.filters.grid.chain import Chain, Forward
from jaxvol.filters.grid.filter import Grid
from jaxvol.filters.grid.runner import AbstractGridJob, GridRunner
from jaxvol.filters.grid.settings import AbstractGrid
from jaxvol.filters.particle.cloud import Cloud
from jaxvol.filters.recursion import state_after
from jaxvol.forecasting.particles import filter_until
from jaxvol.models.protocols import AbstractModel, has_grid
from jaxvol.models.recursive import AbstractRecursive
from jaxvol.models.simulation import Paths, simulate_paths


def simulate_each(
    model: AbstractModel,
    vectors: np.ndarray,
    length: int,
    rng: np.random.Generator,
    past: tuple[Data, int, int] | None = None,
) -> tuple[np.ndarray, np.ndarray, Any]:
    """Returns, variances and states, with time first and a column a vector.

    `past` is a padded series from whose end to carry on, its length, and that of the estimation sample.
    """
    starts = None
    if past is not None and isinstance(model, AbstractRecursive):
        starts = run_batch(_last_recursive, vectors, model, *past, vectorize=False)
    elif past is not None and not has_grid(model):
        starts = run_batch(_last_particle, (vectors, draw_seeds(rng, len(vectors))), model, *past[:2], vectorize=False)
    elif past is not None:
        items = vectors, rng.random(len(vectors))
        starts = GridRunner(Grid())(_LastState(model, *past[:2]), items, length=len(past[0]))[0]
    seeds = draw_seeds(rng, len(vectors))
    paths = run_batch(
        _simulate,
        (vectors, seeds, starts),
        model,
        StaticSize(length),
        past[:2] if past is not None and model.mean.has_memory else None,
        vectorize=True,
        chunk=256,
        item_bytes=100 * length,
    )
    return jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, 1), paths)


class _LastState(AbstractGridJob):
    """For an item `(vector, uniform)`: a draw of the last filtered state from the grid, and the last shock.

    The draw falls on a node, but the noise of the next transition smooths that away.
    """

    model: AbstractModel
    y: Any
    known: Any

    def problem(self, item: tuple[Array, Array], grid: AbstractGrid) -> tuple[Array, Array, Array]:
        return item[0], self.y, (jnp.arange(len(self.y)) == self.known) * grid.width

    def solve(self, item: tuple[Array, Array], chain: Chain, forward: Forward) -> tuple[Array, Array]:
        last = self.known - 1
        return chain.pick(forward.predicted, last, item[1]), chain.shocks[last]

    def tables(self) -> int:
        return 1


def _last_recursive(vector: Array, model: AbstractRecursive, y: Data, known: Array, estimated: Array) -> Any:
    model = cast_like(model.from_vector(vector), y)
    return state_after(model, y, estimated, known)


def _last_particle(item: tuple, model: AbstractModel, y: Data, known: Array) -> tuple[Any, Array]:
    """For an item `(vector, seed)`: a draw of the last filtered state by the bootstrap filter, and the last shock."""
    vector, seed = item
    model = cast_like(model.from_vector(vector), y)
    filter_key, pick_key = jax.random.split(key_from(seed))
    shocks = model.observed(y)

    def ask(origin: Array, cloud: Cloud) -> Any:
        return take(cloud.particles, resample(pick_key, cloud.weights, 1)[0])

    _, states = filter_until(Bootstrap(512), model, filter_key, shocks, known[None], ask)
    return take(states, 0), returns_of(shocks)[known - 1]


def _simulate(item: tuple, model: AbstractModel, days: StaticSize, past: Any) -> Paths:
    """One path for an item `(vector, seed, start)`, of so many `days`. `past` is for a mean with memory."""
    vector, seed, start = item
    model = model.from_vector(vector)
    return simulate_paths(model if past is None else model.continued(*past), key_from(seed), days.value, start)
