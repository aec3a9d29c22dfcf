"""A target as a search sees it, and the rules for which starts to search from and which end to keep."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.core.arrays import Scalar
from jaxvol.core.loops import for_accelerator
from jaxvol.core.matrices import SMALL
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.inference.optimise.curvature import BFGS, AbstractCurvature, Newton, OptaxLBFGS, Point
from jaxvol.inference.optimise.search import Evaluate
from jaxvol.inference.space import Position, Space
from jaxvol.inference.target import Target

# Between two ends at the same height to within this, the one that converged better is kept.
SAME_HEIGHT = 1e-3


def curvature_for(likelihood: AbstractFilter, space: Space) -> AbstractCurvature:
    if likelihood.is_quasi:
        return OptaxLBFGS()
    is_cheap = likelihood.runs_in_parallel(space.model) and 0 < len(space.free) <= SMALL
    return Newton() if is_cheap and for_accelerator() else BFGS()


def loss_of(target: Target, days: Array | None = None) -> Evaluate:
    """Minus the log density divided by the number of observations, with the derivatives that its search wants.

    A point's `aux` is the number of grid nodes that it needs. With `days`, a grid's loops stop after so many, and can
    then be differentiated only in forward mode.
    """

    def loss(position: Position) -> tuple[Scalar, tuple[Scalar, Scalar]]:
        value, needed = target.evaluate(position, days)
        return -value / target.count, (-value / target.count, needed)

    def evaluate(position: Position) -> Point:
        differentiate = jax.grad if days is None else jax.jacfwd
        gradient, (value, needed) = differentiate(loss, has_aux=True)(position)
        return Point(position, value, gradient, needed)

    def with_hessian(position: Position) -> Point:
        def gradient(position: Position) -> tuple[Position, Point]:
            point = evaluate(position)
            return point.gradient, point

        hessian, point = jax.jacfwd(gradient, has_aux=True)(position)
        return point._replace(hessian=hessian)

    return with_hessian if curvature_for(target.likelihood, target.space).needs_hessian else evaluate


def aimed_gradient(count: Scalar) -> Scalar:
    """A search on so many observations stops at this gradient.

    It is 1e-5 standard errors of a well-determined coordinate, or the rounding.
    """
    return jnp.maximum(1e-5 * jax.lax.rsqrt(count), 20 * jnp.finfo(count.dtype).eps)


def acceptable_gradient(count: Scalar) -> Scalar:
    """A search counts as converged at this gradient, if it cannot reach the one that it aimed for."""
    return jnp.maximum(1e-3 * jax.lax.rsqrt(count), 10 * jnp.finfo(count.dtype).eps ** 0.5)


def has_converged(point: Point, target: Target) -> Array:
    """Whether the value is finite and the gradient small."""
    return jnp.isfinite(point.loss) & (jnp.abs(point.gradient).max(initial=0) <= acceptable_gradient(target.count))


def is_sharp(point: Point, target: Target) -> Array:
    """Whether the gradient is near the aim. A float32 search may instead stall, where its loss is flat to rounding."""
    return jnp.abs(point.gradient).max(initial=0) <= 10 * aimed_gradient(target.count)


def inherited(space: Space) -> np.ndarray:
    """Which coordinates the later starts take from the end of the first search."""
    return np.isin(space.names, space.model.alike_at_maxima())


def merit(value: Any, converged: Any, sharp: Any = False) -> Any:
    """The end of a search with the highest merit is kept. NumPy arrays serve too."""
    return value + SAME_HEIGHT * converged + SAME_HEIGHT * sharp


def is_promising(start_value: Any, best_value: Any, converged: Any, margin: Any) -> Any:
    """Whether to search from a start, given the best end so far and its model's margin. NumPy arrays serve too."""
    return (start_value > -float("inf")) & (~converged | (start_value > best_value - margin))
