"""Error distributions with a skew, or with tails between a normal's and a t's. Both have mean 0 and variance 1."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxvol.core.arrays import dot
from jaxvol.core.constraints import Interval
from jaxvol.core.distributions.standardised import DEGREES, AbstractErrorLaw, StudentT
from jaxvol.core.parameters import as_parameter, parameter
from jaxvol.core.workarounds.elementary import divide, gammaln, log, log1p, logaddexp, raised

# A double-exponential rule on the half line, in logarithms, reaches far enough for a tail as slow as x^-1.05.
_STEPS = np.arange(-3.5, 6.5, 1 / 16)
_LOG_NODES = np.pi / 2 * np.sinh(_STEPS)
_LOG_WEIGHTS = _LOG_NODES + np.log(np.pi / 32 * np.cosh(_STEPS))
_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(24)


@jax.custom_jvp
def _at_fixed_quantile(size: Array, stretch: Array, nu: Array) -> Array:
    """`size`, the absolute value of a unit t draw, with the derivative that keeps the skewed draw at its quantile.

    The chance of a draw further out on the same side is `|stretch|` times the t's tail beyond `size`. The skew also
    moves draws from one side to the other, which a derivative at a fixed side would miss. Holding that chance fixed
    instead takes it in (the implicit reparameterisation of Figurnov, Mohamed and Mnih, 2018).
    """
    return size


@_at_fixed_quantile.defjvp
def _at_fixed_quantile_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    size, stretch, nu = primals
    size_change, stretch_change, _ = tangents
    tail = betainc(nu / 2, 0.5, (nu - 2) / (nu - 2 + size**2)) / 2
    density = jnp.exp(StudentT(nu).log_prob(size))
    return size, size_change + (tail / (density * stretch)).astype(size.dtype) * stretch_change


class SkewT(AbstractErrorLaw):
    """Hansen's (1994) skewed t, with `nu > 2` and `skew` between -1 and 1. A negative `skew` makes falls the larger.

    Parameters
    ----------
    nu
        The degrees of freedom.
    skew
        The asymmetry, between -1 and 1.

    Examples
    --------
    >>> jv.GARCH(errors=jv.SkewT(nu=6.0, skew=-0.2)).names[-2:]
    ('nu', 'skew')
    """

    nu: Array = parameter(DEGREES)
    skew: Array = parameter(Interval(-1.0, 1.0, search=(-0.99, 0.99)))

    def __init__(self, nu: ArrayLike = 8.0, skew: ArrayLike = 0.0):
        self.nu = as_parameter("nu", nu)
        self.skew = as_parameter("skew", skew)

    def tail_index(self) -> Array:
        return self.nu

    def _parts(self) -> tuple[StudentT, Array, Array]:
        """The t whose sides are stretched by `1 - skew` and `1 + skew`, and the mean and sd that this gives it."""
        distribution = StudentT(self.nu)
        mean = 4 * self.skew * jnp.exp(distribution.log_prob(jnp.zeros_like(self.nu))) * (self.nu - 2) / (self.nu - 1)
        return distribution, mean, jnp.sqrt(1 + 3 * self.skew**2 - mean**2)

    def log_prob(self, error: Array) -> Array:
        distribution, mean, sd = self._parts()
        raw = mean + sd * error
        shrinking = jnp.where(raw < 0, divide(1, 1 - self.skew), divide(1, 1 + self.skew))
        return log(sd) + distribution.log_prob(raw * shrinking)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Array:
        distribution, mean, sd = self._parts()
        size_key, side_key = jax.random.split(key)
        rises = jax.random.uniform(side_key, shape, dtype) < (1 + self.skew) / 2
        stretch = self.skew + jnp.where(rises, 1, -1)
        size = _at_fixed_quantile(jnp.abs(distribution.sample(size_key, shape, dtype)), stretch, self.nu)
        return (size * stretch - mean) / sd

    def inverse_kurtosis(self) -> Array:
        _, mean, sd = self._parts()
        nu = jnp.where(self.nu > 4, self.nu, 5)
        square = self.skew**2
        third = 4 * mean * (1 + square) * (nu - 2) / (nu - 3)
        fourth = 3 * (nu - 2) / (nu - 4) * (1 + 10 * square + 5 * square**2)
        central = fourth - 4 * mean * third + 6 * mean**2 * (1 + 3 * square) - 3 * mean**4
        return jnp.where(self.nu > 4, sd**4 / central, 0)

    def half_moments(self, power: ArrayLike) -> tuple[Array, Array]:
        """The parts of `E |e|^power` from positive and from negative errors, by quadrature.

        An error is `(raw - mean) / sd`, where `raw` is the stretched t. A negative one is a positive one of the mirror
        image, whose skew and mean have the other sign.
        """
        student, mean, sd = self._parts()
        positive = _moment_above(student, self.skew, mean, power) / raised(sd, power)
        negative = _moment_above(student, -self.skew, -mean, power) / raised(sd, power)
        return positive, negative

    def start(self) -> "SkewT":
        return SkewT()


def _moment_above(student: StudentT, skew: Array, cut: Array, power: ArrayLike) -> Array:
    """`E max(raw - cut, 0)^power`, where `raw` is a t times `1 + skew` if that is positive, and else times `1 - skew`.

    The density's two sides meet at 0, so each is integrated by itself. The left counts only if `cut` is negative.
    """
    right_start = jnp.where(cut > 0, cut, 0)
    left_width = right_start - cut

    # On the right, the t is `right_start / (1 + skew) + x` for `x > 0`. Logarithms keep the far nodes from overflowing.
    log_x = jnp.asarray(_LOG_NODES, cut.dtype)
    inverse_x = jnp.exp(-log_x)
    log_t = log_x + log1p(right_start / (1 + skew) * inverse_x)
    log_excess = log_x + log(1 + skew + left_width * inverse_x)
    log_peak = student.log_prob(jnp.zeros_like(cut))
    log_below_peak = -(student.nu + 1) / 2 * logaddexp(jnp.zeros_like(log_t), 2 * log_t - log(student.nu - 2))
    log_terms = jnp.asarray(_LOG_WEIGHTS, cut.dtype) + log_below_peak + power * log_excess
    right = (1 + skew) * jnp.exp(log_peak + jnp.minimum(log_terms, 10)).sum()

    # On the left, `raw - cut = left_width r^2` for `r` from 0 to 1, which is smooth enough for Gauss-Legendre.
    r = jnp.asarray((1 + _ROOTS) / 2, cut.dtype)
    densities = jnp.exp(student.log_prob(left_width * (1 - r**2) / (1 - skew)))
    integral = dot(jnp.asarray(_WEIGHTS, cut.dtype), densities * r ** (2 * power + 1))
    left = (left_width + 1e-12) ** (power + 1) * integral
    return right + left


class GED(AbstractErrorLaw):
    """The generalised error distribution: normal at `shape=2`, and Laplace at 1. A fit searches 1.01 to 50.

    Parameters
    ----------
    shape
        The power of the error's size in the log density. The lower it is, the heavier the tails.

    Examples
    --------
    >>> round(jv.GED(2.0).kurtosis(), 4)
    3.0
    """

    shape: Array = parameter(Interval(0.5, math.inf, search=(1.01, 50.0), reciprocal=True))

    def __init__(self, shape: ArrayLike = 1.5):
        self.shape = as_parameter("shape", shape)

    @property
    def _log_scale(self) -> Array:
        return (gammaln(divide(1, self.shape)) - gammaln(divide(3, self.shape))) / 2

    def log_prob(self, error: Array) -> Array:
        size = log(jnp.where(error == 0, 1, jnp.abs(error))) - self._log_scale
        peak = log(self.shape / 2) - self._log_scale - gammaln(divide(1, self.shape))
        return peak - jnp.where(error == 0, 0, jnp.exp(self.shape * size))

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Array:
        power: Any = self.shape
        return jax.random.generalized_normal(key, power, shape, dtype) * jnp.exp(self._log_scale)

    def inverse_kurtosis(self) -> Array:
        return 0.5 / self.half_moments(4)[0]

    def half_moments(self, power: ArrayLike) -> tuple[Array, Array]:
        half = jnp.exp(power * self._log_scale + gammaln((power + 1) / self.shape) - gammaln(1 / self.shape)) / 2
        return half, half

    def start(self) -> "GED":
        return GED()
