"""The factors' variances in a factor SV sweep: independent, correlated, switching, or a Wishart process."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.core import matrices
from jaxvol.core.arrays import Scalar, dot
from jaxvol.core.workarounds.elementary import log, log1p
from jaxvol.filters.banded import eliminate
from jaxvol.inference.gibbs.autoregressions import (
    AutoregressionPriors,
    Autoregressions,
    Coupling,
    SeriesBatch,
    standard_band,
)
from jaxvol.inference.gibbs.factor.loadings import free_loadings
from jaxvol.inference.gibbs.factor.state import SweepState
from jaxvol.inference.gibbs.volatilities import draw_volatilities
from jaxvol.inference.mcmc.adaptation import Phase, Tuned
from jaxvol.inference.multivariate.hamiltonian import colour, leap, whiten
from jaxvol.inference.multivariate.moves import BlockPrior, Keys, NormalPrior, chosen, draw_blocks, each_series
from jaxvol.inference.multivariate.target import JointTarget
from jaxvol.models.multivariate.latent import Guide, Path, centred_normals
from jaxvol.models.multivariate.protocols import changed

_TRIES = 8
_LEAPFROGS = 16


def draw_factor_variances(keys: Keys, state: SweepState, target: JointTarget) -> SweepState:
    """Draw the factors' log variances and their parameters, given the factors. Not for Wishart."""
    model = state.model
    priors = AutoregressionPriors.of(target, "factor_mu", "factor_phi", "factor_sigma")
    squares = state.factors**2 * jnp.exp(-jnp.asarray(state.regime_levels, keys.dtype))
    if model.dynamics == "correlated":
        drawn = _in_turn(keys, state.commons, squares, priors, matrices.inverse(model.factor_correlation))
    else:
        drawn = draw_volatilities(keys, state.commons, squares, True, priors)[0]
    level = {"factor_mu": drawn.mu} if model.has_units else {}
    state = state.with_values(factor_phi=drawn.phi, factor_sigma=drawn.sigma, **level)
    state = state.with_path(common=drawn.path - drawn.mu[:, None])
    if target.is_free("factor_correlation"):
        state = _draw_correlation(keys, state, target)
    return _draw_switching(keys, state, target) if model.dynamics == "switching" else state


def _fit(squares: SeriesBatch, logs: SeriesBatch) -> Array:
    """The log-likelihood, up to a constant, of normals with these squares and log variances, summed over time."""
    return -jnp.sum(logs + squares * jnp.exp(-logs), axis=-1) / 2


def _in_turn(
    keys: Keys, now: Autoregressions, squares: SeriesBatch, priors: AutoregressionPriors, tight: Array
) -> Autoregressions:
    """Draw each factor's log variance given the others'. `tight` is the inverse correlation of the innovations."""
    factor_keys = jax.random.split(keys.key(), len(tight))

    def one(factor: Any, now: Autoregressions) -> Autoregressions:
        innovations = now.innovations()
        row = factor + jnp.zeros(1, jnp.int32)
        conditional_mean = innovations[row] - dot(tight[row], innovations) / tight[factor, factor]
        coupling = Coupling(conditional_mean, 1 / tight[row, row])
        volatility = jax.tree.map(lambda leaf: leaf[row], now)
        stream = Keys(factor_keys[factor], keys.dtype)
        drawn, _ = draw_volatilities(stream, volatility, squares[row], True, priors, coupling)
        return jax.tree.map(lambda whole, part: whole.at[row].set(part), now, drawn)

    return jax.lax.fori_loop(0, len(tight), one, now)


def _draw_correlation(keys: Keys, state: SweepState, target: JointTarget) -> SweepState:
    """Draw the correlation of the log variances' innovations twice, by interweaving.

    The first draw holds the innovations. The second holds their decorrelated versions, so that the paths follow.
    """
    commons = state.commons
    name = "factor_correlation"
    innovations = commons.innovations()
    size = 3 * (state.length * (state.model.rank - 1) ** 2) ** -0.5
    model = draw_blocks(
        keys,
        target,
        state.model,
        name,
        size,
        lambda candidate: centred_normals(candidate.value(name), innovations.T),
        8,
    )
    white = matrices.solve_lower(matrices.cholesky(model.factor_correlation), innovations)

    def paths(model: Any) -> SeriesBatch:
        return commons.driven_by(matrices.product(matrices.cholesky(model.factor_correlation), white))

    size *= keys.sizes(1, 5)
    model = draw_blocks(
        keys, target, model, name, size, lambda candidate: _fit(state.factors**2, paths(candidate)).sum(), 4
    )
    return state._replace(model=model).with_path(common=paths(model) - commons.mu[:, None])


