"""The assets' own shocks in a factor SV sweep: their jumps, their tails and their variances."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxvol.core import matrices
from jaxvol.core.distributions.elliptical import elliptical
from jaxvol.inference.gibbs.autoregressions import Autoregressions, Rows, Rules, along_ridge
from jaxvol.inference.gibbs.factor.frame import Frame, each_day
from jaxvol.inference.gibbs.volatilities import draw_volatilities
from jaxvol.inference.multivariate.kernel import Problem
from jaxvol.inference.multivariate.moves import Keys, Rule

_TRIES = 4
_ATTEMPTS = 2


def draw_own_shocks(keys: Keys, frame: Frame, problem: Problem) -> tuple[Frame, Any]:
    """Given the factors. Also returns which assets' log variances moved."""
    residuals = frame.residuals
    model = frame.model
    if model.jumps:
        frame, residuals = _draw_jumps(keys, frame, problem, residuals)
    squares = residuals**2
    counts = frame.seen.sum(axis=1).astype(residuals.dtype)
    if model.has_tails:
        frame = _draw_tails(keys, frame, problem, squares, counts)
        squares *= frame.path.precision
    if model.idiosyncratic == "constant":
        total = squares.sum(axis=1)
        sizes = 2.5 * jax.lax.rsqrt(counts + 1)
        mu = Rule.of(problem, "mu").draw(keys, model.mu, sizes, lambda mu: -(counts * mu + total / jnp.exp(mu)) / 2, 16)
        return frame.with_values(mu=mu), jnp.ones(model.size, bool)
    now = Autoregressions(model.mu, model.phi, model.sigma, frame.path.h)
    drawn, moved = draw_volatilities(keys, now, squares, frame.seen, Rules.of(problem, "mu", "phi", "sigma"))
    return frame.with_values(mu=drawn.mu, phi=drawn.phi, sigma=drawn.sigma).with_path(h=drawn.path), moved


def _draw_jumps(keys: Keys, frame: Frame, problem: Problem, residuals: Rows) -> tuple[Frame, Rows]:
    """Each day's jump with its size integrated out, then the size. Returns the residuals without them."""
    model = frame.model
    calm = frame.calm_variances
    seen = frame.seen
    share = 1 / (1 + calm / model.jump_sd[:, None] ** 2)
    evidence = jnp.where(seen, share * residuals**2 / calm - jnp.log1p(model.jump_sd[:, None] ** 2 / calm), 0) / 2
    jump = keys.uniform(*calm.shape) < jax.nn.sigmoid(evidence + jax.scipy.special.logit(model.jump_rate)[:, None])
    sizes = jnp.where(jump & seen, share * residuals + jnp.sqrt(share * calm) * keys.normal(*calm.shape), 0)
    count, sized = (flags.sum(axis=1).astype(calm.dtype) for flags in (jump, jump & seen))

    def of_rate(rate: Array) -> Array:
        return count * jnp.log(rate) + (frame.length - count) * jnp.log1p(-rate)

    def of_sd(sd: Array) -> Array:
        return -sized * jnp.log(sd) - jnp.sum(sizes**2, axis=1) / (2 * sd**2)

    rate = Rule.of(problem, "jump_rate").draw(keys, model.jump_rate, 2 * jax.lax.rsqrt(count + 2), of_rate, 16)
    sd = Rule.of(problem, "jump_sd").draw(keys, model.jump_sd, 1.5 * jax.lax.rsqrt(sized + 2), of_sd, 16)
    return frame.with_values(jump_rate=rate, jump_sd=sd).with_path(jump=jump), residuals - sizes


def _draw_tails(keys: Keys, frame: Frame, problem: Problem, squares: Rows, counts: Array) -> Frame:
    """`nu` with the precisions integrated out, and then those."""
    squares = squares * jnp.exp(-frame.own_logs)
    zero = jnp.zeros_like(counts)

    def log_likelihood(nu: Array) -> Array:
        logs = jnp.log(1 + (squares / (nu[:, None] - 2)).astype(jnp.float32))
        return counts * elliptical(zero, zero, 1, nu) - (nu + 1) / 2 * logs.sum(axis=1, dtype=nu.dtype)

    nu = Rule.of(problem, "nu").draw(keys, frame.model.errors.nu, keys.sizes(0.15, 1, len(zero)), log_likelihood, 3)
    precision = keys.gamma((nu[:, None] + frame.seen) / 2) / ((nu[:, None] - 2 + squares) / 2)
    return frame.with_values(nu=nu).with_path(precision=precision)


