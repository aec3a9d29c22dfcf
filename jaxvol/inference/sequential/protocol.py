"""What the sequential learners share: particles that each carry their own parameters."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import Scalar, take
from jaxvol.core.errors import one_of, share, whole_number
from jaxvol.core.observations import Data, as_columns
from jaxvol.core.workarounds.elementary import logaddexp
from jaxvol.filters.particle.base import MOST_PARTICLES
from jaxvol.filters.particle.cloud import Cloud
from jaxvol.filters.particle.moves import Move, draw_noise
from jaxvol.filters.particle.resampling import SCHEMES
from jaxvol.inference.space import Space


class LearnerParticle(NamedTuple):
    """A particle: its free parameters on their natural scale, its state, and whatever its learner remembers."""

    values: tuple[Array, ...]
    state: Any
    memory: Any = None


class Moment(NamedTuple):
    """What a learner needs for one time step.

    Attributes
    ----------
    space
        The model and its priors.
    previous, row
        The previous row of data, as columns, and the new one.
    time
        The number of earlier rows.
    typical
        The log of the posterior mean of `exp(model.emphasis())`, which normalises `emphasis`.
    """

    space: Space
    previous: Array
    row: Data
    time: Scalar
    typical: Any = 0.0

    def emphasis(self, values: tuple[Array, ...]) -> Scalar:
        """The log factor by which a learner oversamples these parameters, relative to the posterior.

        The result is an equal mixture of the posterior, and the posterior tilted by the model's own `emphasis`.
        """
        return logaddexp(0, own_emphasis(self.space, values) - self.typical)

    def move(self, particle: LearnerParticle) -> Move:
        """The particle filter's step from this particle's state to the new row, under its own parameters."""
        model: Any = self.space.with_free(particle.values)
        previous, shock = model.observed(jnp.stack([self.previous, as_columns(self.row)]))
        return Move(model, particle.state, previous, shock)

    def noise(self, key: PRNGKeyArray, particles: LearnerParticle) -> Array:
        return draw_noise(key, self.move(take(particles, 0)).law, len(particles.values[0]), self.row.dtype)

    def each(self, function: Callable[..., Any], particles: LearnerParticle, *rows: Any) -> Any:
        """Apply a method of `Move` to every particle."""
        return jax.vmap(lambda particle, *arguments: function(self.move(particle), *arguments))(particles, *rows)


def own_emphasis(space: Space, values: tuple[Array, ...]) -> Scalar:
    """The model's `emphasis`, a log factor, at these values of the free parameters."""
    model: Any = space.with_free(values)
    return jnp.asarray(model.emphasis(), values[0].dtype)


class AbstractLearner(eqx.Module):
    """A learner whose `particles` are split among independent `runs`. Their spread gives the Monte Carlo error.

    A run resamples when its ESS falls below `threshold` times its size.
    """

    particles: int = eqx.field(default=20_000, static=True)
    runs: int = eqx.field(default=4, static=True, kw_only=True)
    resampling: str = eqx.field(default="systematic", static=True, kw_only=True)
    threshold: float = eqx.field(default=0.5, static=True, kw_only=True)

    def __check_init__(self) -> None:
        whole_number("particles", self.particles, 16 * whole_number("runs", self.runs, 1, 1000), MOST_PARTICLES)
        one_of("resampling", self.resampling, SCHEMES)
        share("threshold", self.threshold)

    @property
    def size(self) -> int:
        """The particles in one run."""
        return self.particles // self.runs

    def with_particles(self, particles: int) -> Self:
        return dataclasses.replace(self, particles=particles)

    @abc.abstractmethod
    def accepts(self, space: Space) -> bool:
        """Whether it can learn this model's free parameters."""

    def remember(self, state: Any) -> Any:
        """A particle's memory at its first state."""
        return None

    @abc.abstractmethod
    def step(self, keys: PRNGKeyArray, cloud: Cloud, now: Moment) -> tuple[Cloud, Scalar]:
        """One run's cloud after a row that is not the first, and that row's log density. There are four `keys`."""
