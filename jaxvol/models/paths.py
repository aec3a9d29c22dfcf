"""A latent model's density along a given path."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxvol.core.arrays import Series, split_missing
from jaxvol.models.protocols import AbstractScalarState


def path_terms(model: AbstractScalarState, path: Series, shocks: Series) -> Series:
    """The joint log density of a path and its shocks, split so that a term involves only `t - 1` and `t`."""
    values, seen = split_missing(shocks)
    observed = jnp.where(seen, model.observation(path).log_prob(values), 0)

    def move(before: Array, previous: Array, state: Array, shock: Array) -> Array:
        return model.arrival(before, previous, state, shock).log_prob(state)

    first = model.first_arrival(path[0], shocks[0]).log_prob(path[0])
    return observed + jnp.append(first, jax.vmap(move)(path[:-1], shocks[:-1], path[1:], shocks[1:]))
