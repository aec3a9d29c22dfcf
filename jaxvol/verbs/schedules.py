"""What a backtest forecasts, from where and how far: its options, checked against the data."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxvol.core.errors import DataError, ModelError, one_of, warn, whole_number
from jaxvol.core.observations import FEWEST_OBSERVATIONS
from jaxvol.forecasting.backtest.windows import Windows, plan
from jaxvol.forecasting.levels import Levels, RiskMethod
from jaxvol.forecasting.tails import FEWEST_FOR_PARETO
from jaxvol.io.calendar import periods_a_year
from jaxvol.io.panel import Panel
from jaxvol.verbs.checks import check_returns

_DEFAULT_STEPS = 250
_MOST_HORIZON = 1000
_MOST_ROWS = 2**31 - 1


class Schedule(NamedTuple):
    """`steps` is the most origins that an asset has. `periods`, in a year, has one for each asset if they differ."""

    panel: Panel
    notes: list[str]
    window: int
    steps: int
    horizons: np.ndarray
    refit_every: int
    expanding: bool
    levels: Levels | None
    periods: float | np.ndarray | None

    @staticmethod
    def of(panel: Panel, dtype: np.dtype, given: Mapping[str, Any]) -> "Schedule":
        """`given` has the options of `backtest` by name."""
        horizons = _horizons(given["horizon"])
        window = whole_number("window", given["window"], FEWEST_OBSERVATIONS)
        refit_every = whole_number("refit_every", given["refit_every"], 1, _MOST_ROWS)
        notes = [note for asset_notes in check_returns(panel, dtype) for note in asset_notes]
        lengths = [panel.length(asset) for asset in range(len(panel.assets))]
        room = max(lengths) - window
        if room < 1:
            raise DataError(
                f"A window of {window:,} is too long: there are {max(lengths):,} returns, and one must be left over."
            )
        steps = min(room, _DEFAULT_STEPS) if given["steps"] is None else whole_number("steps", given["steps"], 1)
        if steps > room:
            raise DataError(
                f"A window of {window:,} and {steps:,} steps need {window + steps:,} returns, but the data have "
                f"{max(lengths):,}. With this window, steps can be at most {room:,}."
            )
        levels = Levels.of(given["risk"], given["quantiles"])
        periods = _periods(given["annualise"], panel)
        shortfall = _shortfall(panel, window, 1 if given["steps"] is None else steps)
        if shortfall:
            notes.append(shortfall)
            warn(shortfall)
        return Schedule(panel, notes, window, steps, horizons, refit_every, bool(given["expanding"]), levels, periods)

    def windows(self) -> Windows:
        """Each asset's windows, counted in the steps of its own calendar."""
        plans = []
        for asset in range(len(self.panel.assets)):
            returns = self.panel.values[asset, self.panel.rows(asset)]
            steps = min(self.steps, len(returns) - self.window)
            if steps > 0:
                windows = plan(returns[None], self.window, steps, self.refit_every, self.expanding)
                plans.append(windows._replace(asset=windows.asset + asset))
        return Windows(*map(np.concatenate, zip(*plans, strict=True)))

    def risk_methods(self, tails: Any, paths: Any, names: Collection[Any]) -> dict[Any, RiskMethod]:
        """Each model's, from one choice of `tails` for them all or from a mapping that names some of them."""
        by_name = tails if isinstance(tails, Mapping) else dict.fromkeys(names, tails)
        for name in by_name:
            one_of("A name in tails", name, names)
        found = {name: RiskMethod.of(by_name.get(name, "model"), paths, self.levels) for name in names}
        if self.window < FEWEST_FOR_PARETO and any(method.tails == "evt" for method in found.values()):
            raise DataError(f"tails='evt' needs a window of at least {FEWEST_FOR_PARETO}. Use a longer one, or 'fhs'.")
        return found

    def settings(self) -> dict[str, Any]:
        """What a checkpoint must match."""
        found = {"verb": "backtest", "window": self.window, "steps": self.steps, "horizon": self.horizons}
        found |= {"refit_every": self.refit_every, "expanding": self.expanding}
        return found | ({"risk": self.levels} if self.levels else {})


def risk_settings(methods: Mapping[Any, RiskMethod]) -> dict[str, Any]:
    """What a checkpoint must match. Released ones have no such setting, so the default is left out."""
    return {} if all(method.is_default for method in methods.values()) else {"tails": list(methods.values())}


def _periods(annualise: Any, panel: Panel) -> float | np.ndarray | None:
    if annualise is not True or panel.closed is None:
        return periods_a_year(annualise, panel.index)
    return np.array([periods_a_year(annualise, panel.calendar(asset)) for asset in range(len(panel.assets))])


def _shortfall(panel: Panel, window: int, steps: int) -> str | None:
    """A warning if some asset's own calendar has too few rows for so many origins."""
    short = [asset for asset in range(len(panel.assets)) if panel.length(asset) < window + steps]
    if not short:
        return None
    length = panel.length(short[0])
    others = f" So do {len(short) - 1:,} more column(s)." if len(short) > 1 else ""
    return (
        f"{panel.name(short[0])} has {length:,} rows on its own calendar, which leave room for only "
        f"{max(length - window, 0):,} origin(s) after a window of {window:,}.{others} Use a shorter window."
    )


def _horizons(horizon: Any) -> np.ndarray:
    if isinstance(horizon, range):
        # Its ends are checked first, since even its length may be too large to take.
        for end in (*horizon[:1], *horizon[-1:]):
            whole_number("horizon", end, 1, _MOST_HORIZON)
    if isinstance(horizon, str) or np.ndim(horizon) == 0:
        return np.arange(1, whole_number("horizon", horizon, 1, _MOST_HORIZON) + 1)
    if not len(horizon):
        raise ModelError("horizon must name at least one horizon.")
    return np.unique([whole_number("horizon", one, 1, _MOST_HORIZON) for one in horizon])
