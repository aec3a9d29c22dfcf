"""Forecasts for latent models that have no grid: filter by particles, then simulate each of them onwards."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxvol.core.arrays import Series, cast_like, take
from jaxvol.core.observations import Data, returns_of
from jaxvol.filters.particle.base import AbstractParticleFilter, step_keys
from jaxvol.filters.particle.cloud import Cloud
from jaxvol.filters.particle.moves import Move


def simulate_ahead(
    key: PRNGKeyArray, models: Any, cloud: Cloud, previous: Array, shocks: Series
) -> tuple[Series, Series]:
    """The expected variance at each next step, and the log density of its entry in `shocks`, had none come between.

    `models`, the cloud of states and the `previous` shocks each have a row a particle.
    """

    def particle(model: Any, key: PRNGKeyArray, before: Any, previous: Array, shock: Array) -> tuple:
        move = Move(model, before, previous, shock)
        state, drawn = model.draw(key, move.law)
        return (
            (move.cast(state), drawn.astype(shock.dtype)),
            model.observation(state).variance(),
            move.log_weight(state),
        )

    def step(held: tuple, now: tuple[Array, Array]) -> tuple[tuple, tuple[Array, Array]]:
        keys = jax.random.split(jax.random.fold_in(key, now[0]), len(previous))
        held, variances, densities = jax.vmap(particle, (0, 0, 0, 0, None))(models, keys, held[0], held[1], now[1])
        score = logsumexp(jnp.where(cloud.weights > 0, cloud.log_weights + densities, -jnp.inf))
        variance = jnp.sum(jnp.where(cloud.weights > 0, cloud.weights * variances, 0))
        return held, (variance, jnp.where(jnp.isnan(now[1]), jnp.nan, score))

    return jax.lax.scan(step, (cloud.particles, previous), (jnp.arange(len(shocks)), shocks))[1]


def filter_until(
    method: AbstractParticleFilter,
    model: Any,
    key: PRNGKeyArray,
    shocks: Data,
    known: Int[Array, " origin"],
    ask: Any,
) -> tuple[Series, Any]:
    """Filter up to each of the rising counts `known`, and there call `ask(origin, cloud)`. Also returns the terms."""
    keys = step_keys(key, jnp.arange(len(shocks)))
    first = method.step(model, keys[0], None, shocks[0], shocks[0])

    def advance(time: Array, held: tuple[Cloud, Series]) -> tuple[Cloud, Series]:
        step = method.step(model, keys[time], held[0], shocks[time - 1], shocks[time])
        return step.cloud, held[1].at[time].set(step.term)

    def reach(held: tuple[Cloud, Series], origin: Array) -> tuple[tuple[Cloud, Series], Any]:
        held = jax.lax.fori_loop(jnp.where(origin > 0, known[origin - 1], 1), known[origin], advance, held)
        return held, ask(origin, held[0]._replace(particles=method.states(keys[known[origin], 2], held[0])))

    start = first.cloud, jnp.zeros_like(returns_of(shocks)).at[0].set(first.term)
    (_, terms), answers = jax.lax.scan(reach, start, jnp.arange(len(known)))
    return terms, answers


def look_ahead_by_particles(
    method: AbstractParticleFilter,
    model: Any,
    key: PRNGKeyArray,
    y: Data,
    known: Int[Array, " origin"],
    horizons: Array,
    steps: Array,
    targets: Float[Array, "origin horizon"],
) -> tuple[Series, tuple[Array, Array]]:
    """The likelihood's terms, and each origin's variances and log scores. `steps` is as long as the last horizon."""
    model = cast_like(model, y)
    shocks = model.observed(y)
    filter_key, ahead_key = jax.random.split(key)

    def ask(origin: Array, cloud: Cloud) -> Any:
        mean = model.mean.after(y, known[origin])
        wanted = jnp.full(len(steps), np.nan, y.dtype).at[horizons - 1].set(mean.shocks(targets[origin]))
        shared = model, returns_of(shocks)[known[origin] - 1]
        models, previous = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (method.size, *leaf.shape)), shared)
        variance, score = simulate_ahead(jax.random.fold_in(ahead_key, origin), models, cloud, previous, wanted)
        return take((mean.carried(variance), score), horizons - 1)

    return filter_until(method, model, filter_key, shocks, known, ask)
