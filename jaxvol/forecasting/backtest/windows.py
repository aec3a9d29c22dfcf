"""The windows of a rolling study, and the table of answers that it fills in."""

import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxvol.batching.journal import finished_tasks, section
from jaxvol.batching.running import Advance, run_tasks
from jaxvol.core.arrays import take
from jaxvol.core.errors import DataError
from jaxvol.core.observations import Data, returns_of, with_returns
from jaxvol.core.padding import bucket
from jaxvol.forecasting.backtest.risk import Exposure
from jaxvol.forecasting.plausibility import is_unsupported
from jaxvol.forecasting.screening import drops_zeros, is_stale, screen, without_zeros, zero_levels

_SLAB_CELLS = 2**22


class Windows(NamedTuple):
    """A row a forecast. Parameters come from rows `start:estimated` of an asset, the state from `start:known`."""

    asset: np.ndarray
    start: np.ndarray
    estimated: np.ndarray
    known: np.ndarray


class Answers(NamedTuple):
    """What a finished study found for each window. Its horizons begin with 1."""

    variance: np.ndarray
    log_score: np.ndarray
    vectors: np.ndarray
    ess: np.ndarray
    status: np.ndarray
    risk: np.ndarray
    # None in a study that was saved before this was reported.
    pareto_k: np.ndarray | None = None


def following(values: np.ndarray, windows: Windows, horizons: np.ndarray) -> np.ndarray:
    """The entry of `values` at each window's targets, NaN past the end."""
    times, length = windows.known[:, None] + horizons - 1, values.shape[1]
    return np.where(times < length, values[windows.asset[:, None], np.minimum(times, length - 1)], np.nan)


def summed(values: np.ndarray, windows: Windows, horizons: np.ndarray) -> np.ndarray:
    """The sum of `values` up to each target, NaN if any is missing."""
    return np.cumsum(following(values, windows, np.arange(1, horizons[-1] + 1)), axis=1)[:, horizons - 1]


def plan(returns: np.ndarray, window: int, steps: int, refit_every: int, expanding: bool) -> Windows:
    """The last `steps` origins that have a next return, for each row of `returns`, asset by asset."""
    assets, length = returns.shape
    known = np.tile(np.arange(length - steps, length), assets)
    estimated = known - (known - (length - steps)) % refit_every
    asset = np.repeat(np.arange(assets), steps)
    start = np.zeros_like(known) if expanding else estimated - window
    # A series begins at its first observation, so a late listing does not start with a long gap.
    upcoming = np.where(np.isfinite(returns), np.arange(length), length)
    upcoming = np.minimum.accumulate(upcoming[:, ::-1], axis=1)[:, ::-1]
    return Windows(asset, np.minimum(upcoming[asset, start], estimated), estimated, known)


def _unfinished(groups: list[np.ndarray], pending: np.ndarray) -> list[np.ndarray]:
    """What is left of the groups, where `pending` is true by row. A group is cut where finished rows interrupt it."""
    runs = []
    for rows in groups:
        runs += np.split(rows, np.flatnonzero(np.diff(pending[rows])) + 1)
    return [rows for rows in runs if pending[rows].any()]


