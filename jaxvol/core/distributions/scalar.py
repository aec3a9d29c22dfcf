"""Scalar distributions, from which a latent model states its three distributions.

Fields broadcast, so one object can stand for the distribution at every node of a grid.
"""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxvol.core.distributions.standardised import AbstractErrorLaw
from jaxvol.core.errors import ModelError
from jaxvol.core.workarounds.elementary import divide, log, logsumexp

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class AbstractDistribution(eqx.Module):
    """The distribution of a state or a shock. A subclass needs `log_prob` and `sample`; the rest unlocks more.

    Examples
    --------
    >>> class Logistic(jv.models.AbstractDistribution):
    ...     def log_prob(self, value):
    ...         return jax.scipy.stats.logistic.logpdf(value)
    ...
    ...     def sample(self, key):
    ...         return jax.random.logistic(key)
    >>> round(float(Logistic().prob(0.0)), 4)
    0.25
    """

    @abc.abstractmethod
    def log_prob(self, value: Array) -> Array:
        """The log density."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray) -> Array:
        """One draw for each element of the fields."""

    def mean(self) -> Array:
        """The expected value."""
        raise ModelError(f"This method needs the mean of a {type(self).__name__}, which does not define one.")

    def variance(self) -> Array:
        """The variance of each element."""
        raise ModelError(f"This method needs the variance of a {type(self).__name__}, which does not define one.")

    @property
    def noise_size(self) -> int | None:
        """How many standard normals `from_noise` turns into one draw, or None if it cannot."""
        return None

    @property
    def is_smooth(self) -> bool:
        """Whether `from_noise` is differentiable, in the noise and in the fields."""
        return False

    def from_noise(self, noise: Array) -> Any:
        """The draw for a vector of standard normals."""
        raise NotImplementedError

    def prob(self, value: Array) -> Array:
        """The density. Override it where it is cheaper than its logarithm."""
        return jnp.exp(self.log_prob(value))


class Gaussian(AbstractDistribution):
    """The normal distribution of a number, or of an array of independent ones.

    Parameters
    ----------
    loc
        The mean.
    scale
        The standard deviation.

    Examples
    --------
    >>> jv.models.Gaussian(0.0, 2.0).variance()
    4.0
    """

    loc: Array
    scale: Array

    def log_prob(self, value: Array) -> Array:
        standard = (value - self.loc) * divide(1, self.scale)
        return -0.5 * standard**2 - (log(self.scale) + LOG_ROOT_TWO_PI)

    def sample(self, key: PRNGKeyArray) -> Array:
        return self.from_noise(jax.random.normal(key, self._shape, jnp.result_type(self.loc, self.scale, 0.0)))

    def mean(self) -> Array:
        return self.loc

    def variance(self) -> Array:
        return self.scale**2

    @property
    def noise_size(self) -> int:
        return math.prod(self._shape)

    @property
    def is_smooth(self) -> bool:
        return True

    def from_noise(self, noise: Array) -> Array:
        return self.loc + self.scale * noise.reshape(self._shape)

    @property
    def _shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(jnp.shape(self.loc), jnp.shape(self.scale))


class GaussianMixture(AbstractDistribution):
    """Normals with one standard deviation, whose means lie along the last axis of `locs`."""

    weights: Float[Array, " component"]
    locs: Float[Array, "... component"]
    scale: Array

    def log_prob(self, value: Array) -> Array:
        parts = Gaussian(self.locs, self.scale).log_prob(value[..., None])
        return logsumexp(parts, axis=-1, b=self.weights)

    def prob(self, value: Array) -> Array:
        terms = [
            weight * Gaussian(self.locs[..., index], self.scale).prob(value)
            for index, weight in enumerate(self.weights)
        ]
        return sum(terms[1:], terms[0])

    def sample(self, key: PRNGKeyArray) -> Array:
        pick_key, noise_key = jax.random.split(key)
        picks = jax.random.categorical(pick_key, log(self.weights), shape=self.locs.shape[:-1])
        loc = jnp.take_along_axis(self.locs, picks[..., None], axis=-1)[..., 0]
        return Gaussian(loc, self.scale).sample(noise_key)

    def mean(self) -> Array:
        return jnp.sum(self.weights * self.locs, axis=-1)

    def variance(self) -> Array:
        between = jnp.sum(self.weights * (self.locs - self.mean()[..., None]) ** 2, axis=-1)
        return between + self.scale**2

    @property
    def noise_size(self) -> int | None:
        return 2 if self.locs.ndim == 1 else None

    def from_noise(self, noise: Array) -> Array:
        chosen = jnp.arange(len(self.weights)) == pick(self.weights, noise[0])
        return jnp.sum(chosen * self.locs) + self.scale * noise[1]


class Scaled(AbstractDistribution):
    """An error distribution times `exp(log_variance / 2)`.

    Parameters
    ----------
    law
        The distribution of the errors, such as `jv.Normal()` or `jv.StudentT(nu)`.
    log_variance
        The logarithm of the shock's variance.

    Examples
    --------
    >>> round(float(jv.models.Scaled(jv.Normal(), jnp.log(4.0)).variance()), 4)
    4.0
    """

    law: AbstractErrorLaw
    log_variance: Array
    # Kept so that a filter on a fixed grid takes this exponential once, not once a step.
    inverse_scale: Array

    def __init__(self, law: AbstractErrorLaw, log_variance: Array):
        self.law = law
        self.log_variance = log_variance
        self.inverse_scale = jnp.exp(-0.5 * log_variance)

    def log_prob(self, value: Array) -> Array:
        return self.law.log_prob(value * self.inverse_scale) - 0.5 * self.log_variance

    def sample(self, key: PRNGKeyArray) -> Array:
        return self.law.sample(key, self.inverse_scale.shape, self.inverse_scale.dtype) / self.inverse_scale

    def mean(self) -> Array:
        return jnp.zeros_like(self.log_variance)

    def variance(self) -> Array:
        return jnp.exp(self.log_variance) * self.law.variance()


class Shifted(AbstractDistribution):
    """A distribution, moved by `shift`."""

    law: AbstractDistribution
    shift: Array

    def log_prob(self, value: Array) -> Array:
        return self.law.log_prob(value - self.shift)

    def sample(self, key: PRNGKeyArray) -> Array:
        return self.law.sample(key) + self.shift

    def mean(self) -> Array:
        return self.law.mean() + self.shift

    def variance(self) -> Array:
        return self.law.variance()


def pick(probabilities: Float[Array, " category"], normal: Array) -> Array:
    """The category that a standard normal stands for."""
    # The float32 error function is twenty times as fast, and resolves probabilities to 1e-7.
    uniform = 0.5 + 0.5 * jax.lax.erf(normal.astype(jnp.float32) * 0.5**0.5).astype(normal.dtype)
    running = jnp.zeros_like(normal)
    chosen = jnp.zeros(normal.shape, jnp.int32)
    for probability in probabilities[:-1]:
        running += probability
        chosen += running < uniform
    return chosen
