"""Adaptive importance sampling: one pool of parameter vectors, weighted for one or many windows of data.

Each round fits a proposal to the window with the fewest effective draws and adds a batch from it. All draws are
weighted against the mixture of all proposals (Cornuet, Marin, Mira and Robert, 2012), so every window gains from
every batch.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvol.batching.running import run_batch
from jaxvol.core.errors import ModelError
from jaxvol.inference.proposals import Mixture, Proposal, fit_mixture, moments, student
from jaxvol.inference.space import Position
from jaxvol.inference.surrogate import MOST_SCREENED, Screened, fit_surrogate
from jaxvol.inference.target import Target

# From parameter vectors to log-likelihoods (draw, window), whether the grid resolved each, and anything to keep.
Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, Any]]
Batches = list[tuple[Proposal | Screened, int]]

_BATCH = 128
_MOST_ROUNDS = 80
_MANY_PARTS, _TRIALS, _TRIAL = 6, 6, 768
# Screened trials find the ends of a ridge sooner than single proposals do, so they take over at this effective size.
_HANDOVER = 60


class Draws(NamedTuple):
    """Evaluated parameter vectors, a row each."""

    positions: np.ndarray
    spreads: np.ndarray
    vectors: np.ndarray
    log_prior: np.ndarray
    loglik: np.ndarray
    resolved: np.ndarray
    kept: Any


class Surface:
    """A posterior, evaluated at batches of positions."""

    def __init__(self, target: Target, evaluate: Evaluate):
        self.target, self.evaluator = target, evaluate

    def spreads(self, positions: np.ndarray) -> np.ndarray:
        return self._describe(positions)[0]

    def log_prior(self, positions: np.ndarray) -> np.ndarray:
        return self._describe(positions)[2]

    def evaluate(self, positions: np.ndarray) -> Draws:
        """Run the likelihood. A draw so far out that its parameters round to a bound has no weight."""
        spreads, vectors, log_prior = self._describe(positions)
        loglik, resolved, kept = self.evaluator(vectors)
        loglik = np.where(np.isfinite(loglik), loglik, -np.inf).astype(float)
        return Draws(positions, spreads, vectors, log_prior, loglik, resolved, kept)

    def _describe(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        spreads, vectors, log_prior = run_batch(_describe, positions, self.target, vectorize=True, chunk=512)
        return (
            np.where(np.isfinite(spreads) & (spreads > 0), spreads, 1.0).astype(float),
            vectors,
            np.where(np.isfinite(log_prior), log_prior, -np.inf).astype(float),
        )


class Pool(Surface):
    """The draws so far and the proposals that they came from."""

    def __init__(self, target: Target, evaluate: Evaluate, rng: np.random.Generator, begin: Proposal | None = None):
        """It starts with a batch from `begin`, or about the model's starts."""
        super().__init__(target, evaluate)
        self.rng = rng
        self._proposals: Batches = []
        if begin is None:
            starts = np.asarray(starts_of(target), float)
            self._add([(Proposal(start, 0.6 * np.eye(len(start)), 6.0), _BATCH // len(starts)) for start in starts])
        else:
            self._add([(begin, _BATCH)])

    def grow(self, effective: float, most: int) -> None:
        """Add draws until every window has `effective` of them, or there are `most`, or the rounds run out."""
        for _ in range(_MOST_ROUNDS):
            sizes = self.effective_sizes()
            worst = int(sizes.argmin())
            if sizes[worst] >= effective or len(self.weights) >= most:
                return
            # Small batches while the proposal is still a guess; then about half of what is lacking.
            batches = 1 if sizes[worst] < 40 else int(np.clip((effective - sizes[worst]) / _BATCH, 1, 3))
            self._add([(self.proposal_for(worst), _BATCH * batches)])

    def sketch(self, effective: float, most: int) -> None:
        """Grow as far as `final_proposal` needs, which is less if it goes on with trials of its own."""
        self.grow(min(effective, _HANDOVER) if self._screens else effective, most)

    def final_proposal(self) -> Mixture | Screened:
        """A proposal for the first window. For an awkward posterior it is screened, and is tried and refitted."""
        if not self._screens:
            plain = self.target.space.model.thinning == 1
            return fit_mixture(*self.draws[:2], self.weights[:, 0], 3 if plain else _MANY_PARTS)
        for _ in range(_TRIALS):
            self._add([(self._screened(), _TRIAL)])
        return self._screened()

    def effective_sizes(self) -> np.ndarray:
        """Kish's effective sample size of each window."""
        return 1 / np.einsum("ij,ij->j", self.weights, self.weights)

    def centre(self) -> np.ndarray:
        """The parameter vector at the centre of the first window's draws."""
        return self._describe(np.tile(moments(*self.draws[:2], self.weights[:, 0])[0], (2, 1)))[1][0]

    def proposal_for(self, window: int) -> Proposal:
        """A t proposal matched to a window's weighted draws."""
        weights, (positions, spreads) = self.weights[:, window], self.draws[:2]
        few = 4 * positions.shape[1] + 4
        if 1 / np.sum(weights**2) >= few:
            return student(*moments(positions, spreads, weights), 8.0)
        # Too few draws carry the weight to give a shape. Level the heaviest, and stretch towards the best of all.
        log_weights = self._log_weights[:, window]
        heaviest = np.argsort(log_weights)[-few:]
        levelled = np.zeros(len(weights))
        levelled[heaviest] = np.log(few + 1) - np.log(np.arange(few, 0, -1))
        centre, scale = moments(positions, spreads, levelled)
        shift = (positions[heaviest[-1]] - centre) / spreads[heaviest[-1]]
        return student(centre, scale + np.outer(shift, shift), 6.0)

    @property
    def _screens(self) -> bool:
        return self.target.space.model.thinning > 1 and len(self.target.space.free) <= MOST_SCREENED

    def _screened(self) -> Screened:
        weights = self.weights[:, 0]
        surrogate = fit_surrogate(self.draws.positions, self.draws.loglik[:, 0], weights)
        candidates = fit_mixture(*self.draws[:2], weights, _MANY_PARTS)
        return Screened(candidates, surrogate, self.log_prior, self.rng, self.spreads)

    def _add(self, batch: Batches) -> None:
        new = self.evaluate(np.concatenate([proposal.draw(self.rng, count, self.spreads) for proposal, count in batch]))
        own = _log_mixture(self._proposals + batch, new)
        if self._proposals:
            own = np.concatenate([np.logaddexp(self._log_proposal, _log_mixture(batch, self.draws)), own])
            new = jax.tree.map(lambda *parts: np.concatenate(parts), self.draws, new)
        self.draws: Draws = new
        self._log_proposal: np.ndarray = own
        self._proposals += batch
        self._log_weights = new.loglik + (new.log_prior - own)[:, None]
        peak = self._log_weights.max(axis=0)
        if not np.isfinite(peak).all():
            raise ModelError(
                "The posterior density is zero or not finite at every start. Check the priors and fixed values."
            )
        self.weights = np.exp(self._log_weights - peak)
        self.weights /= self.weights.sum(axis=0)


def _log_mixture(proposals: Batches, draws: Draws) -> np.ndarray:
    terms = [np.log(count) + proposal.log_density(draws.positions, draws.spreads) for proposal, count in proposals]
    return np.logaddexp.reduce(terms, axis=0)


@jax.jit
def starts_of(target: Target, given: Any = None) -> Any:
    return target.starts(given)


def _describe(position: Position, target: Target) -> tuple:
    model, log_prior = target.unpack(position)
    return target.space.spreads(model, target.count), model.to_vector(), log_prior
