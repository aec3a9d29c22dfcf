"""Forecasts for latent models that have no grid: filter by particles, then simulate each of them onwards."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxvol.core.arrays import Series, cast_like, take
from jaxvol.core.observations import Data, returns_of
from jaxvol.core.workarounds.elementary import logsumexp
from jaxvol.filters.particle.base import AbstractParticleFilter, step_keys
from jaxvol.filters.particle.cloud import Cloud
from jaxvol.filters.particle.moves import Move


def simulate_ahead(
    key: PRNGKeyArray, models: Any, cloud: Cloud, previous: Array, shocks: Series
) -> tuple[Series, Series]:
    """Simulate each particle onwards, for the expected variance and the log score on each of the next days.

    `shocks` has an entry a day. Each is scored given only what is known at the origin, since the particles keep their
    weights and move on with simulated shocks. A NaN gets a score of NaN. `models`, the particles in `cloud` and the
    `previous` shocks each have a row a particle.
    """

    def particle(model: Any, key: PRNGKeyArray, before: Any, previous: Array, shock: Array) -> tuple:
        move = Move(model, before, previous, shock)
        state, drawn = model.draw(key, move.law)
        return (
            (move.cast(state), drawn.astype(shock.dtype)),
            model.observation(state).variance(),
            move.log_weight(state),
        )

    def step(carry: tuple, target: tuple[Array, Array]) -> tuple[tuple, tuple[Array, Array]]:
        states, last_shocks = carry
        day, shock = target
        keys = jax.random.split(jax.random.fold_in(key, day), len(previous))
        carry, variances, densities = jax.vmap(particle, (0, 0, 0, 0, None))(models, keys, states, last_shocks, shock)
        score = logsumexp(jnp.where(cloud.weights > 0, cloud.log_weights + densities, -jnp.inf))
        variance = jnp.sum(jnp.where(cloud.weights > 0, cloud.weights * variances, 0))
        return carry, (variance, jnp.where(jnp.isnan(shock), jnp.nan, score))

    return jax.lax.scan(step, (cloud.particles, previous), (jnp.arange(len(shocks)), shocks))[1]


def filter_until(
    method: AbstractParticleFilter,
    model: Any,
    key: PRNGKeyArray,
    shocks: Data,
    known: Int[Array, " origin"],
    ask: Any,
) -> tuple[Series, Any]:
    """Run a particle filter once, pausing at each forecast origin to call `ask(origin, cloud)`.

    `known` is the rising number of observations at each origin, `origin` an index into it, and `cloud` the filtered
    states there. Returns the log-likelihood's terms by time, 0 after the last origin, and the stacked results of `ask`.
    """
    keys = step_keys(key, jnp.arange(len(shocks)))
    first = method.step(model, keys[0], None, shocks[0], shocks[0])

    def advance(time: Array, carry: tuple[Cloud, Series]) -> tuple[Cloud, Series]:
        cloud, terms = carry
        step = method.step(model, keys[time], cloud, shocks[time - 1], shocks[time])
        return step.cloud, terms.at[time].set(step.term)

    def reach(carry: tuple[Cloud, Series], origin: Array) -> tuple[tuple[Cloud, Series], Any]:
        resume_at = jnp.where(origin > 0, known[origin - 1], 1)
        cloud, terms = jax.lax.fori_loop(resume_at, known[origin], advance, carry)
        states = method.states(keys[known[origin], 2], cloud)
        return (cloud, terms), ask(origin, cloud._replace(particles=states))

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
