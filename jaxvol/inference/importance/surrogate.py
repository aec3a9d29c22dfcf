"""Independent proposals for a posterior that lies along a bent ridge, which no few ellipses follow.

A cheap surrogate is fitted to the log-likelihoods found so far. Many candidates are drawn, and it turns down those
that are off the ridge before the real likelihood is run. The density of the survivors is known, so a poor surrogate
costs efficiency and never accuracy.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from jaxvol.inference.importance.kriging import quadratic_terms
from jaxvol.inference.importance.proposals import MixtureProposal, moments, student

Rows = Callable[[np.ndarray], np.ndarray]

# Fitting costs the fourth power of the dimension.
MOST_SCREENED = 14
_SQUARES = 5  # the most squared quadratics in a surrogate
_STEPS = 30
_DEPTH = 15.0  # draws whose log-likelihood is this far below its posterior mean are left out of the fit
# The least and the most by which screening multiplies the candidates' density. The least bounds the weights.
_LEAST = 0.15
_MOST = 20.0
# This share of the candidates, the farthest out, is never thinned: there the surrogate has seen little, and errs low.
_OUTSKIRTS = 0.08
_TEMPER = 0.9
_CANDIDATES = 2**14


@dataclass(frozen=True)
class Surrogate:
    """One quadratic in the whitened position, less half the sum of squares of a few others.

    The data pin down a few smooth functions of the parameters, and each square stands for one of them.
    """

    centre: np.ndarray
    whitening: np.ndarray
    coefficients: np.ndarray

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        return _combine(quadratic_terms((positions - self.centre) @ self.whitening.T) @ self.coefficients.T)


def fit_surrogate(positions: np.ndarray, loglik: np.ndarray, weights: np.ndarray) -> Surrogate:
    """Robust least squares, closest where the likelihood is high. The posterior `weights` only set the scale."""
    centre, scale = moments(positions, np.ones_like(positions), np.sqrt(weights))
    whitening = np.linalg.inv(student(centre, scale, 1).root)
    size = len(centre)
    heights = loglik - loglik[weights > 0] @ weights[weights > 0]
    near = heights > -_DEPTH
    terms = quadratic_terms((positions[near] - centre) @ whitening.T)
    heights = heights[near]
    fit_weights = 1 / (1 + np.maximum(-heights, 0) / 3)

    # The squares begin as the steepest directions of one fitted quadratic.
    upper = np.zeros((size, size))
    upper[np.triu_indices(size)] = np.linalg.lstsq(terms * fit_weights[:, None], heights * fit_weights)[0][1 + size :]
    curvatures, axes = np.linalg.eigh(-upper - upper.T)
    start = np.zeros((1 + min(_SQUARES, size), terms.shape[1]))
    start[1:, 1 : 1 + size] = (axes * np.sqrt(np.abs(curvatures))).T[-_SQUARES:]
    penalty = np.full(start.shape, 10.0)
    penalty[0] = 100.0
    penalty[:, : 1 + size] = 0.01
    return Surrogate(centre, whitening, _descend(start, penalty, terms, heights, fit_weights))


def _combine(quadratics: np.ndarray) -> np.ndarray:
    """The surrogate's value: the first column, less half the sum of squares of the others."""
    return quadratics[:, 0] - 0.5 * np.sum(quadratics[:, 1:] ** 2, axis=1)


def _descend(
    found: np.ndarray, penalty: np.ndarray, terms: np.ndarray, heights: np.ndarray, care: np.ndarray
) -> np.ndarray:
    """The surrogate's coefficients, by Levenberg-Marquardt steps on a pseudo-Huber loss with a ridge penalty.

    `found` is the start, `terms` the design matrix, `heights` the centred log-likelihoods, and `care` their weights.
    """

    def misses(coefficients: np.ndarray) -> np.ndarray:
        return (_combine(terms @ coefficients.T) - heights) * care

    def loss(coefficients: np.ndarray) -> float:
        return 2 * np.hypot(1, misses(coefficients)).sum() + np.sum(penalty * coefficients**2)

    damping = 1.0
    best_loss = loss(found)
    for _ in range(_STEPS):
        residuals = misses(found)
        outer = -terms @ found.T
        outer[:, 0] = 1
        robust_weights = np.hypot(1, residuals) ** -0.5
        jacobian = ((outer * (care * robust_weights)[:, None])[:, :, None] * terms[:, None]).reshape(len(terms), -1)
        curvature = jacobian.T @ jacobian
        gradient = jacobian.T @ (residuals * robust_weights) + (penalty * found).ravel()
        for _ in range(10):
            step = np.linalg.solve(curvature + np.diag(penalty.ravel() + damping), gradient).reshape(found.shape)
            if (value := loss(found - step)) < best_loss:
                found = found - step
                best_loss = value
                damping = damping / 3
                break
            damping *= 5
        else:
            break
    return found


class Screened:
    """Draws of `candidates`, each kept with a chance that rises with the surrogate posterior's density over theirs.

    `log_density` is exact but for its constant, which is estimated to about 1%, and which Metropolis does not use.
    """

    def __init__(
        self, candidates: MixtureProposal, surrogate: Rows, log_prior: Rows, rng: np.random.Generator, spreads: Rows
    ) -> None:
        self._candidates = candidates
        self._surrogate = surrogate
        self._log_prior = log_prior
        tried = candidates.draw(rng, _CANDIDATES, spreads)
        plain = candidates.log_density(tried, spreads(tried))
        merits = self._merits(tried, plain)
        self._outskirts = np.quantile(plain, _OUTSKIRTS)
        # The very best are levelled, so that a false peak of the surrogate cannot set the scale.
        self._level = logsumexp(np.minimum(merits, np.sort(merits)[-_CANDIDATES // 200])) - math.log(_CANDIDATES)
        self._log_mean = logsumexp(self._log_gains(merits, plain)) - math.log(_CANDIDATES)

    def draw(self, rng: np.random.Generator, count: int, spreads: Rows) -> np.ndarray:
        kept = []
        total = 0
        while total < count:
            tried = self._candidates.draw(rng, _CANDIDATES, spreads)
            log_density = self._candidates.log_density(tried, spreads(tried))
            gains = self._log_gains(self._merits(tried, log_density), log_density)
            kept.append(tried[rng.standard_exponential(_CANDIDATES) > math.log(_MOST) - gains])
            total += len(kept[-1])
        return np.concatenate(kept)[:count]

    def log_density(self, positions: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        plain = self._candidates.log_density(positions, spreads)
        return plain + self._log_gains(self._merits(positions, plain), plain) - self._log_mean

    def _merits(self, positions: np.ndarray, log_density: np.ndarray) -> np.ndarray:
        """Tempered log importance weights of the surrogate posterior, against the candidates' `log_density`."""
        log_weights = self._surrogate(positions) + self._log_prior(positions) - log_density
        return _TEMPER * np.nan_to_num(log_weights, nan=-1e300, neginf=-1e300)

    def _log_gains(self, merits: np.ndarray, log_density: np.ndarray) -> np.ndarray:
        """The log of the bounded factor by which screening multiplies the candidates' density."""
        least = np.where(log_density < self._outskirts, 0, math.log(_LEAST))
        return np.clip(merits - self._level, least, math.log(_MOST))
