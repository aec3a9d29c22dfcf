"""Directions for a search: quasi-Newton ones, learnt from the gradients at the points that it accepts, or Newton's."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxvol.core import matrices
from jaxvol.core.arrays import Scalar
from jaxvol.inference.space import Position

# With no curvature known, the first step moves no coordinate by more than this. A longer one may leave the hill.
_FIRST_STEP = 0.05
# As shares of the Hessian's largest entry.
_SHIFTS = np.geomspace(1e-9, 16, 32)


class Point(NamedTuple):
    """A position, the loss and its gradient there, any other number that the evaluation gave, and any Hessian."""

    position: Position
    loss: Scalar
    gradient: Position
    aux: Scalar
    hessian: Float[Array, "free free"] | None = None


class AbstractCurvature(eqx.Module):
    """A way to turn a loss's gradient into a step downhill. Its `memory` is a pytree of arrays."""

    needs_hessian: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, position: Position) -> Any:
        """The memory before any point has been seen."""

    def resumed(self, memory: Any, position: Position) -> Any:
        """The memory with which to begin, given all zeros or that which a search of a similar loss ended with."""
        return self.init(position)

    @abc.abstractmethod
    def update(self, memory: Any, point: Point) -> tuple[Position, Any]:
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

    def update(self, memory: InverseHessian, point: Point) -> tuple[Position, InverseHessian]:
        position = point.position
        gradient = point.gradient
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


class Newton(AbstractCurvature):
    """Newton's step, with the least of some shifts of the Hessian's diagonal that make it positive definite.

    A round costs several of BFGS's, but far fewer are needed, which suits an accelerator.
    """

    needs_hessian: ClassVar[bool] = True

    def init(self, position: Position) -> None:
        return None

    def update(self, memory: None, point: Point) -> tuple[Position, None]:
        hessian = point.hessian
        assert hessian is not None
        identity = matrices.identity_like(hessian)
        shifts = jnp.abs(hessian).max() * _SHIFTS.astype(hessian.dtype)
        roots = jax.vmap(lambda shift: matrices.cholesky(hessian + shift * identity))(shifts)
        least = shifts[jnp.isfinite(roots).all(axis=(1, 2)).argmax()]
        # The least may leave the matrix all but singular.
        root = matrices.cholesky(hessian + 1.5 * least * identity)
        direction = -matrices.solve_upper(root, matrices.solve_lower(root, point.gradient))
        downhill = -_FIRST_STEP * point.gradient / jnp.abs(point.gradient).max()
        return jnp.where(jnp.isfinite(direction).all(), direction, downhill), None


class OptaxLBFGS(AbstractCurvature):
    """optax's limited-memory BFGS direction."""

    def init(self, position: Position) -> Any:
        return self._transformation().init(position)

    def update(self, memory: Any, point: Point) -> tuple[Position, Any]:
        uphill, memory = self._transformation().update(point.gradient, memory, point.position)
        return -uphill, memory

    def _transformation(self) -> Any:
        import optax  # slow to import

        return optax.scale_by_lbfgs(memory_size=8)
