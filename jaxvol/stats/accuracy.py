"""Tests of variance forecasts: whether one is unbiased, and which of several lose least."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr

from jaxvol.core.errors import DataError, whole_number
from jaxvol.stats.common import UNDEFINED, Outcome, chi_square, complete, long_run_covariance

_FEWEST = 10


class Regression(NamedTuple):
    """The line through proxy against forecast, and the Wald test of intercept 0 and slope 1."""

    intercept: float
    slope: float
    r_squared: float
    statistic: float
    pvalue: float


def mincer_zarnowitz(
    proxy: Any, forecast: Any, *, horizon: int = 1, lags: int | None = None, weighted: bool = False
) -> Regression:
    """Regress the proxy on the forecast, with Newey-West errors.

    The proxy's noise grows with the variance, which makes that test reject a right forecast far too often. `weighted`
    divides each row by its forecast (Patton and Sheppard, 2009), and takes the errors under the null.
    """
    proxy, forecast = complete(proxy, forecast)
    if weighted and np.any(forecast <= 0):
        raise DataError("A weighted regression needs forecasts above zero.")
    if len(proxy) < _FEWEST or not np.ptp(forecast) or not np.ptp(proxy):
        return Regression(*[math.nan] * 5)
    unit, weights = np.abs(forecast).mean(), np.abs(forecast).mean() / forecast if weighted else np.ones(len(proxy))
    design, target = np.column_stack([weights, weights * forecast / unit]), weights * proxy / unit
    line = np.linalg.lstsq(design, target)[0]
    errors, moments = target - design @ ([0, 1] if weighted else line), design.T @ (target - design[:, 1])
    covariance = long_run_covariance(design * errors[:, None], horizon, lags)
    test = chi_square(moments @ np.linalg.pinv(covariance) @ moments, 2)
    return Regression(float(line[0] * unit), float(line[1]), float(np.corrcoef(proxy, forecast)[0, 1] ** 2), *test)


def diebold_mariano(loss: Any, other: Any, *, horizon: int = 1, lags: int | None = None) -> Outcome:
    """That two forecasts have the same mean loss. The statistic is negative where the first loses less.

    It has Newey-West errors, which allow for forecasts that overlap, and Harvey, Leybourne and Newbold's correction.
    """
    gaps, horizon = np.subtract(*complete(loss, other)), whole_number("horizon", horizon, 1)
    count = len(gaps)
    if count < max(_FEWEST, 2 * horizon + 1) or not np.ptp(gaps):
        return UNDEFINED
    variance = long_run_covariance((gaps - gaps.mean())[:, None], horizon, lags).item()
    correction = (count + 1 - 2 * horizon + horizon * (horizon - 1) / count) / count
    statistic = float(gaps.sum() * math.sqrt(correction / variance))
    return Outcome(statistic, float(2 * stdtr(count - 1, -abs(statistic))))


def model_confidence_set(losses: Any, *, block: int | None = None, draws: int = 5000, seed: int = 0) -> np.ndarray:
    """A p-value for each column of `losses`. The 90% set of best models has those at or above 0.1.

    It is Hansen, Lunde and Nason's range statistic, under a stationary bootstrap whose blocks have a mean length of
    `block`, by default the cube root of the number of rows.
    """
    if np.ndim(losses) != 2 or not np.shape(losses)[1]:
        raise DataError("losses must be a table with a row a period and a column a model.")
    losses, draws = np.array(complete(*np.asarray(losses).T)).T, whole_number("draws", draws, 100, 10**6)
    count, models = losses.shape
    block = round(count ** (1 / 3)) if block is None else whole_number("block", block, 1)
    if count < max(_FEWEST, 2 * block):
        return np.full(models, np.nan)
    rng, means = np.random.default_rng(whole_number("seed", seed, 0)), losses.mean(axis=0)
    pieces = np.array_split(np.arange(draws), min(draws, -(-draws * count // 2**20)))
    noise = np.concatenate([_resampled_means(rng, losses - means, len(piece), block) for piece in pieces])
    spread = np.array([np.sqrt(np.mean((noise - own[:, None]) ** 2, axis=0)) for own in noise.T])
    spread = np.maximum(spread, 1e-12 * np.abs(losses).mean() + 1e-300)
    left, pvalues, reached = list(range(models)), np.ones(models), 0.0
    while len(left) > 1:
        excess = ((means[left, None] - means[left]) / spread[np.ix_(left, left)]).max(axis=1)
        null = np.max([((noise[:, [one]] - noise[:, left]) / spread[one, left]).max(axis=1) for one in left], axis=0)
        pvalues[left.pop(int(excess.argmax()))] = reached = max(reached, float(np.mean(null >= excess.max())))
    return pvalues


def _resampled_means(rng: np.random.Generator, values: np.ndarray, draws: int, block: int) -> np.ndarray:
    times = np.arange(len(values))
    began = np.maximum.accumulate(np.where(rng.random((draws, len(times))) < 1 / block, times, 0), axis=1)
    rows = (np.take_along_axis(rng.integers(len(times), size=began.shape), began, 1) + times - began) % len(times)
    return np.array([column[rows].mean(axis=1) for column in values.T]).T
