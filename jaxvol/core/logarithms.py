"""Sums of many logarithms. A CPU takes a float64 logarithm one number at a time, but multiplies several at once."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxvol.core.arrays import Scalar, Series
from jaxvol.core.workarounds.elementary import log

_FACTORS = 8


def saves_logs(values: Any) -> bool:
    """Whether `sum_of_logs` takes products of these. float32 has too small a range, and its logarithm is quick."""
    return values.dtype == jnp.float64


def sum_of_logs(values: Series) -> Scalar:
    """The sum of the values' logarithms. It may be NaN if they lie outside about 1e-38 to 1e38."""
    return _by_products(values) if saves_logs(values) else log(values).sum()


@jax.custom_jvp
def _by_products(values: Series) -> Scalar:
    factors = jnp.pad(values, (0, -len(values) % _FACTORS), constant_values=1).reshape(_FACTORS, -1)
    total = log(math.prod(factors[1:], start=factors[0])).sum()
    return jnp.where(jnp.isinf(total), jnp.nan, total)


@_by_products.defjvp
def _with_tangent(primals: tuple[Series], tangents: tuple[Series]) -> tuple[Scalar, Scalar]:
    return _by_products(*primals), jnp.sum(tangents[0] * (1 / primals[0]))
