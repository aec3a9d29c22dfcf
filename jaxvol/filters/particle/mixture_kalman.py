"""The mixture Kalman filter (Chen and Liu, 2000): each particle is a Kalman filter, and samples only a component."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import Scalar, split_missing
from jaxvol.core.distributions.scalar import pick
from jaxvol.core.matrices import cholesky
from jaxvol.core.observations import Data, returns_of
from jaxvol.core.workarounds.elementary import log
from jaxvol.core.workarounds.threefry import paired_normals
from jaxvol.filters.kalman.general import Moments
from jaxvol.filters.particle.base import AbstractParticleFilter, Step
from jaxvol.filters.particle.cloud import Cloud, gather, select, weigh
from jaxvol.filters.particle.proposals import Guided
from jaxvol.filters.particle.summaries import Marginal, Probabilities, Summary
from jaxvol.models.protocols import AbstractConditionallyLinear, AbstractModel, Sight


class MixtureKalman(AbstractParticleFilter):
    """The Rao-Blackwellised filter, for a model that is linear and Gaussian given each day's mixture component.

    For SV those are ten normals that stand in for `log e^2`, so it is unbiased for that close approximation.
    Its particles hold no states to sample backwards, so its smoother and gradient run a guided filter of the same size.

    Parameters
    ----------
    particles
        The number of particles.
    resampling
        `"systematic"`, `"stratified"`, `"multinomial"` or `"residual"`.
    threshold
        Particles are resampled when their effective sample size falls below this share of their number.
    seed
        The seed, for a method that is given no key.

    Examples
    --------
    >>> jv.filters.MixtureKalman(500).accepts(jv.SV())
    True
    """

    def accepts(self, model: AbstractModel) -> bool:
        return isinstance(model, AbstractConditionallyLinear) and model.is_conditionally_linear and not model.measures

    @property
    def for_smoothing(self) -> Guided:
        return Guided(self.particles, resampling=self.resampling, threshold=self.threshold)

    def step(self, model: Any, keys: PRNGKeyArray, cloud: Cloud | None, previous: Any, shock: Data) -> Step:
        ahead = self.predict(model, keys[1], cloud, previous)
        parents, log_weights, _ = select(keys[0], ahead, self.resampling, self.threshold)
        noise = paired_normals(keys[1], (self.size,), shock.dtype)
        distributions, densities = jax.vmap(_update, (None, 0, None, 0))(
            model, gather(ahead.particles, parents), returns_of(shock), noise
        )
        return Step(*weigh(distributions, log_weights + densities), parents)

    def predict(self, model: Any, key: PRNGKeyArray, cloud: Cloud | None, previous: Array) -> Cloud:
        if cloud is not None:
            return cloud._replace(particles=jax.vmap(_predict, (None, 0, None))(model, cloud.particles, previous))
        even = jnp.full(self.size, 1 / self.size, previous.dtype)
        return Cloud(jax.vmap(lambda _: _predict(model, None, previous))(even), log(even), even)

    def states(self, key: PRNGKeyArray, cloud: Cloud) -> Array:
        mean, covariance = cloud.particles
        size = covariance.shape[-1]
        root = jax.vmap(cholesky)(covariance)
        noise = paired_normals(key, (len(mean), 1, size), mean.dtype)
        return mean + jnp.sum(root * noise, axis=-1).reshape(mean.shape)

    def describe(self, model: Any, key: PRNGKeyArray, cloud: Cloud, levels: Probabilities) -> Summary:
        """The state's moments come from the Kalman filters themselves, and the rest from a draw of each."""
        drawn = super().describe(model, key, cloud, levels)
        means, covariances = cloud.particles
        weights = cloud.weights.reshape(-1, *[1] * (means.ndim - 1))
        mean = jnp.sum(weights * means, axis=0)
        within = jax.vmap(jnp.diag)(covariances).reshape(means.shape)
        sd = jnp.sqrt(jnp.sum(weights * (within + (means - mean) ** 2), axis=0))
        return drawn._replace(state=Marginal(mean, sd, drawn.state.quantiles))


def _predict(model: AbstractConditionallyLinear, distribution: Moments | None, previous: Array) -> Moments:
    """One particle's Kalman prediction, or with None the initial moments.

    The system's matrices are the Jacobians of the next state in this one and in the noise.
    """
    zeros = jnp.zeros(model.initial().noise_size, previous.dtype)

    def move(before: Any, noise: Array) -> Array:
        return (model.initial() if distribution is None else model.transition(before, previous)).from_noise(noise)

    before = None if distribution is None else distribution.mean
    mean = move(before, zeros).astype(previous.dtype)
    root = jax.jacfwd(move, 1)(before, zeros).reshape(mean.size, -1)
    covariance = _product(root, root.T)
    if distribution is not None:
        slope = jax.jacfwd(move)(before, zeros).reshape(mean.size, -1)
        covariance += _product(_product(slope, distribution.covariance), slope.T)
    return Moments(mean, covariance.astype(previous.dtype))


def _update(
    model: AbstractConditionallyLinear, distribution: Moments, shock: Array, noise: Scalar
) -> tuple[Moments, Scalar]:
    """Draw the component given the shock, and update by it. Also returns the shock's log density over all of them."""
    value, seen = split_missing(shock)
    sd = jnp.sqrt(jnp.diag(distribution.covariance)).reshape(distribution.mean.shape)
    sight: Any = Sight(*(jnp.asarray(part, shock.dtype) for part in model.sight(value, distribution.mean, sd)))
    loading = sight.loading.reshape(-1)
    cross = jnp.sum(distribution.covariance * loading, axis=1)
    errors = sight.value - jnp.sum(loading * distribution.mean.reshape(-1)) - sight.means
    spreads = jnp.sum(loading * cross) + sight.variances
    exponents = -0.5 * errors**2 / spreads
    masses = sight.weights * jnp.exp(exponents - exponents.max()) * jax.lax.rsqrt(2 * math.pi * spreads)
    chosen = jnp.arange(len(masses)) == pick(masses / masses.sum(), noise)
    gain = seen * cross / jnp.sum(chosen * spreads)
    mean = distribution.mean + (gain * jnp.sum(chosen * errors)).reshape(distribution.mean.shape)
    density = log(masses.sum()) + exponents.max() + sight.log_slope
    return Moments(mean, distribution.covariance - gain[:, None] * cross), jnp.where(seen, density, 0)


def _product(left: Array, right: Array) -> Array:
    """For matrices so small that a fused sum beats a batched product."""
    return jnp.sum(left[:, :, None] * right, axis=1)
