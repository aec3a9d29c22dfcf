"""The Gibbs sweep of factor SV."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxvol.core.arrays import split_missing
from jaxvol.inference.gibbs.factor import loadings as factor_loadings
from jaxvol.inference.gibbs.factor.dynamics import draw_factor_variances, draw_wishart, wishart_size
from jaxvol.inference.gibbs.factor.idiosyncratic import draw_own_shocks, move_one_asset
from jaxvol.inference.gibbs.factor.state import SweepState, each_day
from jaxvol.inference.mcmc.adaptation import Phase
from jaxvol.inference.mcmc.protocol import Plan
from jaxvol.inference.multivariate.hamiltonian import first_tuning
from jaxvol.inference.multivariate.kernel import AbstractKernel, ChainState, check_normal, repeated_daily, scattered
from jaxvol.inference.multivariate.moves import Keys, NormalPrior, draw_normal
from jaxvol.inference.multivariate.space import BlockSpace
from jaxvol.inference.multivariate.target import JointTarget
from jaxvol.models.multivariate.factor_state import FactorState
from jaxvol.models.multivariate.factor_sv import FactorSV
from jaxvol.priors import Horseshoe


class Extras(NamedTuple):
    """A horseshoe's variances, and the tuning of a Wishart process's moves."""

    shrinkage: Any = None
    tuned: Any = None


class FactorSweep(AbstractKernel):
    """Draws the factors, the loadings, the mean, the factors' variances and the idiosyncratic variances.

    Its cost is linear in the assets and in the days.
    """

    def accepts(self, model: Any) -> bool:
        return isinstance(model, FactorSV)

    def plan(self, model: Any) -> Plan:
        return Plan(warmup=1000, thin=1 if model.dynamics == "wishart" else 5)

    def check(self, space: BlockSpace) -> None:
        priors = {name: prior for name, prior in space.priors.items() if (name, type(prior)) != ("loadings", Horseshoe)}
        rest = BlockSpace(space.model, space.scale, space.ranges, priors)
        super().check(rest)
        check_normal(rest, "const", "loadings", "mu", "factor_mu")

    def init_near(self, key: PRNGKeyArray, model: Any, target: JointTarget) -> ChainState:
        model = scattered(key, target.space.only(model, *target.space.names), model)
        length = len(target.y)
        rank = model.rank
        own_levels = repeated_daily(model.mu, length)
        wishart = model.dynamics == "wishart"
        coordinates = rank * (rank + 1) // 2 if wishart else rank
        path = FactorState(
            common=jnp.zeros((coordinates, length), own_levels.dtype),
            h=own_levels if model.idiosyncratic == "sv" else None,
            regime=jnp.zeros((rank, length), jnp.int32) if model.dynamics == "switching" else None,
            loadings=repeated_daily(model.loadings, length) if model.time_varying else None,
            precision=jnp.ones_like(own_levels) if model.has_tails else None,
            jump=jnp.zeros(own_levels.shape, bool) if model.jumps else None,
        )
        shrinking = isinstance(target.prior("loadings"), Horseshoe)
        shrinkage = (jnp.ones_like(model.loadings), jnp.ones_like(model.loadings[0])) if shrinking else None
        tuned = first_tuning(wishart_size(target), own_levels.dtype) if wishart else None
        return ChainState(model, path, Extras(shrinkage, tuned))

    def step(self, key: PRNGKeyArray, state: ChainState, target: JointTarget, phase: Phase) -> tuple[ChainState, dict]:
        keys = Keys(key, target.y.dtype)
        model, path, (shrinkage, tuned) = state
        current = move_one_asset(keys, SweepState(model, path, *split_missing(target.y.T)), target)
        weights = current.weights
        prior = target.prior("loadings")
        loading_prior = None
        factors = each_day(draw_normal, *current.factor_law(weights), keys.normal(model.rank, current.length))
        current = current._replace(factors=factors)
        if isinstance(prior, Horseshoe):
            scale = prior.scale * (1 if model.has_units else jnp.asarray(target.space.scale, keys.dtype))
            shrinkage = factor_loadings.draw_shrinkage(keys, model, scale, shrinkage)
            loading_prior = NormalPrior(jnp.zeros_like(scale), scale**2 * shrinkage[0] * shrinkage[1])
        elif prior is not None:
            loading_prior = NormalPrior(prior.loc, jnp.full_like(model.loadings, prior.scale**2))
        if loading_prior is not None:
            current = factor_loadings.draw_loadings(keys, current, weights, loading_prior)
        if model.time_varying:
            current = factor_loadings.draw_loading_paths(keys, current, target, weights, loading_prior)
        if target.is_free("const"):
            current = factor_loadings.draw_const(keys, current, target.prior("const"), weights)
        if model.dynamics == "wishart":
            current, tuned = draw_wishart(keys, current, target, loading_prior, tuned, phase)
        else:
            if loading_prior is not None:
                current = factor_loadings.shear(keys, current, loading_prior)
                current = factor_loadings.rescale(keys, current, target, weights, loading_prior)
            current = draw_factor_variances(keys, current, target)
        current, moved = draw_own_shocks(keys, current, target)
        return ChainState(current.model, current.path, Extras(shrinkage, tuned)), {
            "acceptance": moved.mean(dtype=keys.dtype)
        }

    def states(self, state: ChainState) -> FactorState:
        states = super().states(state)
        model = state.model
        return states._replace(common=model.wishart.unfold(states.common)[0]) if model.dynamics == "wishart" else states
