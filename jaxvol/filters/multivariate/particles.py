"""The bootstrap filter for any multivariate model with a hidden state."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import Scalar, Series, gradient_only, take
from jaxvol.core.workarounds.elementary import logsumexp
from jaxvol.filters.particle.resampling import resample
from jaxvol.models.multivariate.latent import AbstractJointLatent


class FilteredParticles(NamedTuple):
    """A day's particles after its returns, their log density given the earlier ones, and the weights' ESS."""

    states: Any
    term: Scalar
    ess: Scalar
    # Zero in value, but with the gradient of the log weights, so that the likelihood's gradient estimates the score.
    memory: Array


def first_particles(key: PRNGKeyArray, model: AbstractJointLatent, count: int) -> Any:
    return jax.vmap(model.initial)(jax.random.split(jax.random.fold_in(key, 0), count))


def weigh_and_move(
    key: PRNGKeyArray, model: AbstractJointLatent, day: Any, states: Any, shock: Array, memory: Any = 0.0
) -> tuple[Any, FilteredParticles]:
    """One day of the bootstrap filter: weight equally likely `states` by `shock`, resample, and move them on.

    Returns the next day's predicted states, and this day's `FilteredParticles`. `memory` is that of the day before.
    """
    logs = jax.vmap(lambda state: model.law(state).log_prob(shock))(states) + memory
    logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
    total = logsumexp(logs)
    keys = jax.random.split(jax.random.fold_in(key, day + 1), len(logs) + 1)
    weights = jax.lax.stop_gradient(jnp.exp(logs - total))
    parents = resample(keys[0], weights)
    states = take(states, parents)
    chosen = logs[parents] - total
    term = total - logsumexp(jnp.zeros_like(logs) + memory)
    weighed = FilteredParticles(states, term, 1 / jnp.sum(weights**2), gradient_only(chosen))
    return jax.vmap(model.advance, (0, 0, None))(keys[1:], states, shock), weighed


def particle_terms(key: PRNGKeyArray, model: AbstractJointLatent, shocks: Array, count: int) -> tuple[Series, Series]:
    """Each day's log density given the earlier ones, and its ESS.

    The terms' gradient estimates the score. It follows the continuous draws. A discrete draw, such as a jump, has no
    derivative, so that of its log probability joins the particle's `memory` instead.
    """
    held = model.with_chances_held()

    def discrete_scores(befores: Any, states: Any) -> Array:
        return gradient_only(jax.vmap(model.log_chance)(befores, states)).astype(shocks.dtype)

    def step(carry: tuple, today: tuple[Array, Array]) -> tuple:
        states, memory = carry
        day, shock = today
        following, weighed = weigh_and_move(key, held, day, states, shock, memory)
        memory = weighed.memory + discrete_scores(weighed.states, following)
        return (following, memory), (weighed.term, weighed.ess)

    first = first_particles(key, held, count)
    days = jnp.arange(len(shocks), dtype=jnp.int32)
    return jax.lax.scan(step, (first, discrete_scores(None, first)), (days, shocks))[1]
