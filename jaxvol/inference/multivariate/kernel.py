"""What every multivariate sampler is given, holds and does."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import Scalar, cast_like
from jaxvol.core.errors import ModelError
from jaxvol.inference.mcmc.protocol import AbstractSampler
from jaxvol.inference.multivariate.chart import Chart
from jaxvol.priors import Horseshoe, Normal


class Problem(eqx.Module):
    """A multivariate sampler's target. If the model's likelihood is exact, it is a log density as `Target` is.

    Attributes
    ----------
    chart
        The free blocks and their priors.
    y
        The returns, `(time, asset)`.
    gaps
        If false, a day has every return or none.
    start
        The model near which chains begin, if not the chart's own.
    """

    chart: Chart
    y: Any
    gaps: bool = eqx.field(static=True, default=True)
    start: Any = None

    @staticmethod
    def of(chart: Chart, y: np.ndarray, start: Any = None) -> "Problem":
        missing = np.isnan(y)
        return Problem(chart, y, bool(np.any(missing.any(axis=1) & ~missing.all(axis=1))), start)

    def __call__(self, position: Array) -> Scalar:
        model, log_prior = self.unpack(position)
        return log_prior + model.terms(self.y - model.centre).sum()

    def unpack(self, position: Array) -> tuple[Any, Scalar]:
        """The model at `position`, and the log prior density of the position, with its Jacobian."""
        model, log_jacobian = self.chart.model_at(position)
        return model, log_jacobian + self.chart.log_prior(model)

    @property
    def first_model(self) -> Any:
        return cast_like(self.chart.model if self.start is None else self.start, self.y)

    def starts(self) -> Array:
        """The one position near which chains begin, as a row."""
        return self.chart.position_of(self.first_model)[None]

    def is_free(self, *names: str) -> bool:
        return all(name in self.chart.free for name in names)

    def prior(self, name: str) -> Any:
        """None for a block that is fixed."""
        return cast_like(self.chart.priors[name], self.y) if self.is_free(name) else None


class Position(NamedTuple):
    """The state of one Markov chain.

    Attributes
    ----------
    model
        The model at the current parameters.
    path
        The latent states. Every array has time last.
    extra
        Anything else that the kernel keeps between steps, such as its tuning.
    """

    model: Any
    path: Any
    extra: Any = None


class AbstractKernel(AbstractSampler):
    """A sampler whose target is a `Problem` and whose state is a `Position`. A fixed block keeps its value there."""

    @abc.abstractmethod
    def position_near(self, key: PRNGKeyArray, model: Any, problem: Problem) -> Position:
        """A chain's first position, at a random distance from this model."""

    def init(self, key: PRNGKeyArray, target: Problem) -> Position:
        return self.position_near(key, target.first_model, target)

    def states(self, position: Position) -> Any:
        """The model's states, with time first."""
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), position.path)

    def check(self, chart: Chart) -> None:
        """Refuse a prior that this kernel cannot use."""
        for name, prior in chart.priors.items():
            if isinstance(prior, Horseshoe):
                raise ModelError(f"A Horseshoe prior is for the loadings of FactorSV, not for {name}.")


def check_normal(chart: Chart, *names: str) -> None:
    """Raise `ModelError` unless each of these blocks, if free, has the normal prior of a conjugate draw."""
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
    """`values` repeated along a new last axis of `length` days."""
    return jnp.broadcast_to(values[..., None], (*values.shape, length))
