"""Backward sampling of whole paths from a filter's history, at a cost linear in the particles.

Tracing ancestors back leaves few distinct early states. So at each time a path's ancestor is only the start of a few
Metropolis steps among that time's particles, aimed at the backward kernel (Bunch and Godsill, 2013).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxvol.core.arrays import Series, prepend, take
from jaxvol.core.observations import Data, returns_of
from jaxvol.core.workarounds.elementary import log
from jaxvol.filters.particle.cloud import gather
from jaxvol.filters.particle.moves import Move
from jaxvol.filters.particle.resampling import resample
from jaxvol.models.protocols import AbstractLatent

_METROPOLIS_STEPS = 3


class ParticleHistory(NamedTuple):
    """Every time's particles, their filtering weights, and the places of their parents at the time before."""

    states: Any
    weights: Float[Array, "time particle"]
    parents: Int[Array, "time particle"]


def sample_backwards(
    key: PRNGKeyArray, model: AbstractLatent, shocks: Data, history: ParticleHistory, count: int
) -> Any:
    """`count` paths given all the shocks, as a pytree with the axes `(time, path)` first."""
    size = history.weights.shape[1]
    keys = jax.random.split(key, len(shocks))

    def step(held: tuple[Any, Array], time: Array) -> tuple[tuple[Any, Array], Any]:
        later, chosen = held
        states, weights, parents = take(history, time)
        previous = shocks[time]
        shock = shocks[time + 1]
        pool_key, uniform_key = jax.random.split(keys[time])
        places, thresholds = jax.random.uniform(uniform_key, (2, _METROPOLIS_STEPS, count), jnp.float32)
        offers = resample(pool_key, weights)[jnp.minimum(places * size, size - 1).astype(jnp.int32)]

        def density(indices: Array) -> Array:
            arrive = jax.vmap(lambda before, state: Move(model, before, previous, shock).log_arrival(state))
            return arrive(gather(states, indices), later)

        values = jax.vmap(density)(jnp.concatenate([chosen[None], offers]))
        value = values[0]
        for offer, offered, threshold in zip(offers, values[1:], log(thresholds), strict=True):
            moved = threshold < offered - value
            chosen = jnp.where(moved, offer, chosen)
            value = jnp.where(moved, offered, value)
        drawn = gather(states, chosen)
        return (drawn, parents[chosen]), later

    chosen = resample(keys[-1], history.weights[-1], count)
    last = gather(take(history.states, -1), chosen), history.parents[-1][chosen]
    (first, _), rest = jax.lax.scan(step, last, jnp.arange(len(shocks) - 1), reverse=True)
    return prepend(first, rest)


def joint_terms(model: AbstractLatent, shocks: Data, paths: Any) -> Series:
    """Each time's share of the paths' mean joint log density. By Fisher's identity its gradient estimates the score."""

    def mean(before: Any, previous: Any, states: Any, shock: Data) -> Array:
        return jax.vmap(lambda before, state: Move(model, before, previous, shock).log_joint(state))(
            before, states
        ).mean()

    def step(time: Array) -> Array:
        return mean(take(paths, time - 1), shocks[time - 1], take(paths, time), shocks[time])

    times = jnp.arange(len(shocks))
    terms = jnp.append(mean(None, None, take(paths, 0), shocks[0]), jax.lax.map(jax.checkpoint(step), times[1:]))
    # States after the last observation would add only noise.
    return jnp.where(times <= jnp.max(jnp.where(jnp.isnan(returns_of(shocks)), -1, times)), terms, 0)
