"""What a backtest holds: each model's answers for each window, and the tables that list them."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.core.choices import REALIZED
from jaxvol.core.errors import ModelError
from jaxvol.forecasting.backtest.study import Answers
from jaxvol.forecasting.backtest.windows import Windows, following, sums_of
from jaxvol.forecasting.levels import Levels
from jaxvol.io.panel import Panel
from jaxvol.io.realized import Realized
from jaxvol.results.backtest.proxies import Proxy
from jaxvol.results.showing import AbstractShown


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AbstractRollingForecasts(AbstractShown):
    """The data of a backtest, its windows, and by model the forecasts and parameters of each window."""

    methods: dict[str, str]
    notes: list[str]
    _panel: Panel
    _windows: Windows
    _answers: dict[str, Answers]
    _names: dict[str, tuple[str, ...]]
    _horizons: np.ndarray
    _proxy: str | Proxy
    _levels: Levels | None = None
    # The periods in a year: one number, or one for each asset where their calendars differ.
    _periods: float | np.ndarray | None = None
    _realized: Realized | None = None

    @functools.cached_property
    def forecasts(self) -> pd.DataFrame:
        """A row for each model, asset, origin and horizon.

        `variance` is the forecast for the return at `target`, `actual` that return, and `log_score` its predictive
        log density. `target` is missing past the end of the data. `ess` is a Bayesian window's effective number of
        draws. Where these are weighted, `pareto_k` is the shape of the weights' tail, and `interpolated` the share of
        weight on draws whose likelihood was interpolated. `status` is `"ok"`, or why the row is not scored:
        `"too-short"`, `"constant"`, `"not-converged"`, `"low-ess"`, `"heavy-weights"`, `"grid-error"`, `"work-limit"`,
        `"one-draw"`, `"implausible"`, `"no-measure"` or `"missing"`. With a realized measure, `realized` is the
        forecast of that. With `risk` or `quantiles` come their columns, `pit` and `crps`, and beyond one step the
        same after `sum_` for the sum of the returns up to `target`.
        """
        panel = self._panel
        windows = self._windows
        count = len(self._horizons)
        tables = []
        asset = np.repeat(windows.asset, count)
        known = np.repeat(windows.known, count)
        horizon = np.tile(self._horizons, len(windows.known))
        several = bool(self._horizons[-1] > 1)
        origin = self._rows(asset, known - 1)
        target = self._rows(asset, known + horizon - 1)
        beyond = target < 0
        labels = panel.index.astype("Int64") if beyond.any() and panel.index.dtype.kind in "iu" else panel.index
        for name, answers in self._answers.items():
            table = {
                "model": name,
                "asset": panel.assets[asset],
                "origin": panel.index[origin],
                "target": labels[np.where(beyond, 0, target)].where(~beyond) if beyond.any() else labels[target],
                "horizon": horizon,
                "variance": answers.variance[:, self._columns].ravel(),
                "status": np.repeat(answers.status, count),
                "actual": following(self._returns, windows, self._horizons).ravel(),
                "log_score": answers.log_score[:, self._columns].ravel(),
                "ess": np.repeat(answers.ess, count),
            }
            if answers.realized is not None:
                table[REALIZED] = answers.realized[:, self._columns].ravel()
            if not panel.has_returns:
                table["actual"] = np.nan
            if self._periods is not None:
                periods = np.broadcast_to(self._periods, len(panel.assets))[asset]
                table["annualised"] = np.sqrt(periods * table["variance"])
            if self._levels:
                table |= self._levels.columns(answers.risk[:, self._columns], scored=True, summed=several)
                if several:
                    table["sum_actual"] = sums_of(self._returns, windows, self._horizons).ravel()
            for column, values in {"pareto_k": answers.pareto_k, "interpolated": answers.interpolated}.items():
                if values is not None and not np.isnan(values).all():
                    table[column] = np.repeat(values, count)
            tables.append(pd.DataFrame(table))
        return pd.concat(tables, ignore_index=True)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates or posterior means behind each forecast, by model, asset and origin.

        A combination's are its members' weights.
        """
        tables = []
        asset, _, _, known = self._windows
        origins = self._panel.index[self._rows(asset, known - 1)]
        for name, answers in self._answers.items():
            keys = [[name] * len(known), self._panel.assets[asset], origins]
            index = pd.MultiIndex.from_arrays(keys, names=["model", "asset", "origin"])
            tables.append(pd.DataFrame(answers.vectors, index, self._names[name]))
        return pd.concat(tables)

    @property
    def _reported(self) -> np.ndarray:
        """The horizons of the answers, which always hold horizon 1 too."""
        return np.union1d([1], self._horizons)

    @property
    def _columns(self) -> np.ndarray:
        """Where each horizon is in the answers."""
        return np.searchsorted(self._reported, self._horizons)

    def _place(self, horizon: Any) -> int:
        """The position of a horizon among those that were forecast."""
        if horizon is not None and horizon not in self._horizons.tolist():
            raise ModelError(f"horizon must be one that was forecast, such as {self._horizons[-1]}, not {horizon!r}.")
        return 0 if horizon is None else self._horizons.tolist().index(horizon)

    @functools.cached_property
    def _summed_answers(self) -> dict[str, Answers]:
        """The answers, all with sums, which those of a portfolio or of an older file lack."""
        return {name: answers.with_sums(self._reported) for name, answers in self._answers.items()}

    @functools.cached_property
    def _returns(self) -> np.ndarray:
        """The returns as the windows count them: by the steps of each asset's own calendar."""
        return self._panel.packed(self._panel.values)

    def _rows(self, assets: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The panel's row for each of these steps of an asset's series, or -1 past its end."""
        rows = np.full((len(self._panel.assets), len(self._panel.index) + 1), -1)
        for asset, row in enumerate(rows):
            row[: self._panel.length(asset)] = self._panel.rows(asset)
        return rows[assets, np.minimum(steps, len(self._panel.index))]

    def _risk_levels(self) -> Levels:
        if self._levels is None or not self._levels.risk:
            raise ModelError("This backtest has no risk forecasts. Run it with risk=True, or with levels as risk=0.01.")
        return self._levels
