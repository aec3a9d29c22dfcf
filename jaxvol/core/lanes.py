"""Work that `vmap` does one lane at a time, so that a lane can skip it and only one lane's memory is held.

Under `vmap` a `lax.cond` computes both branches for every lane. JAX's `sequential_vmap` keeps a real branch, but has no
reverse-mode derivative. So the derivative is made here from the whole Jacobian, which is itself found lane by lane.
That serves both modes and any order, and suits a function with few inputs or few outputs.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxvol.core.arrays import dot, is_traced, select
from jaxvol.core.tangents import as_vector, perturbed_places

# From pytrees of arrays to a pair: floating arrays to differentiate, and any others. It may close over no tracer.
WithAux = Callable[..., tuple[Any, Any]]

# A lane's Jacobian may have this many entries, or any number if it has only a few rows.
_MOST_ENTRIES = 2**20
_FEW_ROWS = 64


def lane_by_lane(function: WithAux, *arguments: Any, wanted: Array | None = None) -> tuple[Any, Any]:
    """`function(*arguments)`, or zeros in a lane where it is not `wanted`.

    Where it is wanted and its Jacobian is too large to hold, the derivative is NaN.
    """
    leaves, structure = jax.tree.flatten(arguments)
    of_leaves = jax.jit(lambda leaves: function(*jax.tree.unflatten(structure, leaves)))
    return _looped(of_leaves, wanted, list(map(jnp.asarray, leaves)))


def retried(found: tuple[Any, Any], is_sound: Array, function: WithAux, *arguments: Any) -> tuple[Any, Any]:
    """What was `found` if it `is_sound`, and otherwise `function(*arguments)`, which no other lane pays for."""
    if not is_traced(is_sound):
        return found if is_sound else function(*arguments)
    return select(is_sound, found, lane_by_lane(function, *arguments, wanted=~is_sound))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _looped(function: WithAux, wanted: Array | None, leaves: list[Array]) -> tuple[Any, Any]:
    def one_lane(wanted: Array | None, leaves: list[Array]) -> tuple[Any, Any]:
        if wanted is None:
            return function(leaves)
        shapes = jax.eval_shape(function, leaves)
        return jax.lax.cond(wanted, function, lambda _: jax.tree.map(jnp.zeros_like, shapes), leaves)

    return jax.custom_batching.sequential_vmap(one_lane)(wanted, leaves)


def _looped_jvp(function: WithAux, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    wanted, leaves = primals
    moving = perturbed_places(tangents[1])
    change, _ = as_vector(tangents[1], moving)
    outputs = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(function, leaves)[0]))

    if outputs > _FEW_ROWS and outputs * change.size > _MOST_ENTRIES:
        values, aux = _looped(function, wanted, leaves)
        unknown = jnp.where(True if wanted is None else wanted, jnp.nan, 0).astype(change.dtype)
        moved = jnp.broadcast_to(unknown * change.sum(), outputs)
    else:
        with_jacobian = jax.jit(functools.partial(_with_jacobian, function, moving, outputs))
        (values, jacobian), aux = _looped(with_jacobian, wanted, leaves)
        moved = dot(jacobian, change)
    flat_values, as_values = ravel_pytree(values)
    unmoved = jax.tree.map(jax.custom_derivatives.zero_from_primal, aux)
    return (values, aux), (as_values(moved.astype(flat_values.dtype)), unmoved)


_looped.defjvp(_looped_jvp, symbolic_zeros=True)


def _with_jacobian(function: WithAux, moving: list[int], outputs: int, leaves: list[Array]) -> tuple[tuple, Any]:
    """The values and their Jacobian in the `moving` leaves, by rows or by columns, whichever are fewer."""
    point, leaves_at = as_vector(leaves, moving)

    def flat(point: Array) -> tuple[Array, tuple]:
        values, aux = function(leaves_at(point))
        return ravel_pytree(values)[0], (values, aux)

    if outputs <= len(point):
        flat_values, pull_back, (values, aux) = jax.vjp(flat, point, has_aux=True)
        rows = jax.lax.map(lambda row: pull_back(row)[0], jnp.eye(outputs, dtype=flat_values.dtype))
        return (values, rows), aux
    _, (values, aux) = flat(point)
    directions = jnp.eye(len(point), dtype=point.dtype)
    columns = jax.lax.map(lambda column: jax.jvp(flat, (point,), (column,), has_aux=True)[1], directions)
    return (values, columns.T), aux
