"""A rolling study of one model: dealing its windows among workers, and assembling the answers that they return."""

import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxvol.batching.journal import finished_tasks, section
from jaxvol.batching.running import Advance, run_tasks
from jaxvol.core.errors import DataError
from jaxvol.core.observations import Data, returns_of
from jaxvol.forecasting.backtest.risk import RiskForecaster
from jaxvol.forecasting.backtest.windows import WindowedData, Windows
from jaxvol.forecasting.plausibility import unsupported_assets


class Answers(NamedTuple):
    """The results of a finished rolling study, with a row for each window. Its horizons begin with 1.

    Attributes
    ----------
    variance, log_score
        `(window, horizon)`: the forecast variance, and the log predictive density of the return that came.
    vectors
        `(window, parameter)`: the estimates, or posterior means.
    ess, pareto_k
        The effective sample size, and the Pareto tail index of the importance weights. NaN where they do not apply.
    interpolated
        For a pooled window, the share of its weight on draws whose likelihood was interpolated. Otherwise NaN.
    status
        `"ok"`, or what went wrong.
    risk
        `(window, horizon, 2, measure)`, as from `forecasting.risk.assess`. The last axis is empty if none was wanted.
    variance_sum, realized, realized_sum
        `(window, horizon)`: the variance summed up to each horizon; and the forecast of any realized measure, with its
        sum.
    """

    variance: np.ndarray
    log_score: np.ndarray
    vectors: np.ndarray
    ess: np.ndarray
    status: np.ndarray
    risk: np.ndarray
    # None in a study that was saved before these were reported.
    pareto_k: np.ndarray | None = None
    interpolated: np.ndarray | None = None
    variance_sum: np.ndarray | None = None
    realized: np.ndarray | None = None
    realized_sum: np.ndarray | None = None

    def at_horizons(self, columns: np.ndarray) -> "Answers":
        """With only these columns of the horizon axis."""
        by_horizon = ("variance", "log_score", "risk", "variance_sum", "realized", "realized_sum")
        tables = {name: getattr(self, name) for name in by_horizon}
        return self._replace(**{name: table[:, columns] for name, table in tables.items() if table is not None})

    def with_sums(self, horizons: np.ndarray) -> "Answers":
        """With a `variance_sum`. If it had none, that is NaN from the first day that is not among its `horizons`."""
        if self.variance_sum is not None:
            return self
        is_whole = horizons == np.arange(1, len(horizons) + 1)
        return self._replace(variance_sum=np.where(is_whole, np.cumsum(self.variance, axis=1), np.nan))


class WindowForecasts(NamedTuple):
    """What a worker returns for some of a study's windows, a row each. All but the last field are as in `Answers`.

    `predictive` holds objects, from which a window's risk is forecast: its posterior draws, its `Tabulated` predictive
    density, or None for a point estimate.
    """

    variance: np.ndarray
    log_score: np.ndarray
    vectors: np.ndarray
    ess: np.ndarray
    pareto_k: np.ndarray
    interpolated: np.ndarray
    status: np.ndarray
    predictive: np.ndarray

    def put(self, places: np.ndarray, part: "WindowForecasts") -> None:
        """Overwrite the rows at `places` with those of `part`."""
        for whole, values in zip(self, part, strict=True):
            whole[places] = values


# Forecasts from the windows in these rows of a study, and reports its progress in windows.
Worker = Callable[[np.ndarray, Advance], WindowForecasts]


