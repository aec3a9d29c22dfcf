"""The logarithm, and the functions that are built on it, to full float32 accuracy on a TPU too.

A TPU approximates these in hardware. Up to v5e, JAX's own tests allow its `log` and `log1p` an error of about 4,030
units in the last place (ulp), `expm1` 1,772, and `pow` and `lgamma` relative errors of 2e-4 and 1e-3. Summed over a
window's days, that is noise enough to stop an optimiser far from the maximum. So for a TPU each function here is made
from bit operations and polynomials. On any other device, and in float64, each is JAX's own.

A TPU's `exp`, sigmoid and reciprocal are within 250 ulp. That matters only in a number that every day shares, such as
an error distribution's constant, which is what `divide` is for; and in a gradient, whose terms cancel at a maximum.
So the derivatives here use corrected quotients, and EGARCH's variance takes our `exp`.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Int

_MANTISSA_BITS = 23
_EXPONENT_BIAS = 127
_ROOT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.int32))
_LEAST_NORMAL = float(np.finfo(np.float32).tiny)
# log 2 in two parts. The first has so few digits that its product with any exponent is exact.
_LOG_2_HIGH = 355 / 512
_LOG_2_LOW = math.log(2) - _LOG_2_HIGH
# The Chebyshev interpolant of `(log(1 + f) - f + f^2 / 2) / f^3`, for `1 + f` from sqrt(1/2) to sqrt(2).
_LOG_SERIES = (
    0.333333312,
    -0.24999997,
    0.200007157,
    -0.166678023,
    0.142490576,
    -0.124256873,
    0.116854199,
    -0.114797338,
    0.0697161146,
)
# Taylor's series of `(exp(x) - 1 - x) / x^2`, and Stirling's for the log-gamma function, in powers of `1 / x^2`.
_EXP_SERIES = tuple(1 / math.factorial(order) for order in range(2, 12))
_STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680)
_STIRLING_FROM = 4
# Beyond this an exponential is close to leaving the range of float32.
_LARGEST_POWER = 87

# Part of the key of every cached trace, so that the two forms are never mixed up.
_COMPENSATING = jax.make_user_context(None)


def compensating_for(platform: str) -> contextlib.AbstractContextManager:
    """Inside the block, trace the forms that a device of this platform needs."""
    return _COMPENSATING(_is_inexact(platform))


def compensates() -> bool:
    """Whether float32 code that is traced now takes our own forms, and not the device's."""
    if _COMPENSATING.value is None:
        return _is_inexact(jax.default_backend())
    return _COMPENSATING.value


def log(x: ArrayLike) -> Array:
    """The natural logarithm. Our form takes a subnormal number for 0, as a TPU does."""
    if not _takes_our_form(x):
        return jnp.log(x)
    return _log(jnp.asarray(x, jnp.float32))


def log1p(x: ArrayLike) -> Array:
    """`log(1 + x)`, accurate for small `x` too."""
    if not _takes_our_form(x):
        return jnp.log1p(x)
    return _log1p(jnp.asarray(x, jnp.float32))


def exp(x: ArrayLike) -> Array:
    """The exponential, for where its error would reach the gradient of a likelihood."""
    if not _takes_our_form(x):
        return jnp.exp(x)
    return _exp(jnp.asarray(x, jnp.float32))


def expm1(x: ArrayLike) -> Array:
    """`exp(x) - 1`, accurate for small `x` too."""
    if not _takes_our_form(x):
        return jnp.expm1(x)
    x = jnp.asarray(x, jnp.float32)
    is_small = jnp.abs(x) < 1
    small = jnp.where(is_small, x, 0)
    return jnp.where(is_small, _small_expm1(small), jnp.exp(x) - 1)


def divide(numerator: Array | float, denominator: Array) -> Array:
    """The quotient, for one that all the days share: its error would add up over them, where a day's own averages out.

    Our form corrects the device's quotient by its remainder.
    """
    rough = numerator / denominator
    if not _takes_our_form(rough):
        return rough
    return _corrected_quotient(jnp.asarray(numerator, rough.dtype), jnp.asarray(denominator, rough.dtype))


def inverse_root(x: Array) -> Array:
    """`1 / sqrt(x)`. Our form has a derivative with no quotient."""
    return _inverse_root(x) if _takes_our_form(x) else jax.lax.rsqrt(x)


def raised(base: Array, exponent: ArrayLike) -> Array:
    """`base ** exponent`, for a positive base."""
    if not _takes_our_form(base, exponent):
        return base**exponent
    if isinstance(exponent, int | float) and exponent == int(exponent):
        return base ** int(exponent)  # by multiplying
    return jnp.exp(exponent * log(base))


def logsumexp(logs: Array, axis: int | None = None, b: Array | None = None, where: Array | None = None) -> Array:
    """`log(sum(b * exp(logs)))` without overflow, over the terms that `where` picks. `b` must not be negative."""
    if not _takes_our_form(logs):
        return special.logsumexp(logs, axis, b, where=where)
    if where is not None:
        logs = jnp.where(where, logs, -jnp.inf)
    if b is not None:
        logs = jnp.where(b != 0, logs, -jnp.inf)
    largest = jax.lax.stop_gradient(jnp.max(logs, axis, keepdims=True))
    shift = jnp.where(jnp.isfinite(largest), largest, 0)
    terms = jnp.exp(logs - shift)
    if b is not None:
        terms = b * terms
    return log(terms.sum(axis)) + shift.squeeze(axis)


def logaddexp(left: ArrayLike, right: ArrayLike) -> Array:
    """`log(exp(left) + exp(right))` without overflow."""
    if not _takes_our_form(left, right):
        return jnp.logaddexp(left, right)
    return logsumexp(jnp.stack(jnp.broadcast_arrays(left, right)), axis=0)


