"""A latent model's density along a given path, and its non-centred form."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxvol.core.arrays import Scalar, Series, split_missing
from jaxvol.models.base import AbstractScalarState


def path_terms(model: AbstractScalarState, path: Series, shocks: Series) -> Series:
    """The joint log density of a path and its shocks, split so that a term involves only `t - 1` and `t`."""
    values, seen = split_missing(shocks)
    observed = jnp.where(seen, model.observation(path).log_prob(values), 0)

    def move(before: Array, previous: Array, state: Array, shock: Array) -> Array:
        return model.arrival(before, previous, state, shock).log_prob(state)

    first = model.first_arrival(path[0], shocks[0]).log_prob(path[0])
    return observed + jnp.append(first, jax.vmap(move)(path[:-1], shocks[:-1], path[1:], shocks[1:]))


def path_from_noise(model: AbstractScalarState, noise: Series) -> tuple[Series, Scalar]:
    """The path whose standardised innovations are `noise`, and the log-Jacobian of that map.

    Before any data are seen, such noise is independent of the parameters, which is what a gradient sampler needs.
    """
    unknown = jnp.full((), jnp.nan, noise.dtype)

    def step(state: Array, innovation: Array) -> tuple[Array, Array]:
        law = model.transition(state, unknown)
        state = law.mean() + jnp.sqrt(law.variance()) * innovation
        return state, state

    law = model.initial()
    first = law.mean() + jnp.sqrt(law.variance()) * noise[0]
    path = jnp.append(first, jax.lax.scan(step, first, noise[1:])[1])
    variances = jax.vmap(lambda state: model.transition(state, unknown).variance())(path[:-1])
    return path, 0.5 * (jnp.log(law.variance()) + jnp.log(variances).sum())
