"""Learners for SV in which each particle remembers its path through a few sums, and redraws its parameters from them.

The redraw is a Metropolis sweep from the regression's own conditionals, so it serves any prior and any start.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import Scalar
from jaxvol.core.workarounds.elementary import log
from jaxvol.core.workarounds.threefry import paired_normals
from jaxvol.filters.particle.cloud import Cloud, gather, select, weigh
from jaxvol.filters.particle.moves import Move, draw_blind
from jaxvol.inference.sequential.protocol import AbstractLearner, LearnerParticle, Moment
from jaxvol.inference.space import Space
from jaxvol.models.sv.standard import is_basic_sv


class Sums(NamedTuple):
    """Sufficient statistics of a particle's path, for the regression of its changes on its level.

    With `x_t = h_{t-1} - first` and `d_t = h_t - h_{t-1}`, they are the `first` state and the sums of `x`, `x^2`, `x d`
    and `d^2`.
    """

    first: Array
    x: Array
    xx: Array
    xd: Array
    dd: Array

    def add(self, before: Array, state: Array) -> "Sums":
        x = before - self.first
        d = state - before
        return Sums(self.first, self.x + x, self.xx + x**2, self.xd + x * d, self.dd + d**2)


class AbstractSufficient(AbstractLearner):
    """It needs SV without leverage, with only `mu`, `phi` or `sigma` free."""

    def accepts(self, space: Space) -> bool:
        plain = is_basic_sv(space.model) and not space.model.mean.has_memory
        return plain and set(space.names) <= {"mu", "phi", "sigma"}

    def remember(self, state: Array) -> Sums:
        return Sums(state, *[jnp.zeros_like(state)] * 4)

    def _finish(self, key: PRNGKeyArray, particles: LearnerParticle, states: Array, now: Moment) -> LearnerParticle:
        """The particles at their new `states`, with their sums updated and their parameters redrawn."""
        particles = LearnerParticle(particles.values, states, particles.memory.add(particles.state, states))
        normal_key, uniform_key = jax.random.split(key)
        shape = (len(states), len(particles.values))
        dtype = states.dtype
        thresholds = log(jax.random.uniform(uniform_key, shape[::-1], jnp.float32)).astype(dtype)
        redraw = jax.vmap(_redraw, (None, 0, 0, 1))
        return particles._replace(values=redraw(now, particles, paired_normals(normal_key, shape, dtype), thresholds))


class Storvik(AbstractSufficient):
    """Storvik's (2002) learner: move each state blindly, weigh it, and redraw the parameters.

    Parameters
    ----------
    particles
        The number of particles, over all runs.
    runs
        The number of independent runs, whose spread gives the Monte Carlo error.
    resampling
        `"systematic"`, `"stratified"`, `"multinomial"` or `"residual"`.
    threshold
        A run resamples when its effective sample size falls below this share of its size.

    Examples
    --------
    >>> jv.inference.Storvik(40_000).size
    10000
    """

    def step(self, keys: PRNGKeyArray, cloud: Cloud, now: Moment) -> tuple[Cloud, Scalar]:
        parents, log_weights, _ = select(keys[0], cloud, self.resampling, self.threshold)
        particles = gather(cloud.particles, parents)
        states, gains = now.each(Move.blind, particles, now.noise(keys[1], particles))
        return weigh(self._finish(keys[2], particles, states, now), log_weights + gains)


class ParticleLearning(AbstractSufficient):
    """Particle learning (Carvalho, Johannes, Lopes and Polson, 2010): resample by the next return, then move given it.

    Both steps use a local linearisation, and the weights correct it. So no normal mixture's error remains, and any
    fixed error distribution serves.

    Parameters
    ----------
    particles
        The number of particles, over all runs.
    runs
        The number of independent runs, whose spread gives the Monte Carlo error.
    resampling
        `"systematic"`, `"stratified"`, `"multinomial"` or `"residual"`.
    threshold
        A run resamples when its effective sample size falls below this share of its size.

    Examples
    --------
    >>> jv.inference.ParticleLearning(40_000, runs=8).size
    5000
    """

    def step(self, keys: PRNGKeyArray, cloud: Cloud, now: Moment) -> tuple[Cloud, Scalar]:
        tilts = now.each(Move.tilt, cloud.particles)
        parents, log_weights, _ = select(keys[0], cloud, self.resampling, self.threshold, tilts.look)
        particles, tilts = gather((cloud.particles, tilts), parents)
        randomness = now.noise(keys[1], particles), draw_blind(keys[3], self.size)
        states, gains = now.each(Move.steered, particles, *randomness, tilts)
        return weigh(self._finish(keys[2], particles, states, now), log_weights + gains)


def _redraw(now: Moment, particle: LearnerParticle, normals: Array, thresholds: Array) -> tuple[Array, ...]:
    """One particle's free parameters after a Metropolis step for each, given its sufficient statistics.

    `normals` and `thresholds` hold a standard normal draw and a log uniform draw for each parameter.
    """
    space = now.space
    sums = particle.memory
    count = now.time
    change = particle.state - sums.first

    def about_level(model: Any) -> tuple[Scalar, Scalar]:
        """The sums `xx` and `xd` with `x` measured from `mu`."""
        level = model.mu - sums.first
        return sums.xx - level * (2 * sums.x - count * level), sums.xd - level * change

    def squares(model: Any) -> Scalar:
        """The sum of the AR(1)'s squared residuals along the path."""
        xx, xd = about_level(model)
        reversion = 1 - model.phi
        return sums.dd + reversion * (2 * xd + reversion * xx)

    def log_density(values: tuple[Array, ...]) -> Scalar:
        model: Any = space.with_free(values)
        path = model.initial().log_prob(sums.first) - count * log(model.sigma)
        return space.log_prior(model) + now.emphasis(values) + path - 0.5 * squares(model) / model.sigma**2

    def proposal(name: str, model: Any) -> tuple[Scalar, Scalar]:
        """The mean and standard deviation of a normal near the parameter's conditional; for `sigma`, its log's."""
        reversion = 1 - model.phi
        xx, xd = about_level(model)
        if name == "mu":
            information = reversion * (count * reversion + (1 + model.phi if model.start is None else reversion))
            mean = sums.first + reversion * (change + reversion * sums.x) / information
            return mean, model.sigma / jnp.sqrt(information)
        if name == "phi":
            return 1 + xd / (xx + model.sigma**2), model.sigma * jax.lax.rsqrt(xx + model.sigma**2)
        return 0.5 * log(squares(model) / count), jax.lax.rsqrt(1.6 * count)

    values = particle.values
    density = log_density(values)
    for place, (name, index) in enumerate(zip(space.names, space.free, strict=True)):
        centre, width = proposal(name, space.with_free(values))
        old = values[place]
        new = centre + width * normals[place]
        on_log_scale = name == "sigma"
        at = log(old) if on_log_scale else old
        candidate = jnp.exp(new) if on_log_scale else new
        candidate_density = log_density((*values[:place], candidate, *values[place + 1 :]))
        log_ratio = (
            candidate_density
            - density
            + 0.5 * (normals[place] ** 2 - ((at - centre) / width) ** 2)
            + on_log_scale * (new - at)
        )
        contains: Callable = space.ranges[index].contains
        moved = contains(candidate) & (thresholds[place] < log_ratio)
        values = (*values[:place], jnp.where(moved, candidate, old), *values[place + 1 :])
        density = jnp.where(moved, candidate_density, density)
    return values