def gammaln(x: ArrayLike) -> Array:
    """The logarithm of the gamma function, for positive `x`.

    Our form is Stirling's series. A small `x` is first moved up, by `Gamma(x + 1) = x Gamma(x)`.
    """
    if not _takes_our_form(x):
        return special.gammaln(x)
    x = jnp.asarray(x, jnp.float32)
    is_small = x < _STIRLING_FROM
    small = jnp.where(is_small, x, 1)
    product = small * (small + 1) * (small + 2) * (small + 3)
    large = jnp.where(is_small, x + _STIRLING_FROM, x)
    inverse = divide(1, large)
    leading = (large - 0.5) * (log(large) - 1) + (math.log(2 * math.pi) - 1) / 2
    stirling = leading + inverse * _polynomial(_STIRLING_SERIES, inverse**2)
    return stirling - jnp.where(is_small, log(product), 0)


def normal_density(x: Array) -> Array:
    """The standard normal density, whose constant JAX makes from a logarithm."""
    if not _takes_our_form(x):
        return jax.scipy.stats.norm.pdf(x)
    return jnp.exp(-0.5 * x**2) * (2 * math.pi) ** -0.5


def _is_inexact(platform: str) -> bool:
    return platform == "tpu"


def _takes_our_form(*operands: Any) -> bool:
    return compensates() and jnp.result_type(*operands, float) == jnp.float32


@jax.custom_jvp
def _corrected_quotient(numerator: Array | float, denominator: Array) -> Array:
    rough = numerator / denominator
    correction = (numerator - rough * denominator) / denominator
    return rough + jnp.where(jnp.isfinite(correction), correction, 0)


@_corrected_quotient.defjvp
def _quotient_with_tangent(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    quotient = _corrected_quotient(*primals)
    return quotient, (tangents[0] - quotient * tangents[1]) * _corrected_quotient(1.0, primals[1])


@jax.custom_jvp
def _inverse_root(x: Array) -> Array:
    return jax.lax.rsqrt(x)


@_inverse_root.defjvp
def _inverse_root_with_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = _inverse_root(primals[0])
    return root, tangents[0] * (-0.5 * root**3)


@jax.custom_jvp
def _exp(x: Array) -> Array:
    is_moderate = jnp.abs(x) < _LARGEST_POWER
    power = jnp.where(is_moderate, x, 0)
    doublings = jnp.round(power * (1 / math.log(2)))
    rest = (power - doublings * _LOG_2_HIGH) - doublings * _LOG_2_LOW
    scale = _two_to_the(doublings.astype(jnp.int32))
    return jnp.where(is_moderate, scale * (1 + _small_expm1(rest)), jnp.exp(x))


@_exp.defjvp
def _exp_with_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    exponential = _exp(primals[0])
    return exponential, tangents[0] * exponential


def _small_expm1(x: Array) -> Array:
    """`exp(x) - 1`, for `x` from -1 to 1."""
    return x + x**2 * _polynomial(_EXP_SERIES, x)


@jax.custom_jvp
def _log(x: Array) -> Array:
    exponent, mantissa = _split(x)
    return _with_edge_cases(x, _log_from_parts(exponent, mantissa - 1))


@_log.defjvp
def _log_with_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _log(primals[0]), tangents[0] * _corrected_quotient(1.0, primals[0])


@jax.custom_jvp
def _log1p(x: Array) -> Array:
    rounded = 1 + x
    exponent, mantissa = _split(rounded)
    # The sum has lost the last digits of `x`. Unless `x` dwarfs 1, its mantissa is found again from `x` itself.
    scale = _two_to_the(-exponent)
    excess = jnp.where(exponent > _MANTISSA_BITS, mantissa - 1, x * scale + (scale - 1))
    return _with_edge_cases(rounded, _log_from_parts(exponent, excess))


@_log1p.defjvp
def _log1p_with_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _log1p(primals[0]), tangents[0] * _corrected_quotient(1.0, 1 + primals[0])


def _split(x: Array) -> tuple[Int[Array, "..."], Array]:
    """A positive `x` as `2 ** exponent * mantissa`, with the mantissa from sqrt(1/2) to sqrt(2)."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int32)
    exponent = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    return exponent, _from_bits(bits - (exponent << _MANTISSA_BITS))


def _two_to_the(exponent: Int[Array, "..."]) -> Array:
    return _from_bits((exponent + _EXPONENT_BIAS) << _MANTISSA_BITS)


def _from_bits(bits: Int[Array, "..."]) -> Array:
    return jax.lax.bitcast_convert_type(bits, jnp.float32)


@jax.jit
def _log_from_parts(exponent: Int[Array, "..."], excess: Array) -> Array:
    """`log(2 ** exponent * (1 + excess))`, summed from the smallest term up. It avoids division, which is inexact."""
    doublings = exponent.astype(jnp.float32)
    curvature = excess**2 * (excess * _polynomial(_LOG_SERIES, excess) - 0.5)
    return doublings * _LOG_2_HIGH + (excess + (curvature + doublings * _LOG_2_LOW))


def _with_edge_cases(x: Array, logarithm: Array) -> Array:
    """The `logarithm` where `x` is positive and finite, and IEEE 754's answers elsewhere."""
    logarithm = jnp.where(x == jnp.inf, jnp.inf, logarithm)
    logarithm = jnp.where(x >= _LEAST_NORMAL, logarithm, jnp.nan)
    return jnp.where(jnp.abs(x) < _LEAST_NORMAL, -jnp.inf, logarithm)


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """By Horner's rule. The first coefficient is the constant."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total
