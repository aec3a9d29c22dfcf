"""What a forecast may be asked for: its horizons, and its levels of risk. Reading these needs no JAX."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from jaxvol.core.choices import TAILS
from jaxvol.core.errors import ModelError, one_of, whole_number

MOST_HORIZON = 100_000
MOST_RISK_HORIZON = 1000
_USUAL = (0.01, 0.025, 0.05)
_RAREST = 0.001
_MOST_LEVELS = 99
_FEWEST_PATHS = 100
_MOST_PATHS = 10**7
_MOST_PATH_CELLS = 2**26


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

    def error_columns(self, errors: np.ndarray) -> dict[str, np.ndarray]:
        """As `columns`, for the measures' Monte Carlo errors, with the ending `_mcse`."""
        columns = self.columns(errors, scored=False, summed=errors.shape[-3] > 1)
        return {f"{name}_mcse": np.abs(values) for name, values in columns.items()}


class RiskMethod(NamedTuple):
    """Whose errors make the risk figures, and how many `paths` to simulate, if that was said."""

    tails: str = "model"
    paths: int | None = None

    @staticmethod
    def of(tails: Any, paths: Any, levels: Levels | None) -> "RiskMethod":
        """Read the verbs' `tails` and `paths`."""
        count = None if paths is None else whole_number("paths", paths, _FEWEST_PATHS, _MOST_PATHS)
        method = RiskMethod(one_of("tails", tails, TAILS), count)
        if levels is None and not method.is_default:
            raise ModelError("tails= and paths= are for risk figures. Ask for some, with risk= or quantiles=.")
        return method

    @property
    def is_default(self) -> bool:
        return self == RiskMethod()

    def path_count(self, usual: int, cells_a_path: int) -> int:
        """The paths that were asked for, unless they would not fit in memory, or else the `usual` number."""
        if self.paths is not None and self.paths * cells_a_path > _MOST_PATH_CELLS:
            raise ModelError(
                f"So many paths would take over 4 GB. Use paths={_MOST_PATH_CELLS // cells_a_path} or fewer."
            )
        return self.paths or usual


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
