"""The one-step predictive densities of a stretch of windows, from a few of the draws that they share.

Each window is represented by one draw from each stratum of its variance forecasts. The draw is picked with a
probability in proportion to its weight, by a race whose random numbers all windows share. So neighbouring windows
mostly pick the same draws, and one pass for each of those serves the whole stretch.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.core.arrays import dot
from jaxvol.core.observations import Data
from jaxvol.core.workarounds.elementary import log
from jaxvol.filters.grid.chain import Chain, Forward
from jaxvol.filters.grid.runner import AbstractGridJob, GridRunner
from jaxvol.filters.grid.settings import AbstractGrid
from jaxvol.forecasting.risk_measures import NODES
from jaxvol.models.protocols import AbstractModel

STRATA = 32
_DRAWS_AT_ONCE = 128


class Tabulated(NamedTuple):
    """A return's log density at `centre + scale * sinh(NODES)`."""

    log_density: np.ndarray
    centre: float
    scale: float


def representatives(weights: np.ndarray, variances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Thin importance weights `(draw, window)` to at most `STRATA` draws a window, stratified by `variances`.

    In each stratum the draw with the least exponential time over its weight wins, which picks it in proportion to that
    weight. It then takes the weight of the whole stratum.
    """
    shares = np.zeros_like(weights)
    times = rng.standard_exponential(len(weights))
    for window, (weight, variance) in enumerate(zip(weights.T, variances.T, strict=True)):
        order = np.argsort(variance)
        order = order[weight[order] > 1e-12]
        middles = np.cumsum(weight[order]) - weight[order] / 2
        strata = np.minimum(middles * STRATA, STRATA - 1).astype(int)
        firsts = np.flatnonzero(np.diff(strata, prepend=-1))
        winners = np.lexsort((times[order] / weight[order], strata))[firsts]
        shares[order[winners], window] = np.add.reduceat(weight[order], firsts)
    return shares


class Densities(AbstractGridJob):
    """For each parameter vector, the density `(origin, point)` of the next return at `points`, times their `widths`.

    `sweep` is the job that gives the series and its layout. The grid must not move, and the mean must have no memory:
    one table of the observation's density then serves all origins.
    """

    model: AbstractModel
    sweep: AbstractGridJob
    origins: Any
    points: Any
    widths: Any

    @staticmethod
    def about(centre: float, scale: float, sweep: AbstractGridJob, origins: np.ndarray) -> "Densities":
        """The job that tabulates at `centre + scale * sinh(NODES)`."""
        return Densities(sweep.model, sweep, origins, centre + scale * np.sinh(NODES), scale * np.cosh(NODES))

    def problem(self, item: Array, grid: AbstractGrid) -> tuple[Any, Data, Any]:
        return self.sweep.problem(item, grid)

    def for_layout(self, items: Any) -> tuple[AbstractGridJob, Any]:
        return self.sweep, items

    def solve(self, item: Array, chain: Chain, forward: Forward) -> Array:
        observation = chain.model.observation(chain.nodes(0))
        table = jax.vmap(observation.log_prob, out_axes=1)(chain.model.mean.shocks(self.points))
        return dot(chain.fold(forward.predicted[self.origins]), jnp.exp(table + log(self.widths)))

    def tables(self) -> int:
        return self.model.grid_regimes  # type: ignore[attr-defined]


def mixed_densities(
    runner: GridRunner, job: Densities, vectors: np.ndarray, shares: np.ndarray, origins: np.ndarray, days: int
) -> tuple[np.ndarray, np.ndarray]:
    """The log densities `(window, point)`, and whether the grid was sound at all the draws of each window.

    `shares` is `(draw, window)`, and `origins` gives each window's place among the job's origins.
    """
    used = np.flatnonzero(shares.any(axis=1))
    mixed = np.zeros((len(origins), len(job.points)))
    sound = np.ones(len(origins), bool)
    for draws in np.array_split(used, -(-len(used) // _DRAWS_AT_ONCE)):
        densities, resolved = runner(job, vectors[draws], length=days)
        mixed += np.einsum("dw,dwp->wp", shares[draws[resolved]], densities[resolved][:, origins])
        sound &= ~shares[draws[~resolved]].any(axis=0)
    with np.errstate(divide="ignore"):  # far in the tails
        return np.log(mixed / job.widths), sound
