"""Random-walk Metropolis for models whose likelihood is exact."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxvol.inference.mcmc.adaptation import Phase, Tuned, begin_tuning, tune
from jaxvol.inference.mcmc.moves import random_walk
from jaxvol.inference.mcmc.protocol import AbstractSampler
from jaxvol.inference.target import Target
from jaxvol.models.protocols import AbstractModel
from jaxvol.models.recursive import AbstractRecursive


class ParameterWalk(AbstractSampler):
    """Random-walk Metropolis on the parameters of a recursive model, with its covariance learnt in warm-up."""

    def accepts(self, model: AbstractModel) -> bool:
        return isinstance(model, AbstractRecursive)

    def init(self, key: PRNGKeyArray, target: Target) -> tuple[Array, Tuned]:
        position = self.scattered_start(key, target)
        return position, begin_tuning(1.0, 0.01 * jnp.eye(len(position), dtype=position.dtype))

    def step(self, key: PRNGKeyArray, state: Any, target: Target, phase: Phase) -> tuple[Any, dict[str, Array]]:
        position, tuned = state
        root = tuned.step_size * jnp.linalg.cholesky(tuned.covariance)
        position, moved = random_walk(key, target, position, root, steps=15)
        return (position, tune(tuned, phase, position, moved, 0.28)), {"acceptance": moved}

    def position(self, state: Any) -> Array:
        return state[0]
