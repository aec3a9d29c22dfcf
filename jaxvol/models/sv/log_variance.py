"""What the models with one real log variance share: the observation, and leverage."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import split_missing
from jaxvol.core.distributions.scalar import AbstractDistribution, Gaussian, GaussianMixture, Scaled
from jaxvol.core.distributions.standardised import AbstractErrorLaw, AbstractScaleMixture
from jaxvol.models.protocols import AbstractScalarState


class AbstractLogVariance(AbstractScalarState):
    """`h' = centre(h) + sigma n`, where `n` may be correlated with the last error or with its own."""

    sigma: eqx.AbstractVar[Array]
    errors: eqx.AbstractVar[AbstractErrorLaw]
    rho: eqx.AbstractVar[Array | None]
    leverage: eqx.AbstractVar[str | None]

    @abc.abstractmethod
    def _centre(self, state: Any) -> Array:
        """The next log variance's mean, before any leverage."""

    def transition(self, state: Array, previous: Array) -> AbstractDistribution:
        distribution = Gaussian(self._centre(state), self.sigma)
        return self._given(distribution, state, previous) if self.leverage == "lagged" else distribution

    def observation(self, state: Array) -> AbstractDistribution:
        return self.mean.around(Scaled(self.errors, state), state)

    @property
    def has_feedback(self) -> bool:
        return self.leverage is not None

    @property
    def is_simultaneous(self) -> bool:
        return self.leverage == "contemporaneous"

    def arrival(self, before: Array, previous: Array, state: Array, shock: Array) -> AbstractDistribution:
        distribution = self.transition(before, previous)
        return self._given(distribution, state, shock) if self.is_simultaneous else distribution

    def first_arrival(self, state: Array, shock: Array) -> AbstractDistribution:
        return self._given(self.initial(), state, shock) if self.is_simultaneous else self.initial()

    def draw(self, key: PRNGKeyArray, distribution: AbstractDistribution) -> tuple[Array, Array]:
        if not self.is_simultaneous:
            return super().draw(key, distribution)
        error_key, state_key = jax.random.split(key)
        error = self.errors.sample(error_key, (), self.sigma.dtype)
        state = self._leaning(distribution, error, True).sample(state_key)
        return state, error * jnp.exp(state / 2) + self.mean.premium_at(jnp.exp(state))

    def _given(self, distribution: Any, log_variance: Array, shock: Array) -> AbstractDistribution:
        """The state's Gaussian distribution, once the shock that is correlated with its innovation is known."""
        value, seen = split_missing(shock)
        return self._leaning(
            distribution, self.mean.less_premium(value, log_variance) * jnp.exp(-log_variance / 2), seen
        )

    def _leaning(self, distribution: Any, error: Array, seen: Any) -> AbstractDistribution:
        """The state's distribution conditioned on the standardised `error`, through leverage.

        It is a normal, or a mixture of normals if the errors are a scale mixture. An error that is not `seen` has no
        effect.
        """
        assert self.rho is not None and isinstance(self.errors, AbstractScaleMixture)
        slope = jnp.where(seen, self.sigma * self.rho, 0)
        weights, normal = self.errors.gaussian_part(error)
        locs = distribution.loc[..., None] + slope * normal
        scale = jnp.sqrt((distribution.scale - slope) * (distribution.scale + slope))
        return Gaussian(locs[..., 0], scale) if len(weights) == 1 else GaussianMixture(weights, locs, scale)
