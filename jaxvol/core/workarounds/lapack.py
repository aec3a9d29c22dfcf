"""Factorisations and triangular solves that reach a CPU's LAPACK one matrix at a time, however they are vmapped.

jaxlib 0.10 splits a batch over XLA's threads and waits for it on one of them. As many batches at once as there are
threads therefore never finish.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from jaxvol.core.arrays import dot
from jaxvol.core.loops import for_accelerator


def _in_turn(function: Callable[..., Array], *stacks: Array) -> Array:
    """For stacks of matrices with the same leading axes, and a result that is shaped like the last."""
    count = math.prod(stacks[0].shape[:-2])
    if count < 2 or for_accelerator():
        return function(*stacks)
    rows = [stack.reshape(count, *stack.shape[-2:]) for stack in stacks]
    return jax.lax.map(lambda operands: function(*operands), rows).reshape(stacks[-1].shape)


@jax.custom_batching.custom_vmap
def _factor(matrices: Array) -> Array:
    return _in_turn(functools.partial(jnp.linalg.cholesky, symmetrize_input=False), matrices)


_factor.def_vmap(lambda size, batched, matrices: (_factor(matrices), True))


def _solver(transposed: bool) -> Any:
    @jax.custom_batching.custom_vmap
    def solved(roots: Array, values: Array) -> Array:
        return _in_turn(functools.partial(solve_triangular, lower=True, trans=int(transposed)), roots, values)

    @solved.def_vmap
    def _(size: int, batched: list[bool], roots: Array, values: Array) -> tuple[Array, bool]:
        if batched[0]:
            return solved(roots, values if batched[1] else jnp.broadcast_to(values, (size, *values.shape))), True
        columns = jnp.moveaxis(values, 0, -2)  # with one matrix, the batch is further columns
        return jnp.moveaxis(solved(roots, columns.reshape(*columns.shape[:-2], -1)).reshape(columns.shape), -2, 0), True

    return solved


_SOLVERS = _solver(False), _solver(True)


def solve(root: Array, values: Array, *, transposed: bool = False) -> Array:
    """Solve `root x = values`, or `root' x = values`, for a lower triangular `root`."""
    root, values = (one.astype(jnp.result_type(root, values)) for one in (root, values))
    return jax.lax.custom_linear_solve(
        lambda x: dot(jnp.tril(root).T if transposed else jnp.tril(root), x),
        values.reshape(len(values), -1),
        lambda _, right: _SOLVERS[transposed](root, right),
        lambda _, right: _SOLVERS[not transposed](root, right),
    ).reshape(values.shape)


@jax.custom_jvp
def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix."""
    return _factor(matrix)


@cholesky.defjvp
def _cholesky_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = cholesky(primals[0])
    white = solve(root, solve(root, tangents[0]).T).T
    return root, dot(root, jnp.tril(white) / (1 + jnp.eye(len(root), dtype=root.dtype)))


@jax.custom_jvp
def eigh(matrix: Array) -> tuple[Array, Array]:
    """The rising eigenvalues of a symmetric matrix, and their vectors as columns."""

    def decomposed(matrix: Array) -> tuple[Array, Array]:
        values, axes = jnp.linalg.eigh(matrix)
        return values, axes

    return decomposed(matrix) if for_accelerator() else jax.custom_batching.sequential_vmap(decomposed)(matrix)


@eigh.defjvp
def _eigh_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    values, axes = eigh(primals[0])
    turned = dot(axes.T, dot(tangents[0], axes))
    identity = jnp.eye(len(values), dtype=values.dtype)
    inverse_gaps = 1 / (values - values[:, None] + identity) - identity
    return (values, axes), (jnp.diagonal(turned), dot(axes, inverse_gaps * turned))
