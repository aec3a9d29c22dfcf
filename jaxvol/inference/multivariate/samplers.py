"""Which sampler serves a multivariate model, and how one that knows only a log density does."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxvol.inference.gibbs.cholesky import CholeskySweep
from jaxvol.inference.gibbs.factor.sweep import FactorSweep
from jaxvol.inference.mcmc.adaptation import Phase
from jaxvol.inference.mcmc.protocol import AbstractSampler, Plan, statistics_of
from jaxvol.inference.multivariate.hamiltonian import Hamiltonian
from jaxvol.inference.multivariate.kernel import AbstractKernel, ChainState
from jaxvol.inference.multivariate.target import JointTarget

# The names in order of preference, each with the samplers that may serve it.
SAMPLERS: dict[str, list[AbstractKernel]] = {
    "mixture": [FactorSweep(), CholeskySweep()],
    "hmc": [Hamiltonian()],
    "nuts": [Hamiltonian(nuts=True)],
}


def kernel_for(model: Any, method: str | AbstractSampler = "auto") -> AbstractKernel:
    """The sampler for a `method` that is known to accept the model."""
    if not isinstance(method, str):
        return OnLogDensity(method)
    listed = [kernel for name, kernels in SAMPLERS.items() if method in (name, "auto") for kernel in kernels]
    return next(kernel for kernel in listed if kernel.accepts(model))


def has_sweep(model: Any) -> bool:
    """Whether a Gibbs sweep can move this model's states."""
    return any(sweep.accepts(model) for sweep in SAMPLERS["mixture"])


class OnLogDensity(AbstractKernel):
    """Any `sampler` that moves a position, for a model with an exact likelihood. Its state is the chain's `extra`."""

    sampler: AbstractSampler

    def accepts(self, model: Any) -> bool:
        return self.sampler.accepts(model)

    def plan(self, model: Any) -> Plan:
        return self.sampler.plan(model)

    def init_near(self, key: PRNGKeyArray, model: Any, target: JointTarget) -> ChainState:
        return self._holding(self.sampler.init(key, target), target)

    def step(self, key: PRNGKeyArray, state: ChainState, target: JointTarget, phase: Phase) -> tuple[ChainState, dict]:
        inner, info = self.sampler.step(key, state.extra, target, phase)
        statistics = statistics_of(info)
        kept = {name: statistics[name] for name in ("acceptance", "divergent") if name in statistics}
        return self._holding(inner, target), kept

    def states(self, state: ChainState) -> None:
        return None

    def _holding(self, inner: Any, target: JointTarget) -> ChainState:
        model, _ = target.unpack(self.sampler.position(inner))
        return ChainState(model, jnp.zeros((0, len(target.y)), target.y.dtype), inner)
