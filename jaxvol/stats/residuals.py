"""Tests that returns or standardised residuals are normal, uncorrelated and of constant variance."""

from typing import Any

import numpy as np

from jaxvol.core.errors import whole_number
from jaxvol.stats.common import UNDEFINED, Outcome, chi_square, complete, explained


def autocorrelation(x: Any, lags: int = 10) -> np.ndarray:
    """The sample autocorrelations.

    Parameters
    ----------
    x
        Returns or residuals.
    lags
        The number of lags.

    Returns
    -------
    numpy.ndarray
        At lags 1 to `lags`.

    Examples
    --------
    >>> jv.stats.autocorrelation(np.tile([1.0, -1.0], 50), lags=2).round(2).tolist()
    [-0.99, 0.98]
    """
    (x,) = complete(x)
    lags = whole_number("lags", lags, 1, 10_000)
    if len(x) <= lags or not np.ptp(x):
        return np.full(lags, np.nan)
    x = x - x.mean()
    return np.array([x[lag:] @ x[:-lag] for lag in range(1, lags + 1)]) / (x @ x)


def jarque_bera(x: Any) -> Outcome:
    """Jarque and Bera's test that the skewness and the kurtosis are a normal's.

    Parameters
    ----------
    x
        Returns or residuals.

    Returns
    -------
    Outcome
        The statistic and its p-value.

    Examples
    --------
    >>> bool(jv.stats.jarque_bera(jv.datasets.sp500().returns["sp500"]).pvalue < 0.001)
    True
    """
    (x,) = complete(x)
    if len(x) < 3 or not np.ptp(x):
        return UNDEFINED
    standard = (x - x.mean()) / x.std()
    return chi_square(len(x) * (np.mean(standard**3) ** 2 / 6 + (np.mean(standard**4) - 3) ** 2 / 24), 2)


def ljung_box(x: Any, lags: int = 10) -> Outcome:
    """Ljung and Box's test that the first autocorrelations are 0.

    Parameters
    ----------
    x
        Returns or residuals.
    lags
        The number of lags.

    Returns
    -------
    Outcome
        The statistic and its p-value.

    Examples
    --------
    >>> bool(jv.stats.ljung_box(jv.datasets.sp500().returns["sp500"] ** 2).pvalue < 0.001)
    True
    """
    correlations = autocorrelation(x, lags)
    count = len(complete(x)[0])
    if np.isnan(correlations).any():
        return UNDEFINED
    return chi_square(count * (count + 2) * np.sum(correlations**2 / (count - np.arange(1, lags + 1))), lags)


def arch_lm(x: Any, lags: int = 10) -> Outcome:
    """Engle's test that earlier squares do not predict the next. `x` is not demeaned.

    Parameters
    ----------
    x
        Returns or residuals.
    lags
        The number of lags.

    Returns
    -------
    Outcome
        The statistic and its p-value.

    Examples
    --------
    >>> bool(jv.stats.arch_lm(jv.datasets.sp500().returns["sp500"]).pvalue < 0.001)
    True
    """
    (x,) = complete(x)
    lags = whole_number("lags", lags, 1, 1000)
    if len(x) <= 2 * lags + 1:
        return UNDEFINED
    *earlier, target = np.lib.stride_tricks.sliding_window_view(x**2, lags + 1).T
    return chi_square(len(target) * explained(target, *earlier), lags)


def sign_bias(x: Any) -> Outcome:
    """Engle and Ng's joint test that a residual's sign, and its size on each side, do not predict the next square.

    Parameters
    ----------
    x
        Standardised residuals.

    Returns
    -------
    Outcome
        The statistic and its p-value.

    Examples
    --------
    >>> outcome = jv.stats.sign_bias(np.random.default_rng(0).normal(size=500))
    """
    (x,) = complete(x)
    if len(x) < 8:
        return UNDEFINED
    last = x[:-1]
    fell = x[:-1] < 0
    return chi_square(len(last) * explained(x[1:] ** 2, fell, fell * last, ~fell * last), 3)
