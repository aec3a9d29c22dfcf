"""The exact likelihood of a recursive model."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxvol.core.arrays import Series, as_float, cast_like, returns_of, split_missing
from jaxvol.filters.base import AbstractFilter
from jaxvol.models.base import AbstractModel
from jaxvol.models.recursive import AbstractRecursive


class Recursion(AbstractFilter):
    """Run a GARCH-type model's own recursion."""

    def accepts(self, model: AbstractModel) -> bool:
        return isinstance(model, AbstractRecursive)

    def terms(self, model: AbstractModel, y: ArrayLike) -> Series:
        assert isinstance(model, AbstractRecursive)
        y = as_float(y)
        model = cast_like(model, y)
        shocks = model.observed(y)
        variance = model.variances(shocks)
        values, seen = split_missing(returns_of(shocks))
        return jnp.where(seen, shock_density(model, values, variance), 0)


def shock_density(model: AbstractRecursive, shock: Array, variance: Array) -> Array:
    """The log density of a shock with a known variance."""
    shock = shock - model.mean.premium_at(variance) if model.mean.in_mean else shock
    return model.errors.log_prob(shock * jax.lax.rsqrt(variance)) - 0.5 * jnp.log(variance)


def recursive_states(model: AbstractRecursive, y: Series, estimation: Array) -> Any:
    """The state before each return. The presample values come from the first `estimation` of them."""
    shocks = model.observed(y)
    known = jnp.where(jnp.arange(len(shocks)) < estimation, shocks.T, jnp.nan).T
    return jax.lax.scan(lambda state, shock: (model.absorb(state, shock), state), model.presample(known), shocks)[1]
