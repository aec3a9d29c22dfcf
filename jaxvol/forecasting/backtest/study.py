"""The table of answers that a rolling study fills in, window by window."""

import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxvol.batching.journal import finished_tasks, section
from jaxvol.batching.running import Advance, run_tasks
from jaxvol.core.arrays import take
from jaxvol.core.errors import DataError
from jaxvol.core.observations import Data, returns_of
from jaxvol.forecasting.backtest.risk import Exposure
from jaxvol.forecasting.backtest.windows import WindowedData, Windows
from jaxvol.forecasting.plausibility import is_unsupported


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
    status
        `"ok"`, or what went wrong.
    risk
        `(window, horizon, 2, measure)`, as from `forecasting.risk.assess`. The last axis is empty if none was wanted.
    """

    variance: np.ndarray
    log_score: np.ndarray
    vectors: np.ndarray
    ess: np.ndarray
    status: np.ndarray
    risk: np.ndarray
    # None in a study that was saved before this was reported.
    pareto_k: np.ndarray | None = None


class Study(WindowedData):
    """The windows' data, and the arrays of `Answers`, which are filled in as the study runs.

    `parameters` is the number that the model has. With an `exposure`, each window also gets risk forecasts.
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
        exposure: Exposure | None = None,
    ):
        super().__init__(data, windows, horizons, zeros=zeros, latent=latent)
        count = len(windows.known)
        self.variance = np.full((count, len(horizons)), np.nan)
        self.log_score = self.variance.copy()
        self.vectors = np.full((count, parameters), np.nan)
        self.ess = np.full(count, np.nan)
        self.pareto_k = np.full(count, np.nan)
        self.exposure = exposure
        self.risk = np.full((count, len(horizons), 2, exposure.measures if exposure else 0), np.nan)

    def _judge_forecasts(self, rows: np.ndarray) -> None:
        """Mark the sound windows whose forecasts are far outside what their own returns could support."""
        for slab in self.slabs(rows[self.status[rows] == "ok"]):
            for row, y in zip(slab, self.series(slab, self.windows.known[slab]), strict=True):
                if is_unsupported(self.variance[row], returns_of(y)).any():
                    self.status[row] = "implausible"

    def fill(self, groups: list[np.ndarray], answer: Callable[[np.ndarray, Advance], None], advance: Advance) -> None:
        """Have `answer` write the answers of each group of rows, or take them from another process or a checkpoint.

        A checkpoint's answers are matched by their rows, so they serve however the run that saved them was grouped.
        `answer` is given only the rows that are left.
        """
        tables = {name: getattr(self, name) for name in ("variance", "log_score", "vectors", "ess", "status")}
        tables["pareto_k"] = self.pareto_k
        if self.exposure:
            tables["risk"] = self.risk
        pending = np.zeros(len(self.status), bool)
        for rows in groups:
            pending[rows] = True

        def enter(found: dict[str, np.ndarray]) -> int:
            """Copy in a task's answers for the rows that still need them, and count those."""
            if found["rows"].max() >= len(pending):
                raise DataError("The checkpoint holds other windows than this study's. Delete it to start again.")
            needed = pending[found["rows"]]
            rows = found["rows"][needed]
            for name in tables.keys() & found.keys():
                values = found[name][needed]
                tables[name][rows] = list(map(sys.intern, values.tolist())) if name == "status" else values
            pending[rows] = False
            return len(rows)

        def work(number: int, advance: Advance) -> dict[str, np.ndarray]:
            rows = left[number]
            answer(rows, advance)
            self._judge_forecasts(rows)
            if self.exposure:
                self.risk[rows] = self.exposure.assess(self, rows, self.vectors[rows], self.variance[rows, 0])
            found = take(tables, rows)
            return found | {"status": found["status"].astype(str), "rows": rows}

        with section("windows"):
            for found in finished_tasks():
                advance(enter(found))
            left = _unfinished(groups, pending)
            names = [f"{rows[0]}-{rows[-1]}" for rows in left]
            for found in run_tasks(work, [len(rows) for rows in left], advance, names=names):
                enter(found)

    def answers(self, horizons: np.ndarray) -> Answers:
        """The results at these `horizons`, which must be among the study's own."""
        found = Answers(*(getattr(self, name) for name in Answers._fields))
        if len(horizons) == len(self.horizons):
            return found
        kept = np.searchsorted(self.horizons, horizons)
        return found._replace(**{name: getattr(self, name)[:, kept] for name in ("variance", "log_score", "risk")})


def _unfinished(groups: list[np.ndarray], pending: np.ndarray) -> list[np.ndarray]:
    """What is left of the groups, where `pending` is true by row. A group is cut where finished rows interrupt it."""
    runs = []
    for rows in groups:
        runs += np.split(rows, np.flatnonzero(np.diff(pending[rows])) + 1)
    return [rows for rows in runs if pending[rows].any()]
