"""The posterior of a scalar-state model's parameters, with the state integrated out on a grid.

What is left has three to six dimensions, so a good independent proposal can be fitted. All proposals are evaluated in
one batch, and an independence Metropolis pass over the stored values turns them into ordinary Markov chains.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxvol.filters.grid import Grid
from jaxvol.inference.accuracy import REFINEMENTS, Likelihoods, tolerance
from jaxvol.inference.ladder import Ladder, suits_float32
from jaxvol.inference.pool import Pool
from jaxvol.inference.proposals import fit_mixture
from jaxvol.inference.space import Space
from jaxvol.inference.target import Target

# An error of 0.02 in the log-likelihood is far below a posterior's Monte Carlo error, so a coarser grid will do.
SAMPLING_GRID = Grid(spacing=1.25, width=4.0)
_GRID_TOLERANCE = 0.02
_CHECKED_DRAWS = 32
_SLAB = 1024

build_target = jax.jit(Target)


class GridChains(NamedTuple):
    """Draws `(chain, draw, parameter)` on the natural scale, and how far to trust them."""

    vectors: np.ndarray
    loglik: np.ndarray
    acceptance: float
    grid_error: float
    accurate: bool


def sample_on_grid(
    space: Space,
    y: np.ndarray,
    rng: np.random.Generator,
    *,
    chains: int,
    draws: int,
    warmup: int,
    grid: Grid = SAMPLING_GRID,
    rough: bool = True,
    advance: Callable[[float], None] = lambda share: None,
) -> GridChains:
    """Sample, then check the grid at posterior draws; if it fails, sample again on a finer and wider one.

    With `rough`, the first attempt evaluates the likelihood in float32. The check is always at full precision.
    """
    target, total = build_target(space, grid, y), chains * (warmup + draws)
    job = Likelihoods(space.model, y)
    for attempt in range(1 if grid.nodes else 1 + REFINEMENTS):
        ladder = Ladder(grid, adaptive=True, rough=rough and not attempt and suits_float32(y))

        def evaluate(vectors: np.ndarray, ladder: Ladder = ladder) -> tuple[np.ndarray, np.ndarray, None]:
            loglik, resolved = ladder(job, vectors, length=len(y))
            return loglik[:, None], resolved, None

        pool = Pool(target, evaluate, rng)
        pool.grow(effective=100 * len(space.free), most=8192)
        proposal = fit_mixture(pool.draws.positions, pool.draws.spreads, pool.weights[:, 0])
        # Each chain starts from its own draw of the weighted pool, and so nearly in equilibrium.
        first = pool.draws.positions[rng.choice(len(pool.weights), chains, p=pool.weights[:, 0])]
        positions, slabs = np.concatenate([first, proposal.draw(rng, total, pool.spreads)]), []
        for part in np.split(positions, range(_SLAB, len(positions) - _SLAB // 4, _SLAB)):
            slabs.append(pool.evaluate(part))
            advance(0.0 if attempt else len(part) / len(positions))
        tried = jax.tree.map(lambda *parts: np.concatenate(parts), *slabs)
        log_weights = tried.loglik[:, 0] + tried.log_prior - proposal.log_density(tried.positions, tried.spreads)
        visited = _metropolis(log_weights.reshape(-1, chains), rng)[warmup:].T

        grid = grid.with_nodes(None).refined()
        checked = rng.choice(visited.ravel(), _CHECKED_DRAWS)
        finer, _ = Ladder(grid)(job, tried.vectors[checked], length=len(y))
        # An error that is the same at every draw does not move the posterior, so it may grow with the series.
        errors, count = finer - tried.loglik[checked, 0], np.isfinite(y).sum()
        error = float(np.mean(np.abs(errors - errors.mean())))
        accurate = error <= max(_GRID_TOLERANCE, tolerance(0.0, count)) and abs(errors.mean()) <= tolerance(0.1, count)
        resolved = tried.resolved[visited].mean() > 0.995
        if accurate or not resolved:
            break
    acceptance = float(np.mean(visited[:, 1:] != visited[:, :-1]))
    return GridChains(tried.vectors[visited], tried.loglik[visited, 0], acceptance, error, bool(accurate and resolved))


def _metropolis(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The flat index of the point that each chain (a column) holds after each proposal (a row, after the first)."""
    indices = np.arange(log_weights.size).reshape(log_weights.shape)
    thresholds = log_weights + rng.standard_exponential(log_weights.shape)
    held, flat = indices.copy(), log_weights.ravel()
    for step in range(1, len(held)):
        held[step] = np.where(thresholds[step] > flat[held[step - 1]], indices[step], held[step - 1])
    return held[1:]
