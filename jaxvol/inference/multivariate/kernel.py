"""What every multivariate sampler holds and does."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.errors import ModelError
from jaxvol.inference.mcmc.protocol import AbstractSampler
from jaxvol.inference.multivariate.space import BlockSpace
from jaxvol.inference.multivariate.target import JointTarget
from jaxvol.priors import Horseshoe, Normal


class ChainState(NamedTuple):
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
    """A sampler of a `JointTarget`, whose state is a `ChainState`. A fixed block keeps its value there."""

    @abc.abstractmethod
    def init_near(self, key: PRNGKeyArray, model: Any, target: JointTarget) -> ChainState:
        """A chain's first state, at a random distance from this model."""

    def init(self, key: PRNGKeyArray, target: JointTarget) -> ChainState:
        return self.init_near(key, target.first_model, target)

    def states(self, state: ChainState) -> Any:
        """The model's latent states in a chain's `state`, with time first."""
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), state.path)

    def check(self, space: BlockSpace) -> None:
        """Refuse a prior that this kernel cannot use."""
        for name, prior in space.priors.items():
            if isinstance(prior, Horseshoe):
                raise ModelError(f"A Horseshoe prior is for the loadings of FactorSV, not for {name}.")


def check_normal(space: BlockSpace, *names: str) -> None:
    """Raise `ModelError` unless each of these blocks, if free, has the normal prior of a conjugate draw."""
    for name in names:
        if name in space.priors and not isinstance(space.priors[name], Normal):
            raise ModelError(f"This sampler draws {name} directly, so its prior must be a jv.priors.Normal.")


def scattered(key: PRNGKeyArray, space: BlockSpace, model: Any) -> Any:
    """The model, moved at random so that chains start apart."""
    position = space.position_of(model)
    lower, _ = space.entry_bounds()
    sizes = np.where(np.isfinite(lower), 0.3, 0.01).astype(position.dtype)
    return space.model_at(position + sizes * jax.random.normal(key, position.shape, position.dtype))[0]


def repeated_daily(values: Array, length: int) -> Array:
    """`values` repeated along a new last axis of `length` days."""
    return jnp.broadcast_to(values[..., None], (*values.shape, length))
