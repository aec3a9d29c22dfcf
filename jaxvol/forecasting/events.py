"""The hidden events behind each return, from the grid: its regime, and whether it jumped."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxvol.core.observations import Data
from jaxvol.filters.banded import later
from jaxvol.filters.grid.chain import Chain, Forward
from jaxvol.filters.grid.runner import AbstractGridJob
from jaxvol.filters.grid.settings import AbstractGrid
from jaxvol.models.protocols import AbstractModel


class AbstractEvents(AbstractGridJob):
    """A grid job over parameter vectors, on one padded series `y` whose first `known` returns are real."""

    model: AbstractModel
    y: Any
    known: Any

    def problem(self, item: Array, grid: AbstractGrid) -> tuple[Array, Data, Array]:
        return item, self.y, jnp.where(jnp.arange(len(self.y)) < self.known, grid.width, 0)

    def tables(self) -> int:
        return 12


class Regimes(AbstractEvents):
    """Regime probabilities `(kind, time, regime)`, where the kinds are predicted, filtered and smoothed."""

    def solve(self, item: Array, chain: Chain, forward: Forward) -> Array:
        filtered = jax.vmap(chain.updated, (None, 0))(forward.predicted, chain.times)
        smoothed = chain.arithmetic.multiply(forward.predicted, chain.backward())
        weights = jnp.stack([forward.predicted, filtered, smoothed])
        return chain.by_regime(chain.arithmetic.probabilities(weights)).sum(axis=-1)


class Jumps(AbstractEvents):
    """An array `(2, time)`, given all the returns: the probability of a jump, and that times its expected size.

    By Bayes' rule the probability is the jump rate times a likelihood ratio: that of a model in which the day is
    certain to jump, over that of the model as it is.
    """

    def solve(self, item: Array, chain: Chain, forward: Forward) -> Array:
        source = chain.source
        arithmetic = chain.arithmetic
        one = arithmetic.weight(1.0)
        following = later(chain.backward()).at[-1].set(one)
        jumping: Any = getattr(source, "model", source)

        def likelihoods(model: Any) -> Array:
            """At each time the log-likelihood, to within a constant, were `model` to hold on that day alone."""
            altered = chain.for_model(model)

            def on_day(time: Array) -> Array:
                before = forward.predicted[time]
                if model.is_simultaneous:
                    yesterday = jnp.maximum(time - 1, 0)
                    filtered = chain.updated(forward.predicted, yesterday)
                    filtered = arithmetic.multiply(filtered, arithmetic.reciprocal(arithmetic.sum(filtered)))
                    before = jnp.where(time > 0, altered.onward(filtered, yesterday), altered.initial(0))
                emission, shift = altered.emission(time)
                after = (chain if model.is_simultaneous else altered).back(following[time], time)
                after = jnp.where(time < self.known - 1, after, one)
                total = arithmetic.sum(arithmetic.multiply(arithmetic.multiply(before, emission), after))
                return arithmetic.log(jnp.maximum(total, arithmetic.smallest(total))) + shift

            return jax.lax.map(on_day, chain.times)

        def certain(mean: Array) -> Array:
            """Each day's log-likelihood if that day is certain to jump, with this mean size."""
            return likelihoods(eqx.tree_at(_rate_and_mean, source, (jnp.ones_like(mean), mean)))

        jumped, gradient = jax.jvp(certain, (jumping.jump_mean,), (jnp.ones_like(jumping.jump_mean),))
        probability = jnp.minimum(jumping.jump_rate * jnp.exp(jumped - likelihoods(source)), 1)
        # Tweedie's formula gives the mean of a normal variable from the log-likelihood's gradient in its prior mean.
        return jnp.stack([probability, probability * (jumping.jump_mean + jumping.jump_sd**2 * gradient)])


def _rate_and_mean(model: Any) -> tuple[Array, Array]:
    jumping: Any = getattr(model, "model", model)
    return jumping.jump_rate, jumping.jump_mean
