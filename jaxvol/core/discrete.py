"""Refusing a derivative that a discrete draw cannot give.

A draw that is continuous in its parameters, for fixed random numbers, has a derivative whose mean is that of the mean.
A discrete choice has not: whether a day has a jump does not change with a small change in the jump rate, so JAX would
report a derivative of 0, although every expectation does change.
"""

import functools
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxvol.core.arrays import Tree
from jaxvol.core.errors import ModelError


def undifferentiated(chances: Array, parameters: str) -> Array:
    """The `chances` of a discrete draw, unchanged. Differentiating them raises an error that names the `parameters`."""
    message = (
        f"A simulation cannot be differentiated with respect to {parameters}: the draw is discrete, so its "
        "derivative would be 0 although expectations do change. Take finite differences with one key over many "
        "paths. For the other parameters, differentiate with respect to them alone, or use jax.lax.stop_gradient."
    )
    return refusing_derivatives(chances, message)


def refusing_derivatives(tree: Tree, message: str) -> Tree:
    """A pytree of arrays, unchanged. Differentiating any of them raises `ModelError` with this message."""
    return jax.tree.map(lambda leaf: _refusing(leaf, message), tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _refusing(values: Array, message: str) -> Array:
    return values


def _refuse(message: str, primals: tuple[Array], tangents: tuple[Any]) -> tuple[Array, Any]:
    if not isinstance(tangents[0], SymbolicZero):
        raise ModelError(message)
    return primals[0], tangents[0]


_refusing.defjvp(_refuse, symbolic_zeros=True)
