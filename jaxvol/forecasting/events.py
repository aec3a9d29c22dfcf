"""The hidden events behind each return, from the grid: its regime, and whether it jumped."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxvol.core.arrays import Series
from jaxvol.filters.banded import later
from jaxvol.filters.chain import Chain, normalise
from jaxvol.filters.grid import Grid
from jaxvol.inference.ladder import AbstractGridJob
from jaxvol.models.base import AbstractModel


class AbstractEvents(AbstractGridJob):
    model: AbstractModel
    y: Any
    known: Any

    def problem(self, item: Array, grid: Grid) -> tuple[Array, Series, Array]:
        return item, self.y, jnp.where(jnp.arange(len(self.y)) < self.known, grid.width, 0)

    def tables(self) -> int:
        return 12


class Regimes(AbstractEvents):
    """Probabilities `(kind, time, regime)`."""

    def solve(self, item: Array, chain: Chain) -> Array:
        predicted = chain.forward().predicted
        laws = predicted, predicted * jax.vmap(chain.emission)(chain.times)[0], predicted * chain.backward()
        return chain.by_regime(normalise(jnp.stack(laws))).sum(axis=-1)


class Jumps(AbstractEvents):
    """By time, given all the returns: the probability of a jump, and that times its expected size."""

    def solve(self, item: Array, chain: Chain) -> Array:
        predicted, messages, source = chain.forward().predicted, chain.backward(), chain.source
        following = later(messages).at[-1].set(1)
        jumping: Any = getattr(source, "model", source)

        def likelihoods(model: Any) -> Array:
            """At each time the log-likelihood, to within a constant, were `model` to hold on that day alone."""
            own = Chain(model, chain.shocks, chain.layout, len(chain.fractions))

            def on_day(time: Array) -> Array:
                before, (emission, shift) = predicted[time], own.emission(time)
                if model.is_simultaneous:
                    arrived = own.onward(chain.filtered(predicted, jnp.maximum(time - 1, 0)), jnp.maximum(time - 1, 0))
                    before = jnp.where(time > 0, arrived, own.initial(0))
                after = (chain if model.is_simultaneous else own).back(following[time], time)
                return jnp.log(jnp.sum(before * emission * jnp.where(time < self.known - 1, after, 1)) + 1e-36) + shift

            return jax.lax.map(on_day, chain.times)

        def certain(mean: Array) -> Array:
            return likelihoods(eqx.tree_at(_rate_and_mean, source, (jnp.ones_like(mean), mean)))

        jumped, slope = jax.jvp(certain, (jumping.jump_mean,), (jnp.ones_like(jumping.jump_mean),))
        probability = jnp.minimum(jumping.jump_rate * jnp.exp(jumped - likelihoods(source)), 1)
        # Tweedie's formula gives the mean of a normal variable from the slope of the likelihood in its prior mean.
        return jnp.stack([probability, probability * (jumping.jump_mean + jumping.jump_sd**2 * slope)])


def _rate_and_mean(model: Any) -> tuple[Array, Array]:
    jumping: Any = getattr(model, "model", model)
    return jumping.jump_rate, jumping.jump_mean
