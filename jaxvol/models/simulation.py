"""Simulation from either protocol."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import Series, cast_like, prepend
from jaxvol.core.errors import ModelError
from jaxvol.models.protocols import AbstractLatent, AbstractModel
from jaxvol.models.recursive import AbstractRecursive


class Paths(NamedTuple):
    """Simulated returns, their conditional variances, and the hidden state if there is one."""

    returns: Series
    variance: Series
    state: Any


def simulate_paths(model: AbstractModel, key: PRNGKeyArray, length: int, after: Any = None) -> Paths:
    """Draw one series of `length` returns in the default floating dtype. Pure, so it can be vmapped.

    To carry on from the past, `after` is a recursive model's state, or a latent model's last state and shock.
    """
    model = cast_like(model, jnp.zeros(()))
    if isinstance(model, AbstractLatent):
        state, shocks = _latent(model, key, length, after)
        variance = jax.vmap(lambda one: model.observation(one).variance())(state)
        return Paths(model.mean.returns(shocks), variance, state)
    if isinstance(model, AbstractRecursive):
        burn_in = model.burn_in if after is None else 0
        errors = model.errors.sample(key, (burn_in + length,), float)
        variance = recursive_variances(model, model.steady_state() if after is None else after, errors)
        shocks = jnp.sqrt(variance) * errors + model.mean.premium_at(variance)
        return Paths(model.mean.returns(shocks)[burn_in:], variance[burn_in:], None)
    raise ModelError(f"{type(model).__name__} is neither a latent nor a recursive model.")


def simulate_driven(model: AbstractRecursive, key: PRNGKeyArray, x: Array) -> Paths:
    """The same for a recursive model with regressors in its variance. It burns in at their means."""

    def step(state: Any, now: tuple[Array, Array]) -> tuple[Any, Array]:
        variance = model.predict(state)
        return model.update(state, jnp.append(jnp.sqrt(variance) * now[0], now[1])), variance

    rows = jnp.concatenate([jnp.tile(x.mean(axis=0), (model.burn_in, 1)), x])
    errors = model.errors.sample(key, (len(rows),), x.dtype)
    variance = jax.lax.scan(step, model.steady_state(), (errors, rows))[1]
    returns = model.mean.returns(jnp.sqrt(variance) * errors + model.mean.premium_at(variance))
    return Paths(returns[model.burn_in :], variance[model.burn_in :], None)


def recursive_variances(model: AbstractRecursive, state: Any, errors: Series) -> Series:
    """The variances that follow from `state` when the standardised shocks are `errors`."""

    def step(state: Any, error: Array) -> tuple[Any, Array]:
        variance = model.predict(state)
        return model.update(state, jnp.sqrt(variance) * error), variance

    return jax.lax.scan(step, model.within(state, len(errors)), errors)[1]


def _latent(model: AbstractLatent, key: PRNGKeyArray, length: int, after: Any) -> tuple[Any, Series]:
    def step(last: tuple[Array, Array], key: PRNGKeyArray) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        drawn = model.draw(key, model.transition(*last))
        return drawn, drawn

    keys = jax.random.split(key, length)
    first = model.draw(keys[0], model.initial() if after is None else model.transition(*after))
    rest = jax.lax.scan(step, first, keys[1:])[1]
    return prepend(first, rest)
