"""The block for many hidden AR(1) series at once, each seen as `values = slopes * path + N(0, 1)`.

Persistence and innovation size move with the level and the path integrated out, and those two are then drawn
afresh. The whole is reversible, so a Metropolis step can correct it where the sighting is only an approximation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxvol.core.loops import is_wide
from jaxvol.filters.banded import Band, eliminate, later
from jaxvol.filters.recurrences import run_backwards
from jaxvol.inference.multivariate.kernel import Problem
from jaxvol.inference.multivariate.moves import Keys, Rule, settled

Rows = Float[Array, "series time"]
_TRIES = 3


class Autoregressions(NamedTuple):
    """`path_t = mu + phi (path_{t-1} - mu) + sigma n_t`, with `n_0` scaled up to give a stationary start."""

    mu: Array
    phi: Array
    sigma: Array
    path: Any

    def innovations(self) -> Array:
        """Each `n`. The series may have any leading shape."""
        gaps = self.path - self.mu[..., None]
        phi = self.phi[..., None]
        moves = jnp.concatenate([gaps[..., :1] * jnp.sqrt(1 - phi**2), gaps[..., 1:] - phi * gaps[..., :-1]], axis=-1)
        return moves / self.sigma[..., None]

    def driven_by(self, innovations: Rows) -> Rows:
        """The paths that these `n` give."""
        moves = innovations.at[:, 0].multiply(jax.lax.rsqrt(1 - self.phi**2))
        return self.mu[:, None] + self.sigma[:, None] * _run_backwards(self.phi[:, None], moves[:, ::-1])[:, ::-1]


class Rules(NamedTuple):
    """`level` is the mean and variance of the normal prior of `mu`, or None if that is fixed."""

    level: tuple[Any, Any] | None
    phi: Rule
    sigma: Rule

    @staticmethod
    def of(problem: Problem, mu: str, phi: str, sigma: str) -> "Rules":
        prior = problem.prior(mu)
        level = (prior.loc, prior.scale**2) if hasattr(prior, "loc") else None
        return Rules(level, Rule.of(problem, phi), Rule.of(problem, sigma))


class Coupling(NamedTuple):
    """Given the other series, each `n_t` has mean `drift` and variance `share`."""

    drift: Rows
    share: Array


def draw_autoregressions(
    keys: Keys,
    now: Autoregressions,
    slopes: Rows,
    values: Rows,
    rules: Rules,
    coupling: Coupling | None = None,
) -> Autoregressions:
    """A day that is not seen has 0 in both `slopes` and `values`."""
    count, length = slopes.shape
    mu, phi, sigma, _ = now
    gaps = values - slopes * mu[:, None]
    phis = phi[None]
    sigmas = sigma[None]
    logs = jnp.zeros_like(phi[None])
    if rules.phi.bounds or rules.sigma.bounds:
        steps = keys.offsets(_TRIES, 2, count) * keys.sizes(0.12, 0.7, count) * min(2.5, (1000 / length) ** 0.4)
        phis, logs = rules.phi.moved(phi, steps[:, 0])
        sigmas, further = rules.sigma.moved(sigma, 0.35 * steps[:, 1] + along_ridge(phi, phis))
        logs += further
    reach = sigmas[..., None] * slopes
    band = standard_band(phis, reach, gaps, coupling)
    inverses, reduced, echo = _eliminate(band, reach * slopes)
    # Rounding in float32 moves no acceptance by more than 1e-5, and the logarithm is several times faster.
    halves = reduced**2 * inverses + jnp.log(inverses.astype(jnp.float32))
    logs += (jnp.log1p(-(phis**2)) + halves.sum(axis=-1)) / 2
    if rules.level is not None:
        precision = jnp.sum(slopes**2 - echo**2 * inverses, axis=-1) + 1 / rules.level[1]
        shift = jnp.sum(slopes * gaps - echo * reduced * inverses, axis=-1) + (rules.level[0] - mu) / rules.level[1]
        logs += (shift**2 / precision - jnp.log(precision)) / 2
    picked = keys.leave(logs), jnp.arange(count)
    phi = phis[picked]
    sigma = sigmas[picked]
    reduced = reduced[picked]
    if rules.level is not None:
        change = shift[picked] / precision[picked] + keys.normal(count) * jax.lax.rsqrt(precision[picked])
        mu = mu + change
        reduced = reduced - change[:, None] * echo[picked]
    inverses = inverses[picked]
    offsets = reduced * inverses + jnp.sqrt(inverses) * keys.normal(count, length)
    paths = _run_backwards(-band.below[..., -1:][picked] * inverses, offsets)
    return Autoregressions(mu, phi, sigma, mu[:, None] + sigma[:, None] * paths)


def along_ridge(phi: Array, moved: Array) -> Array:
    """The change in `log sigma` that keeps the stationary variance, which is what the data pin best."""
    return jnp.log((1 - moved**2) / (1 - phi**2)) / 2


def standard_band(phi: Array, slopes: Array, values: Rows, coupling: Coupling | None = None) -> Band:
    """The posterior of each `(path - mu) / sigma`."""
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
    """The pivots' inverses, and the reduced forms of the band's shift and of one `other`."""
    if is_wide():
        each = jax.vmap(jax.vmap(eliminate))
        return 1 / each(band).pivots, each(band).reduced, each(band._replace(shift=other)).reduced

    def step(earlier: tuple, now: list) -> tuple[tuple, tuple]:
        factor = now[0] * earlier[0]
        pivot = jnp.maximum(now[1] - factor * now[0], jnp.finfo(other.dtype).eps)
        return ((1 / pivot, now[2] - factor * earlier[1], now[3] - factor * earlier[2]),) * 2

    # Each series begins with nothing below its diagonal, so they can lie end to end in one tight loop.
    rows = settled([jnp.broadcast_to(part, other.shape) for part in (band.below, band.diagonal, band.shift, other)])
    found = jax.lax.scan(step, (jnp.zeros((), other.dtype),) * 3, [part.ravel() for part in rows])[1]
    return jax.tree.map(lambda part: part.reshape(other.shape), found)


def _run_backwards(gains: Array, offsets: Rows) -> Rows:
    """`x_t = offsets_t + gains_t x_{t+1}` for each series, likewise end to end."""
    inside = jnp.arange(offsets.shape[1]) < offsets.shape[1] - 1
    gains, rows = (part.ravel() for part in settled([jnp.where(inside, gains, 0), offsets]))
    return run_backwards(gains, rows, jnp.multiply, jnp.multiply, parallel=is_wide()).reshape(offsets.shape)
