"""Simulation of any multivariate model."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import cast_like, take
from jaxvol.models.multivariate.latent import AbstractJointLatent
from jaxvol.models.multivariate.protocols import AbstractMultivariate
from jaxvol.models.multivariate.recursive import AbstractJointRecursive


def simulate_panel(model: AbstractMultivariate, key: PRNGKeyArray, length: int) -> tuple[Array, Any]:
    """The returns `(time, asset)` and each day's state, in the default floating dtype."""
    model = cast_like(model, jnp.zeros(()))
    first_key, key = jax.random.split(key)
    assert isinstance(model, AbstractJointLatent | AbstractJointRecursive)
    first = model.initial(first_key) if isinstance(model, AbstractJointLatent) else model.steady_state()
    burn_in = 0 if isinstance(model, AbstractJointLatent) else model.burn_in

    def step(state: Any, key: PRNGKeyArray) -> tuple[Any, tuple[Array, Any]]:
        shock_key, state_key = jax.random.split(key)
        shock = model.law(state).sample(shock_key)
        return model.advance(state_key, state, shock), (shock + model.centre, state)

    _, days = jax.lax.scan(step, first, jax.random.split(key, burn_in + length))
    return take(days, slice(burn_in, None))
