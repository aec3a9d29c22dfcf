"""What a forecast may be asked for: its horizons, and its levels of risk. Reading these needs no JAX."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from jaxvol.core.errors import ModelError

MOST_HORIZON = 100_000
MOST_RISK_HORIZON = 1000
_USUAL = (0.01, 0.025, 0.05)
_RAREST = 0.001
_MOST_LEVELS = 99


class Levels(NamedTuple):
    """The tail probabilities of the VaR and ES that are wanted, and those of other quantiles."""

    risk: tuple[float, ...]
    quantiles: tuple[float, ...]

    @staticmethod
    def of(risk: Any, quantiles: Any) -> "Levels | None":
        """Read the verbs' `risk` and `quantiles`. None if they ask for nothing."""
        tails = _probabilities("risk", _USUAL if risk is True else risk, 0.5, "tail probabilities, as 0.01 for 99%")
        levels = Levels(tails, _probabilities("quantiles", quantiles, 1 - _RAREST, "probabilities"))
        return levels if levels.risk or levels.quantiles else None

    @property
    def all(self) -> np.ndarray:
        return np.array(self.risk + self.quantiles)

    def columns(self, measures: np.ndarray, *, scored: bool, summed: bool) -> dict[str, np.ndarray]:
        """Flat, named columns from the table `(row, horizon, 2, measure)` that `risk.assess` returns.

        VaR and ES are losses, so their signs are reversed. `scored` adds the PIT and CRPS of the outcome. `summed` adds
        the same columns for the cumulative return up to each horizon, with the prefix `sum_`.
        """
        count = len(self.all)
        found = {}
        prefixes = ("", "sum_") if summed else ("",)
        for prefix, table in zip(prefixes, np.moveaxis(measures, -2, 0), strict=False):
            for place, level in enumerate(self.risk):
                found[prefix + named("VaR", level)] = -table[..., place].ravel()
                found[prefix + named("ES", level)] = -table[..., count + place].ravel()
            for place, level in enumerate(self.quantiles, len(self.risk)):
                found[prefix + named("q", level)] = table[..., place].ravel()
            if scored:
                found |= {f"{prefix}pit": table[..., -2].ravel(), f"{prefix}crps": table[..., -1].ravel()}
        return found


def named(measure: str, level: float) -> str:
    """A column's name, such as `VaR_2.5%`."""
    return f"{measure}_{100 * level:g}%"


def _probabilities(name: str, given: Any, most: float, meaning: str) -> tuple[float, ...]:
    """Check that the argument `name` holds probabilities up to `most`, and return them in order without repeats."""
    if given is None or given is False:
        return ()
    values = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if len(values) > _MOST_LEVELS:
        raise ModelError(f"{name} takes at most {_MOST_LEVELS} levels, not {len(values):,}.")
    for value in values:
        if not isinstance(value, numbers.Real) or not _RAREST <= float(value) <= most:
            raise ModelError(f"{name} takes {meaning}, from {_RAREST} to {most:g}, not {value!r}.")
    return tuple(dict.fromkeys(round(float(value), 8) for value in values))