def free_one_asset(keys: Keys, frame: Frame, problem: Problem) -> Frame:
    """Move one asset's parameters with the factors integrated out, and the innovations of its log variance held.

    An asset that the factors almost explain pins them, and they then pin its variance. So such assets are picked most.
    """
    model = frame.model
    rules = [Rule.of(problem, name) for name in ("mu", "phi", "sigma")]
    if all(rule.bounds is None for rule in rules):
        return frame
    explained = jnp.sum(model.loadings**2 * (jnp.exp(model.factor_mu) if model.has_units else 1), axis=1)

    def appeal(explained: Array, mu: Array) -> Array:
        return jnp.clip(explained * jnp.exp(-mu), 0.1, 30)

    asset = keys.choose(jnp.log(appeal(explained, model.mu)))
    others = jnp.arange(model.size) != asset
    errors, variances = _left_out(frame, others, asset)
    rest = jnp.sum(appeal(explained, model.mu), where=others)
    seen = frame.seen[asset]
    variances += frame.jump_variances[asset] if model.jumps else 0
    shrink = 1 if frame.path.precision is None else 1 / frame.path.precision[asset]
    names = ["mu"] if frame.path.h is None else ["mu", "phi", "sigma"]
    now = [model.value(name)[asset] for name in names]
    moves = None if frame.path.h is None else Autoregressions._make([*now, frame.path.h[asset]]).innovations()

    def attempt(now: list[Array], key: Array) -> tuple[list[Array], Array]:
        keys = Keys(key, errors.dtype)
        steps = keys.offsets(_TRIES, 3) * keys.sizes(0.08, 0.6) * min(2.5, (1000 / frame.length) ** 0.5)
        # Once an asset's own variance is negligible, the likelihood is flat and only long strides come back.
        steps *= jnp.where(keys.uniform() < 0.2, 6, 1)
        moved = []
        shift = 0.6 * steps[:, 0]
        if moves is not None:
            phis = rules[1].moved(now[1], 1.5 * steps[:, 1])
            moved = [phis, rules[2].moved(now[2], 0.6 * steps[:, 2] + along_ridge(now[1], phis[0]))]
            # Only the high days show through the factors, so the level gives way as the spread grows.
            spreads = moved[1][0] * jax.lax.rsqrt(1 - phis[0] ** 2)
            shift -= (0.3 + 1.2 * keys.uniform()) * (spreads - spreads[0])
        moved.insert(0, rules[0].moved(now[0], shift))
        values, logs = zip(*moved, strict=True)
        paths = values[0][:, None]
        paths = (
            paths if moves is None else Autoregressions._make([*values, None]).driven_by(jnp.tile(moves, (_TRIES, 1)))
        )
        totals = variances + shrink * jnp.exp(paths)
        terms = jnp.log((totals / totals[0]).astype(jnp.float32)) + errors**2 / totals
        picking = jnp.log1p(rest / appeal(explained[asset], values[0]))
        index = keys.leave(sum(logs) - jnp.sum(terms, axis=1, where=seen) / 2 - picking)
        return [candidates[index] for candidates in values], paths[index]

    now, paths = jax.lax.scan(attempt, now, jax.random.split(keys.key(), _ATTEMPTS))
    frame = frame.with_values(
        **{name: model.value(name).at[asset].set(drawn) for name, drawn in zip(names, now, strict=True)}
    )
    return frame if frame.path.h is None else frame.with_path(h=frame.path.h.at[asset].set(paths[-1]))


def _left_out(frame: Frame, others: Array, asset: Array) -> tuple[Array, Array]:
    """Each day's error and variance in predicting an asset's common part from the other assets."""

    def day(precision: Array, shift: Array, loadings: Array) -> tuple[Array, Array]:
        root = matrices.cholesky(precision)
        white = matrices.solve_lower(root, loadings)
        return jnp.sum(white * matrices.solve_lower(root, shift)), jnp.sum(white**2)

    loadings = (frame.model.loadings[..., None] if frame.path.loadings is None else frame.path.loadings)[asset]
    precision, shift = frame.factor_law(frame.weights * others[:, None])
    means, variances = each_day(day, precision, shift, jnp.broadcast_to(loadings, shift.shape))
    return frame.shocks[asset] - means, variances
