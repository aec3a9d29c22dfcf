"""The bootstrap, auxiliary and guided filters."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import take
from jaxvol.core.errors import whole_number
from jaxvol.core.observations import Data
from jaxvol.filters.particle.base import MOST_PARTICLES, AbstractParticleFilter, Step
from jaxvol.filters.particle.cloud import Cloud, Selection, gather, select, weigh
from jaxvol.filters.particle.moves import Move, draw_blind, draw_noise
from jaxvol.models.protocols import AbstractLatent, AbstractModel
from jaxvol.models.structure import state_form


class Bootstrap(AbstractParticleFilter):
    """Move each particle by the transition, and weigh it by the observation (Gordon, Salmond and Smith, 1993).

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
    >>> jv.filters.Bootstrap(1000).filter(jv.SV(), jnp.array([0.5, -1.0, 2.0])).ess.shape
    (3,)
    """

    def step(self, model: AbstractLatent, keys: PRNGKeyArray, cloud: Cloud | None, previous: Any, shock: Data) -> Step:
        chosen = None if cloud is None else select(keys[0], cloud, self.resampling, self.threshold)
        return _propagate(model, keys, cloud, chosen, previous, shock, self.size, steer=False)


class Guided(AbstractParticleFilter):
    """Move each particle by a local linearisation about the observation (Doucet, Godsill and Andrieu, 2000).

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
    >>> jv.filters.Guided(1000).accepts(jv.SV())
    True
    """

    def accepts(self, model: AbstractModel) -> bool:
        return isinstance(model, AbstractLatent) and state_form(model).from_noise

    def step(self, model: AbstractLatent, keys: PRNGKeyArray, cloud: Cloud | None, previous: Any, shock: Data) -> Step:
        chosen = None if cloud is None else select(keys[0], cloud, self.resampling, self.threshold)
        return _propagate(model, keys, cloud, chosen, previous, shock, self.size, steer=True)


class Auxiliary(AbstractParticleFilter):
    """Choose parents by how well a typical next state explains the observation (Pitt and Shephard, 1999).

    Parameters
    ----------
    particles
        The number of particles.
    proposals
        If given, every step draws so many offspring, and the next resamples them down to `particles`.
    resampling
        `"systematic"`, `"stratified"`, `"multinomial"` or `"residual"`.
    threshold
        Particles are resampled when their effective sample size falls below this share of their number.
    seed
        The seed, for a method that is given no key.

    Examples
    --------
    >>> jv.filters.Auxiliary(1000, proposals=5000).size
    5000
    """

    proposals: int | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        if self.proposals is not None:
            whole_number("proposals", self.proposals, self.particles, MOST_PARTICLES)

    @property
    def size(self) -> int:
        return self.proposals or self.particles

    def with_particles(self, particles: int) -> "Auxiliary":
        """The proposals keep their proportion."""
        proposals = self.proposals and self.proposals * whole_number("particles", particles, 2) // self.particles
        return dataclasses.replace(self, particles=particles, proposals=proposals)

    def step(self, model: AbstractLatent, keys: PRNGKeyArray, cloud: Cloud | None, previous: Any, shock: Data) -> Step:
        if cloud is None:
            return _propagate(model, keys, None, None, previous, shock, self.size, steer=False)
        survivors = jnp.arange(self.size, dtype=jnp.int32)
        kept = cloud
        if self.size != self.particles:
            survivors, log_weights, _ = select(keys[2], cloud, self.resampling, 1, count=self.particles)
            kept = Cloud(gather(cloud.particles, survivors), log_weights, jnp.exp(log_weights))
        look = jax.vmap(lambda before: Move(model, before, previous, shock).look())(kept.particles)
        chosen = select(keys[0], kept, self.resampling, self.threshold, look, self.size)
        step = _propagate(model, keys, kept, chosen, previous, shock, self.size, steer=False)
        return step._replace(parents=survivors[step.parents])


def _propagate(
    model: AbstractLatent,
    keys: PRNGKeyArray,
    cloud: Cloud | None,
    chosen: Selection | None,
    previous: Any,
    shock: Data,
    count: int,
    *,
    steer: bool,
) -> Step:
    """Move the `chosen` parents to `count` offspring, and weight them by `shock`. With no `cloud` it is the first day.

    With `steer` the proposal is tilted towards the observation, and otherwise it is the transition.
    """
    if cloud is None or chosen is None:
        befores = None
        parents = jnp.arange(count, dtype=jnp.int32)
        carried = jnp.array(-math.log(count), shock.dtype)
    else:
        befores = gather(cloud.particles, chosen.parents)
        parents = chosen.parents
        carried = chosen.log_weights

    def offspring(before: Any, noise: Array, blind: Array) -> tuple[Any, Array]:
        move = Move(model, before, previous, shock)
        return move.steered(noise, blind, move.tilt()) if steer else move.blind(noise)

    noise = draw_noise(keys[1], Move(model, take(befores, 0), previous, shock).law, count, shock.dtype)
    states, log_weights = jax.vmap(offspring)(befores, noise, draw_blind(keys[2], count))
    return Step(*weigh(states, carried + log_weights), parents)
