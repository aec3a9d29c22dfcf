"""The formulas of the realized measures, for every day at once."""

import functools
import math

import numpy as np

from jaxvol.io.sessions import TradingDays

# Barndorff-Nielsen, Hansen, Lunde and Shephard's (2009) constant for the Parzen kernel's bandwidth.
_BANDWIDTH = 3.5134


def measures_on_grid(returns: np.ndarray, day: np.ndarray, days: int) -> dict[str, np.ndarray]:
    """By name and day, from the returns of one grid and each one's day. `zeros` counts those that are 0."""
    sizes = np.abs(returns)
    squares = sizes**2
    count = np.bincount(day, minlength=days)
    # A day with too few returns for some formula has no value of it.
    n = np.where(count >= 3, count, np.nan)

    def total(terms: np.ndarray, span: int = 1) -> np.ndarray:
        """Each day's sum of terms that each take `span` returns in a row, all of that day."""
        first_day = day[: len(terms)]
        return np.bincount(first_day, terms if span == 1 else terms * (first_day == day[span - 1 :]), days)

    smaller = np.minimum(sizes[:-1], sizes[1:])
    larger = np.maximum(sizes[:-1], sizes[1:])
    middle = np.maximum(smaller[:-1], np.minimum(larger[:-1], sizes[2:]))
    return {
        "rv": total(squares),
        "bpv": math.pi / 2 * total(smaller * larger, 2) * (n / n),
        "medrv": math.pi / (6 - 4 * math.sqrt(3) + math.pi) * n / (n - 2) * total(middle**2, 3),
        "minrv": math.pi / (math.pi - 2) * n / (n - 1) * total(smaller**2, 2),
        "rv_down": total(squares * (returns < 0)),
        "rv_up": total(squares * (returns > 0)),
        "rq": count / 3 * total(squares**2),
        "n": count,
        "zeros": total(sizes == 0),
    }


def realized_kernels(days: TradingDays, variances: np.ndarray) -> np.ndarray:
    """Each day's Parzen kernel estimate, from all its prices. It stays right where those are noisy.

    The bandwidth grows with the noise, which is judged from how far the variance of all the returns exceeds that of the
    sparser ones, `variances`.
    """
    changes = np.diff(days.levels, prepend=np.nan)
    changes[days.first] = days.levels[days.first] - days.opening
    kernels = np.zeros(len(variances))
    for day, (first, last) in enumerate(zip(days.first.tolist(), days.last.tolist(), strict=True)):
        returns = changes[first : last + 1]
        dense = returns @ returns
        if dense > 0:
            noise_share = dense / (2 * len(returns)) / (variances[day] or dense)
            bandwidth = min(math.ceil(_BANDWIDTH * noise_share**0.4 * len(returns) ** 0.6), len(returns) - 1)
            kernels[day] = np.convolve(returns, _parzen_weights(bandwidth))[: len(returns)] @ returns
    return kernels


@functools.lru_cache(maxsize=256)
def _parzen_weights(bandwidth: int) -> np.ndarray:
    """The weight of the autocovariance at each lag from 0. Those above 0 count twice."""
    lags = np.arange(bandwidth + 1) / (bandwidth + 1)
    weights = np.where(lags <= 0.5, 1 - 6 * lags**2 + 6 * lags**3, 2 * (1 - lags) ** 3)
    return np.r_[1.0, 2 * weights[1:]]
