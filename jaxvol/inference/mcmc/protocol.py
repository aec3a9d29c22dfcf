"""What the runner needs from a Markov chain sampler."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import Series
from jaxvol.inference.mcmc.adaptation import Phase
from jaxvol.inference.space import Position
from jaxvol.inference.target import Target
from jaxvol.models.protocols import AbstractModel


class Plan(NamedTuple):
    """A sampler's default warm-up, and the steps that it takes for each draw kept."""

    warmup: int
    thin: int


class AbstractSampler(eqx.Module):
    """A configured sampler. Its carry is the chain's state together with its tuning."""

    @abc.abstractmethod
    def accepts(self, model: AbstractModel) -> bool:
        """Whether it can sample this model."""

    @abc.abstractmethod
    def plan(self, model: AbstractModel) -> Plan:
        """The defaults that suit this model."""

    @abc.abstractmethod
    def begin(self, key: PRNGKeyArray, target: Target) -> Any:
        """A chain's first carry, at a random point near the data-based starts."""

    @abc.abstractmethod
    def advance(self, key: PRNGKeyArray, carry: Any, target: Target, phase: Phase) -> tuple[Any, dict[str, Array]]:
        """One step, and scalar statistics of it."""

    @abc.abstractmethod
    def read(self, carry: Any, target: Target) -> tuple[Array, Series | None]:
        """All parameters on their natural scale, and the log variances if the sampler has one."""

    def warm_together(self, key: PRNGKeyArray, carries: Any, target: Target, warmup: int) -> Any | None:
        """The chains after a joint warm-up, or None if each warms up alone."""
        return None

    def caveat(self) -> str | None:
        """What to tell the user if the sampler is not exact."""
        return None


def scattered_start(key: PRNGKeyArray, target: Target) -> Position:
    """Chains must start apart for R-hat to mean anything. A start that the prior rules out is not used."""
    starts = target.starts()
    jitter = jax.random.uniform(key, starts.shape, starts.dtype, -0.5, 0.5)
    tries = jnp.concatenate([starts[:1] + jitter, starts])
    return tries[jnp.argmax(jnp.isfinite(jax.vmap(lambda at: target.unpack(at)[1])(tries)))]