def _draw_switching(keys: Keys, state: SweepState, target: JointTarget) -> SweepState:
    """Draw each factor's regimes, its probability of staying in one, and the gaps between their levels."""
    model = state.model
    squares = state.factors**2
    log_variances = state.commons.path[..., None] + model.levels[:, None]
    likelihoods = jax.nn.softmax(-(log_variances + squares[..., None] * jnp.exp(-log_variances)) / 2, axis=-1)
    regime = each_series(_draw_regimes, (likelihoods, model.stay, keys.uniform(*squares.shape)))
    switches = jnp.sum(regime[:, 1:] != regime[:, :-1], axis=1).astype(squares.dtype)

    def of_stay(stay: Array) -> Array:
        return (state.length - 1 - switches) * log(stay) + switches * log1p(-stay)

    stay = BlockPrior.of(target, "stay").draw(keys, model.stay, 2 * jax.lax.rsqrt(switches + 2), of_stay, 16)
    state = state.with_values(stay=stay).with_path(regime=regime)
    if not target.is_free("gaps"):
        return state

    def move_gap(state: SweepState, item: tuple) -> tuple[SweepState, None]:
        return _draw_gap(Keys(item[0], keys.dtype), state, BlockPrior.of(target, "gaps"), item[1]), None

    return jax.lax.scan(
        move_gap, state, (jax.random.split(keys.key(), model.regimes - 1), np.arange(model.regimes - 1))
    )[0]


def _draw_regimes(item: tuple[Array, Scalar, Array]) -> Array:
    """Forward filtering and backward sampling, for a chain that stays or else moves to any other regime alike."""
    chances, stay, uniforms = item
    leave = (1 - stay) / (chances.shape[1] - 1)
    labels = jnp.arange(chances.shape[1], dtype=jnp.int32)

    def forward(before: Array, now: Array) -> tuple[Array, Array]:
        joint = now * (leave + (stay - leave) * before)
        return (joint / joint.sum(),) * 2

    def backward(later: Array, now: tuple[Array, Scalar]) -> tuple[Array, Array]:
        weights = now[0] * jnp.where(labels == later, stay, leave)
        totals = jnp.sum(weights * (labels <= labels[:, None]), axis=1)
        return (jnp.sum(totals[:-1] < now[1] * totals[-1], dtype=jnp.int32),) * 2

    filtered = jax.lax.scan(forward, jnp.full_like(chances[0], 1 / len(labels)), chances)[1]
    return jax.lax.scan(backward, jnp.int32(-1), (filtered, uniforms), reverse=True)[1]


def _draw_gap(keys: Keys, state: SweepState, prior: BlockPrior, place: Array) -> SweepState:
    """Draw each factor's gap between the levels of regimes `place` and `place + 1`.

    The AR(1) path shifts against the gap, by about as much as its posterior mean would, so that larger steps pass.
    """
    commons = state.commons
    gaps = state.model.gaps
    above = (state.path.regime > place).astype(gaps.dtype)
    slopes = jnp.full_like(commons.path, 0.5**0.5)
    band = standard_band(commons.phi, commons.sigma[:, None] * slopes, slopes * above)
    path_response = commons.sigma[:, None] * each_series(lambda precision: eliminate(precision).mean(), band)
    offsets = keys.offsets(_TRIES, len(gaps)) * keys.sizes(0.05, 0.5, len(gaps))
    candidates, log_densities = prior.moved(gaps[:, place], offsets)
    changes = (candidates - gaps[:, place])[..., None]
    current_innovations = commons.innovations()
    response = commons._replace(mu=0 * commons.mu, path=path_response)
    innovations = current_innovations - changes * response.innovations()
    log_likelihoods = _fit(state.factors**2, state.factor_logs + changes * (above - path_response))
    log_densities += log_likelihoods - jnp.sum(innovations**2, axis=-1) / 2
    gap = chosen(candidates, keys.choose(log_densities))
    state = state.with_path(common=state.path.common - (gap - gaps[:, place])[:, None] * path_response)
    return state.with_values(gaps=gaps.at[:, place].set(gap))


