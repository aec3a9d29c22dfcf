"""Independence Metropolis chains, from a proposal that is fitted to a weighted pool.

No proposal depends on where a chain is, so all are evaluated in one batch, and the chains are a pass over the stored
weights. A chain holds a point for about as many steps as that point's weight exceeds the mean. Where the proposal
was too thin, it therefore sticks. The run is then made again, with a proposal that covers those points.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from jaxvol.batching.chunks import joined
from jaxvol.batching.journal import Stages, section
from jaxvol.inference.importance.log_posterior import Draws, LogPosteriors
from jaxvol.inference.importance.pareto import is_heavy, pareto_k
from jaxvol.inference.importance.pool import Pool, WeightedDraws
from jaxvol.inference.importance.proposals import MixtureProposal, heaviest
from jaxvol.inference.importance.surrogate import Screened
from jaxvol.inference.mcmc.protocol import ChainSizes
from jaxvol.inference.posterior import Run
from jaxvol.models.protocols import AbstractModel

_RERUNS = 2
# Chains stick if one point makes up this share of all their draws, and at least this many.
_STUCK_SHARE = 0.01
_FEWEST_STUCK = 40
# Weights with a heavy tail by Pareto k cost a rerun once they have held a chain for this share of that limit.
_HEAVY_SHARE = 0.5


class Chains(NamedTuple):
    """A run of independence chains.

    Attributes
    ----------
    tried
        Every proposal, and `weights` its importance weight.
    visited
        `(chain, step)` after the warm-up: the row of `tried` that the chain holds.
    moved
        `(chain, step)`: whether it has just moved there.
    pareto_k
        The shape of the weights' tail.
    """

    tried: Draws
    weights: np.ndarray
    visited: np.ndarray
    moved: np.ndarray
    pareto_k: float

    def kept(self, draws: int) -> np.ndarray:
        """`visited`, once each chain is thinned to `draws`."""
        thin = self.visited.shape[1] // draws
        return self.visited[:, thin - 1 :: thin]

    def longest_hold(self, draws: int) -> int:
        """The most times that one point is repeated among the kept draws."""
        return int(np.bincount(self.kept(draws).ravel()).max())

    def thinned(self, sizes: ChainSizes) -> Run:
        """The run's `sizes.draws` draws.

        The thinning comes from the chains' length, since a checkpoint may hold proposals from a release with another.
        """
        thin = self.moved.shape[1] // sizes.draws
        moved = self.moved.reshape(sizes.chains, sizes.draws, thin).mean(axis=2)
        info = {"warmup": sizes.warmup, "thin": thin, "acceptance": moved.mean()}
        info |= {"pareto_k": self.pareto_k, "longest_hold": self.longest_hold(sizes.draws)}
        return Run(self.tried.vectors[self.kept(sizes.draws)], {"acceptance": moved}, None, info, True)


def default_thinning(model: AbstractModel) -> int:
    """How many proposals a draw takes, unless `sample` is told."""
    return 2 if model.has_awkward_posterior else 1


def most_hold(chains: int, draws: int) -> float:
    """The longest hold that does not count as sticking."""
    return max(_FEWEST_STUCK, _STUCK_SHARE * chains * draws)


def run_from_pool(
    pool: Pool,
    posterior: LogPosteriors,
    sizes: ChainSizes,
    advance: Callable[[float], None],
    opened: np.ndarray | None = None,
) -> Chains:
    """Run chains on the `posterior`, from a pilot `pool`, and again while they stick.

    `opened` marks the grid sizes that the pilot has compiled.
    """
    run = _run(pool, posterior, sizes, pool.final_proposal, advance, opened)
    stuck: list[WeightedDraws] = []
    while len(stuck) < _RERUNS and _sticks(run, sizes):
        with section(f"rerun-{len(stuck)}"):
            stuck.append(WeightedDraws(run.tried, run.weights))
            run = _run(pool, posterior, sizes, lambda: _covering_proposal(pool, stuck), lambda share: None, opened)
    return run


def _sticks(run: Chains, sizes: ChainSizes) -> bool:
    """Whether the chains held one point for too long. The limit is lower if the weights are heavy-tailed."""
    heavy = is_heavy(run.weights[:, None], np.array([run.pareto_k]))[0]
    return run.longest_hold(sizes.draws) > most_hold(sizes.chains, sizes.draws) * (_HEAVY_SHARE if heavy else 1)


def _covering_proposal(pool: Pool, stuck: list[WeightedDraws]) -> MixtureProposal | Screened:
    """A proposal refitted to the runs that stuck, with extra components at their heaviest draws."""
    thin_spots = [heaviest(draws.positions, weights) for draws, weights in stuck]
    return pool.refitted_proposal(stuck, np.concatenate(thin_spots))


def _run(
    pool: Pool,
    posterior: LogPosteriors,
    sizes: ChainSizes,
    fit_proposal: Callable[[], MixtureProposal | Screened],
    advance: Callable[[float], None],
    opened: np.ndarray | None,
) -> Chains:
    """One run, in stages that a checkpoint keeps.

    Each stage moves the generator on and may change `opened`, so a checkpoint holds both with it. It holds the
    proposals too, since other hardware or a later release may fit the pool differently.
    """
    rng = pool.rng
    chains, draws, warmup, thin = sizes

    def staged(work: Callable[[int], Any], count: int, name: str) -> Iterator[Any]:
        def step(number: int, _: None) -> tuple[None, tuple]:
            return None, (work(number), rng.bit_generator.state, opened)

        for found, state, compiled in Stages(step, None, count, name=name):
            rng.bit_generator.state = state
            if opened is not None:
                opened[:] = compiled
            yield found

    def propose(_: int) -> tuple[np.ndarray, np.ndarray, int]:
        proposal = fit_proposal()
        # Each chain starts from its own draw of the weighted pool, and so nearly in equilibrium.
        first = pool.draws.positions[rng.choice(len(pool.weights), chains, p=pool.weights[:, 0])]
        positions = np.concatenate([first, proposal.draw(rng, chains * (warmup + draws * thin), posterior.spreads)])
        return positions, proposal.log_density(positions, posterior.spreads(positions)), posterior.slab_size

    ((positions, log_proposal, slab_size),) = staged(propose, 1, "proposals")
    parts = np.split(np.arange(len(positions)), range(slab_size, len(positions) - slab_size // 4, slab_size))

    def evaluate(number: int) -> Draws:
        # No slab learns from another, which a resumed run would have read back and not evaluated.
        rows = parts[number]
        return posterior.afresh().evaluate(posterior.describe(positions[rows]), log_proposal[rows])

    slabs = []
    for slab in staged(evaluate, len(parts), "likelihoods"):
        slabs.append(Draws.from_saved(list(slab)))
        advance(len(slab[0]) / len(positions))
    tried = joined(slabs)
    log_weights = tried.loglik[:, 0] + tried.log_prior - log_proposal
    held = _metropolis(log_weights.reshape(-1, chains), rng)
    weights = softmax(log_weights)
    moved = held[1 + warmup :] != held[warmup:-1]
    return Chains(tried, weights, held[1 + warmup :].T, moved.T, float(pareto_k(weights[:, None])[0]))


def _metropolis(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The flat index of the point that each chain (a column) holds, from its start in the first row on."""
    indices = np.arange(log_weights.size).reshape(log_weights.shape)
    thresholds = log_weights + rng.standard_exponential(log_weights.shape)
    held = indices.copy()
    flat = log_weights.ravel()
    for step in range(1, len(held)):
        held[step] = np.where(thresholds[step] > flat[held[step - 1]], indices[step], held[step - 1])
    return held
