"""The factors' variances in a factor SV sweep: independent, correlated, switching, or a Wishart process."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.core import matrices
from jaxvol.core.arrays import Scalar, dot
from jaxvol.filters.banded import eliminate
from jaxvol.inference.gibbs.autoregressions import Autoregressions, Coupling, Rows, Rules, standard_band
from jaxvol.inference.gibbs.factor.frame import Frame
from jaxvol.inference.gibbs.factor.loadings import Beliefs, free_loadings
from jaxvol.inference.gibbs.volatilities import draw_volatilities
from jaxvol.inference.mcmc.adaptation import Phase, Tuned
from jaxvol.inference.multivariate.hamiltonian import colour, leap, whiten
from jaxvol.inference.multivariate.moves import Keys, Rule, chosen, draw_blocks, each_series
from jaxvol.inference.multivariate.target import JointTarget
from jaxvol.models.multivariate.latent import Path, centred_normals
from jaxvol.models.multivariate.protocols import changed

_TRIES = 8


def draw_factor_variances(keys: Keys, frame: Frame, target: JointTarget) -> Frame:
    """Draw the factors' log variances and their parameters, given the factors. Not for Wishart."""
    model = frame.model
    rules = Rules.of(target, "factor_mu", "factor_phi", "factor_sigma")
    squares = frame.factors**2 * jnp.exp(-jnp.asarray(frame.regime_levels, keys.dtype))
    if model.dynamics == "correlated":
        drawn = _in_turn(keys, frame.commons, squares, rules, matrices.inverse(model.factor_correlation))
    else:
        drawn = draw_volatilities(keys, frame.commons, squares, True, rules)[0]
    level = {"factor_mu": drawn.mu} if model.has_units else {}
    frame = frame.with_values(factor_phi=drawn.phi, factor_sigma=drawn.sigma, **level)
    frame = frame.with_path(common=drawn.path - drawn.mu[:, None])
    if target.is_free("factor_correlation"):
        frame = _draw_correlation(keys, frame, target)
    return _draw_switching(keys, frame, target) if model.dynamics == "switching" else frame


def _fit(squares: Rows, logs: Rows) -> Array:
    """The log-likelihood, up to a constant, of normals with these squares and log variances, summed over time."""
    return -jnp.sum(logs + squares * jnp.exp(-logs), axis=-1) / 2


def _in_turn(keys: Keys, now: Autoregressions, squares: Rows, rules: Rules, tight: Array) -> Autoregressions:
    """Draw each factor's log variance given the others'. `tight` is the inverse correlation of the innovations."""
    factor_keys = jax.random.split(keys.key(), len(tight))

    def one(factor: Any, now: Autoregressions) -> Autoregressions:
        innovations = now.innovations()
        row = factor + jnp.zeros(1, jnp.int32)
        conditional_mean = innovations[row] - dot(tight[row], innovations) / tight[factor, factor]
        coupling = Coupling(conditional_mean, 1 / tight[row, row])
        volatility = jax.tree.map(lambda leaf: leaf[row], now)
        stream = Keys(factor_keys[factor], keys.dtype)
        drawn, _ = draw_volatilities(stream, volatility, squares[row], True, rules, coupling)
        return jax.tree.map(lambda whole, part: whole.at[row].set(part), now, drawn)

    return jax.lax.fori_loop(0, len(tight), one, now)


def _draw_correlation(keys: Keys, frame: Frame, target: JointTarget) -> Frame:
    """Draw the correlation of the log variances' innovations twice, by interweaving.

    The first draw holds the innovations. The second holds their decorrelated versions, so that the paths follow.
    """
    commons = frame.commons
    name = "factor_correlation"
    innovations = commons.innovations()
    size = 3 * (frame.length * (frame.model.rank - 1) ** 2) ** -0.5
    model = draw_blocks(
        keys,
        target,
        frame.model,
        name,
        size,
        lambda candidate: centred_normals(candidate.value(name), innovations.T),
        8,
    )
    white = matrices.solve_lower(matrices.cholesky(model.factor_correlation), innovations)

    def paths(model: Any) -> Rows:
        return commons.driven_by(matrices.product(matrices.cholesky(model.factor_correlation), white))

    size *= keys.sizes(1, 5)
    model = draw_blocks(
        keys, target, model, name, size, lambda candidate: _fit(frame.factors**2, paths(candidate)).sum(), 4
    )
    return frame._replace(model=model).with_path(common=paths(model) - commons.mu[:, None])


