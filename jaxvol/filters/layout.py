"""Where to put a grid's nodes, for these parameters and these data.

A cheap Gaussian filter and smoother (the pilot) say roughly where the state is. The grid must span that, and its
spacing must resolve the narrowest thing it integrates: the transition, or the state's own posterior. The pilot only
places nodes, so its errors cost accuracy that the grid's check can see, never a hidden bias.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxvol.core.arrays import Scalar, Series, returns_of, split_row
from jaxvol.core.loops import is_wide, scan_first, short_while
from jaxvol.filters.kalman import Moments
from jaxvol.filters.kalman_scalar import smooth_backwards
from jaxvol.models.base import AbstractScalarState


class Layout(NamedTuple):
    """The ends of the grid, and the number of nodes that would resolve it.

    The ends are scalars, or series if the grid moves with the state.
    """

    lower: Float[Array, "*time"]
    upper: Float[Array, "*time"]
    needed: Scalar


@jax.jit
def lay_out(
    model: AbstractScalarState,
    shocks: Series,
    spacing: ArrayLike,
    width: ArrayLike,
    extra: Float[ArrayLike, "*time"],
    widening: ArrayLike,
    days: Array | None,
) -> Layout:
    """Span the smoothed state, `width` standard deviations each way, up to the last observation.

    That is enough for the likelihood as a whole. Wherever `extra` is positive, the predicted state is spanned too,
    by that many standard deviations, as filtered values and forecasts need.

    A `widening` above 1 is for where the pilot was wrong, as it is in the days before a shock. The span is that many
    times as wide, and a moving grid holds at every time what it would hold at any. Only the first `days`
    need be looked at, if that is given.
    """
    model, shocks = jax.lax.stop_gradient((model, shocks))
    predicted, smoothed, slope, step_variance = _pilot(model, shocks, days)
    before, after = jnp.sqrt(predicted.covariance), jnp.sqrt(jnp.maximum(smoothed.covariance, 0))
    # A large return rules out low variances sharply but high ones hardly, so the posterior's tails lie between the two.
    if model.has_feedback:
        # A moving grid loses its tails at every step, a fixed one only at the extremes.
        width = 1.15 * width
    reach = widening * width * jnp.sqrt(before * after)
    lower, upper = smoothed.mean - reach, smoothed.mean + reach
    wanted = jnp.broadcast_to(jnp.asarray(extra) > 0, before.shape)
    lower = jnp.where(wanted, jnp.minimum(lower, predicted.mean - widening * jnp.minimum(extra, width) * before), lower)
    upper = jnp.where(wanted, jnp.maximum(upper, predicted.mean + widening * extra * before), upper)

    active = _until_last(~jnp.isnan(returns_of(shocks)) | wanted)
    entering = jnp.roll(step_variance, 1).at[0].set(predicted.covariance[0])
    finest = jnp.minimum(jnp.sqrt(jnp.minimum(entering, step_variance / jnp.maximum(slope**2, 1e-6))), after)
    lowest = jnp.min(lower, where=active, initial=jnp.inf)
    highest = jnp.max(upper, where=active, initial=-jnp.inf)
    widened = jnp.asarray(widening) > 1
    lower = jnp.where(widened, lowest, lower) if model.has_feedback else lowest
    upper = jnp.where(widened, highest, upper) if model.has_feedback else highest
    needed = 1 + jnp.max((upper - lower) / (spacing * finest), where=active, initial=0)
    return Layout(lower.astype(shocks.dtype), upper.astype(shocks.dtype), needed)


def spanning(layouts: list[Layout]) -> Layout:
    """One grid for several regimes. The state lies between where each of them alone would put it."""
    if len(layouts) == 1:
        return layouts[0]
    lowers, uppers, needed = (jnp.stack(own) for own in zip(*layouts, strict=True))
    lower, upper = lowers.min(axis=0), uppers.max(axis=0)
    widening = ((upper - lower) / (uppers - lowers)).reshape(len(layouts), -1).max(axis=1)
    return Layout(lower, upper, 1 + jnp.max((needed - 1) * widening))


def rough_path(model: AbstractScalarState, shocks: Series) -> Series:
    """The pilot's estimate of the path."""
    return _pilot(model, shocks, None)[1].mean


def _until_last(flags: Bool[Array, " time"]) -> Bool[Array, " time"]:
    times = jnp.arange(len(flags))
    return times <= jnp.max(jnp.where(flags, times, 0))


def _pilot(model: AbstractScalarState, shocks: Series, days: Array | None) -> tuple[Moments, Moments, Series, Series]:
    """A Laplace smoother: the predicted and smoothed laws, and the slope and variance of each linearised move."""
    first = model.initial()

    def step(predicted: Moments, shock: Scalar) -> tuple[Moments, tuple]:
        filtered, tilted = _laplace_update(model, predicted, shock), predicted
        if model.is_simultaneous:
            law = model.first_arrival(filtered.mean, shock)
            tilted = Moments(
                predicted.mean + law.mean() - first.mean(), predicted.covariance + law.variance() - first.variance()
            )
            filtered = _laplace_update(model, tilted, shock)

        def move(state: Scalar) -> tuple[Scalar, Scalar]:
            law = model.transition(state, shock)
            return law.mean(), law.variance()

        mean, slope, variance = jax.jvp(move, (filtered.mean,), (jnp.ones_like(filtered.mean),), has_aux=True)
        following = Moments(mean, slope**2 * filtered.covariance + variance)
        return following, (predicted, tilted if model.is_simultaneous else None, filtered, slope, variance)

    _, history = scan_first(step, Moments(first.mean(), first.variance()), shocks, days)
    predicted, tilted, filtered, slope, variance = history
    if model.is_simultaneous:
        variance += jnp.roll(tilted.covariance - predicted.covariance, -1)
    else:
        tilted = predicted
    return predicted, smooth_backwards(tilted, filtered, slope, parallel=is_wide(), days=days), slope, variance


def _laplace_update(model: AbstractScalarState, predicted: Moments, shock: Scalar) -> Moments:
    value, seen = split_row(shock)
    score = jax.grad(lambda state: model.observation(state).log_prob(value))
    limit = 3 * jnp.sqrt(predicted.covariance)

    def newton(carry: tuple) -> tuple:
        state = carry[0]
        slope, curvature = jax.jvp(score, (state,), (jnp.ones_like(state),))
        variance = 1 / (1 / predicted.covariance + jnp.maximum(-curvature, 0))
        change = jnp.clip(variance * (slope - (state - predicted.mean) / predicted.covariance), -limit, limit)
        return state + change, variance, change**2 > 0.25 * variance

    mode, variance, _ = short_while(lambda carry: carry[2], newton, (predicted.mean, predicted.covariance, seen), 40)
    return Moments(mode, variance)
