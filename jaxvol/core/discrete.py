"""Refusing a derivative that a simulation cannot give.

A draw that is continuous in its parameters, for fixed random numbers, has a derivative whose mean is that of the mean.
A discrete choice has not: whether a day has a jump does not change with a small change in the jump rate, so JAX would
report a derivative of 0, although every expectation does change.
"""

import functools
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxvol.core.errors import ModelError


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def undifferentiated(chances: Array, parameters: str) -> Array:
    """The `chances` of a discrete draw, unchanged. Differentiating them raises an error that names the `parameters`."""
    return chances


def _refuse(parameters: str, primals: tuple[Array], tangents: tuple[Any]) -> tuple[Array, Any]:
    if not isinstance(tangents[0], SymbolicZero):
        raise ModelError(
            f"A simulation cannot be differentiated with respect to {parameters}: the draw is discrete, so its "
            "derivative would be 0 although expectations do change. Take finite differences with one key over many "
            "paths. For the other parameters, differentiate with respect to them alone, or use jax.lax.stop_gradient."
        )
    return primals[0], tangents[0]


undifferentiated.defjvp(_refuse, symbolic_zeros=True)
