"""Convergence diagnostics for draws shaped `(chain, draw, ...)`, after Vehtari and others (2021).

They are a few sums over a few thousand numbers, so they run in NumPy: compiling them would take far longer.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

_TAILS = (0.05, 0.95)


class Diagnostics(NamedTuple):
    """How well chains have mixed, for each quantity.

    Attributes
    ----------
    rhat
        The rank-normalised split R-hat.
    ess_bulk
        The effective sample size in the bulk.
    ess_tail
        That in the tails.
    mcse
        The Monte Carlo error of the mean.

    Examples
    --------
    >>> diagnostics = jv.inference.diagnose(np.random.default_rng(0).normal(size=(4, 1000)))
    >>> round(float(diagnostics.rhat), 2)
    1.0
    """

    rhat: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    mcse: np.ndarray


def diagnose(draws: np.ndarray) -> Diagnostics:
    """The diagnostics of each quantity. One that never moves has NaN.

    Parameters
    ----------
    draws
        An array `(chain, draw, ...)`.

    Returns
    -------
    Diagnostics
        Each has the shape of one draw.

    Examples
    --------
    >>> jv.inference.diagnose(np.random.default_rng(0).normal(size=(4, 1000, 3))).ess_bulk.shape
    (3,)
    """
    chains, length = draws.shape[:2]
    columns = np.asarray(draws, float).reshape(chains, length, -1)
    table = np.full((4, columns.shape[-1]), np.nan)
    # A few draws that barely move can have no variance within chains, and no effective size at all.
    with np.errstate(divide="ignore", invalid="ignore"):
        for index in np.flatnonzero(np.ptp(columns, axis=(0, 1)) > 0):
            table[:, index] = _diagnose_one(columns[..., index])
    return Diagnostics(*table.reshape(4, *draws.shape[2:]))


def _diagnose_one(draws: np.ndarray) -> tuple[float, float, float, float]:
    """R-hat, bulk ESS, tail ESS and the Monte Carlo error, for one quantity's draws `(chain, draw)`."""
    half = draws.shape[1] // 2
    halves = draws[:, : 2 * half].reshape(-1, half)
    scores = _normal_scores(halves)
    folded_scores = _normal_scores(np.abs(halves - np.median(halves)))
    rhat = np.maximum(_scale_reduction(scores), _scale_reduction(folded_scores))
    ess_tail = min(_effective_size(halves <= quantile) for quantile in np.quantile(halves, _TAILS))
    mcse = draws.std(ddof=1) / np.sqrt(_effective_size(halves))
    return rhat, _effective_size(scores), ess_tail, mcse


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    """Blom's scores of the pooled ranks. Ties, which a rejected proposal makes, share their mean rank."""
    _, places, counts = np.unique(chains.ravel(), return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))[places].reshape(chains.shape)


def _scale_reduction(chains: np.ndarray) -> float:
    """Gelman and Rubin's potential scale reduction factor, R-hat."""
    length = chains.shape[1]
    within = chains.var(axis=1, ddof=1).mean()
    between = chains.mean(axis=1).var(ddof=1)
    return np.sqrt((length - 1) / length + between / within)


def _effective_size(chains: np.ndarray) -> float:
    """The count of draws over their autocorrelation time, by Geyer's initial monotone sequence."""
    chains = chains.astype(float)
    if not np.ptp(chains, axis=1).any():
        return 0.0
    length = chains.shape[1]
    means = chains.mean(axis=1, keepdims=True)
    power = np.abs(np.fft.rfft(chains - means, 2 * length)) ** 2
    covariances = np.fft.irfft(power.mean(axis=0))[:length] / length
    within = covariances[0] * length / (length - 1)
    correlations = 1 - (within - covariances) / (covariances[0] + means.var(ddof=1))
    correlations[0] = 1

    pairs = correlations[: length // 2 * 2].reshape(-1, 2)
    sums = pairs.sum(axis=1)
    positive = np.logical_and.accumulate(sums > 0).sum()
    time = 2 * np.minimum.accumulate(sums[:positive]).sum() - 1
    if positive < len(pairs):
        time += max(pairs[positive, 0], 0)  # half of the next pair, which steadies the estimate for antithetic chains
    return chains.size / max(time, 1 / np.log10(chains.size))
