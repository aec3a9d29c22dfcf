"""The form that a loop takes on each kind of device.

A CPU runs a scalar loop as tight machine code. An accelerator launches kernels for every step, and asks the host
whenever a loop's end depends on the data, so there it pays to do more arithmetic in fewer and fixed steps.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxvol.core.arrays import Tree, select, take

# Part of the key of every cached trace, so that the two forms are never mixed up.
_FOR_ACCELERATOR = jax.make_user_context(None)


def accelerator_forms(wanted: bool) -> contextlib.AbstractContextManager:
    """Inside the block, trace the forms that suit an accelerator, or those that suit a CPU."""
    return _FOR_ACCELERATOR(wanted)


def for_accelerator() -> bool:
    """Whether code that is traced now should take an accelerator's forms."""
    return jax.default_backend() != "cpu" if _FOR_ACCELERATOR.value is None else _FOR_ACCELERATOR.value


def short_while(
    unfinished: Callable[[Tree], Any], step: Callable[[Tree], Tree], first: Tree, most: int, *, unroll: int = 8
) -> Tree:
    """A `while_loop` of at most `most` steps. An accelerator takes them all, and masks those past the end."""
    if not for_accelerator():

        def continues(counted: tuple) -> Any:
            carry, count = counted
            return unfinished(carry) & (count < most)

        def counted_step(counted: tuple) -> tuple:
            carry, count = counted
            return step(carry), count + 1

        return jax.lax.while_loop(continues, counted_step, (first, 0))[0]

    def masked(carry: Tree, _: None) -> tuple[Tree, None]:
        return select(unfinished(carry), step(carry), carry), None

    return jax.lax.scan(masked, first, length=most, unroll=unroll)[0]


def stops_early(count: Any) -> bool:
    """Whether `scan_first` skips the rows after `count`. An accelerator would have to ask the host at each step."""
    return count is not None and not for_accelerator()


def scan_first(
    step: Callable[[Tree, Any], tuple[Tree, Any]], first: Tree, rows: Any, count: Any, *, reverse: bool = False
) -> tuple[Tree, Any]:
    """A `lax.scan` for which only the first `count` rows matter, so that one program serves many lengths.

    The other rows must be padding that does no harm. Their outputs are either computed or left as zeros. `count` may be
    traced, but must be the same for all lanes of a `vmap`. Unless it is None, the loop has no reverse-mode gradient.
    """
    if not stops_early(count):
        return jax.lax.scan(step, first, rows, reverse=reverse)
    traced_once = jax.jit(step)
    length = len(jax.tree.leaves(rows)[0])
    shapes = jax.eval_shape(traced_once, first, take(rows, 0))[1]
    blank = jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape), leaf.dtype), shapes)

    def advance(number: Any, held: tuple[Tree, Any]) -> tuple[Tree, Any]:
        carry, outputs = held
        row = (count - 1 - number if reverse else number).astype(jnp.uint32)  # unsigned, so that it is not wrapped
        carry, output = traced_once(carry, take(rows, row))
        return carry, jax.tree.map(lambda table, value: _store(table, value, row), outputs, output)

    return jax.lax.fori_loop(jnp.zeros_like(count), count, advance, (first, blank))


def scan_in_blocks(step: Callable[[Tree, Array], tuple[Tree, Any]], first: Tree, length: int) -> Any:
    """The outputs of a `lax.scan` over the times up to `length`, whose gradient needs memory only for its square root.

    The gradient keeps the state at the start of each block of steps, and runs that block again when it comes to it.
    """
    size = math.isqrt(length - 1) + 1
    # The last block is filled up by repeating the last time.
    times = jnp.minimum(jnp.arange(-(-length // size) * size), length - 1).reshape(-1, size)
    _, outputs = jax.lax.scan(jax.checkpoint(functools.partial(jax.lax.scan, step)), first, times)
    return jax.tree.map(lambda table: table.reshape(-1, *table.shape[2:])[:length], outputs)


@jax.custom_jvp
def _store(table: Array, value: Array, row: Array) -> Array:
    """The table with one row written. Under `vmap` JAX would make that a scatter, which XLA runs as three kernels."""
    return _store_along(0)(table, value, row)


@_store.defjvp
def _store_with_tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """By plain writes, since `jacfwd` of a `custom_vmap` calls its rule without end."""
    write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=primals[2], axis=0)
    return write(*primals[:2]), write(*tangents[:2])


@functools.cache
def _store_along(axis: int) -> Callable[[Array, Array, Array], Array]:
    """A function that writes one row along `axis`. Under `vmap` it becomes the same write along the next axis."""

    @jax.custom_batching.custom_vmap
    def store(table: Array, value: Array, row: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(table, value, row, axis)

    @store.def_vmap
    def store_in_lanes(lanes: int, batched: list[bool], table: Array, value: Array, row: Array) -> tuple[Array, bool]:
        assert not batched[2], "every lane must write the same row"
        tables = table if batched[0] else jax.lax.broadcast(table, (lanes,))
        values = value if batched[1] else jax.lax.broadcast(value, (lanes,))
        return _store_along(axis + 1)(tables, values, row), True

    return store
