"""A period's variance as its bar shows it: the high and the low, and perhaps the open and the close."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxvol.core.errors import DataError
from jaxvol.io.panel import Panel

_BAR = ("open", "high", "low", "close")


def parkinson(high: np.ndarray, low: np.ndarray) -> np.ndarray:
    """Parkinson's (1980) estimate of a period's variance from its range, in percent squared."""
    return (100 * np.log(high / low)) ** 2 / (4 * math.log(2))


def garman_klass(opening: np.ndarray, high: np.ndarray, low: np.ndarray, close: np.ndarray) -> np.ndarray:
    """Garman and Klass's (1980) practical estimate, which also uses the open and the close."""
    return 1e4 * (0.5 * np.log(high / low) ** 2 - (2 * math.log(2) - 1) * np.log(close / opening) ** 2)


def rogers_satchell(opening: np.ndarray, high: np.ndarray, low: np.ndarray, close: np.ndarray) -> np.ndarray:
    """Rogers and Satchell's (1991) estimate, which a drift does not bias."""
    return 1e4 * (np.log(high / close) * np.log(high / opening) + np.log(low / close) * np.log(low / opening))


class Range(NamedTuple):
    """An estimator: whose it is, its formula, and the prices that the formula takes."""

    authors: str
    formula: Callable[..., np.ndarray]
    fields: tuple[str, ...]

    @property
    def title(self) -> str:
        return f"{self.authors} range"

    def is_in(self, panel: Panel) -> bool:
        """Whether the panel's market data have the prices for it."""
        return all(getattr(panel.market, field, None) is not None for field in self.fields)

    def of(self, panel: Panel, use: str) -> np.ndarray:
        """The estimates `(asset, time)`, which are NaN for a bar that is impossible. `use` names them in an error."""
        if not self.is_in(panel):
            wanted = f"{', '.join(self.fields[:-1])} and {self.fields[-1]}"
            raise DataError(f"The {self.authors} {use} needs {wanted} prices, and these data lack some of them.")
        tables: list[Any] = [getattr(panel.market, field) for field in self.fields]
        bars = np.array([table.reindex(index=panel.index, columns=panel.assets).to_numpy(float).T for table in tables])
        high = bars[self.fields.index("high")]
        low = bars[self.fields.index("low")]
        sound = (low > 0) & np.isfinite(high) & np.all((bars <= high) & (bars >= low), axis=0)
        return self.formula(*np.where(sound, bars, np.nan))


RANGES = {
    "parkinson": Range("Parkinson", parkinson, ("high", "low")),
    "garman-klass": Range("Garman-Klass", garman_klass, _BAR),
    "rogers-satchell": Range("Rogers-Satchell", rogers_satchell, _BAR),
}
