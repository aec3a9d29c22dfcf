"""One particle's move to the next time: blind, or steered towards the observation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxvol.core.arrays import Scalar
from jaxvol.core.distributions.scalar import AbstractDistribution
from jaxvol.core.observations import Data, returns_of, split_missing_returns
from jaxvol.core.workarounds.elementary import log
from jaxvol.core.workarounds.threefry import paired_normals
from jaxvol.models.protocols import AbstractLatent

_NEWTON_STEPS = 2
# One steered particle in so many moves blindly instead, which bounds the weights.
_BLIND_EVERY = 8


class Tilt(NamedTuple):
    """A normal proposal for the noise behind a move, fitted to the observation.

    It is the standard normal, except that along the unit vector `direction` it has the mean `shift` and this
    `precision`. `look` is Laplace's approximation to the observation's log density, given the state before.
    """

    direction: Array
    shift: Scalar
    precision: Scalar
    look: Scalar


class Move:
    """One particle's transition from the state `before` to the next, whose observation is `day`.

    `previous` is the observation of the day before, on which leverage acts. A `before` of None means the first day.
    `law` is the new state's distribution before `day` is seen. A "blind" move draws from it, as the bootstrap filter
    does, and a "steered" one from a proposal that is tilted towards the observation.
    """

    def __init__(self, model: AbstractLatent, before: Any, previous: Any, day: Data):
        self.model = model
        self.before = before
        self.previous = returns_of(previous)
        self.day = day
        self.shock = returns_of(day)
        self.law = model.initial() if before is None else model.transition(before, self.previous)

    def log_weight(self, state: Any) -> Scalar:
        """The shock's log density given both states: 0 if it is missing."""
        value, seen = split_missing_returns(self.day)
        density = jnp.sum(self.model.observation(state).log_prob(value))
        if self.model.is_simultaneous:
            density += self.log_arrival(state) - jnp.sum(self.law.log_prob(state))
        return jnp.where(seen, density, 0)

    def log_arrival(self, state: Any) -> Scalar:
        """The part of the joint log density of `state` and the shock that involves the state before."""
        if self.before is None:
            return jnp.sum(self.model.first_arrival(state, self.shock).log_prob(state))
        return jnp.sum(self.model.arrival(self.before, self.previous, state, self.shock).log_prob(state))

    def log_joint(self, state: Any) -> Scalar:
        """The joint log density of `state` and the day's observation, given the state before."""
        return jnp.sum(self.law.log_prob(state)) + self.log_weight(state)

    def draw(self, noise: Array) -> Any:
        """The state for one row of `draw_noise`."""
        return self.cast(self.law.sample(noise) if self.law.noise_size is None else self.law.from_noise(noise))

    def blind(self, noise: Array) -> tuple[Any, Scalar]:
        """A state from the transition, and its log weight."""
        state = self.draw(noise)
        return state, self.log_weight(state)

    def look(self) -> Scalar:
        """The log weight of a typical next state, or 0 if the distribution names none."""
        if self.law.noise_size is not None:
            return self.log_weight(self.draw(jnp.zeros(self.law.noise_size, self.shock.dtype)))
        if type(self.law).mean is AbstractDistribution.mean:
            return jnp.zeros((), self.shock.dtype)
        return self.log_weight(self.law.mean())

    def tilt(self) -> Tilt:
        """Fit the proposal by Newton steps along the log weight's gradient. It is exact for a linear Gaussian model."""
        size = self.law.noise_size
        zero = jnp.zeros((), self.shock.dtype)
        assert size is not None
        direction = jnp.ones(1, zero.dtype)
        if size > 1:
            slopes = jax.grad(lambda noise: self.blind(noise)[1])(jnp.zeros(size, zero.dtype))
            direction = slopes * jax.lax.rsqrt(jnp.sum(slopes**2))
            direction = jnp.where(jnp.isfinite(direction).all(), direction, size**-0.5)

        def along(at: Scalar) -> tuple[Scalar, Scalar]:
            return jax.jvp(lambda at: self.blind(at * direction)[1] - 0.5 * at**2, (at,), (zero + 1,))

        shift = zero
        for _ in range(_NEWTON_STEPS):
            (value, slope), (_, curvature) = jax.jvp(along, (shift,), (zero + 1,))
            precision = jnp.maximum(-curvature, 1)
            change = jnp.clip(slope / precision, -4, 4)
            shift += change
        look = value + change * (slope - 0.5 * precision * change) - 0.5 * log(precision)
        sound = jnp.isfinite(look)
        return Tilt(direction, jnp.where(sound, shift, 0), jnp.where(sound, precision, 1), look)

    def steered(self, noise: Array, blind: Bool[Array, ""], tilt: Tilt) -> tuple[Any, Scalar]:
        """A state from the tilted distribution, or if `blind` from the transition, and its log weight under both."""
        direction, shift, precision, _ = tilt
        along = jnp.sum(noise * direction)
        root = jnp.sqrt(precision)
        moved = jnp.where(blind, along, shift + along / root)
        state, log_weight = self.blind(noise + (moved - along) * direction)
        ratio = root * jnp.exp(0.5 * (moved**2 - precision * (moved - shift) ** 2))
        return state, log_weight - log((1 + (_BLIND_EVERY - 1) * ratio) / _BLIND_EVERY)

    def cast(self, state: Any) -> Any:
        """The state in the data's precision, whatever constants the model mixed in."""

        def cast(leaf: Array) -> Array:
            return leaf.astype(self.shock.dtype if jnp.issubdtype(leaf.dtype, jnp.floating) else jnp.int32)

        return jax.tree.map(cast, state)


def draw_noise(key: PRNGKeyArray, distribution: AbstractDistribution, count: int, dtype: Any) -> Array:
    """The randomness for `count` draws from such a distribution: standard normals if it takes them, else keys."""
    size = distribution.noise_size
    return jax.random.split(key, count) if size is None else paired_normals(key, (count, size), dtype)


def draw_blind(key: PRNGKeyArray, count: int) -> Bool[Array, " particle"]:
    """Which steered particles move blindly. The offset gives each the same chance."""
    return (jnp.arange(count, dtype=jnp.uint32) + jax.random.bits(key, (), jnp.uint32)) % _BLIND_EVERY == 0
