"""Following a model's state through the days, with its parameters held.

A recursion is exact, and a low-dimensional hidden state takes the bootstrap filter. Factor and Cholesky SV have too
many dimensions for that, so they use practical filtering (Polson, Stroud and Muller, 2008): each day, a few Gibbs
sweeps of the latest stretch, which forgets what came before it.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import StaticSize, cast_like, take
from jaxvol.core.padding import bucket, pad
from jaxvol.core.seeds import draw_seeds, key_from
from jaxvol.filters.multivariate.particles import first_particles, weigh_and_move
from jaxvol.inference.mcmc.adaptation import schedule
from jaxvol.inference.multivariate.kernel import ChainState
from jaxvol.inference.multivariate.samplers import has_sweep, kernel_for
from jaxvol.inference.multivariate.space import BlockSpace
from jaxvol.inference.multivariate.target import JointTarget
from jaxvol.models.multivariate.recursive import AbstractJointRecursive

PARTICLES = 4096
_BLOCK = 64
_BLOCK_CELLS = 2**22
_CHAINS = 12
_SWEEPS = 10
_SETTLING = 4
_BURN_IN = 15
_COPIES = 8


class Days(NamedTuple):
    """Equally likely states `(day, model, draw, ...)`, before each day's returns and after them."""

    predicted: Any
    filtered: Any = None


class OnlineFilter(NamedTuple):
    """Filters the state of each of a stack of `models`, day by day.

    A recursion's presample values come from the first `estimated` days. If `particles` is given, a latent model uses
    the bootstrap filter with that many, even if it has a Gibbs sweep.
    """

    models: Any
    estimated: int
    seed: int
    particles: int | None = None

    @staticmethod
    def of(space: BlockSpace, vectors: np.ndarray, estimated: int, seed: int) -> "OnlineFilter":
        """The filter for the posterior draws `vectors`.

        A model with a Gibbs sweep keeps a few evenly spaced draws. Any other gets the posterior mean, since a particle
        filter would reweight the draws by data that they have already seen.
        """
        rows = np.linspace(0, len(vectors) - 1, _CHAINS).astype(int)
        if has_sweep(space.model):
            return OnlineFilter(space.models(vectors[rows]), estimated, seed)
        return OnlineFilter(stack_of_one(space.models(vectors.mean(axis=0))), estimated, seed)

    def days(self, y: np.ndarray, first: int, last: int) -> Iterator[Days]:
        """Yield the states, in blocks of days, from row `first` of `y` to row `last`, which may be one past its end."""
        y = np.vstack([y, np.full((_BLOCK + 1, y.shape[1]), np.nan)])
        if has_sweep(self.models) and self.particles is None:
            yield from self._by_sweeps(y, first, last)
            return
        seed = np.array([0, self.seed], np.uint32)
        sample = pad(y[: self.estimated], bucket(self.estimated))
        particles = StaticSize(self.particles or PARTICLES)
        states = run_batch(_first, self.models, sample, seed, particles, vectorize=False, chunk=1)
        size = _block_size(states)
        for start in range(0, last + 1, size):
            block = y[start : start + size], seed, np.int32(start)
            states, found = run_batch(_onward, (self.models, states), *block, vectorize=False, chunk=1)
            if start + size > first:
                yield _by_day(found, max(first - start, 0), last + 1 - start)

    def _by_sweeps(self, y: np.ndarray, first: int, last: int) -> Iterator[Days]:
        """`days` by practical filtering: several Gibbs chains, each over a window that slides on a day at a time."""
        count = len(jax.tree.leaves(self.models)[0])
        length = 256 if self.models.time_varying else 128
        models = take(self.models, np.arange(_CHAINS) % count)
        y = np.vstack([np.full((length + 1, y.shape[1]), np.nan), y])
        seeds = draw_seeds(self._stream(first), _CHAINS)
        window = y[first + 1 : first + 1 + length]
        chains, states = run_batch(_settled, (models, seeds), window, vectorize=False, chunk=1)
        size = min(16, _block_size(states))
        for start in range(first, last + 1, size):
            block = y[start + 1 : start + 1 + length + _BLOCK], StaticSize(size), np.int32(start)
            items = (chains, states, seeds)
            wanted = np.int32(min(size, last + 1 - start))
            chains, states, found = run_batch(_swept, items, *block, wanted, vectorize=False, chunk=1)
            found = _by_day(found, 0, int(wanted))
            yield jax.tree.map(lambda leaf: leaf.reshape(len(leaf), count, -1, *leaf.shape[3:]), found)

    def _stream(self, day: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, day])


