"""SV as a linear Gaussian model, once `log g^2` is replaced by a normal whose moments may differ by day."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxvol.core.arrays import Scalar, Series, observed_mean
from jaxvol.core.laws import Normal
from jaxvol.filters.banded import Band, later
from jaxvol.inference.gibbs.conditionals import Shocks, couplings, to_arrival
from jaxvol.models.sv import SV

# Squared shocks are raised to this share of their mean, since no normal follows log chi-square far to the left.
_FLOOR = 1e-5


class Linearised(NamedTuple):
    """Each day sees `h` as `observed`, with the given `precision` (0 if missing).

    For leverage, the day's normal error is taken to be `level + slope (observed - h)`.
    """

    observed: Series
    precision: Series
    level: Series
    slope: Series


def log_squares(shocks: Shocks) -> Series:
    squares = shocks.values**2
    return jnp.log(jnp.maximum(squares, _FLOOR * observed_mean(squares, shocks.seen)))


def one_normal(logs: Series, seen: Array) -> Linearised:
    mean, variance = Normal().log_square_moments()
    return Linearised(logs - mean, seen.astype(logs.dtype) / variance, jnp.zeros_like(logs), jnp.zeros_like(logs))


def gaussian_model(model: SV, days: Linearised) -> tuple[Band, Scalar]:
    """The log density of the standardised path `(h - mu) / sigma` and the days: a band, and a constant.

    The constant holds everything else that depends on the parameters.
    """
    seen, first = days.precision > 0, jnp.arange(len(days.observed)) == 0
    gaps, (slopes, variances) = days.observed - model.mu, couplings(model, seen)
    # Each innovation's residual is `own x_t - back x_{t-1} - offset`.
    own, back = jnp.ones_like(gaps), jnp.where(first, 0, model.phi)
    offset = jnp.where(first, (model.initial().loc - model.mu) / model.sigma, 0)
    log_variances = jnp.log(variances[0])
    if model.rho is not None:
        offset += slopes * to_arrival(model, days.level + days.slope * gaps)
        pull = slopes * model.sigma * to_arrival(model, days.slope)
        own, back = (own, back - pull) if model.leverage == "lagged" else (own + pull, back)
        log_variances += to_arrival(model, seen)[1:].sum().astype(gaps.dtype) * jnp.log1p(-(model.rho**2))
    inverse = 1 / variances
    band = Band(
        diagonal=own**2 * inverse + later(back**2 * inverse) + model.sigma**2 * days.precision,
        below=-own * back * inverse,
        shift=own * offset * inverse - later(back * offset * inverse) + model.sigma * days.precision * gaps,
    )
    return band, -0.5 * (jnp.sum(offset**2 * inverse + days.precision * gaps**2) + log_variances)
