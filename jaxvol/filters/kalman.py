"""The Kalman filter and smoother for a general linear Gaussian system.

    x_1 ~ N(initial_mean, initial_covariance)
    y_t = observation_offset + observation x_t + N(0, observation_covariance)
    x_{t+1} = transition_offset + transition x_t + N(0, transition_covariance)

Any of the last six may carry a leading time axis. Any element of `y` may be NaN.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float

from jaxvol.core.arrays import Series, as_float, cast_like, dot, split_missing


class LinearSystem(NamedTuple):
    """A linear Gaussian state-space system. The transition at `t` leads from `x_t` to `x_{t+1}`."""

    initial_mean: Float[Array, " state"]
    initial_covariance: Float[Array, "state state"]
    transition_offset: Float[Array, "*time state"]
    transition: Float[Array, "*time state state"]
    transition_covariance: Float[Array, "*time state state"]
    observation_offset: Float[Array, "*time asset"]
    observation: Float[Array, "*time asset state"]
    observation_covariance: Float[Array, "*time asset asset"]


class Moments(NamedTuple):
    """The state's mean and covariance at every time. For a scalar state, the covariance is its variance."""

    mean: Array
    covariance: Array


class KalmanResult(NamedTuple):
    """Each observation's log density given the earlier ones, and the state's laws. Only smoothers fill `smoothed`."""

    terms: Series
    predicted: Moments
    filtered: Moments
    smoothed: Moments | None = None

    @property
    def loglik(self) -> Array:
        return self.terms.sum(axis=-1)


def kalman_filter(system: LinearSystem, y: Float[ArrayLike, "time asset"]) -> KalmanResult:
    """The likelihood and the predicted and filtered laws."""
    y = as_float(y)
    return _forward(over_time(system, y), y)[0]


def kalman_smoother(system: LinearSystem, y: Float[ArrayLike, "time asset"]) -> KalmanResult:
    """The filter's result with the smoothed laws. It inverts no state covariance, so they may be singular."""
    y = as_float(y)
    system = over_time(system, y)
    result, (scores, informations) = _forward(system, y)

    def step(later: tuple[Array, Array], now: tuple) -> tuple[tuple[Array, Array], Moments]:
        # `later` holds the gradient and curvature of the later observations' log density in the next state's mean.
        transition, (mean, covariance), score, information = now
        onward = transition - dot(transition, dot(covariance, information))
        gradient = score + dot(onward.T, later[0])
        curvature = information + dot(onward.T, dot(later[1], onward))
        smoothed = mean + dot(covariance, gradient), covariance - dot(covariance, dot(curvature, covariance))
        return (gradient, curvature), Moments(*smoothed)

    nothing = jnp.zeros_like(system.initial_mean), jnp.zeros_like(system.initial_covariance)
    inputs = system.transition, result.predicted, scores, informations
    return result._replace(smoothed=jax.lax.scan(step, nothing, inputs, reverse=True)[1])


def over_time(system: LinearSystem, y: Array) -> LinearSystem:
    """The system in the data's dtype, with a time axis on all that may have one."""
    mean, covariance, *rest = cast_like(system, y)
    ranks = (1, 2, 2, 1, 2, 2)
    varying = [jnp.broadcast_to(a, (len(y), *a.shape[-rank:])) for a, rank in zip(rest, ranks, strict=True)]
    return LinearSystem(mean, covariance, *varying)


def whiten(y: Array, mean: Array, loading: Array, covariance: Array) -> tuple[Array, Array, Array]:
    """The error of `y ~ N(mean, covariance)` and `loading`, both made white, and the log density.

    A missing element becomes an independent unit-variance one with no error and no loading, which changes nothing.
    """
    values, seen = split_missing(y)
    identity = jnp.eye(len(y), dtype=y.dtype)
    root = jnp.linalg.cholesky(jnp.where(seen[:, None] & seen, covariance, identity))
    error = solve_triangular(root, jnp.where(seen, values - mean, 0), lower=True)
    white = solve_triangular(root, jnp.where(seen[:, None], loading, 0), lower=True)
    constant = seen.sum().astype(y.dtype) * math.log(2 * math.pi)
    return error, white, -0.5 * (constant + jnp.sum(error**2)) - jnp.log(jnp.diag(root)).sum()


def _forward(system: LinearSystem, y: Array) -> tuple[KalmanResult, tuple[Array, Array]]:
    def step(predicted: Moments, now: tuple) -> tuple[Moments, tuple]:
        observed, offset, transition, noise, level, loading, error_covariance = now
        mean, covariance = predicted
        spread = dot(loading, dot(covariance, loading.T)) + error_covariance
        error, white, term = whiten(observed, level + dot(loading, mean), loading, spread)
        gain = dot(covariance, white.T)
        filtered = Moments(mean + dot(gain, error), covariance - dot(gain, gain.T))
        onward = dot(transition, dot(filtered.covariance, transition.T)) + noise
        following = Moments(offset + dot(transition, filtered.mean), (onward + onward.T) / 2)
        return following, (
            KalmanResult(term, predicted, filtered),
            (dot(white.T, error), dot(white.T, white)),
        )

    return jax.lax.scan(step, Moments(system.initial_mean, system.initial_covariance), (y, *system[2:]))[1]
