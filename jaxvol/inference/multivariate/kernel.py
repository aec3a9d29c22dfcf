"""What every multivariate sampler is given, holds and does."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import cast_like
from jaxvol.core.errors import ModelError
from jaxvol.inference.mcmc.adaptation import Phase
from jaxvol.inference.mcmc.protocol import Plan
from jaxvol.inference.multivariate.chart import Chart
from jaxvol.priors import Horseshoe, Normal


class Problem(eqx.Module):
    """The free blocks and their priors, and the returns `(time, asset)`. Without `gaps`, a day has all or none."""

    chart: Chart
    y: Any
    gaps: bool = eqx.field(static=True, default=True)

    @staticmethod
    def of(chart: Chart, y: np.ndarray) -> "Problem":
        return Problem(chart, y, bool(np.any(np.isnan(y).any(axis=1) & ~np.isnan(y).all(axis=1))))

    def is_free(self, *names: str) -> bool:
        return all(name in self.chart.free for name in names)

    def prior(self, name: str) -> Any:
        """None for a block that is fixed."""
        return cast_like(self.chart.priors[name], self.y) if self.is_free(name) else None


class Position(NamedTuple):
    """One chain. Every array of `path` has time last, and `extra` holds anything else that the kernel keeps."""

    model: Any
    path: Any
    extra: Any = None


class AbstractKernel(eqx.Module):
    """One step of one chain. A fixed block keeps the value that it has in the position."""

    @abc.abstractmethod
    def plan(self, model: Any) -> Plan: ...

    @abc.abstractmethod
    def begin(self, key: PRNGKeyArray, model: Any, problem: Problem) -> Position: ...

    @abc.abstractmethod
    def advance(self, key: PRNGKeyArray, position: Position, problem: Problem, phase: Phase) -> tuple[Position, dict]:
        """The next position, and some numbers that describe the step."""

    def states(self, position: Position) -> Any:
        """The model's states, with time first."""
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), position.path)

    def check(self, chart: Chart) -> None:
        """Refuse a prior that this kernel cannot use."""
        for name, prior in chart.priors.items():
            if isinstance(prior, Horseshoe):
                raise ModelError(f"A Horseshoe prior is for the loadings of FactorSV, not for {name}.")


def check_normal(chart: Chart, *names: str) -> None:
    for name in names:
        if name in chart.priors and not isinstance(chart.priors[name], Normal):
            raise ModelError(f"This sampler draws {name} directly, so its prior must be a jv.priors.Normal.")


def scattered(key: PRNGKeyArray, chart: Chart, model: Any) -> Any:
    """The model, moved at random so that chains start apart."""
    position = chart.position_of(model)
    bounded = [np.full(listed.sum(), np.isfinite(block.bounds.lower)) for _, block, listed in chart.parts()]
    sizes = np.where(np.concatenate([[], *bounded]), 0.3, 0.01).astype(position.dtype)
    return chart.model_at(position + sizes * jax.random.normal(key, position.shape, position.dtype))[0]


def over_time(values: Array, length: int) -> Array:
    return jnp.broadcast_to(values[..., None], (*values.shape, length))
