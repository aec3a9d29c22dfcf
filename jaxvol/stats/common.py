"""What the tests share: their result, their input, and least squares."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from jaxvol.core.errors import DataError, whole_number


class Outcome(NamedTuple):
    """A test's result. Both numbers are NaN where the data are too few, or do not vary.

    Attributes
    ----------
    statistic
        The test's statistic.
    pvalue
        Its p-value. A small one rejects the hypothesis.

    Examples
    --------
    >>> statistic, pvalue = jv.stats.jarque_bera(jv.datasets.sp500().returns["sp500"])
    """

    statistic: float
    pvalue: float


UNDEFINED = Outcome(math.nan, math.nan)
# The rows that a test of forecasts needs.
FEWEST = 10


def chi_square(statistic: Any, degrees: int) -> Outcome:
    return Outcome(float(statistic), float(chdtrc(degrees, max(statistic, 0))))


def complete(*series: Any) -> list[np.ndarray]:
    """Series of one length, without the rows where any is missing."""
    try:
        arrays = [np.asarray(one, float) for one in series]
    except (TypeError, ValueError):
        raise DataError("A test takes series of numbers.") from None
    arrays = [one[:, 0] if one.ndim == 2 and one.shape[1] == 1 else one for one in arrays]
    if any(one.ndim != 1 or len(one) != len(arrays[0]) for one in arrays):
        raise DataError(f"A test takes single series of one length, not shapes {[one.shape for one in arrays]}.")
    if any(np.isinf(one).any() for one in arrays):
        raise DataError("A test cannot take infinite values. Use NaN for a missing one.")
    kept = np.isfinite(arrays).all(axis=0)
    return [one[kept] for one in arrays]


def explained(target: np.ndarray, *regressors: np.ndarray) -> float:
    """The centred R squared, with a constant."""
    design = np.column_stack(regressors)
    design = design - design.mean(axis=0)
    target = target - target.mean()
    fitted = design @ np.linalg.lstsq(design, target)[0]
    return float(fitted @ fitted / (target @ target)) if target.any() else math.nan


def lag_weights(count: int, horizon: int, lags: int | None, *, tapered: bool = False) -> np.ndarray:
    """Newey and West's weights for lags 1 and up, in a series of `count` rows.

    The lags at which forecasts overlap get their full weight unless `tapered`, or a test would reject too often.
    """
    overlap = whole_number("horizon", horizon, 1) - 1
    usual = int(4 * (count / 100) ** (2 / 9))
    lags = max(2 * overlap, usual) if lags is None else whole_number("lags", lags, 0)
    flat = 0 if tapered else min(overlap, lags)
    return np.array([min(1, (lags + 1 - lag) / (lags + 1 - flat)) for lag in range(1, min(lags + 1, count))])


def long_run_covariance(scores: np.ndarray, horizon: int, lags: int | None) -> np.ndarray:
    """Of the sum of the rows of `scores`. Overlapping lags are tapered only if a variance would not be positive."""
    for tapered in (False, True):
        total = scores.T @ scores
        for lag, weight in enumerate(lag_weights(len(scores), horizon, lags, tapered=tapered), start=1):
            term = scores[lag:].T @ scores[:-lag]
            total += weight * (term + term.T)
        if np.linalg.eigvalsh(total)[0] > 0:
            break
    return total
