"""Quasi-Newton directions, learnt from the gradients at the points that a search accepts."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxvol.inference.space import Position

# With no curvature known, the first step moves no coordinate by more than this. A longer one may leave the hill.
_FIRST_STEP = 0.05


class AbstractCurvature(eqx.Module):
    """A way to turn a loss's gradient into a step downhill. Its `memory` is a pytree of arrays."""

    @abc.abstractmethod
    def init(self, position: Position) -> Any:
        """The memory before any point has been seen."""

    def resumed(self, memory: Any, position: Position) -> Any:
        """The memory with which to begin, given all zeros or that which a search of a similar loss ended with."""
        return self.init(position)

    @abc.abstractmethod
    def update(self, memory: Any, position: Position, gradient: Position) -> tuple[Position, Any]:
        """The step to try from this point, and the memory with the point in it."""


class InverseHessian(NamedTuple):
    """The last point, and the estimate so far. It is `learnt` once a step has met positive curvature."""

    position: Position
    gradient: Position
    matrix: Float[Array, "free free"]
    begun: Bool[Array, ""]
    learnt: Bool[Array, ""]


class BFGS(AbstractCurvature):
    """The dense update of Broyden, Fletcher, Goldfarb and Shanno. It suits a few parameters, and compiles quickly."""

    def init(self, position: Position) -> InverseHessian:
        identity = jnp.eye(len(position), dtype=position.dtype)
        return InverseHessian(position, jnp.zeros_like(position), identity, jnp.array(False), jnp.array(False))

    def resumed(self, memory: InverseHessian, position: Position) -> InverseHessian:
        fresh = self.init(position)
        return fresh._replace(matrix=jnp.where(memory.learnt, memory.matrix, fresh.matrix), learnt=memory.learnt)

    def update(self, memory: InverseHessian, position: Position, gradient: Position) -> tuple[Position, InverseHessian]:
        step = position - memory.position
        change = gradient - memory.gradient
        curvature = jnp.sum(step * change)
        usable = memory.begun & (curvature > 1e-8 * jnp.linalg.norm(step) * jnp.linalg.norm(change))
        curvature = jnp.where(usable, curvature, 1)

        # The update shrinks an estimate that is too large much sooner than it grows one that is too small.
        before = memory.matrix * jnp.where(memory.learnt, 1, jnp.sum(step * step) / curvature)
        moved = jnp.sum(before * change, axis=1)
        growth = jnp.maximum(curvature / jnp.sum(change * moved), 1)
        before = growth * before
        moved = growth * moved
        crossed = jnp.outer(step, moved)
        weight = 1 + jnp.sum(change * moved) / curvature
        after = before + (weight * jnp.outer(step, step) - crossed - crossed.T) / curvature

        matrix = jnp.where(usable, after, memory.matrix)
        learnt = memory.learnt | usable
        scale = jnp.where(learnt, 1, _FIRST_STEP / jnp.abs(gradient).max(initial=0))
        direction = -scale * jnp.sum(matrix * gradient, axis=1)
        return direction, InverseHessian(position, gradient, matrix, jnp.array(True), learnt)


class OptaxLBFGS(AbstractCurvature):
    """optax's limited-memory BFGS direction."""

    def init(self, position: Position) -> Any:
        return self._transformation().init(position)

    def update(self, memory: Any, position: Position, gradient: Position) -> tuple[Position, Any]:
        uphill, memory = self._transformation().update(gradient, memory, position)
        return -uphill, memory

    def _transformation(self) -> Any:
        import optax  # slow to import

        return optax.scale_by_lbfgs(memory_size=8)
