"""The loadings and the mean, given the factors, and the moves that trade them against the factors.

Given the factors the loadings are pinned, and the other way round, so alternating alone hardly mixes. Interweaving
(Kastner, Fruhwirth-Schnatter and Lopes, 2017) rescales a factor together with its loadings and its log variance.
Shears, which add one factor to another, do the same for rotations. Neither changes the fit.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.core import matrices
from jaxvol.core.arrays import dot, take
from jaxvol.core.workarounds.elementary import expm1, log
from jaxvol.inference.gibbs.autoregressions import (
    AutoregressionPriors,
    Autoregressions,
    SeriesBatch,
    draw_autoregressions,
)
from jaxvol.inference.gibbs.factor.state import SweepState
from jaxvol.inference.multivariate.moves import BlockPrior, Keys, NormalPrior, draw_regression
from jaxvol.inference.multivariate.target import JointTarget

_TRIES = 16


def free_loadings(model: Any) -> Any:
    """The mask of the loadings that identification leaves free, `(asset, factor)`."""
    return model.blocks()["loadings"].free


def draw_shrinkage(keys: Keys, model: Any, scale: Any, variances: tuple[Array, Array]) -> tuple[Array, Array]:
    """The horseshoe's own and shared variances, through Makalic and Schmidt's (2016) inverse gamma auxiliaries."""
    local, shared = variances
    free = free_loadings(model)
    squares = (model.loadings / scale) ** 2

    def auxiliary(variance: Array) -> Array:
        return -log(keys.uniform(*variance.shape)) / (1 + 1 / variance)

    local = jnp.where(free, (auxiliary(local) + squares / (2 * shared)) / -log(keys.uniform(*local.shape)), 1)
    rates = auxiliary(shared) + jnp.sum(squares / local, axis=0, where=free) / 2
    return local, rates / keys.gamma(jnp.asarray((free.sum(axis=0) + 1) / 2, local.dtype))


def draw_loadings(keys: Keys, state: SweepState, weights: SeriesBatch, loading_prior: NormalPrior) -> SweepState:
    """A conjugate draw of each asset's loadings, by regression on the factors with precisions `weights`.

    If the loadings move over time, their paths shift with their levels.
    """
    before = state.model.loadings
    factors = state.factors
    grams = dot(weights, (factors[:, None] * factors).reshape(-1, state.length).T).reshape(*before.shape, -1)
    shifts = dot(weights * state.residuals, factors.T)
    free = free_loadings(state.model)
    draw = jax.vmap(draw_regression, (0, 0, 0, 0, NormalPrior(None, 0), 0))
    loadings = draw(grams, shifts, before, free, loading_prior, keys.normal(*before.shape))
    paths = None if state.path.loadings is None else state.path.loadings + (loadings - before)[..., None]
    return state.with_values(loadings=loadings).with_path(loadings=paths)


def _moving(state: SweepState) -> Autoregressions:
    """The time-varying loadings as AR(1)s, `(factor, asset, ...)`. A fixed one gets placeholder parameters."""
    model = state.model
    free = free_loadings(state.model)
    phi = jnp.where(free, model.loading_phi, 0.5)
    sigma = jnp.where(free, model.loading_sigma, 1)
    return Autoregressions(model.loadings.T, phi.T, sigma.T, state.path.loadings.swapaxes(0, 1))


def draw_loading_paths(
    keys: Keys, state: SweepState, target: JointTarget, weights: SeriesBatch, loading_prior: NormalPrior | None
) -> SweepState:
    """Draw the time-varying loadings and their AR(1) parameters, a factor at a time."""
    roots = jnp.sqrt(weights)
    free = free_loadings(state.model)
    priors = AutoregressionPriors(None, BlockPrior.of(target, "loading_phi"), BlockPrior.of(target, "loading_sigma"))

    def column(residuals: SeriesBatch, item: tuple) -> tuple[SeriesBatch, Autoregressions]:
        key, now, factor, active, variances = item
        column_priors = (
            priors if loading_prior is None else priors._replace(level=NormalPrior(loading_prior.mean, variances))
        )
        values = roots * (residuals + now.path * factor)
        drawn = draw_autoregressions(Keys(key, keys.dtype), now, roots * factor, values, column_priors)
        drawn = jax.tree.map(lambda new, old: jnp.where(active, new.T, old.T).T, drawn, now)
        return residuals + (now.path - drawn.path) * factor, drawn

    column_keys = jax.random.split(keys.key(), free.shape[1])
    prior_variances = None if loading_prior is None else loading_prior.variance.T
    items = column_keys, _moving(state), state.factors, free.T, prior_variances
    mu, phi, sigma, paths = jax.lax.scan(column, state.residuals, items)[1]
    state = state.with_values(loadings=mu.T, loading_phi=phi.T * free, loading_sigma=sigma.T * free)
    return state.with_path(loadings=paths.swapaxes(0, 1))


def draw_const(keys: Keys, state: SweepState, prior: Any, weights: SeriesBatch) -> SweepState:
    """Draw the mean. With constant loadings, then shift the factors against it, which leaves the fit alone."""
    model = state.model
    precision = weights.sum(axis=1) + prior.scale**-2
    shift = jnp.sum(weights * state.residuals, axis=1) + (prior.loc - model.centre) / prior.scale**2
    const = model.centre + shift / precision + keys.normal(model.size) * jax.lax.rsqrt(precision)
    if model.time_varying:
        return state.with_values(const=const)
    factor_precisions = state.factor_law(jnp.zeros_like(weights))[0]
    loadings = model.loadings / prior.scale
    shift = dot(loadings.T, (const - prior.loc) / prior.scale) - jnp.sum(factor_precisions * state.factors, axis=(1, 2))
    root = matrices.cholesky(factor_precisions.sum(axis=-1) + dot(loadings.T, loadings))
    change = matrices.solve_upper(root, matrices.solve_lower(root, shift) + keys.normal(model.rank))
    return state.with_values(const=const - dot(model.loadings, change))._replace(
        factors=state.factors + change[:, None]
    )


def shear(keys: Keys, state: SweepState, loading_prior: NormalPrior) -> SweepState:
    """Draw `c` in `f_j -= c f_l` and `loadings_l += c loadings_j`, for each pair that the identification allows.

    The fit does not change, so `c` has a normal conditional from the priors of the factors and the loadings alone.
    """
    model = state.model
    free = free_loadings(state.model)
    allowed = np.all(model.pattern(model.size)[:, :, None] <= free[:, None], axis=0) & ~np.eye(model.rank, dtype=bool)
    if not allowed.any():
        return state
    weights = jnp.exp(-state.factor_logs)
    prior_precisions = free / loading_prior.variance
    free = jnp.asarray(free)

    def pair(state: SweepState, item: tuple) -> tuple[SweepState, None]:
        source, target = item[0]
        loadings = state.model.loadings
        factors = state.factors
        paths = state.path.loadings
        weighted_factor = weights[source] * factors[target]
        weighted_loadings = prior_precisions[:, target] * loadings[:, source]
        precision = dot(weighted_factor, factors[target]) + dot(weighted_loadings, loadings[:, source])
        shift = dot(weighted_factor, factors[source]) + dot(weighted_loadings, loading_prior.mean - loadings[:, target])
        if paths is not None:
            receiver = take(_moving(state), target)
            added = (
                receiver._replace(mu=loadings[:, source], path=paths[:, source]).innovations() * free[:, target, None]
            )
            precision = precision + jnp.sum(added**2)
            shift = shift - jnp.sum(added * receiver.innovations())
        size = shift / precision + item[1] * jax.lax.rsqrt(precision)
        state = state.with_values(loadings=loadings.at[:, target].add(size * loadings[:, source]))
        state = state.with_path(loadings=None if paths is None else paths.at[:, target].add(size * paths[:, source]))
        return state._replace(factors=factors.at[source].add(-size * factors[target])), None

    return jax.lax.scan(pair, state, (np.argwhere(allowed).astype(np.int32), keys.normal(int(allowed.sum()))))[0]


def rescale(
    keys: Keys, state: SweepState, target: JointTarget, weights: SeriesBatch, loading_prior: NormalPrior
) -> SweepState:
    """Multiply each factor's free loadings by `exp(d)`, divide it by the same, and take `2 d` off its log variance."""
    model = state.model
    free = free_loadings(state.model)
    if model.time_varying and not target.is_free("loading_sigma"):
        return state
    if model.has_units and not target.is_free("factor_mu"):
        return state
    counts = (free.sum(axis=0) * (1 + model.time_varying)).astype(weights.dtype)

    def loadings_density(logs: Array) -> Array:
        terms = -((model.loadings * jnp.exp(logs) - loading_prior.mean) ** 2) / (2 * loading_prior.variance)
        if model.time_varying:
            sigmas = model.loading_sigma * jnp.exp(logs)
            bounds = target.space.free["loading_sigma"]
            terms += jnp.where(bounds.contains(sigmas), target.prior("loading_sigma").log_prob(sigmas), -jnp.inf)
        return jnp.sum(terms, axis=0, where=free) + counts * logs

    move = _against_leaders if model.has_units else _against_levels
    logs = move(keys, state, target, weights, counts, jax.vmap(loadings_density))
    growth = jnp.where(free, jnp.exp(logs), 1)
    state = state.with_values(loadings=model.loadings * growth)._replace(factors=state.factors / jnp.exp(logs)[:, None])
    if model.time_varying:
        state = state.with_values(loading_sigma=model.loading_sigma * growth)
        state = state.with_path(loadings=state.path.loadings * growth[..., None])
    if model.has_units:
        return state.with_values(factor_mu=model.factor_mu - 2 * logs)
    return state.with_path(common=state.path.common - 2 * logs[:, None])


