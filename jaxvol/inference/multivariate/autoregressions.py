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
from jaxvol.inference.multivariate.moves import Keys, Rule, each_series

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
        gaps, phi = self.path - self.mu[..., None], self.phi[..., None]
        moves = jnp.concatenate([gaps[..., :1] * jnp.sqrt(1 - phi**2), gaps[..., 1:] - phi * gaps[..., :-1]], axis=-1)
        return moves / self.sigma[..., None]

    def driven_by(self, innovations: Rows) -> Rows:
        """The paths that these `n` give."""

        def one(item: tuple[Array, Array]) -> Array:
            return jax.lax.scan(lambda gap, move: (item[0] * gap + move,) * 2, 0 * item[0], item[1])[1]

        moves = innovations.at[:, 0].multiply(jax.lax.rsqrt(1 - self.phi**2))
        return self.mu[:, None] + self.sigma[:, None] * each_series(one, (self.phi, moves))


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
    (count, length), (mu, phi, sigma, _) = slopes.shape, now
    gaps, phis, sigmas, logs = values - slopes * mu[:, None], phi[None], sigma[None], jnp.zeros_like(phi[None])
    if rules.phi.bounds or rules.sigma.bounds:
        steps = keys.offsets(_TRIES, 2, count) * keys.sizes(0.12, 0.7, count) * min(2.5, (1000 / length) ** 0.4)
        phis, logs = rules.phi.moved(phi, steps[:, 0])
        # The data pin the stationary variance best, so the steps follow the ridge on which it stays the same.
        sigmas, further = rules.sigma.moved(sigma, 0.35 * steps[:, 1] + jnp.log((1 - phis**2) / (1 - phi**2)) / 2)
        logs += further
    reach = sigmas[..., None] * slopes
    band = standard_band(phis, reach, gaps, coupling)
    pivots, reduced, echo = _eliminate(band, reach * slopes)
    # Rounding in float32 moves no acceptance by more than 1e-5, and the logarithm is several times faster.
    halves = reduced**2 / pivots - jnp.log(pivots.astype(jnp.float32))
    logs += (jnp.log1p(-(phis**2)) + halves.sum(axis=-1)) / 2
    if rules.level is not None:
        precision = jnp.sum(slopes**2 - echo**2 / pivots, axis=-1) + 1 / rules.level[1]
        shift = jnp.sum(slopes * gaps - echo * reduced / pivots, axis=-1) + (rules.level[0] - mu) / rules.level[1]
        logs += (shift**2 / precision - jnp.log(precision)) / 2
    picked = keys.leave(logs), jnp.arange(count)
    phi, sigma, reduced = phis[picked], sigmas[picked], reduced[picked]
    if rules.level is not None:
        change = shift[picked] / precision[picked] + keys.normal(count) * jax.lax.rsqrt(precision[picked])
        mu, reduced = mu + change, reduced - change[:, None] * echo[picked]
    offsets = (reduced + jnp.sqrt(pivots[picked]) * keys.normal(count, length)) / pivots[picked]
    gains = -band.below[..., -1:][picked] / pivots[picked]
    paths = each_series(
        lambda own: run_backwards(own[0], own[1], jnp.multiply, jnp.multiply, parallel=is_wide()), (gains, offsets)
    )
    return Autoregressions(mu, phi, sigma, mu[:, None] + sigma[:, None] * paths)


def standard_band(phi: Array, slopes: Array, values: Rows, coupling: Coupling | None = None) -> Band:
    """The posterior of each `(path - mu) / sigma`."""
    phi, days = phi[..., None], jnp.arange(slopes.shape[-1])
    own, share = jnp.where(days == 0, 1 - phi**2, 1), 1 if coupling is None else coupling.share[:, None]
    diagonal, shift = (own + jnp.where(days < len(days) - 1, phi**2, 0)) / share + slopes**2, slopes * values
    if coupling is not None:
        shift += (jnp.sqrt(own) * coupling.drift - phi * later(coupling.drift.T).T) / share
    return Band(diagonal, jnp.where(days == 0, 0, -phi / share), shift)


def _eliminate(band: Band, other: Array) -> tuple[Array, Array, Array]:
    """The pivots, and the reduced forms of the band's shift and of one `other`."""
    if is_wide():
        each = jax.vmap(jax.vmap(eliminate))
        return *each(band)[::2], each(band._replace(shift=other)).reduced

    def one(item: tuple) -> tuple[Array, Array, Array]:
        def step(earlier: tuple, now: tuple) -> tuple[tuple, tuple]:
            factor = item[0] / earlier[0]
            return ((now[0] - factor * item[0], now[1] - factor * earlier[1], now[2] - factor * earlier[2]),) * 2

        return jax.lax.scan(step, (item[0] + jnp.inf, 0 * item[0], 0 * item[0]), item[1:])[1]

    rows = [part.reshape(-1, part.shape[-1]) for part in (band.diagonal, band.shift, other)]
    return jax.tree.map(lambda part: part.reshape(other.shape), jax.lax.map(one, (band.below[..., -1].ravel(), *rows)))
