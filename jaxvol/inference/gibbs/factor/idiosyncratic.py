"""The assets' own shocks in a factor SV sweep: their jumps, their tails and their variances."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxvol.core import matrices
from jaxvol.core.distributions.elliptical import elliptical
from jaxvol.inference.gibbs.autoregressions import AutoregressionPriors, Autoregressions, SeriesBatch, along_ridge
from jaxvol.inference.gibbs.factor.state import SweepState, each_day
from jaxvol.inference.gibbs.volatilities import draw_volatilities
from jaxvol.inference.multivariate.moves import BlockPrior, Keys
from jaxvol.inference.multivariate.target import JointTarget

_TRIES = 4
_ATTEMPTS = 2


def draw_own_shocks(keys: Keys, state: SweepState, target: JointTarget) -> tuple[SweepState, Any]:
    """Draw the idiosyncratic jumps, tails and variances given the factors.

    Also returns which assets accepted new log variances, which is all of them if those are constant.
    """
    residuals = state.residuals
    model = state.model
    if model.jumps:
        state, residuals = _draw_jumps(keys, state, target, residuals)
    squares = residuals**2
    counts = state.seen.sum(axis=1).astype(residuals.dtype)
    if model.has_tails:
        state = _draw_tails(keys, state, target, squares, counts)
        squares *= state.path.precision
    if model.idiosyncratic == "constant":
        total = squares.sum(axis=1)
        sizes = 2.5 * jax.lax.rsqrt(counts + 1)
        mu = BlockPrior.of(target, "mu").draw(
            keys, model.mu, sizes, lambda mu: -(counts * mu + total / jnp.exp(mu)) / 2, 16
        )
        return state.with_values(mu=mu), jnp.ones(model.size, bool)
    now = Autoregressions(model.mu, model.phi, model.sigma, state.path.h)
    drawn, moved = draw_volatilities(
        keys, now, squares, state.seen, AutoregressionPriors.of(target, "mu", "phi", "sigma")
    )
    return state.with_values(mu=drawn.mu, phi=drawn.phi, sigma=drawn.sigma).with_path(h=drawn.path), moved


def _draw_jumps(
    keys: Keys, state: SweepState, target: JointTarget, residuals: SeriesBatch
) -> tuple[SweepState, SeriesBatch]:
    """Draw each day's jump indicator with its size integrated out, the sizes, and `jump_rate` and `jump_sd`.

    Also returns the residuals less the jumps.
    """
    model = state.model
    calm = state.calm_variances
    seen = state.seen
    share = 1 / (1 + calm / model.jump_sd[:, None] ** 2)
    log_variance_ratio = jnp.log1p(model.jump_sd[:, None] ** 2 / calm)
    log_bayes_factor = jnp.where(seen, share * residuals**2 / calm - log_variance_ratio, 0) / 2
    prior_log_odds = jax.scipy.special.logit(model.jump_rate)[:, None]
    jump = keys.uniform(*calm.shape) < jax.nn.sigmoid(log_bayes_factor + prior_log_odds)
    sizes = jnp.where(jump & seen, share * residuals + jnp.sqrt(share * calm) * keys.normal(*calm.shape), 0)
    count, observed_count = (flags.sum(axis=1).astype(calm.dtype) for flags in (jump, jump & seen))

    def of_rate(rate: Array) -> Array:
        return count * jnp.log(rate) + (state.length - count) * jnp.log1p(-rate)

    def of_sd(sd: Array) -> Array:
        return -observed_count * jnp.log(sd) - jnp.sum(sizes**2, axis=1) / (2 * sd**2)

    rate = BlockPrior.of(target, "jump_rate").draw(keys, model.jump_rate, 2 * jax.lax.rsqrt(count + 2), of_rate, 16)
    sd = BlockPrior.of(target, "jump_sd").draw(keys, model.jump_sd, 1.5 * jax.lax.rsqrt(observed_count + 2), of_sd, 16)
    return state.with_values(jump_rate=rate, jump_sd=sd).with_path(jump=jump), residuals - sizes


def _draw_tails(keys: Keys, state: SweepState, target: JointTarget, squares: SeriesBatch, counts: Array) -> SweepState:
    """Draw the t errors' `nu` with their gamma mixing precisions integrated out, and then those precisions.

    `squares` are the squared residuals, and `counts` are each asset's numbers of observed days.
    """
    squares = squares * jnp.exp(-state.own_logs)
    zero = jnp.zeros_like(counts)

    def log_likelihood(nu: Array) -> Array:
        logs = jnp.log(1 + (squares / (nu[:, None] - 2)).astype(jnp.float32))
        return counts * elliptical(zero, zero, 1, nu) - (nu + 1) / 2 * logs.sum(axis=1, dtype=nu.dtype)

    nu = BlockPrior.of(target, "nu").draw(
        keys, state.model.errors.nu, keys.sizes(0.15, 1, len(zero)), log_likelihood, 3
    )
    precision = keys.gamma((nu[:, None] + state.seen) / 2) / ((nu[:, None] - 2 + squares) / 2)
    return state.with_values(nu=nu).with_path(precision=precision)


def free_one_asset(keys: Keys, state: SweepState, target: JointTarget) -> SweepState:
    """Move one asset's `mu`, `phi` and `sigma` with the factors integrated out.

    The innovations of its log variance are held, so the path follows the parameters. An asset that the factors almost
    explain determines them, and they then determine its variance, so the ordinary sweep mixes slowly. Such assets are
    picked most often, and the acceptance allows for the chance of the pick.
    """
    model = state.model
    priors = [BlockPrior.of(target, name) for name in ("mu", "phi", "sigma")]
    if all(prior.bounds is None for prior in priors):
        return state
    explained = jnp.sum(model.loadings**2 * (jnp.exp(model.factor_mu) if model.has_units else 1), axis=1)

    def appeal(explained: Array, mu: Array) -> Array:
        return jnp.clip(explained * jnp.exp(-mu), 0.1, 30)

    asset = keys.choose(jnp.log(appeal(explained, model.mu)))
    others = jnp.arange(model.size) != asset
    errors, variances = _left_out(state, others, asset)
    others_appeal = jnp.sum(appeal(explained, model.mu), where=others)
    seen = state.seen[asset]
    variances += state.jump_variances[asset] if model.jumps else 0
    mixing_variances = 1 if state.path.precision is None else 1 / state.path.precision[asset]
    names = ["mu"] if state.path.h is None else ["mu", "phi", "sigma"]
    now = [model.value(name)[asset] for name in names]
    innovations = None if state.path.h is None else Autoregressions._make([*now, state.path.h[asset]]).innovations()

    def attempt(now: list[Array], key: Array) -> tuple[list[Array], Array]:
        keys = Keys(key, errors.dtype)
        steps = keys.offsets(_TRIES, 3) * keys.sizes(0.08, 0.6) * min(2.5, (1000 / state.length) ** 0.5)
        # Once an asset's own variance is negligible, the likelihood is flat and only long strides come back.
        steps *= jnp.where(keys.uniform() < 0.2, 6, 1)
        moved = []
        shift = 0.6 * steps[:, 0]
        if innovations is not None:
            phis = priors[1].moved(now[1], 1.5 * steps[:, 1])
            moved = [phis, priors[2].moved(now[2], 0.6 * steps[:, 2] + along_ridge(now[1], phis[0]))]
            # Only the high days show through the factors, so the level gives way as the spread grows.
            stationary_sds = moved[1][0] * jax.lax.rsqrt(1 - phis[0] ** 2)
            shift -= (0.3 + 1.2 * keys.uniform()) * (stationary_sds - stationary_sds[0])
        moved.insert(0, priors[0].moved(now[0], shift))
        values, log_priors = zip(*moved, strict=True)
        paths = values[0][:, None]
        if innovations is not None:
            paths = Autoregressions._make([*values, None]).driven_by(jnp.tile(innovations, (_TRIES, 1)))
        totals = variances + mixing_variances * jnp.exp(paths)
        terms = jnp.log((totals / totals[0]).astype(jnp.float32)) + errors**2 / totals
        selection_penalty = jnp.log1p(others_appeal / appeal(explained[asset], values[0]))
        index = keys.leave(sum(log_priors) - jnp.sum(terms, axis=1, where=seen) / 2 - selection_penalty)
        return [candidates[index] for candidates in values], paths[index]

    now, paths = jax.lax.scan(attempt, now, jax.random.split(keys.key(), _ATTEMPTS))
    state = state.with_values(
        **{name: model.value(name).at[asset].set(drawn) for name, drawn in zip(names, now, strict=True)}
    )
    return state if state.path.h is None else state.with_path(h=state.path.h.at[asset].set(paths[-1]))


def _left_out(state: SweepState, others: Array, asset: Array) -> tuple[Array, Array]:
    """Each day's error in predicting an asset's shock from the others, and the variance of its common part."""

    def day(precision: Array, shift: Array, loadings: Array) -> tuple[Array, Array]:
        root = matrices.cholesky(precision)
        white = matrices.solve_lower(root, loadings)
        return jnp.sum(white * matrices.solve_lower(root, shift)), jnp.sum(white**2)

    loadings = (state.model.loadings[..., None] if state.path.loadings is None else state.path.loadings)[asset]
    precision, shift = state.factor_law(state.weights * others[:, None])
    means, variances = each_day(day, precision, shift, jnp.broadcast_to(loadings, shift.shape))
    return state.shocks[asset] - means, variances
