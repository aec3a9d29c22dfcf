"""SV as a linear Gaussian model: `log shock^2 = h + log g^2`, with the last replaced by a normal for each day."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxvol.core.arrays import Scalar, Series, observed_mean
from jaxvol.core.distributions.standardised import Normal
from jaxvol.core.loops import for_accelerator
from jaxvol.core.workarounds.elementary import log
from jaxvol.filters.banded import Band, later
from jaxvol.filters.kalman.scalar import ScalarSystem, scalar_kalman_filter
from jaxvol.inference.gibbs.sv.conditionals import Shocks, couplings, to_arrival
from jaxvol.models.sv.standard import SV

# Squared shocks are raised to this share of their mean, since no normal follows log chi-square far to the left.
_FLOOR = 1e-5
_LARGE = 2.0**40


class Linearised(NamedTuple):
    """Gaussian observations of the log variance `h`, one a day.

    Attributes
    ----------
    observed
        The log squared shock, less the mean of the normal that stands in for `log g^2`.
    precision
        That normal's precision, or 0 on a missing day.
    level, slope
        For leverage, the day's normal error `g` is taken to be `level + slope (observed - h)`.
    """

    observed: Series
    precision: Series
    level: Series
    slope: Series


def log_squares(shocks: Shocks) -> Series:
    """The log squared shocks, floored so that a zero return stays finite."""
    squares = shocks.values**2
    return log(jnp.maximum(squares, _FLOOR * observed_mean(squares, shocks.seen)))


def one_normal(logs: Series, seen: Array) -> Linearised:
    """The observations if `log g^2` is one normal with its true mean and variance. `logs` are `log_squares`."""
    mean, variance = Normal().log_square_moments()
    return Linearised(logs - mean, seen.astype(logs.dtype) / variance, jnp.zeros_like(logs), jnp.zeros_like(logs))


def path_law(model: SV, days: Linearised) -> Band:
    """The Gaussian posterior of the standardised path `(h - mu) / sigma`, with its tridiagonal precision."""
    on_today, back, offset, variance = _moves(model, days)
    inverse = 1 / variance
    gaps = days.observed - model.mu
    return Band(
        diagonal=on_today**2 * inverse + later(back**2 * inverse) + model.sigma**2 * days.precision,
        below=-on_today * back * inverse,
        shift=on_today * offset * inverse - later(back * offset * inverse) + model.sigma * days.precision * gaps,
    )


def log_evidence(model: SV, days: Linearised) -> Scalar:
    """The days' log density with the path integrated out, up to terms that are free of the parameters.

    This is the Kalman filter, written as one scalar loop that stores nothing, since a sweep calls it several times.
    For the same reason the determinant is a running product, scaled down when large, and not a sum of logarithms.
    An accelerator takes the associative filter instead.
    """
    moves: Any = None
    mean = model.initial().loc - model.mu
    variance = model.initial().scale ** 2
    zero = log_jacobian = jnp.zeros_like(mean)
    if model.rho is not None:
        on_today, back, offset, spread = _moves(model, days)
        moves = jnp.stack(
            [back / on_today, model.sigma * offset / on_today, model.sigma**2 * spread / on_today**2], axis=1
        )
        mean = moves[0, 1]
        variance = moves[0, 2]
        moves = jnp.roll(moves, -1, axis=0)
        log_jacobian = log(jnp.abs(on_today)).sum() if model.is_simultaneous else zero

    if for_accelerator():
        slope, shift, noise = (model.phi, zero, model.sigma**2) if moves is None else moves.T
        seen = days.precision > 0
        precision = jnp.where(days.precision > 0, days.precision, 1)
        system = ScalarSystem(mean, variance, shift, slope, noise, model.mu, 1 / precision)
        terms = scalar_kalman_filter(system, jnp.where(seen, days.observed, jnp.nan), parallel=True).terms
        return jnp.sum(terms + 0.5 * log(2 * math.pi / precision), where=seen) - log_jacobian

    def step(carry: tuple, now: tuple) -> tuple[tuple, None]:
        mean, variance, squares, product, scalings = carry
        observed, precision, move = now
        slope, shift, noise = (model.phi, 0.0, model.sigma**2) if move is None else move
        widening = 1 + variance * precision
        error = observed - model.mu - mean
        weight = 1 / widening
        product = product * widening
        score = precision * weight * error
        large = product > _LARGE
        mean = shift + slope * (mean + variance * score)
        variance = slope**2 * variance * weight + noise
        product = jnp.where(large, product / _LARGE, product)
        return (mean, variance, squares + score * error, product, scalings + large), None

    first = mean, variance, zero, zero + 1, zero
    *_, squares, product, scalings = jax.lax.scan(step, first, (days.observed, days.precision, moves))[0]
    return -0.5 * (squares + log(product) + scalings * math.log(_LARGE)) - log_jacobian


def _moves(model: SV, days: Linearised) -> tuple[Series, Series, Series, Series]:
    """The transitions of the standardised path `x`, as the series `on_today`, `back`, `offset` and `variance`.

    Each `on_today x_t - back x_{t-1} - offset` is normal with mean 0 and that variance. Leverage enters through the
    linearised error.
    """
    first = jnp.arange(len(days.observed)) == 0
    gaps = days.observed - model.mu
    slopes, variances = couplings(model, days.precision > 0)
    on_today = jnp.ones_like(gaps)
    back = jnp.where(first, 0, model.phi)
    offset = jnp.where(first, (model.initial().loc - model.mu) / model.sigma, 0)
    if model.rho is not None:
        offset += slopes * to_arrival(model, days.level + days.slope * gaps)
        leverage_slope = slopes * model.sigma * to_arrival(model, days.slope)
        on_today, back = (
            (on_today, back - leverage_slope) if model.leverage == "lagged" else (on_today + leverage_slope, back)
        )
    return on_today, back, offset, variances
