"""The assets' own shocks in a factor SV sweep: their jumps, their tails and their variances."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxvol.core import matrices
from jaxvol.core.arrays import take
from jaxvol.core.distributions.elliptical import elliptical
from jaxvol.core.workarounds.elementary import log, log1p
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
    log_variance_ratio = log1p(model.jump_sd[:, None] ** 2 / calm)
    log_bayes_factor = jnp.where(seen, share * residuals**2 / calm - log_variance_ratio, 0) / 2
    prior_log_odds = jax.scipy.special.logit(model.jump_rate)[:, None]
    jump = keys.uniform(*calm.shape) < jax.nn.sigmoid(log_bayes_factor + prior_log_odds)
    sizes = jnp.where(jump & seen, share * residuals + jnp.sqrt(share * calm) * keys.normal(*calm.shape), 0)
    count, observed_count = (flags.sum(axis=1).astype(calm.dtype) for flags in (jump, jump & seen))

    def of_rate(rate: Array) -> Array:
        return count * log(rate) + (state.length - count) * log1p(-rate)

    def of_sd(sd: Array) -> Array:
        return -observed_count * log(sd) - jnp.sum(sizes**2, axis=1) / (2 * sd**2)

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
        logs = log(1 + (squares / (nu[:, None] - 2)).astype(jnp.float32))
        return counts * elliptical(zero, zero, 1, nu) - (nu + 1) / 2 * logs.sum(axis=1, dtype=nu.dtype)

    sizes = keys.sizes(0.15, 1, len(zero))
    nu = BlockPrior.of(target, "nu").draw(keys, state.model.errors.nu, sizes, log_likelihood, 3)
    precision = keys.gamma((nu[:, None] + state.seen) / 2) / ((nu[:, None] - 2 + squares) / 2)
    return state.with_values(nu=nu).with_path(precision=precision)


def move_one_asset(keys: Keys, state: SweepState, target: JointTarget) -> SweepState:
    """Pick one asset, and move its idiosyncratic `mu`, `phi` and `sigma` with the factors integrated out.

    An asset that the factors almost explain determines them, and they then determine its variance, so the ordinary
    sweep mixes slowly. Such assets are picked most often, and the acceptance allows for the chance of the pick.

    The innovations of the log variance are held, so its path follows the parameters. A constant one has only `mu`.
    """
    model = state.model
    priors = {name: BlockPrior.of(target, name) for name in ("mu", "phi", "sigma")}
    if all(prior.bounds is None for prior in priors.values()):
        return state

    factor_variances = jnp.exp(model.factor_mu) if model.has_units else 1
    explained = jnp.sum(model.loadings**2 * factor_variances, axis=1)
    pick_weights = _pick_weight(explained, model.mu)
    asset = keys.choose(log(pick_weights))
    others = jnp.arange(model.size) != asset
    others_weight = jnp.sum(pick_weights, where=others)
    left_out = _leave_out(state, others, asset)

    values = {"mu": model.mu[asset]}
    innovations = None
    if state.path.h is not None:
        values |= {"phi": model.phi[asset], "sigma": model.sigma[asset]}
        innovations = Autoregressions(**values, path=state.path.h[asset]).innovations()

    def attempt(values: dict[str, Array], key: Array) -> tuple[dict[str, Array], Array]:
        """One choice among `_TRIES` candidates: the parameters that are chosen, and their log variances."""
        keys = Keys(key, left_out.errors.dtype)
        candidates, log_priors = _candidates(keys, priors, values, state.length)
        if innovations is None:
            paths = candidates["mu"][:, None]
        else:
            paths = Autoregressions(**candidates, path=None).driven_by(jnp.tile(innovations, (_TRIES, 1)))
        minus_log_pick_chances = log1p(others_weight / _pick_weight(explained[asset], candidates["mu"]))
        index = keys.leave(log_priors - left_out.deviances(paths) / 2 - minus_log_pick_chances)
        return take(candidates, index), paths[index]

    values, paths = jax.lax.scan(attempt, values, jax.random.split(keys.key(), _ATTEMPTS))
    blocks = {name: model.value(name).at[asset].set(value) for name, value in values.items()}
    state = state.with_values(**blocks)
    if state.path.h is None:
        return state
    return state.with_path(h=state.path.h.at[asset].set(paths[-1]))


def _pick_weight(explained: Array, mu: Array) -> Array:
    """An asset's relative chance of being picked: the variance that the factors explain, over its idiosyncratic one."""
    return jnp.clip(explained * jnp.exp(-mu), 0.1, 30)


