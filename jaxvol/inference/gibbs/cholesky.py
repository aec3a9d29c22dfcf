"""The Gibbs sweep of Cholesky SV. Given the mean, its equations are independent, and all are sampled at once."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core import matrices
from jaxvol.core.arrays import dot, split_missing
from jaxvol.inference.gibbs.autoregressions import (
    AutoregressionPriors,
    Autoregressions,
    SeriesBatch,
    draw_autoregressions,
)
from jaxvol.inference.gibbs.volatilities import draw_volatilities
from jaxvol.inference.mcmc.adaptation import Phase
from jaxvol.inference.mcmc.protocol import Plan
from jaxvol.inference.multivariate.kernel import AbstractKernel, ChainState, check_normal, repeated_daily, scattered
from jaxvol.inference.multivariate.moves import Keys, NormalPrior, draw_normal, draw_regression
from jaxvol.inference.multivariate.space import BlockSpace
from jaxvol.inference.multivariate.target import JointTarget
from jaxvol.models.multivariate.cholesky import CholeskyState, CholeskySV


class CholeskySweep(AbstractKernel):
    """Moving coefficients are drawn a regressor at a time, so the cost is quadratic in the assets, and not quartic."""

    def accepts(self, model: Any) -> bool:
        return isinstance(model, CholeskySV)

    def plan(self, model: Any) -> Plan:
        return Plan(warmup=500, thin=2)

    def check(self, space: BlockSpace) -> None:
        super().check(space)
        check_normal(space, "const", "coef", "mu")

    def init_near(self, key: PRNGKeyArray, model: Any, target: JointTarget) -> ChainState:
        model = scattered(key, target.space.only(model, *target.space.names), model)
        length = len(target.y)
        coefficients = repeated_daily(model.coef, length) if model.time_varying else None
        return ChainState(model, CholeskyState(repeated_daily(model.mu, length), coefficients))

    def step(self, key: PRNGKeyArray, state: ChainState, target: JointTarget, phase: Phase) -> tuple[ChainState, dict]:
        keys = Keys(key, target.y.dtype)
        model, (h, paths), _ = state
        returns, seen = split_missing(target.y.T)
        weights = jnp.where(seen, jnp.exp(-h), 0)

        def errors(model: Any, paths: Array | None) -> tuple[SeriesBatch, SeriesBatch]:
            """The demeaned returns, and the residuals of each one's regression on the earlier assets."""
            shocks = jnp.where(seen, (returns.T - model.centre).T, 0)
            return shocks, shocks - (dot(model.coef, shocks) if paths is None else jnp.sum(paths * shocks, axis=1))

        if target.is_free("const"):
            model = _draw_const(keys, model, paths, target.prior("const"), errors(model, paths)[1], weights)
        if target.is_free("coef"):
            coef = _draw_levels(keys, model, target.prior("coef"), *errors(model, paths), weights)
            if paths is not None:
                paths = paths + (coef - model.coef)[..., None]
            model = model.with_values({"coef": coef})
        shocks, residuals = errors(model, paths)
        if paths is not None:
            model, paths, residuals = _draw_paths(keys, model, paths, target, shocks, residuals, weights)
        now = Autoregressions(model.mu, model.phi, model.sigma, h)
        drawn, moved = draw_volatilities(
            keys, now, residuals**2, seen, AutoregressionPriors.of(target, "mu", "phi", "sigma")
        )
        model = model.with_values({"mu": drawn.mu, "phi": drawn.phi, "sigma": drawn.sigma})
        return ChainState(model, CholeskyState(drawn.path, paths)), {"acceptance": moved.mean(dtype=keys.dtype)}


def _draw_const(
    keys: Keys, model: Any, paths: Array | None, prior: Any, residuals: SeriesBatch, weights: SeriesBatch
) -> Any:
    """The model with a conjugate normal draw of the mean. `weights` are the residuals' precisions."""
    identity = matrices.identity_like(model.coef)
    if paths is None:
        design = identity - model.coef
        totals = weights.sum(axis=1)
        weighted_residuals = jnp.sum(weights * residuals, axis=1)
    else:
        design = (identity[..., None] - paths).swapaxes(1, 2).reshape(-1, model.size)
        totals = weights.ravel()
        weighted_residuals = (weights * residuals).ravel()
    precision = dot(design.T * totals, design) + identity / prior.scale**2
    shift = dot(weighted_residuals, design) + (prior.loc - model.centre) / prior.scale**2
    return model.with_values({"const": model.centre + draw_normal(precision, shift, keys.normal(model.size))})


def _draw_levels(
    keys: Keys, model: Any, prior: Any, shocks: SeriesBatch, residuals: SeriesBatch, weights: SeriesBatch
) -> Array:
    """A conjugate draw of `coef`, an equation at a time. Any paths keep their deviations from it."""

    def equation(item: tuple) -> Array:
        weights, residuals, now, free, normal = item
        gram = dot(shocks * weights, shocks.T)
        shift = dot(shocks, weights * residuals)
        return draw_regression(gram, shift, now, free, NormalPrior(prior.loc, prior.scale**2), normal)

    below = np.tri(model.size, k=-1, dtype=bool)
    return jax.lax.map(equation, (weights, residuals, model.coef, below, keys.normal(*below.shape)))


def _draw_paths(
    keys: Keys,
    model: Any,
    paths: Array,
    target: JointTarget,
    shocks: SeriesBatch,
    residuals: SeriesBatch,
    weights: SeriesBatch,
) -> tuple[Any, Array, SeriesBatch]:
    """Draw the time-varying coefficients, `(equation, regressor, time)`, and their AR(1) parameters.

    Returns the model, the paths and the new residuals. Equation `i` and equation `N - i` have `N` coefficients between
    them, so they share one lane of the batch. Each of `N` turns moves one coefficient in every lane, and none idles.
    """
    size = model.size
    roots = jnp.sqrt(weights)
    priors = AutoregressionPriors.of(target, "coef", "coef_phi", "coef_sigma")
    lanes, turns = np.ogrid[1 : size // 2 + 1, :size]
    rows = np.where(turns < lanes, lanes, size - lanes).T.astype(np.int32)
    columns = np.where(turns < lanes, turns, turns - lanes).T.astype(np.int32)

    def turn(
        held: tuple[Autoregressions, SeriesBatch], item: tuple
    ) -> tuple[tuple[Autoregressions, SeriesBatch], None]:
        whole, residuals = held
        key, rows, columns = item
        now = jax.tree.map(lambda leaf: leaf[rows, columns], whole)
        partial_residuals = residuals[rows] + now.path * shocks[columns]
        drawn = draw_autoregressions(
            Keys(key, keys.dtype), now, roots[rows] * shocks[columns], roots[rows] * partial_residuals, priors
        )
        whole = jax.tree.map(lambda leaf, part: leaf.at[rows, columns].set(part, unique_indices=True), whole, drawn)
        residuals = residuals.at[rows].set(partial_residuals - drawn.path * shocks[columns], unique_indices=True)
        return (whole, residuals), None

    first = Autoregressions(model.coef, model.coef_phi, model.coef_sigma, paths), residuals
    drawn, residuals = jax.lax.scan(turn, first, (jax.random.split(keys.key(), size), rows, columns))[0]
    values = {"coef": drawn.mu, "coef_phi": drawn.phi, "coef_sigma": drawn.sigma}
    return model.with_values(values), drawn.path, residuals
