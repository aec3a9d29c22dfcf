"""How an optimum moves with its problem, by the implicit function theorem.

At a minimum the gradient `g(position, problem)` is zero, and stays so. So the position moves by `-H^-1 dg`, where `H`
is the Hessian and `dg` is what the problem's change does to the gradient. The search itself is never differentiated.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxvol.core import matrices
from jaxvol.core.arrays import Scalar, dot
from jaxvol.core.tangents import as_vector, perturbed_places
from jaxvol.inference.space import Position

Loss = Callable[[Position, Any], Scalar]


def following(loss: Loss, position: Position, problem: Any, converged: Array, is_used: Any = True) -> Position:
    """The `position` at which a search of `loss(position, problem)` ended, with the derivative of a minimum.

    That is NaN unless the search `converged` and the Hessian is positive definite. It is 0 unless the position
    `is_used`, since a NaN would pass through the choice of another. `loss` may close over no tracer.
    """
    if not len(position):
        return position
    return _following(loss, jax.lax.stop_gradient(position), problem, converged, jnp.asarray(is_used))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _following(loss: Loss, position: Position, problem: Any, converged: Array, is_used: Array) -> Position:
    return position


def _moved(loss: Loss, primals: tuple, tangents: tuple) -> tuple[Position, Position]:
    _, problem, converged, is_used = primals
    position = _following(loss, *primals)  # so that higher derivatives see it move too
    moving = perturbed_places(tangents[1])
    point, problem_at = as_vector(problem, moving)
    change, _ = as_vector(tangents[1], moving)
    # One pass gives the Hessian and the mixed derivatives, which is a third of the work of finding them apart.
    gradients = jax.grad(lambda position, point: loss(position, problem_at(point)), (0, 1))
    hessian, mixed = jax.jacfwd(gradients)(position, point)
    slopes = jnp.where(converged, -dot(matrices.inverse(hessian), mixed.T), jnp.nan)
    return position, dot(jnp.where(is_used, slopes, 0), change).astype(position.dtype)


_following.defjvp(_moved, symbolic_zeros=True)
