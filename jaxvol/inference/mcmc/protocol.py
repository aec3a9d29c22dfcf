"""What the runner needs from a Markov chain sampler, for one asset or for many."""

import abc
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import Series
from jaxvol.inference.mcmc.adaptation import Phase
from jaxvol.inference.space import Position


class Plan(NamedTuple):
    """A sampler's default warm-up, and the steps that it takes for each draw kept."""

    warmup: int
    thin: int


class ChainSizes(NamedTuple):
    """Each chain takes `warmup` steps, and then `thin` for each of its `draws`."""

    chains: int
    draws: int
    warmup: int
    thin: int

    @property
    def steps(self) -> int:
        """How many steps one chain takes."""
        return self.warmup + self.draws * self.thin


class AbstractSampler(eqx.Module):
    """A Markov chain sampler in blackjax's terms. Pass an instance to `sample` as its `method`.

    A subclass gives `init` and `step` for one chain. `sample` runs the chains, thins them, saves them to any
    checkpoint, and judges their convergence.

    Both methods are given a target. Called on a position, which is a vector of unconstrained coordinates, it returns
    the log posterior density there. That needs a model with an exact likelihood: one of the GARCH type, one that the
    grid can filter, or `UhligWishart`. A state is any pytree of arrays, and holds any tuning too.

    Examples
    --------
    >>> class Mala(jv.inference.AbstractSampler):
    ...     step_size: float = 0.003
    ...
    ...     def init(self, key, target):
    ...         return blackjax.mala.init(self.scattered_start(key, target), target)
    ...
    ...     def step(self, key, state, target, phase):
    ...         return blackjax.mala.build_kernel()(key, state, target, self.step_size)
    >>> Mala().accepts(jv.GARCH())
    True
    """

    @abc.abstractmethod
    def init(self, key: PRNGKeyArray, target: Any) -> Any:
        """A chain's first state."""

    @abc.abstractmethod
    def step(self, key: PRNGKeyArray, state: Any, target: Any, phase: Phase) -> tuple[Any, Any]:
        """The next state, and information about the step. Tuning may change only while `phase.adapting` is true.

        The information is blackjax's, with `acceptance_rate` and perhaps `is_divergent`, or a mapping of numbers
        with the keys `"acceptance"` and perhaps `"divergent"`.
        """

    def position(self, state: Any) -> Position:
        """Where a state is. By default that is its field `position`, as in blackjax."""
        return state.position

    def accepts(self, model: Any) -> bool:
        """Whether it can sample this model."""
        return model.has_exact_posterior

    def plan(self, model: Any) -> Plan:
        """The `warmup` and `thin` that suit this model, unless `sample` is given others."""
        return Plan(warmup=1000, thin=1)

    def scattered_start(self, key: PRNGKeyArray, target: Any) -> Position:
        """A random position near the data-based starts, since chains must start apart for R-hat to mean anything."""
        starts = target.starts()
        jitter = jax.random.uniform(key, starts.shape, starts.dtype, -0.5, 0.5)
        candidates = jnp.concatenate([starts[:1] + jitter, starts])
        log_priors = jax.vmap(lambda position: target.unpack(position)[1])(candidates)
        return candidates[jnp.argmax(jnp.isfinite(log_priors))]

    def has_path(self, model: Any) -> bool:
        """Whether it samples this model's hidden states too. Otherwise a filter integrates them out."""
        return False

    def read(self, carry: Any, target: Any) -> tuple[Array, Series | None]:
        """From a chain's state: all parameters on their natural scale, and the log variances if it has a path."""
        model, _ = target.unpack(self.position(carry))
        return model.to_vector(), None

    def warm_together(self, key: PRNGKeyArray, states: Any, target: Any, warmup: int) -> Any | None:
        """The chains after a joint warm-up, or None if each warms up alone."""
        return None

    def caveat(self) -> str | None:
        """What to tell the user if the sampler is not exact."""
        return None


def statistics_of(info: Any) -> dict[str, Any]:
    """A step's information as numbers by name. The acceptance rate is NaN if the sampler reports none."""
    if isinstance(info, Mapping):
        return {"acceptance": jnp.nan, **info}
    statistics = {"acceptance": getattr(info, "acceptance_rate", jnp.nan)}
    if hasattr(info, "is_divergent"):
        statistics["divergent"] = info.is_divergent
    return statistics
