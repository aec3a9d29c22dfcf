"""Where to put a grid's nodes, for these parameters and these data.

A cheap Gaussian filter and smoother (the pilot) say roughly where the state is. The grid must span that, and its
spacing must resolve the narrowest thing it integrates: the transition, or the state's own posterior. The pilot only
places nodes, so its errors cost accuracy that the grid's check can see, never a hidden bias.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxvol.core.arrays import Scalar, Series, StaticSize, cast_like, select
from jaxvol.core.loops import for_accelerator, scan_first, short_while, stops_early
from jaxvol.core.observations import Data, returns_of, split_missing_returns
from jaxvol.core.padding import is_capacity
from jaxvol.filters.kalman.general import Moments
from jaxvol.filters.kalman.scalar import smooth_backwards
from jaxvol.models.protocols import AbstractScalarState

_BLOCK_DAYS = 128
# Where an accelerator's pilot looks for a day's mode, in standard deviations of the predicted state.
_OFFSETS = np.sinh(np.linspace(-3, 5.5, 48))


class GridLayout(NamedTuple):
    """The ends of the grid, and the number of nodes that would resolve it.

    The ends are scalars, or series if the grid moves with the state. With two time scales these are the slow
    state's. `fast` is then the other's layout, and `fast_size` its number of nodes, once that has been chosen.
    """

    lower: Float[Array, "*time"]
    upper: Float[Array, "*time"]
    needed: Scalar
    fast: "GridLayout | None" = None
    fast_size: StaticSize | None = None


@jax.jit
def lay_out(
    model: AbstractScalarState,
    shocks: Data,
    spacing: ArrayLike,
    width: ArrayLike,
    extra: Float[ArrayLike, "*time"],
    widening: ArrayLike,
    days: Array | None,
) -> GridLayout:
    """Span the smoothed state, `width` standard deviations each way, up to the last observation.

    That is enough for the likelihood as a whole. Wherever `extra` is positive, the predicted state is spanned too,
    by that many standard deviations, as filtered values and forecasts need.

    A `widening` above 1 is for where the pilot was wrong, as it is in the days before a shock. The span is that many
    times as wide, and a moving grid holds at every time what it would hold at any. Only the first `days`
    need be looked at, if that is given.
    """
    model, shocks = jax.lax.stop_gradient((model, shocks))
    extra = jnp.broadcast_to(jnp.asarray(extra, shocks.dtype), len(shocks))
    active = until_last(~jnp.isnan(returns_of(shocks)) | (extra > 0))
    first = model.initial()
    entry = _Entry(Moments(first.mean(), first.variance()), first.variance())

    if model.has_feedback:
        # A moving grid loses its tails at every step, a fixed one only at the extremes.
        _, span = _span(model, entry, (shocks, extra), 1.15 * width, widening, days)
        lowest, highest, _ = span.extremes(active)
        lower = jnp.where(jnp.asarray(widening) > 1, lowest, span.lower)
        upper = jnp.where(jnp.asarray(widening) > 1, highest, span.upper)
        return GridLayout(lower, upper, 1 + jnp.max((upper - lower) / (spacing * span.finest), where=active, initial=0))

    if stops_early(days) and is_capacity(len(shocks)):
        lower, upper, finest = _extremes_by_blocks(model, entry, (shocks, extra, active), width, widening, days)
    else:
        lower, upper, finest = _span(model, entry, (shocks, extra), width, widening, days)[1].extremes(active)
    return GridLayout(lower, upper, 1 + (upper - lower) / (spacing * finest))


class _Entry(NamedTuple):
    """How the state enters a run of days: its predicted distribution, and the variance of the move that led there."""

    predicted: Moments
    step_variance: Scalar


class _Span(NamedTuple):
    """For each day, the states that the grid must reach, and the narrowest width that it must resolve."""

    lower: Series
    upper: Series
    finest: Series

    def extremes(self, active: Bool[Array, " time"]) -> "_Span":
        return _Span(
            jnp.min(self.lower, where=active, initial=jnp.inf),
            jnp.max(self.upper, where=active, initial=-jnp.inf),
            jnp.min(self.finest, where=active, initial=jnp.inf),
        )


def _span(
    model: AbstractScalarState,
    entry: _Entry,
    rows: tuple[Data, Series],
    width: ArrayLike,
    widening: ArrayLike,
    days: Array | None,
) -> tuple[_Entry, _Span]:
    """The span of a run of days, whose `rows` are the shocks and `extra`, and the entry to the days that follow."""
    shocks, extra = rows
    pilot = _pilot(model, entry.predicted, shocks, days)
    lower, upper = reach_of(pilot.predicted, pilot.smoothed, extra, width, widening)
    after = jnp.sqrt(jnp.maximum(pilot.smoothed.covariance, 0))
    entering = jnp.roll(pilot.step_variance, 1).at[0].set(entry.step_variance)
    leaving = pilot.step_variance / jnp.maximum(pilot.slope**2, 1e-6)
    finest = jnp.minimum(jnp.sqrt(jnp.minimum(entering, leaving)), after)
    return _Entry(pilot.following, pilot.step_variance[-1]), cast_like(_Span(lower, upper, finest), shocks)


def reach_of(
    predicted: Moments, smoothed: Moments, extra: Series, width: ArrayLike, widening: ArrayLike
) -> tuple[Series, Series]:
    """For each day, the lowest and the highest state that the grid must hold, from a pilot's moments."""
    before = jnp.sqrt(predicted.covariance)
    after = jnp.sqrt(jnp.maximum(smoothed.covariance, 0))
    # A large return rules out low variances sharply but high ones hardly, so the posterior's tails lie between the two.
    reach = widening * width * jnp.sqrt(before * after)
    lower = smoothed.mean - reach
    upper = smoothed.mean + reach
    centre = predicted.mean
    lower = jnp.where(extra > 0, jnp.minimum(lower, centre - widening * jnp.minimum(extra, width) * before), lower)
    upper = jnp.where(extra > 0, jnp.maximum(upper, centre + widening * extra * before), upper)
    return lower, upper


