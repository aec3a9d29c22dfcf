"""The Kalman filter and smoother for a general linear Gaussian system.

    x_1 ~ N(initial_mean, initial_covariance)
    y_t = observation_offset + observation x_t + N(0, observation_covariance)
    x_{t+1} = transition_offset + transition x_t + N(0, transition_covariance)

Any of the last six may carry a leading time axis. Any element of `y` may be NaN.
`parallel` uses associative scans, for long series on accelerators. It needs a positive definite observation covariance.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxvol.core import matrices
from jaxvol.core.arrays import Series, as_float, cast_like, dot, split_missing
from jaxvol.core.recurrences import run_backwards
from jaxvol.core.workarounds.elementary import log
from jaxvol.filters.kalman.parallel import Stretch, filtered_moments


class LinearSystem(NamedTuple):
    """A linear Gaussian state-space system. Any field but the first two may have a leading axis of time.

        y_t = observation_offset + observation x_t + N(0, observation_covariance)
        x_{t+1} = transition_offset + transition x_t + N(0, transition_covariance)

    Attributes
    ----------
    initial_mean
        The mean of the first state.
    initial_covariance
        Its covariance.
    transition_offset
        The transition's intercept.
    transition
        Its matrix.
    transition_covariance
        The covariance of its innovation.
    observation_offset
        The observation's intercept.
    observation
        Its matrix, `(asset, state)`.
    observation_covariance
        The covariance of its noise.

    Examples
    --------
    >>> zero, identity = jnp.zeros(2), jnp.eye(2)
    >>> system = jv.filters.LinearSystem(zero, identity, zero, identity, identity, zero, identity, identity)
    """

    initial_mean: Float[Array, " state"]
    initial_covariance: Float[Array, "state state"]
    transition_offset: Float[Array, "*time state"]
    transition: Float[Array, "*time state state"]
    transition_covariance: Float[Array, "*time state state"]
    observation_offset: Float[Array, "*time asset"]
    observation: Float[Array, "*time asset state"]
    observation_covariance: Float[Array, "*time asset asset"]


class Moments(NamedTuple):
    """The moments of a normal state, at every time.

    Attributes
    ----------
    mean
        Its mean.
    covariance
        Its covariance, which for a scalar state is its variance.

    Examples
    --------
    >>> system = jv.filters.ScalarSystem(0.0, 1.0, 0.0, 1.0, 0.1, 0.0, 1.0)
    >>> jv.filters.scalar_kalman_filter(system, jnp.array([2.0])).filtered.covariance.tolist()
    [0.5]
    """

    mean: Array
    covariance: Array


class KalmanResult(NamedTuple):
    """What a Kalman filter or smoother gives.

    Attributes
    ----------
    terms
        Each observation's log density given the earlier ones.
    predicted
        The state's moments given the earlier observations.
    filtered
        The same given that time's too.
    smoothed
        The same given all. Only smoothers fill it.

    Examples
    --------
    >>> system = jv.filters.ScalarSystem(0.0, 1.0, 0.0, 1.0, 0.1, 0.0, 1.0)
    >>> round(float(jv.filters.scalar_kalman_filter(system, jnp.array([0.0])).loglik), 4)
    -1.2655
    """

    terms: Series
    predicted: Moments
    filtered: Moments
    smoothed: Moments | None = None

    @property
    def loglik(self) -> Array:
        return self.terms.sum(axis=-1)


def kalman_filter(system: LinearSystem, y: Float[ArrayLike, "time asset"], *, parallel: bool = False) -> KalmanResult:
    """The Kalman filter of a vector state.

    Parameters
    ----------
    system
        The system.
    y
        The observations, `(time, asset)`. NaN is missing.
    parallel
        Whether to use associative scans, which suit long series on accelerators.

    Returns
    -------
    KalmanResult
        The likelihood, and the predicted and filtered moments.

    Examples
    --------
    >>> zero, identity = jnp.zeros(2), jnp.eye(2)
    >>> system = jv.filters.LinearSystem(zero, identity, zero, identity, identity, zero, identity, identity)
    >>> jv.filters.kalman_filter(system, jnp.ones((3, 2))).filtered.covariance.shape
    (3, 2, 2)
    """
    y = as_float(y)
    return _forward(over_time(system, y), y, parallel)[0]


def kalman_smoother(system: LinearSystem, y: Float[ArrayLike, "time asset"], *, parallel: bool = False) -> KalmanResult:
    """The Kalman smoother of a vector state. It inverts no state covariance, so they may be singular.

    Parameters
    ----------
    system
        The system.
    y
        The observations, `(time, asset)`. NaN is missing.
    parallel
        Whether to use associative scans, which suit long series on accelerators.

    Returns
    -------
    KalmanResult
        The filter's result, with the smoothed moments.

    Examples
    --------
    >>> zero, identity = jnp.zeros(2), jnp.eye(2)
    >>> system = jv.filters.LinearSystem(zero, identity, zero, identity, identity, zero, identity, identity)
    >>> jv.filters.kalman_smoother(system, jnp.ones((3, 2))).smoothed.mean.shape
    (3, 2)
    """
    y = as_float(y)
    system = over_time(system, y)
    result, (score, information) = _forward(system, y, parallel)
    mean, covariance = result.predicted

    def carried(back: Array, later: tuple[Array, Array]) -> tuple[Array, Array]:
        return dot(back, later[0]), dot(dot(back, later[1]), back.T)

    # The gradient and curvature, in each predicted mean, of the log density of the observations from then on.
    onward = system.transition - dot(system.transition, dot(covariance, information))
    gradient, curvature = run_backwards(onward.mT, (score, information), carried, dot, parallel=parallel)
    smoothed = mean + jax.vmap(dot)(covariance, gradient), covariance - dot(dot(covariance, curvature), covariance)
    return result._replace(smoothed=Moments(*smoothed))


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
    root = matrices.cholesky(matrices.masked((covariance + covariance.T) / 2, seen))
    error = matrices.solve_lower(root, jnp.where(seen, values - mean, 0))
    white = matrices.solve_lower(root, jnp.where(seen[:, None], loading, 0))
    constant = seen.sum().astype(y.dtype) * math.log(2 * math.pi)
    return error, white, -0.5 * (constant + jnp.sum(error**2)) - log(jnp.diag(root)).sum()


def _forward(system: LinearSystem, y: Array, parallel: bool) -> tuple[KalmanResult, tuple[Array, Array]]:
    """The filter's result, and each time's gradient and curvature from `_update`, which the smoother needs.

    `system` must already have its time axes, from `over_time`.
    """
    first = Moments(*system[:2])
    moves = system[2:5]
    observations = (y, *system[5:])
    if not parallel:

        def step(predicted: Moments, now: tuple) -> tuple[Moments, tuple]:
            move, observation = now
            result, derivatives = _update(predicted, observation)
            return _predict(result.filtered, move), (result, derivatives)

        return jax.lax.scan(step, first, (moves, observations))[1]

    def into(head: tuple, rest: tuple) -> Any:
        """Shift a series on by one time: `head`, and then all of `rest` but its last row."""
        return jax.tree.map(lambda one, others: jnp.concatenate([one[None], others[:-1]]), head, rest)

    # Summarise each time alone, given the state before it. The first "moves" from nothing to the initial distribution.
    offset, transition, noise = into((first.mean, jnp.zeros_like(first.covariance), first.covariance), moves)
    alone, (score, information) = jax.vmap(_update)(Moments(offset, noise), observations)
    gain = transition - dot(noise, dot(information, transition))
    steps = Stretch(
        gain, *alone.filtered, jax.vmap(dot)(transition.mT, score), dot(dot(transition.mT, information), transition)
    )
    filtered = Moments(*filtered_moments(steps))
    predicted = into(first, jax.vmap(_predict)(filtered, moves))
    return jax.vmap(_update)(predicted, observations)


def _update(predicted: Moments, sight: tuple) -> tuple[KalmanResult, tuple[Array, Array]]:
    """One observation's effect, and the gradient and curvature of its log density in the predicted mean."""
    mean, covariance = predicted
    observed, level, loading, noise = sight
    spread = dot(loading, dot(covariance, loading.T)) + noise
    error, white, term = whiten(observed, level + dot(loading, mean), loading, spread)
    gain = dot(covariance, white.T)
    filtered = Moments(mean + dot(gain, error), covariance - dot(gain, gain.T))
    return KalmanResult(term, predicted, filtered), (dot(white.T, error), dot(white.T, white))


def _predict(filtered: Moments, move: tuple) -> Moments:
    offset, transition, noise = move
    covariance = dot(transition, dot(filtered.covariance, transition.T)) + noise
    return Moments(offset + dot(transition, filtered.mean), (covariance + covariance.T) / 2)
