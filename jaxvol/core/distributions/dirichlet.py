"""Errors from a Dirichlet-process mixture of normals."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxvol.core.constraints import Interval
from jaxvol.core.discrete import undifferentiated
from jaxvol.core.distributions.scalar import LOG_ROOT_TWO_PI
from jaxvol.core.distributions.standardised import AbstractErrorLaw, Normal
from jaxvol.core.parameters import as_parameter, parameter
from jaxvol.core.workarounds.elementary import expm1, log, log1p, logsumexp


class StickBreaking(AbstractErrorLaw):
    """Normals of mean 0, with variances in proportion to `spread`, scaled so that their mixture has variance 1.

    Each takes a Beta(1, `concentration`) share of the weight that the earlier ones left, and `stick` is that share's
    quantile. The last takes the rest.
    """

    concentration: Array = parameter(Interval(0.0))
    stick: Float[Array, " earlier"] = parameter(Interval(0.0, 1.0), vector=True)
    spread: Float[Array, " component"] = parameter(Interval(0.0), vector=True)

    def __init__(self, concentration: ArrayLike, stick: Any, spread: Any):
        self.concentration = as_parameter("concentration", concentration)
        self.stick = as_parameter("stick", stick)
        self.spread = as_parameter("spread", spread)

    def components(self) -> tuple[Array, Array]:
        """The logarithms of the weights, and the variances."""
        kept = log1p(-self.stick) / self.concentration
        log_weights = jnp.pad(jnp.cumsum(kept), (1, 0)) + jnp.pad(log(-expm1(kept)), (0, 1))
        return log_weights, self.spread / jnp.sum(jnp.exp(log_weights) * self.spread)

    def log_parts(self, error: Array) -> list[Array]:
        """For each component, the log of its weight times its density at `error`."""
        log_weights, variances = self.components()
        peaks = log_weights - 0.5 * log(variances) - LOG_ROOT_TWO_PI
        return [peak - half * error**2 for peak, half in zip(peaks, 0.5 / variances, strict=True)]

    def log_prob(self, error: Array) -> Array:
        parts = self.log_parts(error)
        top = jax.lax.stop_gradient(functools.reduce(jnp.maximum, parts))
        return top + log(sum(jnp.exp(part - top) for part in parts))

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Array:
        log_weights, variances = self.components()
        pick_key, normal_key = jax.random.split(key)
        picks = jax.random.categorical(pick_key, undifferentiated(log_weights, "stick or concentration"), shape=shape)
        return jnp.sqrt(variances)[picks].astype(dtype) * jax.random.normal(normal_key, shape, dtype)

    def inverse_kurtosis(self) -> Array:
        return 0.5 / self.half_moments(4)[0]

    def half_moments(self, power: Any) -> tuple[Any, Any]:
        log_weights, variances = self.components()
        half = Normal().half_moments(power)[0] * jnp.exp(logsumexp(log_weights + power / 2 * log(variances)))
        return half, half

    def start(self) -> "StickBreaking":
        count = self.spread.shape[-1]
        return StickBreaking(1.0, np.full(count - 1, 0.5), 1.3 ** np.cos(2.0 * np.arange(count)))