def _extremes_by_blocks(
    model: AbstractScalarState, entry: _Entry, rows: tuple, width: ArrayLike, widening: ArrayLike, days: Any
) -> _Span:
    """A fixed grid's extremes for a series that is mostly padding, with no array as long as that.

    The pilot's filter runs on from block to block, and its smoother stays within each. The last days of a block so
    miss a shock that follows them, but the extremes are set on the day of the shock itself.
    """

    def block(entry: _Entry, rows: tuple) -> tuple[_Entry, _Span]:
        entry, span = _span(model, entry, rows[:2], width, widening, None)
        return entry, span.extremes(rows[2])

    blocks = jax.tree.map(lambda leaf: leaf.reshape(-1, _BLOCK_DAYS, *leaf.shape[1:]), rows)
    _, spans = scan_first(block, entry, blocks, -(-days // _BLOCK_DAYS))
    return spans.extremes(blocks[2][:, 0])


def spanning(layouts: list[GridLayout]) -> GridLayout:
    """One grid for several regimes. The state lies between where each of them alone would put it."""
    if len(layouts) == 1:
        return layouts[0]
    lowers, uppers, needed, *_ = jax.tree.map(lambda *fields: jnp.stack(fields), *layouts)
    lower = lowers.min(axis=0)
    upper = uppers.max(axis=0)
    # A moving grid has no span on the days of padding that its pilot never reached.
    widenings = jnp.where(uppers > lowers, (upper - lower) / (uppers - lowers), 1)
    widening = widenings.reshape(len(layouts), -1).max(axis=1)
    return GridLayout(lower, upper, 1 + jnp.max((needed - 1) * widening))


def rough_path(model: AbstractScalarState, shocks: Data) -> Series:
    """The pilot's estimate of the path."""
    first = model.initial()
    return _pilot(model, Moments(first.mean(), first.variance()), shocks, None).smoothed.mean


def until_last(flags: Bool[Array, " time"]) -> Bool[Array, " time"]:
    """True at every time up to and including that of the last true flag."""
    times = jnp.arange(len(flags))
    return times <= jnp.max(jnp.where(flags, times, 0))


class _Pilot(NamedTuple):
    """Each day's state, the slope and variance of its linearised move, and the state that follows the last."""

    predicted: Moments
    smoothed: Moments
    slope: Series
    step_variance: Series
    following: Moments


def _pilot(model: AbstractScalarState, start: Moments, shocks: Data, days: Array | None) -> _Pilot:
    """A Laplace smoother, from a state whose predicted distribution is `start`."""
    first = model.initial()

    def step(predicted: Moments, day: Data) -> tuple[Moments, tuple]:
        shock = returns_of(day)
        filtered = _laplace_update(model, predicted, day)
        tilted = predicted
        if model.is_simultaneous:
            distribution = model.first_arrival(filtered.mean, shock)
            tilted = Moments(
                predicted.mean + distribution.mean() - first.mean(),
                predicted.covariance + distribution.variance() - first.variance(),
            )
            filtered = _laplace_update(model, tilted, day)

        def move(state: Scalar) -> tuple[Scalar, Scalar]:
            distribution = model.transition(state, shock)
            return distribution.mean(), distribution.variance()

        mean, slope, variance = jax.jvp(move, (filtered.mean,), (jnp.ones_like(filtered.mean),), has_aux=True)
        following = Moments(mean, slope**2 * filtered.covariance + variance)
        return following, (predicted, tilted if model.is_simultaneous else None, filtered, slope, variance)

    following, history = scan_first(step, start, shocks, days)
    predicted, tilted, filtered, slope, variance = history
    if model.is_simultaneous:
        variance += jnp.roll(tilted.covariance - predicted.covariance, -1)
    else:
        tilted = predicted
    smoothed = smooth_backwards(tilted, filtered, slope, parallel=for_accelerator(), days=days)
    return _Pilot(predicted, smoothed, slope, variance, following)


def _laplace_update(model: AbstractScalarState, predicted: Moments, day: Data) -> Moments:
    """The pilot's update by one observation: the posterior's mode by Newton steps, and the variance there."""
    value, seen = split_missing_returns(day)
    score = jax.grad(lambda state: model.observation(state).log_prob(value))
    limit = 3 * jnp.sqrt(predicted.covariance)

    def newton(carry: tuple) -> tuple:
        state = carry[0]
        slope, curvature = jax.jvp(score, (state,), (jnp.ones_like(state),))
        variance = 1 / (1 / predicted.covariance + jnp.maximum(-curvature, 0))
        change = jnp.clip(variance * (slope - (state - predicted.mean) / predicted.covariance), -limit, limit)
        return state + change, variance, change**2 > 0.25 * variance

    def unfinished(carry: tuple) -> Array:
        return carry[2]

    carry = predicted.mean, predicted.covariance, seen
    if not for_accelerator():
        mode, variance, _ = short_while(unfinished, newton, carry, 40)
        return Moments(mode, variance)

    # An accelerator takes every step on every day. So after a first step it looks at many states at once, and needs
    # only a few more from the best of them.
    state, variance, is_far = select(seen, newton(carry), carry)
    offsets = jnp.asarray(_OFFSETS, state.dtype)
    states = predicted.mean + offsets * jnp.sqrt(predicted.covariance)
    log_posteriors = jnp.nan_to_num(model.observation(states).log_prob(value) - offsets**2 / 2, nan=-jnp.inf)
    state = jnp.where(is_far, states[log_posteriors.argmax()], state)
    mode, variance, _ = short_while(unfinished, newton, (state, variance, is_far), 3, unroll=3)
    return Moments(mode, variance)