def wishart_size(target: JointTarget) -> int:
    """How many parameters move with the Wishart path."""
    rank = target.space.model.rank
    triangle = rank * (rank + 1) // 2 if target.is_free("loadings") else 0
    return target.is_free("wishart_d") + target.is_free("wishart_nu") + triangle


class _WishartPoint(NamedTuple):
    """What the parameters' coordinates stand for in `draw_wishart`.

    Attributes
    ----------
    model
        The model with new `wishart_d` and `wishart_nu`. Its loadings are still the old ones.
    top
        The new loadings of the first `rank` assets, a lower triangle.
    guide
        The Gaussian approximation by which white noise maps to the Wishart path.
    log_prior
        That of `wishart_d` and `wishart_nu`, with their Jacobian.
    """

    model: Any
    top: Array
    guide: Guide
    log_prior: Scalar


def draw_wishart(
    keys: Keys, state: SweepState, target: JointTarget, loading_prior: NormalPrior | None, tuned: Tuned, phase: Phase
) -> tuple[SweepState, Tuned]:
    """One HMC move of the factors' Wishart path and its parameters. Returns the new state and HMC's tuning.

    `loading_prior` is None if the loadings are fixed. Otherwise their top `(rank, rank)` triangle moves too, and the
    other loadings and the factors follow it so that `loadings @ factors` is held. HMC's position is the coordinates of
    `wishart_d` and `wishart_nu`, then any such triangle, and apart from those the white noise that drives the path.
    """
    model = state.model
    rank = model.rank
    space = target.space.only(model, "wishart_d", "wishart_nu")
    wishart_coordinates = space.position_of(model)
    count = len(wishart_coordinates)
    triangle = np.tril_indices(rank)
    first_top = model.loadings[:rank]
    scale = jnp.asarray(space.scale, first_top.dtype)

    # These stay as they are: `top @ factors`, and the `ratios` for which `loadings = ratios @ top`.
    common_parts = matrices.product(first_top, state.factors)
    ratios = matrices.solve_upper(first_top, model.loadings.T).T
    common_covariance = dot(common_parts, common_parts.T) / state.length

    def unpack(coordinates: Array) -> _WishartPoint:
        moved, log_jacobian = space.model_at(coordinates[:count])
        top = first_top
        if loading_prior is not None:
            top = jnp.zeros_like(first_top).at[triangle].set(scale * coordinates[count:])
        factor_root = matrices.solve_lower(top, matrices.cholesky(common_covariance))
        guide = moved.wishart.guide(matrices.product(factor_root, factor_root.T))
        return _WishartPoint(moved, top, guide, log_jacobian + space.log_prior(moved))

    def log_density(position: tuple[Array, Path]) -> Scalar:
        coordinates, noise = position
        point = unpack(coordinates)
        path, path_log_jacobian = colour(point.guide, noise)
        precisions, path_log_density = point.model.wishart.unfold(path)
        factors = matrices.solve_lower(point.top, common_parts)
        log_likelihood = point.model.wishart.log_probs(precisions, factors.T, gaps=False).sum()
        # Each lower row of the loadings is multiplied by the triangle, and each day's factors are divided by it.
        top_log_jacobian = (model.size - rank - state.length) * log(jnp.abs(jnp.diag(point.top))).sum()
        total = point.log_prior + (path_log_jacobian + path_log_density + log_likelihood + top_log_jacobian)
        if loading_prior is None:
            return total
        squares = (dot(ratios, point.top) - loading_prior.mean) ** 2 / loading_prior.variance
        return total - jnp.sum(squares, where=free_loadings(model)) / 2

    coordinates = wishart_coordinates
    if loading_prior is not None:
        coordinates = jnp.append(coordinates, first_top[triangle] / scale)
    noise = whiten(unpack(coordinates).guide, state.path.common.T)
    (coordinates, noise), tuned, _ = leap(keys.key(), log_density, (coordinates, noise), tuned, phase, _LEAPFROGS)

    point = unpack(coordinates)
    moved = point.model
    if loading_prior is not None:
        moved = changed(moved, loadings=jnp.tril(dot(ratios, point.top)))
    path, _ = colour(point.guide, noise)
    state = state._replace(model=moved, factors=matrices.solve_lower(point.top, common_parts))
    return state.with_path(common=path.T), tuned
