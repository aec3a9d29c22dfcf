"""Simulating returns at each of many parameter vectors: new series, or the continuation of an observed one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.core.arrays import cast_like, take
from jaxvol.core.batching import run_batch
from jaxvol.filters.chain import Chain
from jaxvol.filters.grid import Grid
from jaxvol.filters.recursion import recursive_states
from jaxvol.inference.ladder import AbstractGridJob, Ladder
from jaxvol.models.base import AbstractModel, AbstractRecursive
from jaxvol.models.simulation import Paths, simulate_paths


def simulate_each(
    model: AbstractModel,
    vectors: np.ndarray,
    length: int,
    rng: np.random.Generator,
    past: tuple[np.ndarray, int] | None = None,
) -> tuple[np.ndarray, np.ndarray, Any]:
    """Returns, variances and states, with time first and a column a vector.

    `past` is a padded series and its length, from whose end to carry on.
    """
    starts = None
    if past is not None and isinstance(model, AbstractRecursive):
        starts = run_batch(_last_recursive, vectors, model, *past, vectorize=False)
    elif past is not None:
        items = vectors, rng.random(len(vectors))
        starts = Ladder(Grid())(_LastState(model, *past), items, length=len(past[0]))[0]
    seeds = rng.integers(2**32, size=(len(vectors), 2), dtype=np.uint32)
    paths = run_batch(
        _simulate,
        (vectors, seeds, starts),
        model,
        np.empty(length, bool),
        vectorize=True,
        chunk=256,
        item_bytes=100 * length,
    )
    return jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, 1), paths)


class _LastState(AbstractGridJob):
    """A draw of the last state, and the last shock. The next transition smooths away the nodes' lumps."""

    model: AbstractModel
    y: Any
    known: Any

    def problem(self, item: tuple[Array, Array], grid: Grid) -> tuple[Array, Array, Array]:
        return item[0], self.y, (jnp.arange(len(self.y)) == self.known) * grid.width

    def solve(self, item: tuple[Array, Array], chain: Chain) -> tuple[Array, Array]:
        last = self.known - 1
        cumulative = jnp.cumsum(chain.filtered(chain.forward().predicted, last))
        return chain.nodes(last)[jnp.sum(cumulative[:-1] < item[1])], chain.shocks[last]

    def tables(self) -> int:
        return 1


def _last_recursive(vector: Array, model: AbstractRecursive, y: Array, known: Array) -> Any:
    model = cast_like(model.from_vector(vector), y)
    return take(recursive_states(model, model.mean.shocks(y)), known)


def _simulate(item: tuple, model: AbstractModel, steps: Array) -> Paths:
    vector, seed, start = item
    return simulate_paths(
        model.from_vector(vector), jax.random.wrap_key_data(seed, impl="threefry2x32"), len(steps), start
    )
