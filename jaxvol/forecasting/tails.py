"""The distribution of past residuals, which may stand in for a model's own errors.

It is their empirical distribution, linearly interpolated. With extreme value tails, the outer tenth on each side is a
generalised Pareto distribution instead, fitted by maximum likelihood (McNeil and Frey, 2000).
"""

from typing import NamedTuple

import numpy as np

from jaxvol.core.observations import FEWEST_OBSERVATIONS
from jaxvol.forecasting.risk_measures import RiskMeasures, from_draws

_TAIL_SHARE = 0.1
FEWEST_FOR_PARETO = 100
# From a shape of 1 on there would be no expected shortfall, and below -0.5 the estimate is not regular.
_SHAPES = (-0.5, 0.9)
_SCORING_POINTS = 2048


def fewest_residuals(tails: str) -> int:
    return FEWEST_FOR_PARETO if tails == "evt" else FEWEST_OBSERVATIONS


class ParetoTail(NamedTuple):
    """The distribution of the excesses over a threshold."""

    shape: float
    scale: float

    @staticmethod
    def of(excesses: np.ndarray) -> "ParetoTail":
        """At any ratio of the shape to the scale, the best shape has a closed form. That ratio is found on a grid."""
        largest = excesses.max()
        if not largest > 0:
            return ParetoTail(_SHAPES[0], 0.0)
        scaled = excesses / largest
        ends = np.array([-12.0, 12.0])
        for _ in range(4):
            grid = np.linspace(ends[0], ends[1], 48)
            ratios = np.expm1(grid)
            growth = np.log1p(np.outer(ratios, scaled)).mean(axis=1)
            shapes = np.clip(growth, *_SHAPES)
            best = np.argmin(np.log(shapes / ratios) + (1 + 1 / shapes) * growth)
            ends = grid[np.clip([best - 1, best + 1], 0, len(grid) - 1)]
        return ParetoTail(float(shapes[best]), float(largest * shapes[best] / ratios[best]))

    def excess(self, share: np.ndarray) -> np.ndarray:
        """The excess that this share of the tail passes."""
        return self.scale * np.expm1(-self.shape * np.log(share)) / self.shape

    def total_beyond(self, share: np.ndarray) -> np.ndarray:
        """The integral of `excess` from 0 to `share`."""
        return share * (self.excess(share) + self.scale) / (1 - self.shape)


class Residuals(NamedTuple):
    """A quantile function that is linear between its knots, and follows any Pareto tails beyond the outermost."""

    probabilities: np.ndarray
    values: np.ndarray
    lower: ParetoTail | None = None
    upper: ParetoTail | None = None

    @staticmethod
    def of(residuals: np.ndarray, *, pareto: bool) -> "Residuals":
        values = np.sort(residuals[np.isfinite(residuals)]).astype(float)
        if not pareto:
            return Residuals(np.linspace(0, 1, len(values)), values)
        count = int(_TAIL_SHARE * len(values))
        body = values[count:-count]
        share = count / len(values)
        tails = ParetoTail.of(body[0] - values[:count]), ParetoTail.of(values[-count:] - body[-1])
        return Residuals(np.linspace(share, 1 - share, len(body)), body, *tails)

    def quantile(self, probability: np.ndarray) -> np.ndarray:
        found = np.interp(probability, self.probabilities, self.values)
        if self.lower is None or self.upper is None:
            return found
        share = self.probabilities[0]
        below = self.lower.excess(np.minimum(probability / share, 1))
        return found - below + self.upper.excess(np.minimum((1 - probability) / share, 1))

    def mean_below(self, probability: np.ndarray) -> np.ndarray:
        """The mean of the values under each quantile."""
        knots = self.probabilities
        share = knots[0]
        areas = np.cumsum(np.r_[share * self.values[0], np.diff(knots) * (self.values[1:] + self.values[:-1]) / 2])
        before = np.maximum(np.searchsorted(knots, probability, side="right") - 1, 0)
        heights = (self.values[before] + np.interp(probability, knots, self.values)) / 2
        total = areas[before] + (probability - knots[before]) * heights
        if self.lower is not None and self.upper is not None:
            total -= share * self.lower.total_beyond(np.minimum(probability / share, 1))
            left_out = self.upper.total_beyond(np.minimum((1 - probability) / share, 1))
            total += share * (self.upper.total_beyond(np.ones(1)) - left_out)
        return total / probability

    def draw(self, rng: np.random.Generator, paths: int, steps: int) -> np.ndarray:
        """Errors `(path, step)`. Each step's are stratified."""
        strata = rng.permuted(np.tile(np.arange(paths), (steps, 1)), axis=1)
        return self.quantile((strata + rng.uniform(1e-9, 1 - 1e-9, strata.shape)) / paths).T

    def measures(self, centre: float, size: float, levels: np.ndarray, actual: float) -> np.ndarray:
        """As `RiskMeasures.stacked` gives them, for the return `centre + size * residual`."""
        points = self.quantile((np.arange(_SCORING_POINTS) + 0.5) / _SCORING_POINTS)
        scored = from_draws(centre + size * points, np.zeros(0), np.array(actual))
        tail = centre + size * self.quantile(levels), centre + size * self.mean_below(levels)
        return RiskMeasures(*tail, scored.pit, scored.crps).stacked()
