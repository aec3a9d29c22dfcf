"""The exact likelihood of a recursive model."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxvol.core.arrays import Series, as_float, cast_like, split_missing
from jaxvol.filters.base import AbstractFilter
from jaxvol.models.base import AbstractModel, AbstractRecursive


class Recursion(AbstractFilter):
    """Run a GARCH-type model's own recursion."""

    def accepts(self, model: AbstractModel) -> bool:
        return isinstance(model, AbstractRecursive)

    def terms(self, model: AbstractModel, y: ArrayLike) -> Series:
        assert isinstance(model, AbstractRecursive)
        y = as_float(y)
        model = cast_like(model, y)
        shocks = model.mean.shocks(y)
        variance = model.variances(shocks)
        values, seen = split_missing(shocks)
        return jnp.where(seen, shock_density(model, values, variance), 0)


def shock_density(model: AbstractRecursive, shock: Array, variance: Array) -> Array:
    """The log density of a shock with a known variance."""
    return model.errors.log_prob(shock * jax.lax.rsqrt(variance)) - 0.5 * jnp.log(variance)


def recursive_states(model: AbstractRecursive, shocks: Series, estimation: Array | None = None) -> Any:
    """The state before each shock. The presample values come from the first `estimation` shocks, or all."""
    known = shocks if estimation is None else jnp.where(jnp.arange(len(shocks)) < estimation, shocks, jnp.nan)
    return jax.lax.scan(lambda state, shock: (model.update(state, shock), state), model.init(known), shocks)[1]
