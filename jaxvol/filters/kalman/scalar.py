"""The Kalman filter and smoother for one state seen through noise, with no linear algebra.

    x_1 ~ N(initial_mean, initial_variance)
    y_t = x_t + N(noise_mean, noise_variance)
    x_{t+1} = intercept + slope x_t + N(0, innovation_variance)

Any of the last five may be a series over time. `parallel` uses associative scans, for long series on accelerators.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxvol.core.arrays import as_float, cast_like, split_missing
from jaxvol.core.recurrences import run_backwards
from jaxvol.core.workarounds.elementary import divide, log
from jaxvol.filters.kalman.general import KalmanResult, Moments
from jaxvol.filters.kalman.parallel import Stretch, filtered_moments


class ScalarSystem(NamedTuple):
    """A scalar linear Gaussian system. Any field but the first two may be a series over time.

        y_t = x_t + N(noise_mean, noise_variance)
        x_{t+1} = intercept + slope x_t + N(0, innovation_variance)

    Attributes
    ----------
    initial_mean
        The mean of the first state.
    initial_variance
        Its variance.
    intercept
        The transition's intercept.
    slope
        Its slope.
    innovation_variance
        The variance of its innovation.
    noise_mean
        The mean of the observation's noise.
    noise_variance
        Its variance.

    Examples
    --------
    >>> random_walk = jv.filters.ScalarSystem(0.0, 1.0, 0.0, 1.0, 0.1, 0.0, 1.0)
    """

    initial_mean: ArrayLike
    initial_variance: ArrayLike
    intercept: ArrayLike
    slope: ArrayLike
    innovation_variance: ArrayLike
    noise_mean: ArrayLike
    noise_variance: ArrayLike


def scalar_kalman_filter(system: ScalarSystem, y: ArrayLike, *, parallel: bool = False) -> KalmanResult:
    """The Kalman filter of a scalar state.

    Parameters
    ----------
    system
        The system.
    y
        The observations. NaN is missing.
    parallel
        Whether to use associative scans, which suit long series on accelerators.

    Returns
    -------
    KalmanResult
        The likelihood, and the predicted and filtered moments.

    Examples
    --------
    >>> system = jv.filters.ScalarSystem(0.0, 1.0, 0.0, 1.0, 0.1, 0.0, 1.0)
    >>> jv.filters.scalar_kalman_filter(system, jnp.array([2.0])).filtered.mean.tolist()
    [1.0]
    """
    y = as_float(y)
    mean, variance, intercept, slope, innovation, noise_mean, noise = map(jnp.asarray, cast_like(system, y))
    values, seen = split_missing(y)
    values = values - noise_mean

    def update(predicted: Moments, value: Array, seen: Array, noise: Array) -> Moments:
        weight = jnp.where(seen, 1 / (predicted.covariance + noise), 0)
        kept = jnp.where(seen, noise * weight, 1)
        return Moments(
            predicted.mean + predicted.covariance * weight * (value - predicted.mean),
            predicted.covariance * kept,
        )

    def step(predicted: Moments, time: Array) -> tuple[Moments, Moments]:
        mean, variance = update(predicted, values[time], seen[time], _at(noise, time))
        factor = _at(slope, time)
        return Moments(_at(intercept, time) + factor * mean, factor**2 * variance + _at(innovation, time)), predicted

    def into(first: ArrayLike, later: Array) -> Array:
        """Shift a series on by one time: `first`, and then all of `later` but its last value."""
        return jnp.append(first, jnp.broadcast_to(later, y.shape)[:-1])

    if parallel:
        factor = into(0 * mean, slope)
        level = into(mean, intercept)
        spread = into(variance, innovation)
        weight = jnp.where(seen, 1 / (spread + noise), 0)
        alone = update(Moments(level, spread), values, seen, noise)
        steps = Stretch(factor * (1 - spread * weight), *alone, factor * weight * (values - level), factor**2 * weight)
        means, variances = filtered_moments(steps)
        predicted = Moments(into(mean, intercept + slope * means), into(variance, slope**2 * variances + innovation))
    else:
        # Only the recursion is in the loop; the logarithms are taken afterwards, vectorised.
        predicted = jax.lax.scan(step, Moments(mean, variance), jnp.arange(len(y)))[1]
    spread = predicted.covariance + noise
    terms = -0.5 * (log(2 * math.pi * spread) + divide((values - predicted.mean) ** 2, spread))
    return KalmanResult(jnp.where(seen, terms, 0), predicted, update(predicted, values, seen, noise))


def scalar_kalman_smoother(system: ScalarSystem, y: ArrayLike, *, parallel: bool = False) -> KalmanResult:
    """The Kalman smoother of a scalar state.

    Parameters
    ----------
    system
        The system.
    y
        The observations. NaN is missing.
    parallel
        Whether to use associative scans, which suit long series on accelerators.

    Returns
    -------
    KalmanResult
        The filter's result, with the smoothed moments.

    Examples
    --------
    >>> system = jv.filters.ScalarSystem(0.0, 1.0, 0.0, 1.0, 0.1, 0.0, 1.0)
    >>> jv.filters.scalar_kalman_smoother(system, jnp.array([2.0, jnp.nan])).smoothed.mean.tolist()
    [1.0, 1.0]
    """
    result = scalar_kalman_filter(system, y, parallel=parallel)
    slope = jnp.broadcast_to(jnp.asarray(system.slope, result.terms.dtype), result.terms.shape)
    return result._replace(smoothed=smooth_backwards(result.predicted, result.filtered, slope, parallel=parallel))


def smooth_backwards(
    predicted: Moments, filtered: Moments, slope: Array, *, parallel: bool = False, days: Array | None = None
) -> Moments:
    """The Rauch-Tung-Striebel pass, given the slope of the transition out of each time."""
    following = jnp.roll(predicted.covariance, -1)
    gain = filtered.covariance * slope / jnp.where(following > 0, following, 1)

    def carried(gain: Array, later: Moments) -> Moments:
        return Moments(gain * later.mean, gain**2 * later.covariance)

    # What the observations from each time on add to its predicted distribution.
    learnt = jax.tree.map(jnp.subtract, filtered, predicted)
    change = run_backwards(gain, learnt, carried, jnp.multiply, parallel=parallel, days=days)
    later = jax.tree.map(lambda leaf: jnp.roll(leaf, -1).at[-1].set(0), change)
    return jax.tree.map(jnp.add, filtered, carried(gain, later))


def _at(values: Array, time: Array) -> Array:
    """The value at `time` of a coefficient that is either a series or a constant."""
    return values[time] if values.ndim else values
