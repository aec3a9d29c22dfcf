"""The posterior of a model's parameters where a filter gives the likelihood: the grid, or a recursion.

There are only a few dimensions, so a good independent proposal can be fitted. All proposals are evaluated in
one batch, and an independence Metropolis pass over the stored values turns them into ordinary Markov chains.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvol.batching.chunks import joined
from jaxvol.batching.journal import Stages, section
from jaxvol.batching.running import run_batch
from jaxvol.core.loops import is_wide
from jaxvol.filters.base import AbstractFilter
from jaxvol.filters.grid import Grid
from jaxvol.inference.accuracy import REFINEMENTS, Likelihoods, check_draws
from jaxvol.inference.ladder import Ladder, suits_float32
from jaxvol.inference.pool import Draws, Evaluate, Pool
from jaxvol.inference.space import Space
from jaxvol.inference.target import Target
from jaxvol.models.base import AbstractModel

# An error of 0.02 in the log-likelihood is far below a posterior's Monte Carlo error, so a coarser grid will do.
SAMPLING_GRID = Grid(spacing=1.25, width=4.0)

# Independent proposals lose their efficiency in more dimensions than this.
MOST_INDEPENDENT = 8
_CHECKED_DRAWS = 32
_SLAB, _WIDE_SLAB = 1024, 2**16

build_target = jax.jit(Target)


class IndependentChains(NamedTuple):
    """Draws `(chain, draw, parameter)` on the natural scale, whether each was a move, and how far to trust them."""

    vectors: np.ndarray
    moved: np.ndarray
    grid_error: float
    accurate: bool


def evaluator(
    model: AbstractModel, likelihood: AbstractFilter, y: np.ndarray, *, rough: bool, opened: np.ndarray | None = None
) -> Evaluate:
    """The likelihood of one series at a batch of parameter vectors, as a pool wants it. `opened` is the ladder's."""
    if not isinstance(likelihood, Grid):
        run = functools.partial(run_batch, _loglik, vectorize=False, chunk=64)
        return lambda vectors: (run(vectors, likelihood, model, y)[:, None], np.ones(len(vectors), bool), None)
    ladder = Ladder(likelihood, adaptive=True, rough=rough and suits_float32(y), opened=opened)

    def evaluate(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray, None]:
        loglik, resolved = ladder(Likelihoods(model, y), vectors, length=len(y))
        return loglik[:, None], resolved, None

    return evaluate


def sample_independently(
    space: Space,
    likelihood: AbstractFilter,
    y: np.ndarray,
    rng: np.random.Generator,
    *,
    chains: int,
    draws: int,
    warmup: int,
    rough: bool,
    advance: Callable[[float], None],
) -> IndependentChains:
    """Sample, then check any grid at posterior draws; if it fails, sample again on a finer and wider one.

    With `rough`, a grid's first attempt is in float32. The check is always at full precision.
    """
    target = build_target(space, likelihood, y)
    for attempt in range(1 + REFINEMENTS):
        opened = Ladder.nothing_opened()
        pool = Pool(target, evaluator(space.model, likelihood, y, rough=rough and not attempt, opened=opened), rng)
        pool.sketch(effective=100 * len(space.free), most=8192)
        report = (lambda share: None) if attempt else advance
        with section(f"attempt-{attempt}"):
            tried, visited, moved = run_from_pool(pool, chains, draws, warmup, report, opened)
        error, accurate = np.nan, True
        if not isinstance(likelihood, Grid):
            break
        checked, resolved = rng.choice(visited.ravel(), _CHECKED_DRAWS), tried.resolved[visited].mean() > 0.995
        error, accurate = check_draws(
            Likelihoods(space.model, y), likelihood, tried.vectors[checked], tried.loglik[checked, 0]
        )
        accurate = bool(accurate and resolved)
        if accurate or not resolved or likelihood.nodes:
            break
        likelihood = likelihood.refined()
    return IndependentChains(tried.vectors[visited], moved, error, accurate)


def run_from_pool(
    pool: Pool, chains: int, draws: int, warmup: int, advance: Callable[[float], None], opened: np.ndarray | None = None
) -> tuple[Draws, np.ndarray, np.ndarray]:
    """The proposals, the one that each chain holds at each draw, and whether it has just moved there.

    Each stage moves the generator on and may change `opened`, so a checkpoint holds both with it. It holds the
    proposals too, since other hardware or a later release may fit the pool differently.
    """
    rng, size = pool.rng, _WIDE_SLAB if is_wide() else _SLAB

    def staged(work: Callable[[int], Any], count: int, name: str) -> Iterator[Any]:
        def step(number: int, _: None) -> tuple[None, tuple]:
            return None, (work(number), rng.bit_generator.state, opened)

        for found, state, sizes in Stages(step, None, count, name=name):
            rng.bit_generator.state = state
            if opened is not None:
                opened[:] = sizes
            yield found

    def propose(_: int) -> tuple[np.ndarray, np.ndarray, int]:
        proposal = pool.final_proposal()
        # Each chain starts from its own draw of the weighted pool, and so nearly in equilibrium.
        first = pool.draws.positions[rng.choice(len(pool.weights), chains, p=pool.weights[:, 0])]
        positions = np.concatenate([first, proposal.draw(rng, chains * (warmup + draws), pool.spreads)])
        return positions, proposal.log_density(positions, pool.spreads(positions)), size

    ((positions, log_proposal, size),) = staged(propose, 1, "proposals")
    parts, slabs = np.split(positions, range(size, len(positions) - size // 4, size)), []
    for slab in staged(lambda number: pool.evaluate(parts[number]), len(parts), "likelihoods"):
        slabs.append(Draws(*slab))
        advance(len(slab[0]) / len(positions))
    tried = joined(slabs)
    log_weights = tried.loglik[:, 0] + tried.log_prior - log_proposal
    held = _metropolis(log_weights.reshape(-1, chains), rng)
    return tried, held[1 + warmup :].T, (held[1 + warmup :] != held[warmup:-1]).T


def _loglik(vector: Any, likelihood: AbstractFilter, model: AbstractModel, y: Any) -> Any:
    return likelihood.loglik(model.from_vector(vector), y)


def _metropolis(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The flat index of the point that each chain (a column) holds, from its start in the first row on."""
    indices = np.arange(log_weights.size).reshape(log_weights.shape)
    thresholds = log_weights + rng.standard_exponential(log_weights.shape)
    held, flat = indices.copy(), log_weights.ravel()
    for step in range(1, len(held)):
        held[step] = np.where(thresholds[step] > flat[held[step - 1]], indices[step], held[step - 1])
    return held
