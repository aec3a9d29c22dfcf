"""Pareto k: how heavy the tail of a set of importance weights is (Vehtari, Simpson, Gelman, Yao and Gabry, 2024).

The effective sample size sees only the weights that were drawn. The shape `k` of a generalised Pareto distribution,
fitted to the largest of them, says what those not yet drawn may be. Above 0.5 the weights have no variance, and above
0.7 no practical number of draws gives a reliable mean.
"""

import math

import numpy as np
from scipy.special import softmax

MOST_PARETO_K = 0.7
_FEWEST_IN_TAIL = 5
# The estimate is pulled towards 0.5 as if by this many further draws.
_PRIOR_DRAWS = 10
# `k` ignores scale, so nearly equal weights can have a large one. It counts once a weight is this many typical ones.
_HEAVY_WEIGHT = 5.0
_MOST_TYPICAL_SHARE = 0.01


def pareto_k(weights: np.ndarray) -> np.ndarray:
    """The shape for each column of `weights`, `(draw, column)`, by the estimator of Zhang and Stephens (2009).

    It is NaN if there are too few draws or the largest weights are all equal, and infinite if a few hold all weight.
    """
    count, columns = weights.shape
    tail = math.ceil(min(count / 5, 3 * math.sqrt(count)))
    if tail < _FEWEST_IN_TAIL:
        return np.full(columns, np.nan)
    largest = np.sort(np.partition(weights, -tail - 1, axis=0)[-tail - 1 :], axis=0)
    excess = largest[1:] - largest[0]
    quartile = excess[int(tail / 4 + 0.5) - 1]

    shapes = np.where(largest[-1] > _HEAVY_WEIGHT * largest[0], np.inf, np.nan)
    spread = quartile > 1e-200 * excess[-1]
    shapes[spread] = _shape(excess[:, spread] / excess[-1, spread], quartile[spread] / excess[-1, spread])
    return (tail * shapes + _PRIOR_DRAWS * 0.5) / (tail + _PRIOR_DRAWS)


def is_heavy(weights: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Whether each column of `weights`, whose Pareto k is in `shapes`, has too heavy a tail to be trusted."""
    shares = weights / weights.sum(axis=0)
    # The mean share of a weighted draw, unless a few draws make up that mean.
    typical = np.minimum(np.sum(shares**2, axis=0), _MOST_TYPICAL_SHARE)
    return (shapes > MOST_PARETO_K) & (shares.max(axis=0) > _HEAVY_WEIGHT * typical)


def _shape(excess: np.ndarray, quartile: np.ndarray) -> np.ndarray:
    """`excess` is sorted along its first axis, and ends in 1. The fit averages over a grid of `-shape / scale`."""
    points = 30 + math.isqrt(len(excess))
    steps = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    rates = 1 + steps[:, None] / (3 * quartile)
    # These many logarithms only weight the grid's points, so float32 serves, and is ten times as fast.
    with np.errstate(all="ignore"):
        terms = rates.astype(np.float32)[:, None] * excess.astype(np.float32)
        shapes = np.log(1 - terms).mean(axis=1, dtype=float)
    extreme, column = np.nonzero((np.abs(rates) < 0.1) | (np.abs(rates) > 1e30))  # for float32
    shapes[extreme, column] = np.log1p(-rates[extreme, column] * excess[:, column]).mean(axis=0)
    profile_loglik = len(excess) * (np.log(-rates / shapes) - shapes - 1)
    rate = np.sum(softmax(profile_loglik, axis=0) * rates, axis=0)
    return np.log1p(-rate * excess).mean(axis=0)