def _against_leaders(
    keys: Keys, state: SweepState, target: JointTarget, weights: SeriesBatch, counts: Any, density: Any
) -> Array:
    """Each factor's log scale `d` for `rescale`, where its leading asset's loading is held at 1.

    That asset's fit changes with `d`, as does the prior density of `factor_mu`. `density` maps candidates to the
    loadings' log prior with its Jacobian, and `counts` are how many parameters each factor's `d` scales.
    """
    rank = state.model.rank
    factors = state.factors
    aims = state.residuals[:rank] + factors
    weights = weights[:rank]
    logs = keys.offsets(_TRIES, rank) * 2 * jax.lax.rsqrt(jnp.sum(weights * aims**2, axis=1) + counts)
    between = jnp.sum(weights * factors * (aims - factors), 1)
    squares = weights * factors**2
    changes = expm1(-logs)
    fits = changes * between - changes**2 * squares.sum(axis=1) / 2
    index = keys.choose(density(logs) + fits + target.prior("factor_mu").log_prob(state.model.factor_mu - 2 * logs))
    return logs[index, np.arange(rank)]


def _against_levels(
    keys: Keys, state: SweepState, target: JointTarget, weights: SeriesBatch, counts: Any, density: Any
) -> Array:
    """Each factor's log scale `d` for `rescale`, where the level of its log variance is held at 0.

    The log variances' innovations change with `d`. They may be correlated, so the factors choose in turn. `density` and
    `counts` are as in `_against_leaders`.
    """
    model = state.model
    commons = state.commons
    changes = commons._replace(path=jnp.full_like(commons.path, 2)).innovations()
    if model.dynamics == "correlated":
        inverse_correlation = matrices.inverse(model.factor_correlation)
    else:
        inverse_correlation = matrices.identity_like(model.loadings)
    precision = inverse_correlation * dot(changes, changes.T)
    shift = jnp.sum(changes * dot(inverse_correlation, commons.innovations()), axis=1)
    log_scales = keys.offsets(_TRIES, model.rank) * 2 * jax.lax.rsqrt(jnp.diagonal(precision) + 2 * counts)
    gumbel_scores = density(log_scales) + shift * log_scales - jnp.diagonal(precision) * log_scales**2 / 2
    gumbel_scores -= log(-log(keys.uniform(*log_scales.shape)))

    def settle(factor: Any, found: Array) -> Array:
        index = jnp.nanargmax(gumbel_scores[:, factor] - log_scales[:, factor] * dot(precision[factor], found))
        return found.at[factor].set(log_scales[jnp.maximum(index, 0), factor])

    return jax.lax.fori_loop(0, model.rank, settle, jnp.zeros_like(shift))
