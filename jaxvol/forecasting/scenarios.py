"""At known parameters: the next return's density from any origins, and simulated paths from the last of them.

It needs only what a model gives for its likelihood and its simulation, so every model has risk forecasts.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import cast_like, prepend, take
from jaxvol.core.observations import Data, returns_of
from jaxvol.core.padding import is_capacity
from jaxvol.core.seeds import key_from
from jaxvol.filters.grid.chain import Chain, Forward
from jaxvol.filters.grid.filter import Grid
from jaxvol.filters.grid.runner import AbstractGridJob, GridRunner
from jaxvol.filters.grid.settings import AbstractGrid
from jaxvol.filters.particle.cloud import Cloud
from jaxvol.filters.particle.proposals import Bootstrap
from jaxvol.filters.recursion import next_density, recursive_states
from jaxvol.forecasting.on_grid import integrate, next_state
from jaxvol.forecasting.particles import filter_until, simulate_ahead
from jaxvol.forecasting.risk_measures import NODES
from jaxvol.models.protocols import AbstractModel, has_grid
from jaxvol.models.recursive import AbstractRecursive
from jaxvol.models.simulation import Paths, simulate_with_measures


class Origins(NamedTuple):
    """The inputs of a batch of risk forecasts, with a row for each.

    Attributes
    ----------
    vectors
        Equally likely parameter vectors, `(row, draw, parameter)`.
    y
        The series, `(row, time)`.
    estimated, known
        How many of its returns the parameters were estimated on, and how many are known at the origin.
    variance
        The next day's forecast variance, which sets the scale on which the density is tabulated.
    actual
        The outcomes `(row, horizon, 2)`: the day's return, and the cumulative return up to it.
    seeds
        The words of a random key for each vector.
    regressors
        The variance's regressors on the coming days, `(day, regressor)`, if they are given. All rows share them.
    """

    vectors: np.ndarray
    y: Data
    estimated: np.ndarray
    known: np.ndarray
    variance: np.ndarray
    actual: np.ndarray
    seeds: np.ndarray
    regressors: np.ndarray | None = None


class Case(NamedTuple):
    """One parameter vector and one series, with the origins from which to forecast.

    Attributes
    ----------
    vector, y, estimated
        The parameters, which were estimated on `y[:estimated]`.
    known
        For each origin, the number of returns known there.
    centre, scale
        For each origin, the next return's density is tabulated at `centre + scale * sinh(NODES)`. A `centre` of NaN
        stands for the conditional mean, and so tabulates the shock.
    seed
        The words of a random key.
    """

    vector: Any
    y: Any
    estimated: Any
    known: Any
    centre: Any
    scale: Any
    seed: Any


class PathSizes(NamedTuple):
    """The `horizons` to keep. `steps` is as long as the last of them, and `paths` has an entry a path.

    `regressors` are the variance's on those steps, if they are given.
    """

    horizons: Any
    steps: Any
    paths: Any
    regressors: Any


def scenarios(
    model: AbstractModel, cases: Case, horizons: np.ndarray, paths: int, particles: int, regressors: Any = None
) -> tuple:
    """Log densities `(case, origin, node)`, and each horizon's return and sum, `(case, horizon, 2, path)` or None."""
    sizes = PathSizes(horizons, np.arange(horizons[-1]), np.arange(paths), regressors) if len(horizons) else None
    if isinstance(model, AbstractRecursive):
        return run_batch(_recursive, cases, model, sizes, vectorize=False, chunk=16)
    if has_grid(model):
        runner = GridRunner(Grid(), one_program=is_capacity(cases.y.shape[1]))
        return runner(_OnGrid(model, sizes), cases, length=int(cases.known.max()) + 1)[0]
    return run_batch(_by_particles, cases, Bootstrap(particles), model, sizes, vectorize=False, chunk=4)


def _shocks(model: AbstractModel, case: Case, origin: Array) -> Array:
    """The shocks `(node,)` at which to tabulate the density that follows an origin."""
    mean = model.mean.after(case.y, case.known[origin]).returns(jnp.zeros(1, case.y.dtype))[0]
    return jnp.nan_to_num(case.centre[origin] - mean) + case.scale[origin] * jnp.asarray(np.sinh(NODES), case.y.dtype)


