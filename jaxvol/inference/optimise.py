"""Maximising a target by L-BFGS from several starts, entirely inside `jit`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from jaxvol.core.arrays import Scalar, take
from jaxvol.inference.moves import select
from jaxvol.inference.space import Position
from jaxvol.inference.target import Target

_MOST_STEPS = 300
_MOST_STALLS = 6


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

    @jax.jit  # traced once for its several uses
    def loss(position: Position) -> Scalar:
        return -target(position) / target.count

    # The gradient is in standard errors of a well-determined coordinate, unless rounding hides that much.
    unit, eps = jax.lax.rsqrt(target.count), float(jnp.finfo(starts.dtype).eps)
    aim, acceptable = jnp.maximum(1e-5 * unit, 100 * eps), jnp.maximum(1e-3 * unit, 10 * eps**0.5)
    losses, gradients = jax.lax.map(jax.value_and_grad(loss), starts)
    losses = jnp.where(jnp.isnan(losses), jnp.inf, losses)
    repeated = jnp.tril((starts[:, None] == starts).all(axis=-1), -1).any(axis=1)
    losses = jnp.where(repeated, jnp.inf, losses)
    order = jnp.argsort(losses)

    def promising(carry: tuple[Array, Optimum, Scalar]) -> Array:
        rank, best, margin = carry
        here = losses[order[jnp.minimum(rank, len(order) - 1)]]
        return (
            (rank < len(order)) & jnp.isfinite(here) & (~best.converged | (-here * target.count > best.value - margin))
        )

    def search(carry: tuple[Array, Optimum, Scalar]) -> tuple[Array, Optimum, Scalar]:
        rank, best, margin = carry
        position, value, gradient = descend(loss, take((starts, losses, gradients), order[rank]), aim)
        found = Optimum(position, -value * target.count, jnp.isfinite(value) & (gradient <= acceptable))
        # Between two ends at the same height, prefer the one that converged.
        better = found.value + 1e-3 * found.converged > best.value + 1e-3 * best.converged
        margin = jnp.maximum(margin, target.unpack(position)[0].search_margin()).astype(margin.dtype)
        return rank + 1, select(better, found, best), margin

    nothing = Optimum(starts[0], jnp.full((), -jnp.inf, starts.dtype), jnp.array(False))
    return jax.lax.while_loop(promising, search, (jnp.array(0), nothing, jnp.zeros((), starts.dtype)))[1]


def descend(
    loss: Callable[[Position], Scalar], start: tuple[Position, Scalar, Position], aim: Scalar
) -> tuple[Position, Scalar, Scalar]:
    """L-BFGS from a position, loss and gradient until the gradient is below `aim` or nothing improves.

    In float32 the loss is flat to rounding while the estimate is still a tenth of a standard error out, but the
    gradient is not. So a step that is level within rounding is kept, and counts as progress if the gradient shrinks.
    """
    solver, eps = optax.lbfgs(memory_size=8), float(jnp.finfo(start[1].dtype).eps)

    def unfinished(carry: tuple) -> Array:
        _, _, _, gradient, _, stalls, steps = carry
        return (jnp.abs(gradient).max() > aim) & (stalls < _MOST_STALLS) & (steps < _MOST_STEPS)

    def step(carry: tuple) -> tuple:
        position, state, value, gradient, least, stalls, steps = carry
        change, state = solver.update(gradient, state, position, value=value, grad=gradient, value_fn=loss)
        reached: Any = optax.tree.get(state, "value")
        rounding = 4 * eps * jnp.maximum(jnp.abs(value), 1)
        kept = reached <= value + rounding
        gradient = jnp.where(kept, optax.tree.get(state, "grad"), gradient)
        progress = (reached < value - rounding) | (jnp.abs(gradient).max() < 0.9 * least)
        return (
            jnp.where(kept, position + change, position),
            state,
            jnp.where(kept, reached, value),
            gradient,
            jnp.minimum(least, jnp.abs(gradient).max()),
            jnp.where(progress, 0, stalls + jnp.where(kept, 1, _MOST_STALLS // 2)),
            steps + 1,
        )

    first = start[0], solver.init(start[0]), *start[1:], jnp.abs(start[2]).max(), 0, 0
    position, _, value, gradient, *_ = jax.lax.while_loop(unfinished, step, first)
    return position, value, jnp.abs(gradient).max()
