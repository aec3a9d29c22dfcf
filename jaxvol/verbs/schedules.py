"""What a backtest forecasts, from where and how far: its options, checked against the data."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxvol.core.errors import DataError, ModelError, whole_number
from jaxvol.forecasting.risk import Levels
from jaxvol.forecasting.screening import FEWEST_OBSERVATIONS
from jaxvol.io.calendar import periods_a_year
from jaxvol.io.panel import Panel, as_panel
from jaxvol.verbs.checks import check_returns

_DEFAULT_STEPS = 250
_MOST_HORIZON = 1000


class Schedule(NamedTuple):
    panel: Panel
    notes: list[str]
    window: int
    steps: int
    horizons: np.ndarray
    refit_every: int
    expanding: bool
    levels: Levels | None
    periods: float | None

    @staticmethod
    def of(y: Any, dtype: np.dtype, given: Mapping[str, Any]) -> "Schedule":
        """`given` has the options of `backtest` by name."""
        horizons, window = _horizons(given["horizon"]), whole_number("window", given["window"], FEWEST_OBSERVATIONS)
        refit_every, panel = whole_number("refit_every", given["refit_every"], 1), as_panel(y)
        notes, room = [note for own in check_returns(panel, dtype) for note in own], len(panel.index) - window
        if room < 1:
            raise DataError(
                f"A window of {window:,} is too long: there are {len(panel.index):,} returns, "
                "and one must be left over."
            )
        steps = min(room, _DEFAULT_STEPS) if given["steps"] is None else whole_number("steps", given["steps"], 1)
        if steps > room:
            raise DataError(
                f"A window of {window:,} and {steps:,} steps need {window + steps:,} returns, but the data have "
                f"{len(panel.index):,}. With this window, steps can be at most {room:,}."
            )
        extras = Levels.of(given["risk"], given["quantiles"]), periods_a_year(given["annualise"], panel.index)
        return Schedule(panel, notes, window, steps, horizons, refit_every, bool(given["expanding"]), *extras)

    def settings(self) -> dict[str, Any]:
        """What a checkpoint must match."""
        found = {"verb": "backtest", "window": self.window, "steps": self.steps, "horizon": self.horizons}
        found |= {"refit_every": self.refit_every, "expanding": self.expanding}
        return found | ({"risk": self.levels} if self.levels else {})


def _horizons(horizon: Any) -> np.ndarray:
    if isinstance(horizon, str) or np.ndim(horizon) == 0:
        return np.arange(1, whole_number("horizon", horizon, 1, _MOST_HORIZON) + 1)
    if not len(horizon):
        raise ModelError("horizon must name at least one horizon.")
    return np.unique([whole_number("horizon", one, 1, _MOST_HORIZON) for one in horizon])
