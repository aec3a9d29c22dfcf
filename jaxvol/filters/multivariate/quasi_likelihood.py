"""Harvey, Ruiz and Shephard's quasi-likelihood: the Kalman filter on the log squared shocks."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.core.arrays import Series
from jaxvol.core.matrices import repaired
from jaxvol.core.workarounds.elementary import log
from jaxvol.filters.kalman.general import LinearSystem, kalman_filter
from jaxvol.models.multivariate.correlated_sv import AbstractConstantCorrelation

_MEAN_LOG_SQUARE = -np.euler_gamma - math.log(2)


def quasi_terms(model: AbstractConstantCorrelation, shocks: Array) -> Series:
    """Each day's Gaussian quasi-log-likelihood of `log shocks^2`. A zero has no logarithm, and counts as missing."""
    seen = jnp.abs(shocks) > 0
    diagonal = np.eye(model.size, dtype=bool)
    logs = jnp.where(seen, 2 * log(jnp.abs(jnp.where(seen, shocks, 1))), jnp.nan)
    noise = jnp.where(diagonal, math.pi**2 / 2, 2 * jnp.arcsin(jnp.where(diagonal, 0, model.correlation)) ** 2)
    zeros = jnp.zeros_like(model.decay)
    moves = zeros, model.first_covariance, zeros, jnp.diag(model.decay), model.innovations
    return kalman_filter(LinearSystem(*moves, model.mu + float(_MEAN_LOG_SQUARE), model.exposure, noise), logs).terms


def with_signs(correlation: np.ndarray, shocks: np.ndarray) -> np.ndarray:
    """Squares hide a correlation's sign. It is that of most of the pair's cross products."""
    signs = np.sign(np.nan_to_num(shocks))
    return repaired(np.where(signs.T @ signs < 0, -1, 1) * np.abs(correlation))
