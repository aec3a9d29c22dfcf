"""Error distributions. Each has mean 0, and all but `UnscaledT` have variance 1."""

import abc
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, polygamma
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxvol.core.constraints import Interval
from jaxvol.core.logarithms import saves_logs, sum_of_logs
from jaxvol.core.parameters import AbstractParameterised, as_parameter, parameter
from jaxvol.core.workarounds.elementary import divide, expm1, gammaln, inverse_root, log, log1p

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_LOG_CHI2_MEAN = -float(np.euler_gamma) - math.log(2)
_LOG_CHI2_VARIANCE = math.pi**2 / 2
DEGREES = Interval(2.0, math.inf, search=(2.05, 500.0), reciprocal=True)


class AbstractErrorLaw(AbstractParameterised):
    """The distribution of the standardised shock `e`."""

    @abc.abstractmethod
    def log_prob(self, error: Array) -> Array:
        """The log density."""

    def total_log_prob(self, errors: Array, seen: Array) -> Array:
        """The sum of the log densities of the errors that were `seen`. The others are 0."""
        return jnp.sum(self.log_prob(errors), where=seen)

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Array:
        """Independent draws."""

    @abc.abstractmethod
    def inverse_kurtosis(self) -> ArrayLike:
        """One over the kurtosis, which is 0 where there is no fourth moment."""

    def variance(self) -> ArrayLike:
        return 1.0

    def tail_index(self) -> ArrayLike:
        """The order from which moments are infinite."""
        return math.inf

    def kurtosis(self) -> float:
        inverse = np.asarray(self.inverse_kurtosis()).item()
        return 1 / inverse if inverse > 0 else math.inf

    @abc.abstractmethod
    def half_moments(self, power: Any) -> tuple[Any, Any]:
        """The two parts of `E |e|^power`: that from positive errors, and that from negative ones."""

    def start(self) -> "AbstractErrorLaw":
        """The distribution from which a search begins."""
        return self


class AbstractScaleMixture(AbstractErrorLaw):
    """A normal variable times an independent scale. Leverage and the Kalman quasi-likelihood need that form."""

    @abc.abstractmethod
    def log_square_moments(self) -> tuple[ArrayLike, ArrayLike]:
        """The mean and variance of `log e^2`."""

    @abc.abstractmethod
    def gaussian_part(self, error: Array) -> tuple[Float[Array, " component"], Float[Array, "... component"]]:
        """Weights and values for the distribution of the normal variable behind `e`, given `e`. Leverage acts on it."""

    @abc.abstractmethod
    def scale_rule(self, dtype: Any) -> tuple[Float[Array, " component"], Float[Array, " component"]]:
        """Weights and variances of a few normals whose mixture is near this distribution, except far in its tails."""


class Normal(AbstractScaleMixture):
    """Standard normal errors.

    Examples
    --------
    >>> jv.Normal().kurtosis()
    3.0
    """

    def log_prob(self, error: Array) -> Array:
        return -0.5 * error**2 - _LOG_ROOT_TWO_PI

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Array:
        return jax.random.normal(key, shape, dtype)

    def inverse_kurtosis(self) -> float:
        return 1 / 3

    def half_moments(self, power: Any) -> tuple[Any, Any]:
        functions: Any = (math.exp, math.lgamma) if isinstance(power, int) else (jnp.exp, gammaln)
        exp, log_gamma = functions
        half = exp(log_gamma((power + 1) / 2) + (power - 1) / 2 * math.log(2) - _LOG_ROOT_TWO_PI)
        return half, half

    def log_square_moments(self) -> tuple[ArrayLike, ArrayLike]:
        return _LOG_CHI2_MEAN, _LOG_CHI2_VARIANCE

    def gaussian_part(self, error: Array) -> tuple[Array, Array]:
        return jnp.ones(1, error.dtype), error[..., None]

    def scale_rule(self, dtype: Any) -> tuple[Array, Array]:
        return jnp.ones(1, dtype), jnp.ones(1, dtype)


