"""Maximising one target from several starts, entirely inside `jit`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxvol.core.arrays import Scalar, select
from jaxvol.inference.optimise.objective import (
    curvature_for,
    gradient_aim,
    has_converged,
    is_promising,
    loss_of,
    merit,
)
from jaxvol.inference.optimise.search import descend
from jaxvol.inference.space import Position
from jaxvol.inference.target import Target


class Optimum(NamedTuple):
    """Where a search ended. `converged` means a finite value and a small gradient."""

    position: Position
    value: Scalar
    converged: Bool[Array, ""]


def maximise(target: Target, starts: Float[Array, "start free"]) -> Optimum:
    """The best of the local maxima reached from `starts`. It never raises: look at `converged`."""
    if starts.shape[1] == 0:
        value = target(starts[0])
        return Optimum(starts[0], value, jnp.isfinite(value))

    values = jax.lax.map(target, starts)
    repeated = jnp.tril((starts[:, None] == starts).all(axis=-1), -1).any(axis=1)
    values = jnp.where(jnp.isnan(values) | repeated, -jnp.inf, values)
    order = jnp.argsort(-values)

    def unfinished(carry: tuple[Array, Optimum, Scalar]) -> Array:
        rank, best, margin = carry
        start_value = values[order[jnp.minimum(rank, len(order) - 1)]]
        return (rank < len(order)) & is_promising(start_value, best.value, best.converged, margin)

    def search(carry: tuple[Array, Optimum, Scalar]) -> tuple[Array, Optimum, Scalar]:
        rank, best, margin = carry
        end = descend(loss_of(target), starts[order[rank]], curvature_for(target.likelihood), gradient_aim(target))
        found = Optimum(end.position, -end.loss * target.count, has_converged(end, target))
        better = merit(found.value, found.converged) > merit(best.value, best.converged)
        margin = jnp.maximum(margin, target.unpack(end.position)[0].search_margin()).astype(margin.dtype)
        return rank + 1, select(better, found, best), margin

    nothing = Optimum(starts[0], jnp.full((), -jnp.inf, starts.dtype), jnp.array(False))
    return jax.lax.while_loop(unfinished, search, (jnp.array(0), nothing, jnp.zeros((), starts.dtype)))[1]
