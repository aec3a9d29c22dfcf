"""The Gibbs block for many latent AR(1) series at once, each observed as `values = slopes * path + N(0, 1)`.

The persistence `phi` and innovation size `sigma` move with the level `mu` and the path integrated out, and those two
are then drawn afresh. The whole is reversible, so a Metropolis step can correct it where the linear Gaussian
observation is only an approximation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxvol.core.loops import for_accelerator
from jaxvol.core.recurrences import run_backwards
from jaxvol.core.workarounds.elementary import log, log1p
from jaxvol.filters.banded import Band, eliminate, later
from jaxvol.inference.multivariate.moves import BlockPrior, Keys, NormalPrior, settled
from jaxvol.inference.multivariate.target import JointTarget

SeriesBatch = Float[Array, "series time"]
_TRIES = 3


class Autoregressions(NamedTuple):
    """`path_t = mu + phi (path_{t-1} - mu) + sigma n_t`, with `n_0` scaled up to give a stationary start."""

    mu: Array
    phi: Array
    sigma: Array
    path: Any

    def innovations(self) -> Array:
        """The standardised innovations `n`, shaped like `path`, whose last axis is time."""
        gaps = self.path - self.mu[..., None]
        phi = self.phi[..., None]
        moves = jnp.concatenate([gaps[..., :1] * jnp.sqrt(1 - phi**2), gaps[..., 1:] - phi * gaps[..., :-1]], axis=-1)
        return moves / self.sigma[..., None]

    def driven_by(self, innovations: SeriesBatch) -> SeriesBatch:
        """The paths that these `n` give."""
        moves = innovations.at[:, 0].multiply(jax.lax.rsqrt(1 - self.phi**2))
        return self.mu[:, None] + self.sigma[:, None] * _run_backwards(self.phi[:, None], moves[:, ::-1])[:, ::-1]


class AutoregressionPriors(NamedTuple):
    """The priors of an AR(1)'s parameters.

    `level` is that of `mu`, or None if `mu` is fixed.
    """

    level: NormalPrior | None
    phi: BlockPrior
    sigma: BlockPrior

    @staticmethod
    def of(target: JointTarget, mu: str, phi: str, sigma: str) -> "AutoregressionPriors":
        prior = target.prior(mu)
        level = NormalPrior(prior.loc, prior.scale**2) if hasattr(prior, "loc") else None
        return AutoregressionPriors(level, BlockPrior.of(target, phi), BlockPrior.of(target, sigma))


class Coupling(NamedTuple):
    """For correlated innovations: given the other series, each `n_t` has mean `drift` and variance `share`."""

    drift: SeriesBatch
    share: Array


def draw_autoregressions(
    keys: Keys,
    now: Autoregressions,
    slopes: SeriesBatch,
    values: SeriesBatch,
    priors: AutoregressionPriors,
    coupling: Coupling | None = None,
) -> Autoregressions:
    """New parameters and paths for every series, from the current ones, `now`.

    `slopes` and `values` are `(series, time)`, and a day that is not observed has 0 in both.
    """
    count, length = slopes.shape
    mu, phi, sigma, _ = now
    centred = values - slopes * mu[:, None]
    phis = phi[None]
    sigmas = sigma[None]
    log_densities = jnp.zeros_like(phi[None])
    # Candidates for phi and sigma lie along a new first axis, with the current values first.
    if priors.phi.bounds or priors.sigma.bounds:
        steps = keys.offsets(_TRIES, 2, count) * keys.sizes(0.12, 0.7, count) * min(2.5, (1000 / length) ** 0.4)
        phis, log_densities = priors.phi.moved(phi, steps[:, 0])
        sigmas, sigma_log_priors = priors.sigma.moved(sigma, 0.35 * steps[:, 1] + along_ridge(phi, phis))
        log_densities += sigma_log_priors
    # Each candidate's marginal likelihood: the path is integrated out, and then the level if it is free.
    scaled_slopes = sigmas[..., None] * slopes
    band = standard_band(phis, scaled_slopes, centred, coupling)
    inverse_pivots, reduced, reduced_level = _eliminate(band, scaled_slopes * slopes)
    # Rounding in float32 moves no acceptance by more than 1e-5, and the logarithm is several times faster.
    daily_terms = reduced**2 * inverse_pivots + log(inverse_pivots.astype(jnp.float32))
    log_densities += (log1p(-(phis**2)) + daily_terms.sum(axis=-1)) / 2
    if priors.level is not None:
        precision = jnp.sum(slopes**2 - reduced_level**2 * inverse_pivots, axis=-1) + 1 / priors.level.variance
        data_shift = jnp.sum(slopes * centred - reduced_level * reduced * inverse_pivots, axis=-1)
        shift = data_shift + (priors.level.mean - mu) / priors.level.variance
        log_densities += (shift**2 / precision - log(precision)) / 2
    # Pick a candidate, draw the level given it, and then the path by backward sampling.
    picked = keys.leave(log_densities), jnp.arange(count)
    phi = phis[picked]
    sigma = sigmas[picked]
    reduced = reduced[picked]
    if priors.level is not None:
        change = shift[picked] / precision[picked] + keys.normal(count) * jax.lax.rsqrt(precision[picked])
        mu = mu + change
        reduced = reduced - change[:, None] * reduced_level[picked]
    inverse_pivots = inverse_pivots[picked]
    offsets = reduced * inverse_pivots + jnp.sqrt(inverse_pivots) * keys.normal(count, length)
    paths = _run_backwards(-band.below[..., -1:][picked] * inverse_pivots, offsets)
    return Autoregressions(mu, phi, sigma, mu[:, None] + sigma[:, None] * paths)


def along_ridge(phi: Array, moved: Array) -> Array:
    """The change in `log sigma` that keeps the stationary variance, which is what the data pin best."""
    return log((1 - moved**2) / (1 - phi**2)) / 2


def standard_band(phi: Array, slopes: Array, values: SeriesBatch, coupling: Coupling | None = None) -> Band:
    """The Gaussian posterior of each `(path - mu) / sigma`, as a tridiagonal precision and a linear term.

    `slopes` and `values` describe the observation of that standardised path.
    """
    phi = phi[..., None]
    days = jnp.arange(slopes.shape[-1])
    innovation_precision = jnp.where(days == 0, 1 - phi**2, 1)
    share = 1 if coupling is None else coupling.share[:, None]
    diagonal = (innovation_precision + jnp.where(days < len(days) - 1, phi**2, 0)) / share + slopes**2
    shift = slopes * values
    if coupling is not None:
        shift += (jnp.sqrt(innovation_precision) * coupling.drift - phi * later(coupling.drift.T).T) / share
    return Band(diagonal, jnp.where(days == 0, 0, -phi / share), shift)


def _eliminate(band: Band, other: Array) -> tuple[Array, Array, Array]:
    """Forward elimination of tridiagonal systems, `(candidate, series, time)`, with two right-hand sides.

    Returns the inverse pivots, and the eliminated forms of the band's shift and of `other`.
    """
    if for_accelerator():
        each = jax.vmap(jax.vmap(eliminate))
        return 1 / each(band).pivots, each(band).reduced, each(band._replace(shift=other)).reduced

    def step(earlier: tuple, now: list) -> tuple[tuple, tuple]:
        below, diagonal, shift, other_shift = now
        inverse_pivot, reduced, other_reduced = earlier
        factor = below * inverse_pivot
        pivot = jnp.maximum(diagonal - factor * below, jnp.finfo(other.dtype).eps)
        eliminated = 1 / pivot, shift - factor * reduced, other_shift - factor * other_reduced
        return eliminated, eliminated

    # Each series begins with nothing below its diagonal, so they can lie end to end in one tight loop.
    rows = settled([jnp.broadcast_to(part, other.shape) for part in (band.below, band.diagonal, band.shift, other)])
    found = jax.lax.scan(step, (jnp.zeros((), other.dtype),) * 3, [part.ravel() for part in rows])[1]
    return jax.tree.map(lambda part: part.reshape(other.shape), found)


def _run_backwards(gains: Array, offsets: SeriesBatch) -> SeriesBatch:
    """`x_t = offsets_t + gains_t x_{t+1}` for each series, likewise end to end."""
    inside = jnp.arange(offsets.shape[1]) < offsets.shape[1] - 1
    gains, rows = (part.ravel() for part in settled([jnp.where(inside, gains, 0), offsets]))
    return run_backwards(gains, rows, jnp.multiply, jnp.multiply, parallel=for_accelerator()).reshape(offsets.shape)