class AbstractStudent(AbstractScaleMixture):
    """A density proportional to `(1 + e^2 / (nu - offset)) ^ -((nu + 1) / 2)`."""

    nu: eqx.AbstractVar[Array]
    offset: eqx.AbstractClassVar[int]

    def tail_index(self) -> Array:
        return self.nu

    def log_prob(self, error: Array) -> Array:
        nu = self.nu
        constant = _log_gamma_ratio(nu / 2) - _LOG_ROOT_TWO_PI - 0.5 * log1p(divide(-self.offset, nu))
        return constant - (nu + 1) / 2 * log1p(error**2 * divide(1, nu - self.offset))

    def total_log_prob(self, errors: Array, seen: Array) -> Array:
        if not saves_logs(errors):
            return super().total_log_prob(errors, seen)
        peak = self.log_prob(jnp.zeros((), errors.dtype))
        return seen.sum() * peak - (self.nu + 1) / 2 * sum_of_logs(1 + errors**2 * (1 / (self.nu - self.offset)))

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Array:
        # Bailey's (1994) polar method. It has no rejection loop, which is slow to compile and slower still under vmap.
        least = jnp.finfo(jax.dtypes.canonicalize_dtype(dtype)).eps / 2
        radial, angular = jax.random.uniform(key, (2, *shape), dtype, least)
        squared_radius = (self.nu - self.offset) * expm1(-2 * log1p(-radial) / self.nu)
        return jnp.sqrt(squared_radius) * jnp.cos(2 * math.pi * angular)

    def inverse_kurtosis(self) -> Array:
        excess = (self.nu > 4) * (self.nu - 4)
        return excess / (3 * (excess + 2))

    def half_moments(self, power: Any) -> tuple[Any, Any]:
        if isinstance(power, int) and power == 2:
            return self.variance() / 2, self.variance() / 2
        # From nu on the moment is infinite, and is given as merely huge.
        room = jnp.maximum(self.nu - power, 1e-4) / 2
        spread = (self.nu - self.offset) / 2
        half = Normal().half_moments(power)[0] * jnp.exp(power / 2 * log(spread) + gammaln(room) - gammaln(self.nu / 2))
        return half, half

    def log_square_moments(self) -> tuple[ArrayLike, ArrayLike]:
        half = self.nu / 2
        mean = _LOG_CHI2_MEAN + log(half - self.offset / 2) - digamma(half)
        return mean, _LOG_CHI2_VARIANCE + polygamma(1, half)

    def gaussian_part(self, error: Array) -> tuple[Array, Array]:
        # Given e, the normal variable is e sqrt(2 G / (nu - offset + e^2)) with G ~ Gamma((nu + 1) / 2).
        weights, values = _gamma_rule((self.nu + 1) / 2, error.dtype, 7)
        shrunk = error * jax.lax.rsqrt(self.nu - self.offset + error**2)
        return weights, shrunk[..., None] * jnp.sqrt(2 * values)

    def scale_rule(self, dtype: Any) -> tuple[Array, Array]:
        weights, values = _gamma_rule(self.nu / 2, dtype, 11)
        return weights, (self.nu - self.offset) / (2 * values)


class StudentT(AbstractStudent):
    """Student's t with `nu > 2` degrees of freedom, scaled to unit variance.

    Maximum likelihood searches `nu` from 2.05 to 500, where the distribution is normal for practical purposes.

    Parameters
    ----------
    nu
        The degrees of freedom.

    Examples
    --------
    >>> round(jv.StudentT(10.0).kurtosis(), 6)
    4.0
    """

    nu: Array = parameter(DEGREES)
    offset: ClassVar[int] = 2

    def __init__(self, nu: ArrayLike = 8.0):
        self.nu = as_parameter("nu", nu)

    def start(self) -> "StudentT":
        return StudentT(8.0)


class UnscaledT(AbstractStudent):
    """The textbook Student's t with `nu > 1`, for latent models. `exp(h)` is then the return's squared scale.

    Results still report the return's variance, which is `nu / (nu - 2)` times that, and infinite if `nu <= 2`.

    Parameters
    ----------
    nu
        The degrees of freedom.

    Examples
    --------
    >>> round(float(jv.UnscaledT(4.0).variance()), 6)
    2.0
    """

    nu: Array = parameter(Interval(1.0, math.inf, search=(1.05, 500.0), reciprocal=True))
    offset: ClassVar[int] = 0

    def __init__(self, nu: ArrayLike = 8.0):
        self.nu = as_parameter("nu", nu)

    def variance(self) -> Array:
        return jnp.where(self.nu > 2, self.nu / jnp.where(self.nu > 2, self.nu - 2, 1), jnp.inf)

    def start(self) -> "UnscaledT":
        return UnscaledT(8.0)


def _gamma_rule(shape: Array, dtype: Any, points: int) -> tuple[Array, Array]:
    """Weights and values for a gamma distribution. Its cube root is nearly normal, so Gauss-Hermite serves."""
    nodes, weights = jnp.asarray(np.polynomial.hermite_e.hermegauss(points), dtype)
    peak = shape - 1 / 3
    ratio = jnp.maximum(1 + nodes / (3 * jnp.sqrt(peak)), 1e-2)
    log_density = peak * (3 * log(ratio) - ratio**3 + 1)
    weights *= jnp.exp(log_density + nodes**2 / 2)
    return weights / weights.sum(), peak * ratio**3


def _log_gamma_ratio(x: Array) -> Array:
    """`log(Gamma(x + 1/2) / (Gamma(x) sqrt(x)))` for `x >= 1/2`, to 1e-12.

    The difference of two log-gammas cancels badly for large `x`, and its derivative is slow. This is the
    asymptotic series at `x + 8`, brought back by the recurrence.
    """
    inverse = divide(1, x + 8)
    square = inverse**2
    series = inverse * (-1 / 8 + square * (1 / 192 + square * (-1 / 640 + square * (17 / 14336 - square * 31 / 18432))))
    product = inverse_root(divide(x, x + 8))
    for step in range(8):
        product = product * divide(x + step, x + step + 0.5)
    return series + log(product)
