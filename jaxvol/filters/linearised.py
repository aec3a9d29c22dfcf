"""A recursion's likelihood in a form whose first derivative is quick when each step holds a network.

Reverse mode would store every small operation of every day, and then retrace them a day at a time. Here the states are
found once, with no derivative. How a change reaches each of them is then a linear recursion, whose coefficients are
found for all the days at once. So only a few multiplications a day remain in the gradient's loop.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxvol.core.arrays import Series, cast_like
from jaxvol.core.observations import Data
from jaxvol.filters.recursion import Recursion, terms_at
from jaxvol.models.recursive import AbstractRecursive

# A longer state's Jacobians would cost more than they save.
_LONGEST_STATE = 16


def linearised_terms(model: AbstractRecursive, y: Data) -> Series:
    """`Recursion().terms`, with the same values and first derivatives. Its second derivatives are wrong."""
    model = cast_like(model, y)
    days = model.observed(y)
    first, as_state = ravel_pytree(model.within(model.presample(days), len(days)))
    if len(first) > _LONGEST_STATE:
        return Recursion().terms(model, y)

    def advance(model: AbstractRecursive, state: Array, day: Any) -> Array:
        return ravel_pytree(model.absorb(as_state(state), day))[0]

    still_model, still_days = jax.lax.stop_gradient((model, days))
    states = jax.vmap(lambda state: ravel_pytree(state)[0])(still_model.states(still_days))
    slopes = jax.vmap(jax.jacfwd(advance, 1), (None, 0, 0))(still_model, states, still_days)
    pushes = _change(jax.vmap(advance, (None, 0, 0))(model, states, days))

    def step(change: Array, day: tuple[Array, Array]) -> tuple[Array, Array]:
        slope, push = day
        return jnp.sum(slope * change, axis=1) + push, change

    _, changes = jax.lax.scan(step, _change(first), (slopes, pushes))
    return terms_at(model, days, jax.vmap(as_state)(states + changes))


@jax.custom_jvp
def _change(values: Array) -> Array:
    """Zeros that have the derivative of the values."""
    return jnp.zeros_like(values)


_change.defjvp(lambda primals, tangents: (jnp.zeros_like(primals[0]), tangents[0]))
