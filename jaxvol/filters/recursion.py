"""The exact likelihood of a recursive model."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxvol.core.arrays import Series, as_float, cast_like, returns_of, split_missing
from jaxvol.core.loops import short_while
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.models.protocols import AbstractModel
from jaxvol.models.recursive import AbstractRecursive


class Recursion(AbstractFilter):
    """Run a GARCH-type model's own recursion."""

    def accepts(self, model: AbstractModel) -> bool:
        return isinstance(model, AbstractRecursive)

    def pads_cheaply(self, model: AbstractModel) -> bool:
        return isinstance(model, AbstractRecursive) and not model.has_long_state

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
    first = _presample(model, shocks, estimation)
    return jax.lax.scan(lambda state, shock: (model.absorb(state, shock), state), first, shocks)[1]


def state_after(model: AbstractRecursive, y: Series, estimation: Array, known: Array) -> Any:
    """The last of those states that the first `known` returns give. No other is kept, and no padding is run through."""
    shocks = model.observed(y)
    first = _presample(model, shocks, estimation)

    def step(held: tuple[Any, Array]) -> tuple[Any, Array]:
        state, time = held
        return model.absorb(state, shocks[time]), time + 1

    start = first, jnp.zeros_like(known)
    return short_while(lambda held: held[1] < known, step, start, len(shocks), unroll=1)[0]


def _presample(model: AbstractRecursive, shocks: Series, estimation: Array) -> Any:
    return model.presample(jnp.where(jnp.arange(len(shocks)) < estimation, shocks.T, jnp.nan).T)