class Study:
    """The data `(asset, time)`, the windows, and the answers so far. `horizons` begins with 1."""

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
        self.data = data
        self.returns = returns_of(data)
        self.windows = windows
        self.horizons = horizons
        self.length = bucket(int((windows.known - windows.start).max()) + 1)
        count = len(windows.known)
        self.variance = np.full((count, len(horizons)), np.nan)
        self.log_score = self.variance.copy()
        self.vectors = np.full((count, parameters), np.nan)
        self.ess = np.full(count, np.nan)
        self.pareto_k = np.full(count, np.nan)
        self.exposure = exposure
        self.risk = np.full((count, len(horizons), 2, 2 * len(exposure.levels.all) + 2 if exposure else 0), np.nan)
        self.drops_zeros = np.zeros(count, bool)
        self.keeps_stale = np.zeros(count, bool)
        self.zero_levels = np.zeros(count)
        self.status = np.empty(count, object)
        for rows in self.slabs(np.arange(count)):
            self._screen(rows, zeros, latent)

    def _screen(self, rows: np.ndarray, zeros: str, latent: bool) -> None:
        """Decide, from each window's own returns, what becomes of its zeros and whether it can be estimated."""
        series = self._cut(self.returns, rows, self.windows.estimated[rows], self.length)
        levels = zero_levels(series)
        drops = drops_zeros(series, zeros, latent, levels)
        status = screen(series)
        if drops.any():
            status = np.where(status == "ok", screen(without_zeros(series, drops, levels)), status)
        if np.array_equal(self.windows.estimated[rows], self.windows.known[rows]):
            stale = is_stale(series, levels)
        else:
            stale = is_stale(self._cut(self.returns, rows, self.windows.known[rows], self.length))
        self.zero_levels[rows] = levels
        self.drops_zeros[rows] = drops
        self.keeps_stale[rows] = stale & ~drops
        self.status[rows] = status

    def zeros_dropped(self, rows: np.ndarray) -> np.ndarray:
        """For each row, how many of its asset's returns its rule for zeros would drop. Equal counts mean one rule."""
        counts = np.zeros(len(rows), int)
        assets = self.windows.asset[rows]
        drops = self.drops_zeros[rows]
        for asset in np.unique(assets[drops]):
            dropping = drops & (assets == asset)
            sizes = np.sort(np.abs(self.returns[asset]))
            counts[dropping] = np.searchsorted(sizes, self.zero_levels[rows[dropping]], side="right")
        return counts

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
        tables |= {"risk": self.risk} if self.exposure else {}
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
                self.exposure.fill(self, rows)
            found = take(tables, rows)
            return found | {"status": found["status"].astype(str), "rows": rows}

        with section("windows"):
            for found in finished_tasks():
                advance(enter(found))
            left = _unfinished(groups, pending)
            names = [f"{rows[0]}-{rows[-1]}" for rows in left]
            for found in run_tasks(work, [len(rows) for rows in left], advance, names=names):
                enter(found)

    def slabs(self, rows: np.ndarray, most: int = 4096) -> list[np.ndarray]:
        """`rows` in pieces whose windows fit comfortably in memory."""
        size = int(np.clip(_SLAB_CELLS // self.length, 1, most))
        return [rows[first : first + size] for first in range(0, len(rows), size)]

    def series(self, rows: np.ndarray, stop: np.ndarray, length: int | None = None) -> Data:
        """Each row's data from its start up to `stop`, padded with NaN."""
        series = jax.tree.map(lambda values: self._cut(values, rows, stop, length or self.length), self.data)
        returns = without_zeros(returns_of(series), self.drops_zeros[rows], self.zero_levels[rows])
        return with_returns(series, returns)

    def _cut(self, values: np.ndarray, rows: np.ndarray, stop: np.ndarray, length: int) -> np.ndarray:
        asset, start, _, _ = take(self.windows, rows)
        series = np.full((len(rows), length, *values.shape[2:]), np.nan)
        for row, column, first, last in zip(series, asset.tolist(), start.tolist(), stop.tolist(), strict=True):
            row[: last - first] = values[column, first:last]
        return series

    def targets(self, rows: np.ndarray) -> np.ndarray:
        """The returns that each row forecasts, NaN past the end of the data."""
        return following(self.returns, take(self.windows, rows), self.horizons)

    def sums(self, rows: np.ndarray) -> np.ndarray:
        """The sums of the returns up to those."""
        return summed(self.returns, take(self.windows, rows), self.horizons)

    def answers(self, horizons: np.ndarray) -> Answers:
        """At some of the study's horizons."""
        found = Answers(*(getattr(self, name) for name in Answers._fields))
        if len(horizons) == len(self.horizons):
            return found
        kept = np.searchsorted(self.horizons, horizons)
        return found._replace(**{name: getattr(self, name)[:, kept] for name in ("variance", "log_score", "risk")})
