"""Keeping a CPU kernel from writing its result over its operand.

XLA reuses an operand's memory for an elementwise result. In a program that is compiled without its fusion emitters, as
most of ours are, such a kernel then takes one element at a time: an exponential costs ten times what it should.
"""

import jax.numpy as jnp
from jaxtyping import Array

from jaxvol.core.loops import for_accelerator


def preserved(values: Array) -> Array:
    """The same values, unless the first along the last axis is NaN, which makes them all so.

    Each element now rests on the first too, so the kernel that reads them cannot overwrite them.
    """
    if for_accelerator():
        return values
    first = values[..., :1]
    return jnp.where(jnp.isnan(first), first, values)