def _candidates(
    keys: Keys, priors: dict[str, BlockPrior], values: dict[str, Array], days: int
) -> tuple[dict[str, Array], Array]:
    """`_TRIES` candidates for one asset's parameters, with their log priors. The first is the current `values`."""
    steps = keys.offsets(_TRIES, 3) * keys.sizes(0.08, 0.6) * min(2.5, (1000 / days) ** 0.5)
    # Once an asset's own variance is negligible, the likelihood is flat and only long strides come back.
    steps *= jnp.where(keys.uniform() < 0.2, 6, 1)
    mu_steps = 0.6 * steps[:, 0]
    if "phi" not in values:
        mus, mu_log_priors = priors["mu"].moved(values["mu"], mu_steps)
        return {"mu": mus}, mu_log_priors

    phis, phi_log_priors = priors["phi"].moved(values["phi"], 1.5 * steps[:, 1])
    sigma_steps = 0.6 * steps[:, 2] + along_ridge(values["phi"], phis)
    sigmas, sigma_log_priors = priors["sigma"].moved(values["sigma"], sigma_steps)
    # Only the high days show through the factors, so the level gives way as the spread grows.
    stationary_sds = sigmas * jax.lax.rsqrt(1 - phis**2)
    mu_steps -= (0.3 + 1.2 * keys.uniform()) * (stationary_sds - stationary_sds[0])
    mus, mu_log_priors = priors["mu"].moved(values["mu"], mu_steps)
    return {"mu": mus, "phi": phis, "sigma": sigmas}, mu_log_priors + phi_log_priors + sigma_log_priors


class _LeftOut(NamedTuple):
    """One asset's shocks given the other assets', with the factors integrated out. Each field has a value a day.

    Attributes
    ----------
    errors
        The errors in predicting its shocks from the others'. They are normal, with mean 0.
    other_variances
        The part of their variance that comes from not knowing the factors, and from any jump.
    mixing_variances
        What multiplies the idiosyncratic variance under t errors, and otherwise 1.
    seen
        Whether the day is observed.
    """

    errors: Array
    other_variances: Array
    mixing_variances: Any
    seen: Array

    def deviances(self, log_variances: Array) -> Array:
        """Minus twice the log-likelihood, up to a constant, of each row of idiosyncratic log variances."""
        totals = self.other_variances + self.mixing_variances * jnp.exp(log_variances)
        terms = log((totals / totals[0]).astype(jnp.float32)) + self.errors**2 / totals
        return jnp.sum(terms, axis=1, where=self.seen)


def _leave_out(state: SweepState, others: Array, asset: Array) -> _LeftOut:
    """Predict the shocks of `asset` from those of the assets in the mask `others`."""
    model = state.model
    path = state.path

    def common_part(precision: Array, shift: Array, loadings: Array) -> tuple[Array, Array]:
        """The mean and variance of `loadings @ factors` on one day."""
        root = matrices.cholesky(precision)
        white = matrices.solve_lower(root, loadings)
        return jnp.sum(white * matrices.solve_lower(root, shift)), jnp.sum(white**2)

    all_loadings = model.loadings[..., None] if path.loadings is None else path.loadings
    precision, shift = state.factor_law(state.weights * others[:, None])
    means, variances = each_day(common_part, precision, shift, jnp.broadcast_to(all_loadings[asset], shift.shape))
    jump_variances = state.jump_variances[asset] if model.jumps else 0
    mixing_variances = 1 if path.precision is None else 1 / path.precision[asset]
    return _LeftOut(state.shocks[asset] - means, variances + jump_variances, mixing_variances, state.seen[asset])
