"""Tests of variance forecasts: whether one is unbiased, and whether two lose as much as each other."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr

from jaxvol.core.errors import DataError, whole_number
from jaxvol.stats.common import FEWEST, UNDEFINED, Outcome, chi_square, complete, lag_weights, long_run_covariance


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

    Parameters
    ----------
    proxy
        Each period's measure of the variance, such as its squared return.
    forecast
        Its forecast.
    horizon
        The steps ahead of forecasts that were made every period, and so overlap.
    lags
        The lags of the Newey-West errors. By default they suit the sample's length and the horizon.
    weighted
        Whether each row is divided by its forecast.

    Returns
    -------
    named tuple
        The `intercept`, `slope` and `r_squared`, and the `statistic` and `pvalue` of a test that the first two are 0
        and 1.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> forecast = rng.uniform(0.5, 2.0, 500)
    >>> regression = jv.stats.mincer_zarnowitz(forecast * rng.chisquare(1, 500), forecast, weighted=True)
    """
    proxy, forecast = complete(proxy, forecast)
    if weighted and np.any(forecast <= 0):
        raise DataError("A weighted regression needs forecasts above zero.")
    if len(proxy) < FEWEST or not np.ptp(forecast) or not np.ptp(proxy):
        return Regression(*[math.nan] * 5)
    unit = np.abs(forecast).mean()
    weights = np.abs(forecast).mean() / forecast if weighted else np.ones(len(proxy))
    design = np.column_stack([weights, weights * forecast / unit])
    target = weights * proxy / unit
    line = np.linalg.lstsq(design, target)[0]
    errors = target - design @ ([0, 1] if weighted else line)
    moments = design.T @ (target - design[:, 1])
    covariance = long_run_covariance(design * errors[:, None], horizon, lags)
    test = chi_square(moments @ np.linalg.pinv(covariance) @ moments, 2)
    return Regression(float(line[0] * unit), float(line[1]), float(np.corrcoef(proxy, forecast)[0, 1] ** 2), *test)


def diebold_mariano(loss: Any, other: Any, *, horizon: int = 1, lags: int | None = None) -> Outcome:
    """Diebold and Mariano's test that two forecasts have the same mean loss.

    It has Newey-West errors, which allow for forecasts that overlap, and Harvey, Leybourne and Newbold's correction.
    Overlap makes that error a noisy estimate, so beyond one step the t distribution has fewer degrees of freedom.

    Parameters
    ----------
    loss
        The first forecast's loss in each period.
    other
        The second's.
    horizon
        The steps ahead of forecasts that were made every period, and so overlap.
    lags
        The lags of the Newey-West errors. By default they suit the sample's length and the horizon.

    Returns
    -------
    Outcome
        The statistic, which is negative where the first loses less, and its p-value.

    Examples
    --------
    >>> losses = np.random.default_rng(0).normal([1.0, 1.5], 1.0, size=(250, 2))
    >>> bool(jv.stats.diebold_mariano(losses[:, 0], losses[:, 1]).statistic < 0)
    True
    """
    gaps = np.subtract(*complete(loss, other))
    horizon = whole_number("horizon", horizon, 1)
    count = len(gaps)
    if count < max(FEWEST, 2 * horizon + 1) or not np.ptp(gaps):
        return UNDEFINED
    variance = long_run_covariance((gaps - gaps.mean())[:, None], horizon, lags).item()
    correction = (count + 1 - 2 * horizon + horizon * (horizon - 1) / count) / count
    statistic = float(gaps.sum() * math.sqrt(correction / variance))
    degrees = count - 1.0
    if horizon > 1:
        # Those of the chi-square that has the estimate's mean and variance.
        degrees /= 1 + 2 * np.sum(lag_weights(count, horizon, lags) ** 2)
    return Outcome(statistic, float(2 * stdtr(degrees, -abs(statistic))))
