"""Adaptive importance sampling: one pool of parameter vectors, weighted for one or many windows of data.

Each round fits a proposal to the window with the fewest effective draws and adds a batch from it. All draws are
weighted against the mixture of all proposals (Cornuet, Marin, Mira and Robert, 2012), so every window gains from
every batch.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxvol.batching.chunks import joined
from jaxvol.batching.compiling import brief_program
from jaxvol.core.errors import ModelError
from jaxvol.filters.grid.negligible import log_totals
from jaxvol.inference.importance.log_posterior import Draws, LogPosteriors
from jaxvol.inference.importance.pareto import is_heavy, pareto_k, weight_statuses
from jaxvol.inference.importance.proposals import (
    MixtureProposal,
    Proposal,
    covering,
    elite_count,
    elite_weights,
    fit_mixture,
    moments,
    student,
)
from jaxvol.inference.importance.surrogate import MOST_SCREENED, Screened, fit_surrogate
from jaxvol.inference.target import Target

Batches = list[tuple[Proposal | MixtureProposal | Screened, int]]

_MOST_ROUNDS = 80
_MOST_TAIL_ROUNDS = 8
_MANY_PARTS = 6  # the mixture components for an awkward posterior
_TRIALS = 6  # how often a screened proposal is tried and refitted
_TRIAL = 768  # the draws in each of those trials
# Screened trials find the ends of a ridge sooner than single proposals do, so they take over at this effective size.
_HANDOVER = 60
# A batch that is meant to be the only one is this much larger than a pilot says, and at most so many times its worth.
_SPARE = 1.2
_MOST_COST = 10.0


class WeightedDraws(NamedTuple):
    """Draws, and their normalised weights for one window."""

    draws: Draws
    weights: np.ndarray


class Pool:
    """The draws so far from a `posterior`, and the proposals that they came from.

    It starts with a batch from `begin`, or about the model's starts.
    """

    def __init__(self, posterior: LogPosteriors, rng: np.random.Generator, begin: Proposal | Batches | None = None):
        self.posterior = posterior
        self.rng = rng
        self._proposals: Batches = []
        self._pareto_k: np.ndarray | None = None
        if begin is None:
            starts = np.asarray(starts_of(posterior.target), float)
            count = posterior.batch_size // len(starts)
            self._add([(Proposal(start, 0.6 * np.eye(len(start)), 6.0), count) for start in starts])
        else:
            self._add([(begin, posterior.batch_size)] if isinstance(begin, Proposal) else begin)

    def grow(self, effective: float, most: int) -> None:
        """Add draws until every window has `effective` of them, or there are `most`, or the rounds run out."""
        for _ in range(_MOST_ROUNDS):
            sizes = self.effective_sizes()
            worst = int(sizes.argmin())
            if sizes[worst] >= effective or len(self.weights) >= most:
                return
            # Small batches while the proposal is still a guess; then about half of what is lacking.
            size = self.posterior.batch_size
            batches = 1 if sizes[worst] < 40 else int(np.clip((effective - sizes[worst]) / size, 1, 3))
            self._add([(self.proposal_for(worst), size * batches)])

    def cover_tails(self, most: int) -> None:
        """Add draws about the heaviest one, while any window's weights have too heavy a tail by their Pareto k."""
        for _ in range(_MOST_TAIL_ROUNDS):
            heavy = np.flatnonzero(is_heavy(self.weights, self.pareto_k()))
            if not len(heavy) or len(self.weights) >= most:
                return
            window = heavy[self.weights[:, heavy].max(axis=0).argmax()]
            self._add([(self._about_heaviest(window), self.posterior.batch_size)])

    def pareto_k(self) -> np.ndarray:
        """The Pareto k of each window's weights."""
        if self._pareto_k is None:
            self._pareto_k = pareto_k(self.weights)
        return self._pareto_k

    def converge(self, effective: float, most: int) -> None:
        """Grow until every window's weights can be trusted, or there are `most` draws."""
        self.grow(effective, most)
        self.cover_tails(most)
        # Draws in a tail that had been missed can lower the effective size.
        self.grow(effective, most)

    def statuses(self, effective: float) -> np.ndarray:
        """For each window, `"ok"` or what is wrong with its weights."""
        return weight_statuses(self.effective_sizes() >= effective, is_heavy(self.weights, self.pareto_k()))

    def sketch(self, effective: float, most: int) -> None:
        """Add just enough draws to fit `final_proposal`. A screened one needs fewer, as it adds trials of its own."""
        self.grow(min(effective, _HANDOVER) if self._screens else effective, most)
        if not self._screens:
            self.cover_tails(most)

    def final_proposal(self) -> MixtureProposal | Screened:
        """A proposal for the first window. For an awkward posterior it is screened, and is tried and refitted."""
        for _ in range(_TRIALS if self._screens else 0):
            self._add([(self._fitted(WeightedDraws(self.draws, self.weights[:, 0])), _TRIAL)])
        return self._fitted(WeightedDraws(self.draws, self.weights[:, 0]))

    def refitted_proposal(self, later: list[WeightedDraws], thin_spots: np.ndarray) -> MixtureProposal | Screened:
        """A proposal that is fitted to `later` samples too, and covers the positions where theirs were too thin."""
        samples = [WeightedDraws(self.draws, self.weights[:, 0]), *later]
        # Truncated as by Ionides (2008), so that no single draw decides the shape.
        weights = np.concatenate([np.minimum(sample.weights, len(sample.weights) ** -0.5) for sample in samples])
        draws = joined([sample.draws for sample in samples])
        return self._fitted(WeightedDraws(draws, weights / weights.sum()), thin_spots)

    def covering_batches(self, effective: float) -> Batches:
        """Proposals for all the windows, and enough draws of each that every window should get `effective` of them.

        The pool is a pilot. Its weighted draws stand for the posteriors, and so predict the weights of the new ones.
        """
        draws = self.draws
        windows = self.weights.shape[1]
        mixture = fit_mixture(draws.positions, draws.spreads, self.weights.mean(axis=1), min(2 + windows // 2, 4))
        log_ratios = draws.loglik + (draws.log_prior - mixture.log_density(draws.positions, draws.spreads))[:, None]
        log_evidence = log_totals(self._log_weights)
        # The count of draws that is worth one effective draw is the posterior mean of a normalised weight.
        with np.errstate(divide="ignore"):
            costs = np.exp(log_totals(np.log(self.weights) + log_ratios) - log_evidence)
        return [(mixture, int(_SPARE * effective * np.clip(costs.max(), 1, _MOST_COST)))]

    def effective_sizes(self) -> np.ndarray:
        """Kish's effective sample size of each window."""
        return 1 / np.einsum("ij,ij->j", self.weights, self.weights)

    def log_factors(self) -> np.ndarray:
        """Each draw's log weight less its log-likelihood, `(draw, window)`."""
        log_sums = self._log_weights.max(axis=0) - np.log(self.weights.max(axis=0))
        return (self.draws.log_prior - self._log_proposal)[:, None] - log_sums

    def centre(self) -> np.ndarray:
        """The parameter vector at the centre of the first window's draws."""
        centre, _ = moments(self.draws.positions, self.draws.spreads, self.weights[:, 0])
        return self.posterior.describe(np.tile(centre, (2, 1))).vectors[0]

    def proposal_for(self, window: int) -> Proposal:
        """A t proposal matched to a window's weighted draws."""
        weights = self.weights[:, window]
        positions, spreads = self.draws[:2]
        few = elite_count(positions.shape[1])
        if 1 / np.sum(weights**2) >= few:
            return student(*moments(positions, spreads, weights), 8.0)
        # Too few draws carry the weight to give a shape. Level the heaviest, and stretch towards the best of all.
        log_weights = self._log_weights[:, window]
        heaviest = np.argsort(log_weights)[-few:]
        levelled = np.zeros(len(weights))
        levelled[heaviest] = elite_weights(few)
        centre, scale = moments(positions, spreads, levelled)
        shift = (positions[heaviest[-1]] - centre) / spreads[heaviest[-1]]
        return student(centre, scale + np.outer(shift, shift), 6.0)

    def _about_heaviest(self, window: int) -> Proposal:
        """A window's proposal, with heavier tails, recentred on its draw of greatest weight."""
        heaviest = self.draws.positions[self.weights[:, window].argmax()]
        return self.proposal_for(window)._replace(centre=heaviest, freedom=4.0)

    @property
    def _screens(self) -> bool:
        """Whether a surrogate screens proposals: if the posterior is awkward and its parameters few."""
        space = self.posterior.target.space
        return space.model.has_awkward_posterior and len(space.free) <= MOST_SCREENED

    def _fitted(self, sample: WeightedDraws, thin_spots: np.ndarray | None = None) -> MixtureProposal | Screened:
        """A mixture fitted to the sample, with extra parts at any `thin_spots`, and screened if `_screens`."""
        draws, weights = sample
        parts = _MANY_PARTS if self.posterior.target.space.model.has_awkward_posterior else 3
        mixture = fit_mixture(draws.positions, draws.spreads, weights, parts)
        if thin_spots is not None:
            mixture = covering(mixture, thin_spots, moments(draws.positions, draws.spreads, weights)[1])
        if not self._screens:
            return mixture
        surrogate = fit_surrogate(draws.positions, draws.loglik[:, 0], weights)
        return Screened(mixture, surrogate, self.posterior.log_prior, self.rng, self.posterior.spreads)

    def _add(self, batch: Batches) -> None:
        """Draw and evaluate `(proposal, count)` batches, and reweight the whole pool against all its proposals."""
        posterior = self.posterior
        positions = np.concatenate([proposal.draw(self.rng, count, posterior.spreads) for proposal, count in batch])
        points = posterior.describe(positions)
        log_proposal = _log_mixture(self._proposals + batch, positions, points.spreads)
        before = None
        if self._proposals:
            before = self.draws
            earlier = np.logaddexp(self._log_proposal, _log_mixture(batch, before.positions, before.spreads))
            log_proposal = np.concatenate([earlier, log_proposal])
        draws = posterior.extended(before, points, log_proposal)
        self.draws: Draws = draws
        self._log_proposal: np.ndarray = log_proposal
        self._proposals += batch
        self._log_weights = draws.loglik + (draws.log_prior - log_proposal)[:, None]
        peak = self._log_weights.max(axis=0)
        if not np.isfinite(peak).all():
            raise ModelError(
                "The posterior density is zero or not finite at every start. Check the priors and fixed values."
            )
        self.weights = np.exp(self._log_weights - peak)
        self.weights /= self.weights.sum(axis=0)
        self._pareto_k = None


def _log_mixture(proposals: Batches, positions: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """The log of the sum of the proposals' densities, each times its number of draws."""
    terms = [np.log(count) + proposal.log_density(positions, spreads) for proposal, count in proposals]
    return np.logaddexp.reduce(terms, axis=0)


@brief_program
def starts_of(target: Target, given: Any = None) -> Any:
    return target.starts(given)
