"""Simulation from either protocol."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import Series, cast_like
from jaxvol.core.errors import ModelError
from jaxvol.models.base import AbstractLatent, AbstractModel, AbstractRecursive

_BURN_IN = 1000


class Paths(NamedTuple):
    """Simulated returns, their conditional variances, and the hidden state if there is one."""

    returns: Series
    variance: Series
    state: Any


def simulate_paths(model: AbstractModel, key: PRNGKeyArray, length: int) -> Paths:
    """Draw one series of `length` returns in the default floating dtype. Pure, so it can be vmapped."""
    model = cast_like(model, jnp.zeros(()))
    if isinstance(model, AbstractLatent):
        state, shocks = _latent(model, key, length)
        variance = jax.vmap(lambda one: model.observation(one).variance())(state)
        return Paths(model.mean.returns(shocks), variance, state)
    if isinstance(model, AbstractRecursive):
        errors = model.errors.sample(key, (_BURN_IN + length,), float)
        variance = recursive_variances(model, model.steady_state(), errors)
        return Paths(model.mean.returns((jnp.sqrt(variance) * errors)[_BURN_IN:]), variance[_BURN_IN:], None)
    raise ModelError(f"{type(model).__name__} is neither a latent nor a recursive model.")


def recursive_variances(model: AbstractRecursive, state: Any, errors: Series) -> Series:
    """The variances that follow from `state` when the standardised shocks are `errors`."""

    def step(state: Any, error: Array) -> tuple[Any, Array]:
        variance = model.predict(state)
        return model.update(state, jnp.sqrt(variance) * error), variance

    return jax.lax.scan(step, state, errors)[1]


def _latent(model: AbstractLatent, key: PRNGKeyArray, length: int) -> tuple[Any, Series]:
    def step(state: Array, keys: PRNGKeyArray) -> tuple[Array, tuple[Array, Array]]:
        shock = model.observation(state).sample(keys[0])
        return model.transition(state, shock).sample(keys[1]), (state, shock)

    first, rest = jax.random.split(key)
    return jax.lax.scan(step, model.initial().sample(first), jax.random.split(rest, (length, 2)))[1]
