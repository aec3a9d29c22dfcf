"""Whether a realized measure is a variance in the returns' squared units, judged by the returns themselves.

Its level shows its units. That cannot tell a variance from a volatility when both are near 1, but its movements can:
the squared returns grow in proportion to a variance, and as the square of a volatility.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxvol.core.errors import DataError

_BLOCK_DAYS = 10
_FEWEST_BLOCKS = 15
# A measure may miss the night, or be swollen by noise, but not by this factor.
_MOST_BIAS = 12.0
_TRADING_DAYS = 252
_USUAL_MISTAKES = {
    1e-4: "If the returns are in percent and it is in fractions, multiply it by 10,000.",
    1e4: "If it is in percent squared and the returns are fractions, divide it by 10,000.",
    _TRADING_DAYS: "If it is annualised, divide it by 252.",
    _TRADING_DAYS
    * 1e-4: "If it is an annualised fraction and the returns are in percent, multiply it by 10,000 / 252.",
}


class Agreement(NamedTuple):
    """How a measure compares with the squared returns.

    Attributes
    ----------
    ratio
        Its typical size over theirs.
    elasticity, error
        The slope of their logarithm in its logarithm, and that slope's standard error. It is 1 for a variance.
    """

    ratio: float
    elasticity: float = math.nan
    error: float = math.nan

    def is_about(self, factor: float) -> bool:
        """Whether the measure could be a variance in the right units, times this factor."""
        return factor / _MOST_BIAS < self.ratio < factor * _MOST_BIAS

    @property
    def moves_too_little(self) -> bool:
        return self.elasticity - 2.5 * self.error > 1.3

    @property
    def moves_too_much(self) -> bool:
        return self.elasticity + 2.5 * self.error < 0.7


def agreement(measure: np.ndarray, returns: np.ndarray) -> Agreement | None:
    """From means over blocks of the days that have both. None if there is no whole block."""
    both = np.isfinite(returns) & (measure > 0)
    days = both.sum() // _BLOCK_DAYS * _BLOCK_DAYS
    blocks = np.array([measure[both], returns[both] ** 2])[:, :days].reshape(2, -1, _BLOCK_DAYS).mean(axis=2)
    measured, squared = np.log(blocks[:, blocks[1] > 0])
    if not len(measured):
        return None
    ratio = math.exp(np.median(measured - squared))
    if len(measured) < _FEWEST_BLOCKS:
        return Agreement(ratio)
    # A block's own noise would flatten the slope, so its neighbours serve as the instrument.
    instrument, measured, squared = (
        values - values.mean() for values in (measured[:-2] + measured[2:], measured[1:-1], squared[1:-1])
    )
    strength = instrument @ measured
    if strength <= 3 * np.linalg.norm(instrument * measured):
        return Agreement(ratio)
    elasticity = instrument @ squared / strength
    return Agreement(
        ratio, elasticity, float(np.linalg.norm(instrument * (squared - elasticity * measured)) / strength)
    )


def typical_change(values: np.ndarray) -> float:
    """The median size of the logarithm's change from one positive value to the next. NaN if there are not two."""
    positive = values[values > 0]
    return float(np.median(np.abs(np.diff(np.log(positive))))) if len(positive) > 1 else math.nan


def check_units(subject: str, measure: np.ndarray, returns: np.ndarray) -> None:
    """Refuse one asset's measure unless it could be the variance of its `returns`. `subject` begins the message."""
    found = agreement(measure, returns)
    if found is None:
        return
    if found.moves_too_little:
        raise DataError(
            f"{subject} looks like a volatility: the squared returns grow as its power {found.elasticity:.1f}. "
            "Pass its square, in the returns' squared units."
        )
    if found.moves_too_much:
        raise DataError(
            f"{subject} does not move as the returns' variance does: their squares grow as its power "
            f"{found.elasticity:.1f}, not 1. If it was a variance before it was squared, pass it as it was. "
            "Check too that it is this asset's, on these dates."
        )
    if not found.is_about(1):
        nearest = min(_USUAL_MISTAKES, key=lambda factor: abs(math.log(found.ratio / factor)))
        remedy = f" {_USUAL_MISTAKES[nearest]}" if 1 / 3 < found.ratio / nearest < 3 else ""
        raise DataError(
            f"{subject} is about {found.ratio:.3g} times the squared returns. It must be one period's variance, "
            f"in the returns' squared units, and not a volatility.{remedy}"
        )
