"""Small array helpers that keep dtypes and missing values straight."""

from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

Tree = TypeVar("Tree")
AnyArray = Array | np.ndarray
Scalar = Float[Array, ""]
Series = Float[Array, " time"]


class StaticSize(eqx.Module):
    """A size to pass to a compiled function, where a plain int would be traced and so could not set a shape.

    It is a pytree with no leaves. Each `value` gets a program of its own.
    """

    value: int = eqx.field(static=True, converter=int)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced by `jit`, `grad` or `vmap`, and so has no value to check."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(array: Any) -> Any:
    """NumPy or `jax.numpy`, whichever this array belongs to, for code that serves both the host and a device."""
    return array.__array_namespace__()


def as_float(values: ArrayLike) -> Array:
    """A JAX array in its own floating dtype, or the default one if it holds integers."""
    array = jnp.asarray(values)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def cast_like(tree: Tree, reference: Any) -> Tree:
    """Give every leaf the dtype of `reference`: the pure layer follows its data."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, reference.dtype), tree)


def split_missing(values: Array) -> tuple[Array, Array]:
    """The values with 0 for NaN, and the mask of those seen.

    A NaN in the unused branch of a `where` still poisons gradients, so it must be replaced first.
    """
    seen = ~jnp.isnan(values)
    return jnp.where(seen, values, 0), seen


def observed_mean(values: Array, seen: Array) -> Array:
    """The mean of the values that were seen, 0 if there are none."""
    return jnp.sum(jnp.where(seen, values, 0)) / jnp.maximum(jnp.sum(seen), 1).astype(values.dtype)


def running_sum(values: Array) -> Array:
    """A cumulative sum. On a CPU a plain loop compiles and runs much faster than XLA's own, and never decreases."""

    def loop(values: Array) -> Array:
        return jax.lax.scan(lambda total, value: (total + value,) * 2, jnp.zeros((), values.dtype), values)[1]

    if values.dtype == jnp.float32:  # a loop's rounding would grow with the count
        return jnp.cumsum(values)
    return jax.lax.platform_dependent(values, cpu=loop, default=lambda values: jnp.cumsum(values, dtype=values.dtype))


def running_count(flags: Array) -> Array:
    """How many of the flags are set, up to and with each one."""
    return running_sum(flags.astype(jnp.int32))


def dot(left: Array, right: Array) -> Array:
    """A matrix product at full precision; accelerators round to 16 or 19 bits by default."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def take(tree: Tree, index: Any) -> Tree:
    """Index every leaf along its first axis."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stacked(trees: Sequence[Tree]) -> Tree:
    """Pytrees of one structure as a batch in NumPy, with a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def repeated(tree: Tree, count: int) -> Tree:
    """A batch of so many copies in NumPy, which share their memory."""
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), tree)


def select(chosen: Array, new: Tree, old: Tree) -> Tree:
    """`new` if `chosen`, and else `old`, leaf by leaf."""
    return jax.tree.map(lambda one, other: jnp.where(chosen, one, other), new, old)


def prepend(first: Tree, rest: Tree) -> Tree:
    """Put one more row in front of every leaf."""
    return jax.tree.map(lambda one, others: jnp.concatenate([one[None], others]), first, rest)


def gradient_only(values: Any) -> Array:
    """Zeros, with the gradient of `values`."""
    return values - jax.lax.stop_gradient(values)
