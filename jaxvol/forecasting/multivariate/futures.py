"""Every asset's simulated returns from today's state: by the model, by resampling days, or after given shocks."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.batching.running import run_batch
from jaxvol.core import matrices
from jaxvol.core.arrays import StaticSize, cast_like, split_missing, take
from jaxvol.core.distributions.elliptical import Dense, VectorLaw
from jaxvol.core.seeds import draw_seeds, key_from
from jaxvol.forecasting.multivariate.forecasts import over_all
from jaxvol.models.multivariate.recursive import AbstractJointRecursive

_CELLS_AT_ONCE = 2**20


class Futures(NamedTuple):
    """Each day's `returns`, and their `means` and `variances` given the days before, all `(path, day, asset)`."""

    returns: Any
    means: Any
    variances: Any


def simulate_futures(
    models: Any, states: Any, days: int, paths: int, rng: np.random.Generator, given: np.ndarray | None = None
) -> tuple[Futures, float]:
    """Paths from equally likely `states` `(model, draw, ...)`, and the effective number of those states.

    `given` has some assets' returns on the first day, and NaN for the others. States that explain them count for more.
    """
    shape = jax.tree.leaves(states)[0].shape[:2]
    log_weights = np.zeros(shape)
    if given is not None and log_weights.size > 1:
        log_weights = run_batch(_log_densities, given[None], models, states, vectorize=False, chunk=1)[0].astype(float)
    weights = np.exp(np.nan_to_num(log_weights, nan=-np.inf) - np.nanmax(log_weights)).ravel()
    weights /= weights.sum()
    shares = rng.permutation((np.arange(paths) + rng.random()) / paths)
    picked = np.minimum(np.searchsorted(np.cumsum(weights), shares), len(weights) - 1)
    items = *np.unravel_index(picked, shape), draw_seeds(rng, paths)
    shared = models, states, StaticSize(days), given
    futures = run_batch(_by_model, items, *shared, vectorize=True, chunk=_chunk(states))
    return futures, float(1 / np.sum(weights**2))


def resampled_futures(
    models: Any, states: Any, residuals: np.ndarray, variances: np.ndarray, paths: int, rng: np.random.Generator
) -> np.ndarray:
    """Shocks `(path, day, asset)` from whole days of standardised `residuals`, each scaled by its day's volatilities.

    A recursion's volatilities respond to the shocks. A hidden state cannot, so it keeps its forecast `variances`.
    """
    strata = rng.permuted(np.tile(np.arange(paths), (len(variances), 1)), axis=1)
    rows = ((strata + rng.random(strata.shape)) * len(residuals) / paths).astype(int).T
    if not isinstance(models, AbstractJointRecursive):
        return residuals[rows] * np.sqrt(variances)
    middle = len(jax.tree.leaves(states)[0]) // 2
    shared = take(models, middle), take(states, (middle, 0)), residuals
    return run_batch(_by_residuals, rows, *shared, vectorize=True, chunk=_chunk(states))


def _chunk(states: Any) -> int:
    cells = sum(int(np.prod(leaf.shape[2:])) for leaf in jax.tree.leaves(states))
    return int(np.clip(_CELLS_AT_ONCE // cells, 4, 1024))


def _log_densities(given: Array, models: Any, states: Any) -> Array:
    models = cast_like(models, given)
    return over_all(lambda model, state: model.law(state).log_prob(given - model.centre), models, states)


def _by_model(item: tuple, models: Any, states: Any, days: StaticSize, given: Array | None) -> Futures:
    number, draw, seed = item
    state = take(states, (number, draw))
    model = cast_like(take(models, number), jnp.zeros(()))

    def day(state: Any, key: Array, given: Array | None = None) -> tuple[Any, Futures]:
        shock_key, state_key = jax.random.split(key)
        distribution = model.law(state)
        if given is None:
            shock = distribution.sample(shock_key)
            found = Futures(shock, jnp.zeros_like(shock), distribution.variances())
        else:
            found = _given(shock_key, distribution, given - model.centre)
        today = found._replace(returns=found.returns + model.centre, means=found.means + model.centre)
        return model.advance(state_key, state, found.returns), today

    keys = jax.random.split(key_from(seed), days.value)
    if given is None:
        return jax.lax.scan(day, state, keys)[1]
    state, first = day(state, keys[0], given)
    return jax.tree.map(
        lambda one, rest: jnp.concatenate([one[None], rest]), first, jax.lax.scan(day, state, keys[1:])[1]
    )


def _given(key: Array, distribution: VectorLaw, known: Array) -> Futures:
    """One day's shocks, given those that are `known`. Under t errors, large ones also widen the rest."""
    covariance = distribution.matrix()
    values, seen = split_missing(known)
    mean, spread = matrices.completed(covariance, known)
    normal_key, scale_key = jax.random.split(key)
    free = Dense(covariance).sample(normal_key)
    surprise = free - matrices.completed(covariance, jnp.where(seen, free, jnp.nan))[0]
    if distribution.nu is None:
        return Futures(mean + surprise, mean, jnp.diagonal(spread))
    root = matrices.cholesky(matrices.masked(covariance, seen))
    size = distribution.nu - 2 + jnp.sum(matrices.solve_lower(root, values) ** 2)
    degrees = distribution.nu + seen.sum().astype(size.dtype)
    stretch = jnp.sqrt(size / jax.random.chisquare(scale_key, degrees, dtype=size.dtype))
    return Futures(mean + stretch * surprise, mean, jnp.diagonal(spread) * size / (degrees - 2))


def _by_residuals(rows: Array, model: Any, state: Any, residuals: Array) -> Array:
    model = cast_like(model, residuals)

    def day(state: Any, row: Array) -> tuple[Any, Array]:
        shock = jnp.sqrt(model.law(state).variances()) * residuals[row]
        return model.update(state, shock), shock

    return jax.lax.scan(day, state, rows)[1]
