"""Quantiles, shortfalls and scores of a predictive distribution that is known by its density or by draws.

A density is tabulated at `centre + scale * sinh(NODES)`: evenly near the centre, and evenly in the logarithm out to
tens of thousands of times the scale. Its logarithm is smooth there, so a spline integrates it to about 1e-5.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

NODES = np.linspace(-12, 12, 193)
_FINE = np.linspace(-12, 12, 8 * 192 + 1)
_FLOOR = 60.0
_MASS_TOLERANCE = 0.02


class RiskMeasures(NamedTuple):
    """By level along the last axis, the quantile and the mean below it; and the outcome's PIT and CRPS."""

    quantile: np.ndarray
    tail_mean: np.ndarray
    pit: np.ndarray
    crps: np.ndarray

    def stacked(self) -> np.ndarray:
        """One array, whose last axis holds the quantiles, the tail means, the PIT and the CRPS, in that order."""
        return np.concatenate([self.quantile, self.tail_mean, self.pit[..., None], self.crps[..., None]], axis=-1)


def from_density(
    log_density: np.ndarray, centre: np.ndarray, scale: np.ndarray, levels: np.ndarray, actual: np.ndarray
) -> RiskMeasures:
    """The measures from `log_density` `(row, node)`, tabulated at `centre + scale * sinh(NODES)`.

    `centre`, `scale` and the outcome `actual` have an entry a row, and `levels` are the quantiles' probabilities. A row
    whose density does not integrate to about 1 gives NaN.
    """
    from scipy.integrate import cumulative_simpson  # both are slow to import
    from scipy.interpolate import CubicSpline

    logs = np.nan_to_num(log_density + np.log(scale[:, None] * np.cosh(NODES)), nan=-_FLOOR, posinf=0, neginf=-_FLOOR)
    density = np.exp(CubicSpline(NODES, np.clip(logs, -_FLOOR, _FLOOR), axis=1)(_FINE))
    step = _FINE[1] - _FINE[0]

    def integral(values: np.ndarray) -> np.ndarray:
        return cumulative_simpson(values, dx=step, initial=0)

    below = integral(density)
    above = integral(density[:, ::-1])[:, ::-1]
    mass = below[:, -1:].copy()
    points = np.sinh(_FINE)
    below = below / mass
    above = above / mass
    moment = integral(density * points) / mass
    odds = np.maximum.accumulate(np.log(np.maximum(below, 1e-300) / np.maximum(above, 1e-300)), axis=1)
    outcome = (actual - centre) / scale
    # CRPS = E|X - y| - E|X - X'| / 2, and the second term is the integral of F (1 - F).
    spread = np.sum(below * above * np.cosh(_FINE), axis=1) * step
    quantile, tail = np.empty((2, len(density), len(levels)))
    pit, crps = np.empty((2, len(density)))
    for row in range(len(density)):
        at = np.interp(np.log(levels / (1 - levels)), odds[row], _FINE)
        quantile[row] = np.sinh(at)
        # Interpolating E(q - X)+, which is smoother than its two parts.
        shortfall = np.maximum(points * below[row] - moment[row], 1e-300)
        tail[row] = quantile[row] - np.exp(np.interp(at, _FINE, np.log(shortfall))) / levels
        pit[row] = expit(np.interp(np.arcsinh(outcome[row]), _FINE, odds[row]))
        lower = np.interp(outcome[row], points, shortfall) + np.maximum(outcome[row] - points[-1], 0)
        crps[row] = 2 * lower - outcome[row] + moment[row, -1] - spread[row]
    sound = np.where(np.abs(mass - 1) < _MASS_TOLERANCE, 1.0, np.nan)
    shift = centre[:, None]
    stretch = scale[:, None] * sound
    return RiskMeasures(shift + stretch * quantile, shift + stretch * tail, pit * sound[:, 0], crps * stretch[:, 0])


def from_draws(draws: np.ndarray, levels: np.ndarray, actual: np.ndarray) -> RiskMeasures:
    """The measures from equally likely `draws` along the last axis. The outcome `actual` has their other axes."""
    ordered = np.sort(draws, axis=-1).astype(float)
    count = draws.shape[-1]
    place = np.clip(levels * (count + 1) - 1, 0, count - 1.000001)
    before = place.astype(int)
    share = place % 1
    with np.errstate(invalid="ignore"):  # a path that overflowed
        quantile = ordered[..., before] * (1 - share) + ordered[..., before + 1] * share
        totals = np.cumsum(ordered[..., : before.max(initial=0) + 1], axis=-1)[..., before]
        tail = quantile - ((before + 1) * quantile - totals) / (count * levels)
        spread = ordered @ (2 * np.arange(count) + 1.0 - count) / (count * (count - 1))
        crps = np.mean(np.abs(ordered - actual[..., None]), axis=-1) - spread
    pit = np.where(np.isnan(actual), np.nan, (np.sum(ordered < actual[..., None], axis=-1) + 0.5) / (count + 1))
    return RiskMeasures(quantile, tail, pit, crps)


def monte_carlo_errors(draws: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The standard errors of the quantiles and tail means of `from_draws`, stacked as they are. The rest are NaN.

    A quantile's comes from the spacing of the draws about it, and a tail mean's from the variance of the shortfalls.
    """
    count = draws.shape[-1]
    unknown = np.full(draws.shape[:-1], np.nan)
    spread = np.sqrt(levels * (1 - levels) / count)
    ends = np.clip([levels - 2 * spread, levels, levels + 2 * spread], 0.5 / count, 1 - 0.5 / count)
    low, quantile, high = np.split(from_draws(draws, ends.ravel(), unknown).quantile, 3, axis=-1)
    with np.errstate(invalid="ignore"):  # a path that overflowed
        shortfalls = [np.maximum(one[..., None] - draws, 0).std(axis=-1) for one in np.moveaxis(quantile, -1, 0)]
    of_tail = np.stack(shortfalls, axis=-1) / (levels * np.sqrt(count))
    return RiskMeasures((high - low) * spread / (ends[2] - ends[0]), of_tail, unknown, unknown).stacked()
