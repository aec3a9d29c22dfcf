"""The form that a loop takes on each kind of device.

A CPU runs a scalar loop as tight machine code. An accelerator launches kernels for every step, and asks the host
whenever a loop's end depends on the data, so there it pays to do more arithmetic in fewer and fixed steps.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxvol.core.arrays import Tree

# Part of the key of every cached trace, so that the two forms are never mixed up.
_WIDE = jax.make_user_context(None)


def wide_forms(wanted: bool) -> contextlib.AbstractContextManager:
    """Inside the block, trace the forms that suit an accelerator, or those that suit a CPU."""
    return _WIDE(wanted)


def is_wide() -> bool:
    """Whether code that is traced now should take an accelerator's forms."""
    return jax.default_backend() != "cpu" if _WIDE.value is None else _WIDE.value


def short_while(unfinished: Callable[[Tree], Any], step: Callable[[Tree], Tree], first: Tree, most: int) -> Tree:
    """A `while_loop` of at most `most` cheap steps. An accelerator takes them all, and masks those past the end."""
    if not is_wide():
        return jax.lax.while_loop(
            lambda held: unfinished(held[0]) & (held[1] < most), lambda held: (step(held[0]), held[1] + 1), (first, 0)
        )[0]

    def masked(carry: Tree, _: None) -> tuple[Tree, None]:
        going = unfinished(carry)
        return jax.tree.map(lambda new, old: jnp.where(going, new, old), step(carry), carry), None

    return jax.lax.scan(masked, first, length=most, unroll=8)[0]
