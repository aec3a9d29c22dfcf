"""Distributions of a positive measure of variance, such as a day's realized variance."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.distributions.scalar import AbstractDistribution, Gaussian
from jaxvol.core.workarounds.elementary import gammaln, log, log1p


class GaussianInLogs(AbstractDistribution):
    """A number whose logarithm is normal. `log_prob` is the density of that logarithm, which has no units."""

    loc: Array
    scale: Array

    def log_prob(self, value: Array) -> Array:
        return Gaussian(self.loc, self.scale).log_prob(log(value))

    def sample(self, key: PRNGKeyArray) -> Array:
        return jnp.exp(Gaussian(self.loc, self.scale).sample(key))

    def mean(self) -> Array:
        return jnp.exp(self.loc + self.scale**2 / 2)


class QuasiGaussian(AbstractDistribution):
    """A positive number with this mean and standard deviation.

    `log_prob` is the normal quasi-likelihood, which least squares maximises. A normal draw could be negative, so draws
    are lognormal with the same two moments, about `positive_loc`: that is `loc`, unless `loc` is not a possible mean.
    """

    loc: Array
    scale: Array
    positive_loc: Array

    def log_prob(self, value: Array) -> Array:
        return Gaussian(self.loc, self.scale).log_prob(value)

    def sample(self, key: PRNGKeyArray) -> Array:
        log_variance = log1p((self.scale / self.positive_loc) ** 2)
        return GaussianInLogs(log(self.positive_loc) - log_variance / 2, jnp.sqrt(log_variance)).sample(key)

    def mean(self) -> Array:
        return self.positive_loc


class GammaMultiple(AbstractDistribution):
    """`expected` times a gamma variable of mean 1 and variance `1 / shape`."""

    expected: Array
    shape: Array

    def log_prob(self, value: Array) -> Array:
        ratio = value / self.expected
        normaliser = self.shape * log(self.shape) - gammaln(self.shape)
        return self.shape * (log(ratio) - ratio) - log(value) + normaliser

    def sample(self, key: PRNGKeyArray) -> Array:
        drawn = jax.random.gamma(key, self.shape, self.expected.shape, self.expected.dtype)
        return self.expected * drawn / self.shape

    def mean(self) -> Array:
        return self.expected
