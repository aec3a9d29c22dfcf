"""Maximising one target from several starts, entirely inside `jit`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxvol.core.arrays import Scalar, select
from jaxvol.inference.optimise.implicit import following
from jaxvol.inference.optimise.objective import (
    aimed_gradient,
    curvature_for,
    has_converged,
    inherited,
    is_promising,
    loss_of,
    merit,
)
from jaxvol.inference.optimise.search import descend
from jaxvol.inference.space import Position
from jaxvol.inference.target import Target
from jaxvol.models.protocols import AbstractModel


class Optimum(NamedTuple):
    """Where a search ended.

    Attributes
    ----------
    position
        The coordinates. The target's `unpack` gives the model there.
    value
        The log density.
    converged
        Whether that is finite and its gradient small.

    Examples
    --------
    >>> jv.inference.Optimum._fields
    ('position', 'value', 'converged')
    """

    position: Position
    value: Scalar
    converged: Bool[Array, ""]


class _Progress(NamedTuple):
    """The starts and their log densities, which are minus infinity once searched from, and the best end so far."""

    starts: Float[Array, "start free"]
    values: Float[Array, " start"]
    best: Optimum
    margin: Scalar
    begun: Bool[Array, ""]


def maximise(target: Target, starts: Float[Array, "start free"]) -> Optimum:
    """The best of the local maxima reached from several starts. It is pure, and never raises: look at `converged`.

    Parameters
    ----------
    target
        The log density.
    starts
        Positions, a row a start, such as the target's own `starts()`.

    Returns
    -------
    Optimum
        Where the best search ended.

    Examples
    --------
    >>> returns = jv.datasets.sp500().returns.iloc[-500:, 0].to_numpy()
    >>> target = jv.inference.Target(jv.inference.Space.for_optimising(jv.ARCH()), jv.filters.Recursion(), returns)
    >>> optimum = jv.inference.maximise(target, target.starts())
    >>> model, _ = target.unpack(optimum.position)
    """
    if starts.shape[1] == 0:
        value = target(starts[0])
        return Optimum(starts[0], value, jnp.isfinite(value))

    def values_at(starts: Array, wanted: Array) -> Array:
        values = jax.lax.map(target, starts)
        return jnp.where(wanted & ~jnp.isnan(values), values, -jnp.inf)

    def unfinished(progress: _Progress) -> Array:
        return is_promising(progress.values.max(), progress.best.value, progress.best.converged, progress.margin)

    def search(progress: _Progress) -> _Progress:
        starts, values, best, margin, begun = progress
        chosen = values.argmax()
        end = descend(
            loss_of(target),
            starts[chosen],
            curvature_for(target.likelihood, target.space),
            aimed_gradient(target.count),
        )
        found = Optimum(end.position, -end.loss * target.count, has_converged(end, target))
        better = merit(found.value, found.converged) > merit(best.value, best.converged)
        margin = jnp.maximum(margin, target.unpack(end.position)[0].search_margin()).astype(margin.dtype)
        values = values.at[chosen].set(-jnp.inf)
        if coordinates.any():
            starts = jnp.where(coordinates & found.converged & ~begun, end.position, starts)
            values = values_at(starts, values > -jnp.inf)
        return _Progress(starts, values, select(better, found, best), margin, jnp.array(True))

    coordinates = inherited(target.space)
    repeated = jnp.tril((starts[:, None] == starts).all(axis=-1), -1).any(axis=1)
    nothing = Optimum(starts[0], jnp.full((), -jnp.inf, starts.dtype), jnp.array(False))
    first = _Progress(starts, values_at(starts, ~repeated), nothing, jnp.zeros((), starts.dtype), jnp.array(False))
    return jax.lax.while_loop(unfinished, search, first).best


def at_maximum(target: Target, optimum: Optimum, is_used: Any = True) -> tuple[AbstractModel, Scalar]:
    """The model and the log density where a search ended, as differentiable functions of the target and its data.

    `is_used` is as in `implicit.following`.
    """
    position = following(_negated, optimum.position, target, optimum.converged, is_used)
    return target.unpack(position)[0], target(position)


def _negated(position: Position, target: Target) -> Scalar:
    return -target(position)
