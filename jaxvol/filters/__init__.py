"""Filters: pure functions on arrays that work under `jit`, `grad` and `vmap`, and skip NaN observations.

They follow the dtype of the data, so float64 needs `jax.enable_x64`.
"""

from jaxvol.filters.gmm import GMM
from jaxvol.filters.grid.filter import Grid, GridResult, grid_quantiles
from jaxvol.filters.kalman.ffbs import ffbs, scalar_ffbs
from jaxvol.filters.kalman.general import KalmanResult, LinearSystem, Moments, kalman_filter, kalman_smoother
from jaxvol.filters.kalman.quasi_likelihood import Kalman
from jaxvol.filters.kalman.scalar import ScalarSystem, scalar_kalman_filter, scalar_kalman_smoother
from jaxvol.filters.laplace import Laplace
from jaxvol.filters.particle.base import ParticleResult
from jaxvol.filters.particle.mixture_kalman import MixtureKalman
from jaxvol.filters.particle.proposals import Auxiliary, Bootstrap, Guided
from jaxvol.filters.particle.resampling import resample
from jaxvol.filters.particle.twisted import Twisted
from jaxvol.filters.recursion import Recursion

__all__ = [
    "GMM",
    "Auxiliary",
    "Bootstrap",
    "Grid",
    "GridResult",
    "Guided",
    "Kalman",
    "KalmanResult",
    "Laplace",
    "LinearSystem",
    "MixtureKalman",
    "Moments",
    "ParticleResult",
    "Recursion",
    "ScalarSystem",
    "Twisted",
    "ffbs",
    "grid_quantiles",
    "kalman_filter",
    "kalman_smoother",
    "resample",
    "scalar_ffbs",
    "scalar_kalman_filter",
    "scalar_kalman_smoother",
]
