"""Where to put the nodes of two independent states, of which the returns see only the sum.

As in `layout.py`, a Gaussian filter and smoother (the pilot) say roughly where each state is. The data pin the sum down
far better than either part, so the pilot follows the two together. Pairs are in the order slow, fast.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxvol.core.loops import scan_first
from jaxvol.core.observations import Data, returns_of
from jaxvol.filters.grid.layout import GridLayout, _laplace_update, reach_of, until_last
from jaxvol.filters.kalman.general import Moments
from jaxvol.models.protocols import AbstractScalarState, GridForm

# A fast state may hardly stray from its stationary distribution, and then loses that one's tails at every step.
_WIDER = (1.0, 1.15)


class _Moves(NamedTuple):
    """For each of the two states, `x' = intercept + slope x + noise`, and the `variance` of that noise."""

    intercept: Float[Array, " scale"]
    slope: Float[Array, " scale"]
    variance: Float[Array, " scale"]


class _Update(NamedTuple):
    """What a day's return says of the sum: the gradient and minus the curvature of its log predictive density."""

    score: Array
    information: Array


@jax.jit
def lay_out_scales(
    form: GridForm,
    shocks: Data,
    spacing: ArrayLike,
    width: ArrayLike,
    extra: Float[ArrayLike, "*time"],
    widening: ArrayLike,
    days: Array | None,
) -> GridLayout:
    """The slow state's layout, which holds the fast one's. The arguments are those of `lay_out`."""
    form, shocks = jax.lax.stop_gradient((form, shocks))
    extra = jnp.broadcast_to(jnp.asarray(extra, shocks.dtype), len(shocks))
    active = until_last(~jnp.isnan(returns_of(shocks)) | (extra > 0))
    moves = jax.tree.map(lambda *pair: jnp.stack(pair), *map(_moves_of, form.scales))
    predicted, updates = _filter(form, moves, shocks, days)
    smoothed = _smooth(moves, predicted, updates, days)
    variance_of_sum = smoothed.covariance.sum(axis=(1, 2))

    def lay_out_one(scale: int) -> GridLayout:
        before, after = (
            Moments(both.mean[:, scale], both.covariance[:, scale, scale]) for both in (predicted, smoothed)
        )
        lower, upper = reach_of(before, after, extra, _WIDER[scale] * width, widening)
        lower = jnp.min(lower, where=active, initial=jnp.inf)
        upper = jnp.max(upper, where=active, initial=-jnp.inf)
        narrowest = jnp.min(jnp.minimum(after.covariance, variance_of_sum), where=active, initial=moves.variance[scale])
        return GridLayout(lower, upper, 1 + (upper - lower) / (spacing * jnp.sqrt(jnp.maximum(narrowest, 0))))

    return lay_out_one(0)._replace(fast=lay_out_one(1))


def _moves_of(part: AbstractScalarState) -> _Moves:
    zero = jnp.zeros_like(part.initial().mean())

    def move(state: Array) -> tuple[Array, Array]:
        distribution = part.transition(state, zero + jnp.nan)
        return distribution.mean(), distribution.variance()

    return _Moves(*jax.jvp(move, (zero,), (zero + 1,), has_aux=True))


def _filter(form: GridForm, moves: _Moves, shocks: Data, days: Array | None) -> tuple[Moments, _Update]:
    """Each day's predicted pair, and its update. The sum gets a Laplace update, and each state regresses on it."""
    identity = np.eye(2, dtype=bool)
    firsts = [part.initial() for part in form.scales]
    variances = jnp.stack([first.variance() for first in firsts])
    start = Moments(jnp.stack([first.mean() for first in firsts]), variances * identity)

    def step(predicted: Moments, day: Data) -> tuple[Moments, tuple[Moments, _Update]]:
        with_sum = _times_ones(predicted.covariance)
        before = Moments(predicted.mean[0] + predicted.mean[1], with_sum[0] + with_sum[1])
        after = _laplace_update(form.parts[0], before, day)
        score = (after.mean - before.mean) / before.covariance
        information = (1 - after.covariance / before.covariance) / before.covariance
        mean = predicted.mean + with_sum * score
        covariance = predicted.covariance - information * jnp.outer(with_sum, with_sum)
        moved = jnp.outer(moves.slope, moves.slope) * covariance + moves.variance * identity
        return Moments(moves.intercept + moves.slope * mean, moved), (predicted, _Update(score, information))

    return scan_first(step, start, shocks, days)[1]


def _smooth(moves: _Moves, predicted: Moments, updates: _Update, days: Array | None) -> Moments:
    """Each day's pair given all the returns, by de Jong's (1989) backward recursion, which inverts no matrix."""

    def step(later: _Update, day: tuple[Array, _Update]) -> tuple[_Update, _Update]:
        with_sum, update = day
        # How an error in this day's prediction carries over into the next one's.
        carried = moves.slope[:, None] * (np.eye(2, dtype=bool) - update.information * with_sum[:, None])
        score = update.score + _product(later.score[None], carried)[0]
        information = update.information + _product(carried.T, _product(later.information, carried))
        return _Update(score, information), _Update(score, information)

    covariance = predicted.covariance
    nothing = _Update(jnp.zeros_like(predicted.mean[0]), jnp.zeros_like(covariance[0]))
    _, onwards = scan_first(step, nothing, (_times_ones(covariance), updates), days, reverse=True)
    mean = predicted.mean + _product(covariance, onwards.score[..., None])[..., 0]
    return Moments(mean, covariance - _product(covariance, _product(onwards.information, covariance)))


def _times_ones(matrix: Array) -> Array:
    """Of a pair's covariance matrix, each state's covariance with their sum."""
    return matrix[..., 0] + matrix[..., 1]


def _product(left: Array, right: Array) -> Array:
    """A matrix product over two terms, written out so that XLA fuses it with its neighbours."""
    return left[..., :, :1] * right[..., :1, :] + left[..., :, 1:] * right[..., 1:, :]