class Study(WindowedData):
    """One model's windows. Nothing in it changes once it is made, so threads may share it.

    `parameters` is the number that the model has. With a `risk` forecaster, each window also gets risk forecasts.
    `status` is what screening found. The statuses after estimation are in the `Answers` that `run` returns.
    """

    def __init__(
        self,
        data: Data,
        windows: Windows,
        horizons: np.ndarray,
        *,
        zeros: str,
        latent: bool,
        parameters: int,
        risk: RiskForecaster | None = None,
    ):
        super().__init__(data, windows, horizons, zeros=zeros, latent=latent)
        self.parameters = parameters
        self.risk = risk

    def blank(self, rows: np.ndarray) -> WindowForecasts:
        """New arrays for the forecasts of these windows. They hold NaN, and the statuses from screening."""
        return WindowForecasts(
            variance=np.full((len(rows), len(self.horizons)), np.nan),
            log_score=np.full((len(rows), len(self.horizons)), np.nan),
            vectors=np.full((len(rows), self.parameters), np.nan),
            ess=np.full(len(rows), np.nan),
            pareto_k=np.full(len(rows), np.nan),
            interpolated=np.full(len(rows), np.nan),
            status=self.status[rows],
            predictive=np.full(len(rows), None),
        )

    def run(self, groups: list[np.ndarray], worker: Worker, advance: Advance) -> Answers:
        """Every window's answer: from `worker` for each group of rows, or from another process or a checkpoint.

        A checkpoint's answers are matched by their rows, so they serve however the run that saved them was grouped.
        `worker` is given only the rows that are left.
        """
        count = len(self.status)
        tables = self.blank(np.arange(count))._asdict()
        del tables["predictive"]
        tables["risk"] = np.full((count, len(self.horizons), 2, self.risk.measures if self.risk else 0), np.nan)
        pending = np.zeros(count, bool)
        for rows in groups:
            pending[rows] = True

        def enter(found: dict[str, np.ndarray]) -> int:
            """Copy in a task's answers for the rows that still need them, and count those."""
            if found["rows"].max() >= count:
                raise DataError("The checkpoint holds other windows than this study's. Delete it to start again.")
            needed = pending[found["rows"]]
            rows = found["rows"][needed]
            for name in tables.keys() & found.keys():
                values = found[name][needed]
                tables[name][rows] = list(map(sys.intern, values.tolist())) if name == "status" else values
            pending[rows] = False
            return len(rows)

        def task(number: int, advance: Advance) -> dict[str, np.ndarray]:
            return self._finished(left[number], worker(left[number], advance))

        with section("windows"):
            for found in finished_tasks():
                advance(enter(found))
            left = _unfinished(groups, pending)
            names = [f"{rows[0]}-{rows[-1]}" for rows in left]
            for found in run_tasks(task, [len(rows) for rows in left], advance, names=names):
                enter(found)
        return Answers(**tables)

    def _finished(self, rows: np.ndarray, forecasts: WindowForecasts) -> dict[str, np.ndarray]:
        """A worker's forecasts, judged and with their risk, as plain arrays for a checkpoint or another process."""
        status = np.where(self._is_implausible(rows, forecasts), "implausible", forecasts.status).astype(str)
        found = forecasts._asdict() | {"status": status, "rows": rows}
        predictive = found.pop("predictive")
        if self.risk:
            next_variance = forecasts.variance[:, 0]
            found["risk"] = self.risk.assess(self, rows, status == "ok", predictive, forecasts.vectors, next_variance)
        return found

    def _is_implausible(self, rows: np.ndarray, forecasts: WindowForecasts) -> np.ndarray:
        """Which windows are sound, but have forecasts far outside what their own returns could support."""
        implausible = np.zeros(len(rows), bool)
        for places in self.slabs(np.flatnonzero(forecasts.status == "ok")):
            series = self.series(rows[places], self.windows.known[rows[places]])
            columns = unsupported_assets(forecasts.variance[places].T, returns_of(series).T)
            implausible[places[columns]] = True
        return implausible


def _unfinished(groups: list[np.ndarray], pending: np.ndarray) -> list[np.ndarray]:
    """What is left of the groups, where `pending` is true by row. A group is cut where finished rows interrupt it."""
    runs = []
    for rows in groups:
        runs += np.split(rows, np.flatnonzero(np.diff(pending[rows])) + 1)
    return [rows for rows in runs if pending[rows].any()]
