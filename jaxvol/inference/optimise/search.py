"""A local search as one flat loop: each round evaluates the loss and its gradient once, at one trial point.

There is no line search inside the loop. A round that is refused only sets the length of the next round's step. So
searches that run side by side never wait for one another's inner loops, and the loss is compiled once.

In float32 the loss is flat to rounding while the estimate is still a tenth of a standard error out, but the gradient
is not. So a step that is level within rounding is kept, and counts as progress if the gradient shrinks.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxvol.core.arrays import Scalar, select
from jaxvol.inference.optimise.curvature import AbstractCurvature, Point
from jaxvol.inference.space import Position

MOST_ROUNDS = 600
_MOST_STALLS = 8
# Wolfe's conditions: the loss must fall by this share of what the slope promised, and the slope must flatten to this.
_ENOUGH_DECREASE = 1e-4
_STILL_STEEP = 0.9
_EXTENSION = 4.0
# No step moves a coordinate by more than this, or by this share of its size if that is above 1.
_LONGEST_STEP = 0.5


Evaluate = Callable[[Position], Point]


class Search(NamedTuple):
    """The state of one search. All zeros, but for `point.position` and any `memory`, is a search that has not begun.

    Attributes
    ----------
    point
        The last point that was accepted.
    direction, length
        The next trial is `length` times `direction` from there.
    refused
        The length at which a trial in this direction has failed, or infinity.
    memory
        What has been learnt of the curvature.
    least_gradient, stalls
        The smallest gradient so far, and how many rounds in a row have made no progress.
    """

    point: Point
    direction: Position
    length: Scalar
    refused: Scalar
    memory: Any
    least_gradient: Scalar
    stalls: Int[Array, ""]
    rounds: Int[Array, ""]
    finished: Bool[Array, ""]


def init(position: Position, curvature: AbstractCurvature) -> Search:
    zero = jnp.zeros((), position.dtype)
    count = jnp.zeros((), jnp.int32)
    nowhere = jnp.zeros_like(position)
    point = Point(position, zero, nowhere, zero, jnp.outer(nowhere, nowhere) if curvature.needs_hessian else None)
    return Search(point, nowhere, zero, zero, curvature.init(position), zero, count, count, jnp.array(False))


def step(search: Search, evaluate: Evaluate, curvature: AbstractCurvature, aim: Scalar) -> Search:
    """One round: evaluate one trial point, accept or refuse it, and choose the next.

    The search is finished once no entry of its gradient exceeds the tolerance `aim`, or nothing more can be gained.
    """
    before = search.point
    trial = evaluate(before.position + search.length * search.direction)
    first = search.rounds == 0
    finite = jnp.isfinite(trial.loss) & jnp.isfinite(trial.gradient).all()

    slope = jnp.sum(before.gradient * search.direction)
    trial_slope = jnp.sum(trial.gradient * search.direction)
    promised = -search.length * slope
    gained = before.loss - trial.loss
    rounding = 4 * jnp.finfo(trial.loss.dtype).eps * jnp.maximum(jnp.abs(before.loss), 1)
    level_and_flatter = (gained > -8 * rounding) & (jnp.abs(trial_slope) < -_STILL_STEEP * slope)
    accepted = finite & (first | (gained > _ENOUGH_DECREASE * promised - rounding) | level_and_flatter)
    point = select(accepted | first, trial, before)

    # After a refusal the same direction is tried at a shorter length, and while it stays steep at a longer one.
    hopeless = ~accepted & (promised < rounding)
    steep = ~first & (trial_slope < _STILL_STEEP * slope) & (gained > rounding)
    changes_direction = (accepted & ~steep) | hopeless
    refused = jnp.where(accepted, search.refused - search.length, search.length)
    shorter = search.length * jnp.clip(jnp.nan_to_num(promised / (2 * (promised - gained))), 0.1, 0.5)
    longer = jnp.minimum(_EXTENSION * search.length, refused / 2)

    memory = select(first, curvature.resumed(search.memory, point.position), search.memory)
    memory = select(hopeless, curvature.init(point.position), memory)
    new_direction, memory = curvature.update(memory, point)
    direction = jnp.where(changes_direction, new_direction, search.direction)
    longest = _LONGEST_STEP / jnp.max(jnp.abs(direction) / jnp.maximum(jnp.abs(point.position), 1), initial=0)
    length = jnp.minimum(jnp.where(changes_direction, 1, jnp.where(accepted, longer, shorter)), longest)

    gradient_size = jnp.abs(point.gradient).max(initial=0)
    progress = first | (accepted & ((gained > rounding) | (gradient_size < 0.9 * search.least_gradient)))
    # Without progress an accepted step is one stall, and a hopeless direction is half of the allowance.
    stalls = jnp.where(progress, 0, search.stalls + accepted + hopeless * (_MOST_STALLS // 2))
    rounds = search.rounds + 1
    return Search(
        point,
        direction,
        length,
        jnp.where(changes_direction, jnp.inf, refused),
        select(changes_direction, memory, search.memory),
        jnp.where(first, gradient_size, jnp.minimum(search.least_gradient, gradient_size)),
        stalls.astype(jnp.int32),
        rounds,
        (first & ~finite) | (gradient_size <= aim) | (stalls >= _MOST_STALLS) | (rounds >= MOST_ROUNDS),
    )


def descend(evaluate: Evaluate, start: Position, curvature: AbstractCurvature, aim: Scalar) -> Point:
    """Where a whole search from `start` ends."""
    return jax.lax.while_loop(
        lambda search: ~search.finished, lambda search: step(search, evaluate, curvature, aim), init(start, curvature)
    ).point


def with_gradient(loss: Callable[[Position], Scalar]) -> Evaluate:
    """The evaluation of a plain loss."""

    def evaluate(position: Position) -> Point:
        value, gradient = jax.value_and_grad(loss)(position)
        return Point(position, value, gradient, jnp.zeros_like(value))

    return evaluate
