"""Simulation of any multivariate model."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import cast_like, take
from jaxvol.models.multivariate.latent import AbstractJointLatent
from jaxvol.models.multivariate.protocols import AbstractMultivariate
from jaxvol.models.multivariate.recursive import AbstractJointRecursive


def simulate_panel(
    model: AbstractMultivariate, key: PRNGKeyArray, length: int, *, first: Any = None, like: Array | None = None
) -> tuple[Array, Any]:
    """The returns `(time, asset)` and each day's state, in the dtype of `like` or else the default one.

    The first day's state is `first`, if that is given.
    """
    model = cast_like(model, jnp.zeros(()) if like is None else like)
    first_key, key = jax.random.split(key)
    burn_in = 0
    if first is None and isinstance(model, AbstractJointLatent):
        first = model.initial(first_key)
    elif first is None:
        assert isinstance(model, AbstractJointRecursive)
        first = model.steady_state()
        burn_in = model.burn_in

    def step(state: Any, key: PRNGKeyArray) -> tuple[Any, tuple[Array, Any]]:
        shock_key, state_key = jax.random.split(key)
        shock = model.law(state).sample(shock_key)
        return model.advance(state_key, state, shock), (shock + model.centre, state)

    days: Any = jax.lax.scan(step, first, jax.random.split(key, burn_in + length))[1]
    returns, states = days
    if model.autoregression:
        returns = model.autoregression.returns(returns)
    return take((returns, states), slice(burn_in, None))