def _onwards(model: AbstractModel, case: Case, sizes: PathSizes, start: Any) -> Array:
    """Simulate from the last origin: the day's and the cumulative returns, `(horizon, 2, path)`.

    `start` gives the state from which a path sets out, given a stratified uniform number.
    """
    key = jax.random.fold_in(key_from(case.seed), 1)
    model = model.continued(case.y, case.known[-1])
    shares = (sizes.paths + jax.random.uniform(key, (), case.y.dtype)) / len(sizes.paths)

    def path(number: Array, share: Array) -> Array:
        keys = jax.random.split(jax.random.fold_in(key, number))
        after = start(share)
        drawn, _ = simulate_with_measures(model, keys[0], len(sizes.steps), sizes.regressors, after=after)
        daily = drawn.returns if model.mean.has_memory else _with_one_error(model, keys[1], after, drawn)
        return jnp.stack([daily, jnp.cumsum(drawn.returns)], axis=1)[sizes.horizons - 1]

    return jax.vmap(path, out_axes=-1)(sizes.paths, shares)


def _with_one_error(model: Any, key: Array, after: Any, drawn: Paths) -> Array:
    """Each day of a path drawn again, given the days before it, with one `key` for them all.

    Each keeps its distribution. Their Monte Carlo errors become alike, so their quantiles are smooth in the horizon.
    """
    means = model.mean.returns(jnp.zeros_like(drawn.returns))
    if isinstance(model, AbstractRecursive):
        error = model.errors.sample(key, (), means.dtype)
        return means + model.mean.premium_at(drawn.variance) + jnp.sqrt(drawn.variance) * error
    before = prepend(after, take((drawn.state, drawn.returns - means), slice(-1)))
    return means + jax.vmap(lambda *day: model.draw(key, model.transition(*day))[1])(*before)


def _pick(weights: Array, share: Array) -> Array:
    """The index at which the cumulative `weights` reach `share`: a draw by the inverse CDF."""
    return jnp.minimum(jnp.searchsorted(jnp.cumsum(weights), share), len(weights) - 1)


def _recursive(case: Case, model: AbstractRecursive, sizes: PathSizes | None) -> tuple:
    """One case of `scenarios`, for a model whose next variance is known exactly."""
    model = cast_like(model.from_vector(case.vector), case.y)
    states = take(recursive_states(model, case.y, case.estimated), case.known)

    def density(origin: Array) -> Array:
        return next_density(model, take(states, origin), _shocks(model, case, origin))

    densities = jax.lax.map(density, jnp.arange(len(case.known)))
    return densities, sizes and _onwards(model, case, sizes, lambda share: take(states, -1))


class _OnGrid(AbstractGridJob):
    """One case of `scenarios`, with the latent state integrated out over the grid."""

    model: AbstractModel
    sizes: PathSizes | None

    def problem(self, item: Case, grid: AbstractGrid) -> tuple[Any, Data, Array]:
        return item.vector, item.y, jnp.zeros(len(item.y), item.y.dtype).at[item.known].set(grid.width)

    def solve(self, item: Case, chain: Chain, forward: Forward) -> tuple:
        model = chain.model
        predicted = forward.predicted
        last = item.known[-1] - 1

        def density(origin: Array) -> Array:
            state = next_state(chain, predicted, item.known[origin])
            return jax.vmap(lambda shock: integrate(model, *state, shock).log_score)(_shocks(model, item, origin))

        def start(share: Array) -> tuple[Array, Array]:
            return chain.pick(predicted, last, share), chain.shocks[last]

        densities = jax.lax.map(density, jnp.arange(len(item.known)))
        return densities, self.sizes and _onwards(chain.source, item, self.sizes, start)

    def tables(self) -> int:
        return 1


def _by_particles(case: Case, method: Bootstrap, model: AbstractModel, sizes: PathSizes | None) -> tuple:
    """One case of `scenarios`, with the latent state integrated out over particles."""
    model = cast_like(model.from_vector(case.vector), case.y)
    key = key_from(case.seed)
    shocks = model.observed(case.y)

    def ask(origin: Array, cloud: Cloud) -> tuple:
        shared = model, returns_of(shocks)[case.known[origin] - 1]
        models, previous = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (method.size, *leaf.shape)), shared)

        def density(shock: Array) -> Array:
            return simulate_ahead(jax.random.fold_in(key, 2 + origin), models, cloud, previous, shock[None])[1][0]

        def start(share: Array) -> tuple:
            return take(cloud.particles, _pick(cloud.weights, share)), shared[1]

        return jax.vmap(density)(_shocks(model, case, origin)), sizes and _onwards(model, case, sizes, start)

    densities, paths = filter_until(method, model, jax.random.fold_in(key, 0), shocks, case.known, ask)[1]
    return densities, take(paths, -1)