def stack_of_one(model: Any) -> Any:
    """The model with a first axis of length 1 on every array, as `OnlineFilter` takes a point estimate."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, float)[None], model)


def moved_on(key: Any, model: Any, states: Any, copies: int) -> Any:
    """So many successors of each hidden state."""
    states = jax.tree.map(lambda leaf: jnp.repeat(leaf, copies, axis=0), states)
    keys = jax.random.split(key, len(jax.tree.leaves(states)[0]))
    return jax.vmap(model.advance, (0, 0, None))(keys, states, jnp.full(model.size, jnp.nan, float))


def _block_size(states: Any) -> int:
    """How many days of these states to hold at once: a power of two, up to `_BLOCK`."""
    cells = sum(leaf.size for leaf in jax.tree.leaves(states))
    return min(_BLOCK, 1 << (max(_BLOCK_CELLS // cells, 1).bit_length() - 1))


def _by_day(found: Days, first: int, stop: int) -> Days:
    """Days `first:stop` of states `(model, day, ...)`, as `(day, model, ...)`."""
    return jax.tree.map(lambda leaf: leaf[:, first:stop].swapaxes(0, 1), found)


def _first(model: Any, sample: Any, seed: Any, particles: StaticSize) -> Any:
    """The states before the first day: a recursion's single one, or so many `particles`."""
    model = cast_like(model, sample)
    if isinstance(model, AbstractJointRecursive):
        return jax.tree.map(lambda leaf: leaf[None], model.init(sample - model.centre))
    return first_particles(key_from(seed), model, particles.value)


def _onward(item: tuple, y: Any, seed: Any, start: Any) -> tuple[Any, Days]:
    """Filter an item `(model, states)` through the block `y`, whose first day is number `start`.

    Returns the states predicted for the day after the block, and those of each day in it.
    """
    model, first_states = item
    model = cast_like(model, y)

    def step(states: Any, today: tuple) -> tuple[Any, Days]:
        day, shock = today
        if isinstance(model, AbstractJointRecursive):
            return jax.tree.map(lambda leaf: leaf[None], model.update(take(states, 0), shock)), Days(states)
        following, weighed = weigh_and_move(key_from(seed), model, day, states, shock)
        return following, Days(states, weighed.states)

    return jax.lax.scan(step, first_states, (start + jnp.arange(len(y), dtype=jnp.int32), y - model.centre))


def _sweeps(key: Any, chain: ChainState, window: Any, count: int) -> tuple[ChainState, Any]:
    """The chain's state after so many sweeps, and the last day's latent states from the final few."""
    kernel = kernel_for(chain.model)
    target = JointTarget(BlockSpace(chain.model, 1.0, ()), window)

    def sweep(chain: ChainState, inputs: tuple) -> tuple[ChainState, Any]:
        sweep_key, phase = inputs
        chain = kernel.step(sweep_key, chain, target, phase)[0]
        return chain, take(kernel.states(chain), -1)

    # Only the long first run adapts.
    warmup = count if count > _SWEEPS else 0
    phases = schedule(warmup, count)
    chain, states = jax.lax.scan(sweep, chain, (jax.random.split(key, count), phases))
    return chain, take(states, slice(_SETTLING - _SWEEPS, None))


def _settled(item: tuple, window: Any) -> tuple[ChainState, Any]:
    """Burn in the chain of an item `(model, seed)` on its first window: its state, and the next day's latent ones."""
    model = cast_like(item[0], window)
    keys = jax.random.split(jax.random.fold_in(key_from(item[1]), 0), 3)
    chain = kernel_for(model).init(keys[0], JointTarget(BlockSpace(model, 1.0, ()), window))
    chain, states = _sweeps(keys[1], chain, window, _BURN_IN * _SWEEPS)
    return chain, moved_on(keys[2], model, states, _COPIES)


def _swept(item: tuple, y: Any, rows: StaticSize, start: Any, wanted: Any) -> tuple[ChainState, Any, Days]:
    """Slide the window of an item `(chain, predicted states, seed)` on by `wanted` days, with sweeps after each.

    Returns the chain's new state, the states predicted for the next day, and `Days` with so many `rows`, of which the
    first `wanted` are filled.
    """
    first_chain, first_predicted, seed = item

    def step(day: Any, carry: tuple) -> tuple:
        chain, predicted, found = carry
        keys = jax.random.split(jax.random.fold_in(key_from(seed), start + day + 1))
        # The path drops its oldest day, and the new day starts as a copy of the last.
        path = jax.tree.map(lambda leaf: jnp.concatenate([leaf[..., 1:], leaf[..., -1:]], axis=-1), chain.path)
        window = jax.lax.dynamic_slice_in_dim(y, day + 1, len(y) - _BLOCK)
        chain, states = _sweeps(keys[0], chain._replace(path=path), window, _SWEEPS)
        found = jax.tree.map(lambda table, one: table.at[day].set(one), found, Days(predicted, states))
        return chain, moved_on(keys[1], chain.model, states, _COPIES), found

    like = Days(first_predicted, take(first_predicted, slice(_SWEEPS - _SETTLING)))
    found = jax.tree.map(lambda leaf: jnp.zeros((rows.value, *leaf.shape), leaf.dtype), like)
    return jax.lax.fori_loop(np.int32(0), wanted, step, (first_chain, first_predicted, found))
