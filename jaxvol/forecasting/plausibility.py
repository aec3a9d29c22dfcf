"""Judging a variance forecast by its value, since a sound estimate can still give an absurd one.

An expected variance may be infinite, as under EGARCH with t errors or over a wide posterior of SV. Its estimate is then
whatever the most extreme draw happened to be.
"""

import numpy as np
from numpy.typing import ArrayLike

from jaxvol.core.arrays import namespace
from jaxvol.core.observations import FEWEST_OBSERVATIONS
from jaxvol.filters.grid.shocks import local_scales
from jaxvol.models.protocols import AbstractModel

# A forecast is beyond the data above this many times their largest square, or below this share of their calmest spell.
_MOST_OF_LARGEST = 4.0
_LEAST_OF_CALMEST = 0.01
_FEWEST_MOVES = 4
# Draws carry a mean if their shares of it, added in squares, come to this, and each is this many times as large.
_CARRIED_SHARE = 0.05
_CARRIED_RATIO = 10.0
# The share of the errors' variance that may lie beyond the largest error that the sample is likely to hold.
_MOST_UNSEEN = 2 / 3


def supported_range(returns: np.ndarray) -> tuple[float, float]:
    """The least and the greatest variance that these returns could support. Too few of them rule nothing out."""
    moves = returns[np.isfinite(returns) & (returns != 0)].astype(float)
    if np.isfinite(returns).sum() < FEWEST_OBSERVATIONS or len(moves) < _FEWEST_MOVES:
        return 0.0, np.inf
    # Half the squared change is a variance that no drift inflates.
    calmest = local_scales(np.diff(moves)).min() ** 2 / 2
    return _LEAST_OF_CALMEST * calmest, _MOST_OF_LARGEST * np.max(moves**2)


def is_unsupported(variance: np.ndarray, returns: np.ndarray) -> np.ndarray:
    """Whether each forecast in `variance` is far outside what the `returns` behind it could support."""
    least, most = supported_range(returns)
    return ~((variance >= least) & (variance <= most))


def unsupported_assets(variance: np.ndarray, returns: np.ndarray) -> list[int]:
    """The columns with an unsupported forecast, for `variance` `(horizon, asset)` and `returns` `(time, asset)`."""
    squares = np.nan_to_num(returns.astype(float)) ** 2
    mean_square = squares.sum(axis=0) / np.maximum(np.count_nonzero(squares, axis=0), 1)
    # A forecast near the mean square is always in range, which spares a wide panel most of the work.
    ordinary = (variance >= 4 * _LEAST_OF_CALMEST * mean_square) & (variance <= _MOST_OF_LARGEST * mean_square)
    suspects = np.flatnonzero(~ordinary.all(axis=0)).tolist()
    return [asset for asset in suspects if is_unsupported(variance[:, asset], returns[:, asset]).any()]


def tail_indices(model: AbstractModel, vectors: np.ndarray) -> np.ndarray:
    """At each parameter vector, the order from which the errors' moments are infinite."""
    errors = getattr(model.from_vector(vectors), "errors", None)
    return np.broadcast_to(np.inf if errors is None else np.asarray(errors.tail_index(), float), len(vectors))


def rests_on_unseen_tail(tail_index: ArrayLike, count: ArrayLike) -> np.ndarray:
    """Whether most of the errors' variance comes from values larger than a sample of `count` is likely to hold.

    Under a power-law tail of index `a`, the largest of `n` errors is of order `n^(1/a)`, and the share of the variance
    that lies beyond it is of order `n^(2/a - 1)`.
    """
    return np.maximum(count, FEWEST_OBSERVATIONS) ** (2 / np.asarray(tail_index) - 1) > _MOST_UNSEEN


def is_carried(variances: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Whether one extreme draw, or a few, dominate the weighted mean of `variances`, `(draw, ...)`.

    The root of their summed squared shares is about the relative Monte Carlo error that they give the mean. Without
    `weights` the draws count equally.
    """
    xp = namespace(variances)
    if weights is None:
        weights = np.full(variances.shape, 1 / len(variances))
    with np.errstate(invalid="ignore", over="ignore"):  # a forecast that overflowed
        parts = xp.where(weights > 0, weights * variances, 0)
        mean = parts.sum(axis=0)
        shares = xp.where(variances >= _CARRIED_RATIO * mean, parts / mean, 0)
        return ((shares**2).sum(axis=0) >= _CARRIED_SHARE**2) | xp.isinf(mean)
