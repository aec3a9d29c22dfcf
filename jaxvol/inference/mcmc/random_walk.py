"""Random-walk Metropolis for models whose likelihood is exact."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxvol.inference.mcmc.adaptation import Phase, Tuned, begin_tuning, tune
from jaxvol.inference.mcmc.moves import random_walk
from jaxvol.inference.mcmc.protocol import AbstractSampler, Plan, scattered_start
from jaxvol.inference.target import Target
from jaxvol.models.protocols import AbstractModel
from jaxvol.models.recursive import AbstractRecursive


class ParameterWalk(AbstractSampler):
    """Random-walk Metropolis on the parameters of a recursive model, with its covariance learnt in warm-up."""

    def accepts(self, model: AbstractModel) -> bool:
        return isinstance(model, AbstractRecursive)

    def plan(self, model: AbstractModel) -> Plan:
        return Plan(warmup=1000, thin=1)

    def begin(self, key: PRNGKeyArray, target: Target) -> tuple[Array, Tuned]:
        position = scattered_start(key, target)
        return position, begin_tuning(1.0, 0.01 * jnp.eye(len(position), dtype=position.dtype))

    def advance(self, key: PRNGKeyArray, carry: Any, target: Target, phase: Phase) -> tuple[Any, dict[str, Array]]:
        position, tuned = carry
        root = tuned.step_size * jnp.linalg.cholesky(tuned.covariance)
        position, moved = random_walk(key, target, position, root, steps=15)
        return (position, tune(tuned, phase, position, moved, 0.28)), {"acceptance": moved}

    def read(self, carry: Any, target: Target) -> tuple[Array, None]:
        return target.unpack(carry[0])[0].to_vector(), None
