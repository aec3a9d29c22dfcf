"""The distribution of a shock that may hold a jump, and the mixture that leverage makes of it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxvol.core.discrete import undifferentiated
from jaxvol.core.distributions.scalar import AbstractDistribution, Gaussian, Scaled, pick
from jaxvol.core.distributions.standardised import AbstractScaleMixture
from jaxvol.core.workarounds.elementary import log, log1p, logaddexp, logsumexp


class NormalMixture(AbstractDistribution):
    """Normals whose weights, means and standard deviations all lie along the last axis."""

    weights: Float[Array, "... component"]
    locs: Float[Array, "... component"]
    scales: Float[Array, "... component"]

    def log_prob(self, value: Array) -> Array:
        parts = Gaussian(self.locs, self.scales).log_prob(value[..., None])
        return logsumexp(parts + log(self.weights + jnp.finfo(parts.dtype).tiny ** 0.5), axis=-1)

    def prob(self, value: Array) -> Array:
        terms = [
            self.weights[..., place] * Gaussian(self.locs[..., place], self.scales[..., place]).prob(value)
            for place in range(self.weights.shape[-1])
        ]
        return sum(terms[1:], terms[0])

    def sample(self, key: PRNGKeyArray) -> Array:
        weights = undifferentiated(self.weights, "jump_rate, or under lagged leverage any parameter of the variance")
        return NormalMixture(weights, self.locs, self.scales).from_noise(jax.random.normal(key, (2,), self.locs.dtype))

    def mean(self) -> Array:
        return jnp.sum(self.weights * self.locs, axis=-1)

    def variance(self) -> Array:
        return jnp.sum(self.weights * ((self.locs - self.mean()[..., None]) ** 2 + self.scales**2), axis=-1)

    @property
    def noise_size(self) -> int:
        return 2

    def from_noise(self, noise: Array) -> Array:
        chosen = jnp.arange(len(self.weights)) == pick(self.weights, noise[0])
        return jnp.sum(chosen * (self.locs + self.scales * noise[1]))


class Jumping(AbstractDistribution):
    """An error times `exp(log_variance / 2)`, plus with probability `rate` a normal jump.

    Under t errors the sum with a jump is integrated over the error's scale by quadrature.
    """

    errors: AbstractScaleMixture
    log_variance: Array
    rate: Array
    size: Gaussian

    def _jumped(self, value: Array) -> tuple[Array, Array, Array]:
        """By the error's scale: the log density of a jump and this value, and the error's and the sum's variances."""
        weights, variances = self.errors.scale_rule(self.log_variance.dtype)
        diffusive = jnp.exp(self.log_variance)[..., None] * variances
        total = diffusive + self.size.variance()
        log_weights = log(self.rate * weights)
        log_density = log_weights + Gaussian(self.size.loc, jnp.sqrt(total)).log_prob(value[..., None])
        return log_density, diffusive, total

    def _quiet(self, value: Array) -> Array:
        """The joint log density of no jump and this value."""
        return log1p(-self.rate) + Scaled(self.errors, self.log_variance).log_prob(value)

    def log_prob(self, value: Array) -> Array:
        jumped = self._jumped(jnp.asarray(value))[0]
        return logaddexp(self._quiet(value), jumped[..., 0] if jumped.shape[-1] == 1 else logsumexp(jumped, axis=-1))

    def gaussian_part(self, value: Array) -> tuple[Array, Array, Array]:
        """The weights, means and variances of the normal variable behind the error, given the shock."""
        jumped, diffusive, total = self._jumped(value)
        whole = self.log_prob(value)[..., None]
        weights, normals = self.errors.gaussian_part(value * jnp.exp(-self.log_variance / 2))
        quiet = jnp.exp(self._quiet(value)[..., None] - whole) * weights, normals, jnp.zeros_like(normals)
        moved = (
            jnp.exp(jumped - whole),
            jnp.sqrt(diffusive) * (value[..., None] - self.size.loc) / total,
            1 - diffusive / total,
        )
        return tuple(jnp.concatenate(pair, axis=-1) for pair in zip(quiet, moved, strict=True))  # type: ignore[return-value]

    def jump(self, key: PRNGKeyArray) -> Array:
        """A draw of the jump alone, which is 0 on a day without one."""
        chance_key, size_key = jax.random.split(key)
        shape = self.log_variance.shape
        dtype = self.log_variance.dtype
        size = self.size.loc + self.size.scale * jax.random.normal(size_key, shape, dtype)
        rate = undifferentiated(self.rate, "jump_rate")
        return jnp.where(jax.random.uniform(chance_key, shape, dtype) < rate, size, 0)

    def sample(self, key: PRNGKeyArray) -> Array:
        error_key, jump_key = jax.random.split(key)
        return Scaled(self.errors, self.log_variance).sample(error_key) + self.jump(jump_key)

    def mean(self) -> Array:
        return jnp.zeros_like(self.log_variance) + self.rate * self.size.loc

    def variance(self) -> Array:
        added = self.rate * (self.size.variance() + (1 - self.rate) * self.size.loc**2)
        return Scaled(self.errors, self.log_variance).variance() + added