def _draw_switching(keys: Keys, frame: Frame, target: JointTarget) -> Frame:
    """Draw each factor's regimes, its probability of staying in one, and the gaps between their levels."""
    model = frame.model
    squares = frame.factors**2
    log_variances = frame.commons.path[..., None] + model.levels[:, None]
    likelihoods = jax.nn.softmax(-(log_variances + squares[..., None] * jnp.exp(-log_variances)) / 2, axis=-1)
    regime = each_series(_draw_regimes, (likelihoods, model.stay, keys.uniform(*squares.shape)))
    switches = jnp.sum(regime[:, 1:] != regime[:, :-1], axis=1).astype(squares.dtype)

    def of_stay(stay: Array) -> Array:
        return (frame.length - 1 - switches) * jnp.log(stay) + switches * jnp.log1p(-stay)

    stay = Rule.of(target, "stay").draw(keys, model.stay, 2 * jax.lax.rsqrt(switches + 2), of_stay, 16)
    frame = frame.with_values(stay=stay).with_path(regime=regime)
    if not target.is_free("gaps"):
        return frame

    def move_gap(frame: Frame, item: tuple) -> tuple[Frame, None]:
        return _draw_gap(Keys(item[0], keys.dtype), frame, Rule.of(target, "gaps"), item[1]), None

    return jax.lax.scan(
        move_gap, frame, (jax.random.split(keys.key(), model.regimes - 1), np.arange(model.regimes - 1))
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


def _draw_gap(keys: Keys, frame: Frame, rule: Rule, place: Array) -> Frame:
    """Draw each factor's gap between the levels of regimes `place` and `place + 1`.

    The AR(1) path shifts against the gap, by about as much as its posterior mean would, so that larger steps pass.
    """
    commons = frame.commons
    gaps = frame.model.gaps
    above = (frame.path.regime > place).astype(gaps.dtype)
    slopes = jnp.full_like(commons.path, 0.5**0.5)
    band = standard_band(commons.phi, commons.sigma[:, None] * slopes, slopes * above)
    path_response = commons.sigma[:, None] * each_series(lambda precision: eliminate(precision).mean(), band)
    offsets = keys.offsets(_TRIES, len(gaps)) * keys.sizes(0.05, 0.5, len(gaps))
    candidates, log_densities = rule.moved(gaps[:, place], offsets)
    changes = (candidates - gaps[:, place])[..., None]
    current_innovations = commons.innovations()
    response = commons._replace(mu=0 * commons.mu, path=path_response)
    innovations = current_innovations - changes * response.innovations()
    log_likelihoods = _fit(frame.factors**2, frame.factor_logs + changes * (above - path_response))
    log_densities += log_likelihoods - jnp.sum(innovations**2, axis=-1) / 2
    gap = chosen(candidates, keys.choose(log_densities))
    frame = frame.with_path(common=frame.path.common - (gap - gaps[:, place])[:, None] * path_response)
    return frame.with_values(gaps=gaps.at[:, place].set(gap))


def wishart_size(target: JointTarget) -> int:
    """How many parameters move with the Wishart path."""
    rank = target.space.model.rank
    return (
        target.is_free("wishart_d") + target.is_free("wishart_nu") + target.is_free("loadings") * rank * (rank + 1) // 2
    )


def draw_wishart(
    keys: Keys, frame: Frame, target: JointTarget, beliefs: Beliefs | None, tuned: Tuned, phase: Phase
) -> tuple[Frame, Tuned]:
    """Draw the Wishart path and its parameters by HMC. Returns the frame and the updated tuning.

    If the loadings are free, their top `(rank, rank)` triangle moves too, with `loadings @ factors` held. `beliefs` is
    the mean and variance of their prior, or None if they are fixed.
    """
    model = frame.model
    rank = frame.model.rank
    space = target.space.only(model, "wishart_d", "wishart_nu")
    top = model.loadings[:rank]
    coordinates = space.position_of(model)
    places = np.tril_indices(rank)
    scale = jnp.asarray(space.scale, top.dtype)
    leading_common_parts = matrices.product(top, frame.factors)
    ratios = matrices.solve_upper(top, model.loadings.T).T
    usual = dot(leading_common_parts, leading_common_parts.T) / frame.length

    def unpack(point: Array) -> tuple[Any, Array, Any, Scalar]:
        moved, log_jacobian = space.model_at(point[: len(coordinates)])
        square = top if beliefs is None else jnp.zeros_like(top).at[places].set(scale * point[len(coordinates) :])
        half = matrices.solve_lower(square, matrices.cholesky(usual))
        return moved, square, moved.wishart.guide(matrices.product(half, half.T)), log_jacobian + space.log_prior(moved)

    def log_density(at: tuple[Array, Path]) -> Scalar:
        moved, square, guide, total = unpack(at[0])
        path, log_jacobian = colour(guide, at[1])
        states, density = moved.wishart.unfold(path)
        fits = moved.wishart.log_probs(states, matrices.solve_lower(square, leading_common_parts).T, gaps=False).sum()
        total += (
            log_jacobian
            + density
            + fits
            + (model.size - rank - frame.length) * jnp.log(jnp.abs(jnp.diag(square))).sum()
        )
        if beliefs is None:
            return total
        return total - jnp.sum((dot(ratios, square) - beliefs[0]) ** 2 / beliefs[1], where=free_loadings(model)) / 2

    point = coordinates if beliefs is None else jnp.append(coordinates, top[places] / scale)
    start = point, whiten(unpack(point)[2], frame.path.common.T)
    (point, noise), tuned, _ = leap(keys.key(), log_density, start, tuned, phase, 16)
    moved, square, guide, _ = unpack(point)
    moved = moved if beliefs is None else changed(moved, loadings=jnp.tril(dot(ratios, square)))
    frame = frame._replace(model=moved, factors=matrices.solve_lower(square, leading_common_parts))
    return frame.with_path(common=colour(guide, noise)[0].T), tuned
