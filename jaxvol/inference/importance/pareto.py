"""Pareto k: how heavy the tail of a set of importance weights is (Vehtari, Simpson, Gelman, Yao and Gabry, 2024).

The effective sample size sees only the weights that were drawn. The shape `k` of a generalised Pareto distribution,
fitted to the largest of them, says what those not yet drawn may be. Above 0.5 the weights have no variance, and above
0.7 no practical number of draws gives a reliable mean.
"""

import math
from typing import Any

import numpy as np

from jaxvol.core.arrays import namespace

MOST_PARETO_K = 0.7
_FEWEST_IN_TAIL = 5
# The estimate is pulled towards 0.5 as if by this many further draws.
_PRIOR_DRAWS = 10
# `k` ignores scale, so nearly equal weights can have a large one. It counts once a weight is this many typical ones.
_HEAVY_WEIGHT = 5.0
_MOST_TYPICAL_SHARE = 0.01


def pareto_k(weights: Any) -> Any:
    """The shape for each column of `weights`, `(draw, column)`, by the estimator of Zhang and Stephens (2009).

    It is NaN if there are too few draws or the largest weights are all equal, and infinite if a few hold all weight.
    """
    xp = namespace(weights)
    count, columns = weights.shape
    tail = math.ceil(min(count / 5, 3 * math.sqrt(count)))
    if tail < _FEWEST_IN_TAIL:
        return xp.full(columns, np.nan, weights.dtype)
    largest = xp.sort(xp.partition(weights, count - tail - 1, axis=0)[-tail - 1 :], axis=0)
    excess = largest[1:] - largest[0]
    quartile = excess[int(tail / 4 + 0.5) - 1]
    with np.errstate(all="ignore"):  # in the columns that have no spread
        fitted = _shape(excess / excess[-1], quartile / excess[-1])
    degenerate = xp.where(largest[-1] > _HEAVY_WEIGHT * largest[0], np.inf, xp.full_like(quartile, np.nan))
    shapes = xp.where(quartile > xp.finfo(weights.dtype).tiny ** 0.65 * excess[-1], fitted, degenerate)
    return (tail * shapes + _PRIOR_DRAWS * 0.5) / (tail + _PRIOR_DRAWS)


def is_heavy(weights: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Whether each column of `weights`, whose Pareto k is in `shapes`, has too heavy a tail to be trusted."""
    xp = namespace(weights)
    totals = weights.sum(axis=0)
    # The mean share of a weighted draw, unless a few draws make up that mean.
    typical = xp.minimum(xp.einsum("ij,ij->j", weights, weights) / totals**2, _MOST_TYPICAL_SHARE)
    return (shapes > MOST_PARETO_K) & (weights.max(axis=0) / totals > _HEAVY_WEIGHT * typical)


def weight_statuses(is_enough: np.ndarray, heavy: np.ndarray) -> np.ndarray:
    """`"ok"` or what is wrong with each set of weights, from whether it has enough effective draws, and `is_heavy`."""
    return np.where(is_enough, np.where(heavy, "heavy-weights", "ok"), "low-ess").astype(object)


def _shape(excess: np.ndarray, quartile: np.ndarray) -> np.ndarray:
    """`excess` is sorted along its first axis, and ends in 1. The fit averages over a grid of `-shape / scale`."""
    xp = namespace(excess)
    points = 30 + math.isqrt(len(excess))
    steps = (1 - np.sqrt(points / (np.arange(points) + 0.5))).astype(excess.dtype)
    rates = 1 + steps[:, None] / (3 * quartile)
    shapes = _shapes_on_host(rates, excess) if xp is np else xp.log1p(-rates[:, None] * excess).mean(axis=1)
    profile_loglik = len(excess) * (xp.log(-rates / shapes) - shapes - 1)
    likelihoods = xp.exp(profile_loglik - profile_loglik.max(axis=0))
    rate = xp.sum(likelihoods * rates, axis=0) / likelihoods.sum(axis=0)
    return xp.log1p(-rate * excess).mean(axis=0)


def _shapes_on_host(rates: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """The mean of `log(1 - rate * excess)` for each rate. NumPy's float32 logarithm is ten times as fast."""
    terms = rates.astype(np.float32)[:, None] * excess.astype(np.float32)
    shapes = np.log(1 - terms).mean(axis=1, dtype=float)
    extreme, column = np.nonzero((np.abs(rates) < 0.1) | (np.abs(rates) > 1e30))  # for float32
    shapes[extreme, column] = np.log1p(-rates[extreme, column] * excess[:, column]).mean(axis=0)
    return shapes
