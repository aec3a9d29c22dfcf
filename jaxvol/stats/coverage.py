"""Tests of value at risk, expected shortfall and whole predictive distributions, for forecasts that do not overlap.

A year holds two or three breaches of a 1% VaR, far too few for the limiting distributions. `exact=True` takes the
p-value from the statistic's own distribution instead, with ties counted as half: the binomial for Kupiec's, and else
2,000 simulations.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import bdtr, ndtr, ndtri, xlogy

from jaxvol.core.errors import DataError, ModelError, share, warn, whole_number
from jaxvol.stats.common import UNDEFINED, Outcome, chi_square, complete

_SIMULATIONS = 2000
# With this many breaches expected, the limiting distributions serve.
_PLENTY = 200
# The Basel zones are set for a year of 250 days. A few of those may be holidays or failed forecasts.
FEWEST_FOR_ZONE = 240


def kupiec(breaches: Any, level: float, *, exact: bool = False) -> Outcome:
    """Kupiec's test that a share `level` of the periods are breaches.

    Parameters
    ----------
    breaches
        For each period, whether the loss went beyond the VaR.
    level
        The VaR's tail probability, such as 0.01.
    exact
        Whether the p-value comes from the statistic's own distribution in a sample of this size, and not from its
        limit.

    Returns
    -------
    Outcome
        The statistic and its p-value.

    Examples
    --------
    >>> breaches = np.arange(500) % 25 == 0
    >>> bool(jv.stats.kupiec(breaches, 0.01).pvalue < 0.001)
    True
    """
    hits = _hits(breaches)[0] == 0
    level = _level(level)
    if len(hits) < 2:
        return UNDEFINED
    totals = np.arange(len(hits) + 1)
    null = _rate(totals, len(hits), level)
    found = float(null[hits.sum()])
    if not exact:
        return chi_square(found, 1)
    chances = np.diff(bdtr(totals, len(hits), level), prepend=0)
    tied = np.isclose(null, found, rtol=1e-8)
    return Outcome(found, float(chances[(null > found) & ~tied].sum() + chances[tied].sum() / 2))


def christoffersen(breaches: Any, level: float, *, exact: bool = False) -> Outcome:
    """Christoffersen's test of conditional coverage: the share is right, and a breach makes the next no likelier.

    Parameters
    ----------
    breaches
        For each period, whether the loss went beyond the VaR.
    level
        The VaR's tail probability, such as 0.01.
    exact
        Whether the p-value comes from the statistic's own distribution in a sample of this size, and not from its
        limit.

    Returns
    -------
    Outcome
        The statistic and its p-value.

    Examples
    --------
    >>> clustered = np.arange(500) < 5
    >>> bool(jv.stats.christoffersen(clustered, 0.01).pvalue < 0.001)
    True
    """

    def statistic(uniform: np.ndarray) -> np.ndarray:
        hits = uniform < level
        before = hits[:, :-1]
        after = hits[:, 1:]
        pairs = hits.shape[1] - 1
        starts = before.sum(axis=1)
        ends = after.sum(axis=1)
        both = (before & after).sum(axis=1)
        apart = _best_loglik(both, starts) + _best_loglik(ends - both, pairs - starts) - _best_loglik(ends, pairs)
        return _rate(hits.sum(axis=1), hits.shape[1], level) + 2 * apart

    return _test(statistic, _hits(breaches)[0], level, 2, exact)


def dynamic_quantile(breaches: Any, var: Any, level: float, *, lags: int = 4, exact: bool = False) -> Outcome:
    """Engle and Manganelli's test that neither the last `lags` breaches nor the VaR itself predict a breach.

    Parameters
    ----------
    breaches
        For each period, whether the loss went beyond the VaR.
    var
        Each period's VaR.
    level
        The VaR's tail probability, such as 0.01.
    lags
        How many earlier breaches may predict one.
    exact
        Whether the p-value comes from the statistic's own distribution in a sample of this size, and not from its
        limit.

    Returns
    -------
    Outcome
        The statistic and its p-value.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> outcome = jv.stats.dynamic_quantile(rng.random(500) < 0.05, rng.uniform(1, 3, 500), 0.05)
    """
    observed, var = _hits(breaches, var)
    lags = whole_number("lags", lags, 0, 100)
    if len(var) <= 2 * lags + 2:
        return UNDEFINED
    varies = bool(np.ptp(var[lags:]))
    fixed = np.array([np.ones(len(var) - lags), (var[lags:] - var[lags:].mean()) / (var[lags:].std() if varies else 1)])

    def statistic(uniform: np.ndarray) -> np.ndarray:
        windows = np.lib.stride_tricks.sliding_window_view((uniform < level) - level, len(var) - lags, axis=1)
        design = np.concatenate([windows[:, :-1], np.broadcast_to(fixed, (len(uniform), *fixed.shape))], axis=1)
        moments = design @ windows[:, -1, :, None]
        solved = np.linalg.pinv(design @ design.mT, rcond=1e-10, hermitian=True) @ moments
        return np.sum(moments * solved, axis=(1, 2)) / (level * (1 - level))

    return _test(statistic, observed, level, lags + 1 + varies, exact)


def traffic_light(breaches: Any, level: float = 0.01) -> str:
    """The Basel zone: `"green"`, `"yellow"` or `"red"`. For 250 days at 1% these begin at 0, 5 and 10 breaches.

    It is meant for a year or more of one-day forecasts, and warns if there are fewer.

    Parameters
    ----------
    breaches
        For each period, whether the loss went beyond the VaR.
    level
        The VaR's tail probability, such as 0.01.

    Returns
    -------
    str
        The zone.

    Examples
    --------
    >>> jv.stats.traffic_light(np.arange(250) < 6)
    'yellow'
    """
    hits = _hits(breaches)[0] == 0
    level = _level(level)
    if len(hits) < FEWEST_FOR_ZONE:
        warn(
            f"The Basel zones are set for 250 one-day outcomes. On {len(hits)}, a VaR that is far too low is often "
            "green. Use more outcomes, or kupiec(..., exact=True)."
        )
    chance = bdtr(hits.sum(), len(hits), level) if hits.any() else 0.0
    return "green" if chance < 0.95 else "yellow" if chance < 0.9999 else "red"


def expected_shortfall(pit: Any, level: float, *, exact: bool = False) -> Outcome:
    """Du and Escanciano's test that the tail is breached as often and as deeply as forecast.

    Parameters
    ----------
    pit
        Each outcome's probability under its predictive distribution function.
    level
        The tail's probability, such as 0.025.
    exact
        Whether the p-value comes from the statistic's own distribution in a sample of this size, and not from its
        limit.

    Returns
    -------
    Outcome
        A z-score, which is positive where risk is understated, and its p-value.

    Examples
    --------
    >>> too_often_low = np.linspace(0.001, 0.999, 500) ** 2
    >>> bool(jv.stats.expected_shortfall(too_often_low, 0.025).statistic > 3)
    True
    """
    pit = _probabilities(pit)
    level = _level(level)
    if len(pit) < 2:
        return UNDEFINED

    def score(uniform: np.ndarray) -> np.ndarray:
        depth = np.maximum(1 - uniform / level, 0).mean(axis=1)
        return (depth - level / 2) * math.sqrt(len(pit) / (level * (1 / 3 - level / 4)))

    found = float(score(pit[None])[0])
    tail = _chance(score, found, len(pit)) if exact and len(pit) * level < _PLENTY else float(ndtr(-found))
    return Outcome(found, 2 * min(tail, 1 - tail))


def berkowitz(pit: Any) -> Outcome:
    """Berkowitz's test that the outcomes' normal scores have mean 0, variance 1 and no first-order autocorrelation.

    Parameters
    ----------
    pit
        Each outcome's probability under its predictive distribution function.

    Returns
    -------
    Outcome
        The statistic and its p-value.

    Examples
    --------
    >>> too_wide = np.random.default_rng(0).uniform(0.3, 0.7, 500)
    >>> bool(jv.stats.berkowitz(too_wide).pvalue < 0.001)
    True
    """
    scores = ndtri(np.clip(_probabilities(pit), 1e-300, 1 - 1e-16))
    if len(scores) < 5 or not np.ptp(scores[1:]):
        return UNDEFINED
    design = np.column_stack([np.ones(len(scores) - 1), scores[:-1]])
    target = scores[1:]
    variance = np.mean((target - design @ np.linalg.lstsq(design, target)[0]) ** 2)
    return chi_square(target @ target - len(target) * (1 + np.log(max(variance, 1e-300))), 3)


def _level(level: Any) -> float:
    if share("level", level) in (0, 1):
        raise ModelError(f"level must lie between 0 and 1, such as 0.01, not {level!r}.")
    return float(level)


def _hits(breaches: Any, *others: Any) -> list[np.ndarray]:
    """Breaches as 0 and the rest as 1, so that they can stand in for uniform numbers."""
    hits, *rest = complete(breaches, *others)
    if not np.isin(hits, (0, 1)).all():
        raise DataError("breaches must be true or false for each period, as returns < -var gives.")
    return [1 - hits, *rest]


def _probabilities(pit: Any) -> np.ndarray:
    (pit,) = complete(pit)
    if np.any((pit < 0) | (pit > 1)):
        raise DataError("A PIT is a probability, from 0 to 1.")
    return pit


def _best_loglik(hits: Any, count: Any) -> np.ndarray:
    rate = hits / np.maximum(count, 1)
    return xlogy(hits, rate) + xlogy(count - hits, 1 - rate)


def _rate(total: np.ndarray, count: int, level: float) -> np.ndarray:
    return 2 * (_best_loglik(total, count) - total * math.log(level) - (count - total) * math.log1p(-level))


def _test(
    statistic: Callable[[np.ndarray], np.ndarray], seen: np.ndarray, level: float, degrees: int, exact: bool
) -> Outcome:
    level = _level(level)
    if len(seen) < 2:
        return UNDEFINED
    found = float(statistic(seen[None])[0])
    if exact and len(seen) * level < _PLENTY:
        return Outcome(found, _chance(statistic, found, len(seen)))
    return chi_square(found, degrees)


def _chance(statistic: Callable[[np.ndarray], np.ndarray], found: float, count: int) -> float:
    """The chance of a larger statistic under the null."""
    rng = np.random.default_rng(0)
    pieces = np.array_split(np.arange(_SIMULATIONS), min(count // 100 + 1, _SIMULATIONS))
    null = np.concatenate([statistic(rng.random((len(piece), count))) for piece in pieces])
    tied = np.isclose(null, found, rtol=1e-8)
    return float((np.sum((null > found) & ~tied) + (tied.sum() + 1) / 2) / (_SIMULATIONS + 1))
