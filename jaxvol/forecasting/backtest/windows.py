"""The windows of a rolling study, and the data that each of them holds."""

from typing import NamedTuple

import jax
import numpy as np

from jaxvol.core.arrays import take
from jaxvol.core.choices import REALIZED
from jaxvol.core.observations import FEWEST_OBSERVATIONS, Data, Observations, returns_of, with_returns
from jaxvol.core.padding import bucket
from jaxvol.forecasting.screening import drops_zeros, is_stale, screen, without_zeros, zero_levels
from jaxvol.models.protocols import AbstractModel

_SLAB_CELLS = 2**22


class Windows(NamedTuple):
    """The windows of a rolling study, with an entry for each forecast origin.

    The parameters are estimated on the times `start:estimated` of the series numbered `asset`, and the state is
    filtered over `start:known`. So `known` is also the time of the first return that is forecast.
    """

    asset: np.ndarray
    start: np.ndarray
    estimated: np.ndarray
    known: np.ndarray


def following(values: np.ndarray, windows: Windows, horizons: np.ndarray) -> np.ndarray:
    """From `values` `(asset, time)`, those at each window's targets: `(window, horizon)`, NaN past the end."""
    times = windows.known[:, None] + horizons - 1
    length = values.shape[1]
    return np.where(times < length, values[windows.asset[:, None], np.minimum(times, length - 1)], np.nan)


def sums_of(values: np.ndarray, windows: Windows, horizons: np.ndarray) -> np.ndarray:
    """The sum of `values` up to each target, NaN if any is missing."""
    return np.cumsum(following(values, windows, np.arange(1, horizons[-1] + 1)), axis=1)[:, horizons - 1]


def plan(returns: np.ndarray, window: int, steps: int, refit_every: int, expanding: bool) -> Windows:
    """Windows for the last `steps` origins that have a next return, for each row of `returns`, asset by asset.

    Parameters are estimated anew at every `refit_every`-th origin, on the last `window` days, or on all of them if
    `expanding`.
    """
    assets, length = returns.shape
    known = np.tile(np.arange(length - steps, length), assets)
    estimated = known - (known - (length - steps)) % refit_every
    asset = np.repeat(np.arange(assets), steps)
    start = np.zeros_like(known) if expanding else estimated - window
    # A series begins at its first observation, so a late listing does not start with a long gap.
    return Windows(asset, np.minimum(first_observed(returns, asset, start), estimated), estimated, known)


def first_observed(returns: np.ndarray, asset: np.ndarray, start: np.ndarray) -> np.ndarray:
    """For each pair of a row of `returns` and a time, the first time from then on with a return, or else the length."""
    length = returns.shape[1]
    upcoming = np.where(np.isfinite(returns), np.arange(length), length)
    return np.minimum.accumulate(upcoming[:, ::-1], axis=1)[:, ::-1][asset, start]


class WindowedData:
    """The data `(asset, time)` of a rolling study, cut into its windows. `horizons` begins with 1.

    Attributes
    ----------
    longest, length
        The most days that any window has, and the padded length of every window's series.
    status
        For each window, `"ok"` or what is wrong with it.
    drops_zeros, keeps_stale, zero_levels
        For each window: whether its zeros count as missing, whether it has many that do not, and how small a zero is.
    """

    def __init__(self, data: Data, windows: Windows, horizons: np.ndarray, *, zeros: str, latent: bool):
        count = len(windows.known)
        self.data = data
        self.returns = returns_of(data)
        self.windows = windows
        self.horizons = horizons
        self.longest = int((windows.known - windows.start).max())
        self.length = bucket(self.longest + 1)
        self.drops_zeros = np.zeros(count, bool)
        self.keeps_stale = np.zeros(count, bool)
        self.zero_levels = np.zeros(count)
        self.status = np.empty(count, object)
        for rows in self.slabs(np.arange(count)):
            self._screen(rows, zeros, latent)

    def _screen(self, rows: np.ndarray, zeros: str, latent: bool) -> None:
        """Decide, from each window's own returns, what becomes of its zeros and whether it can be estimated."""
        series = self.cut(self.returns, rows, self.windows.estimated[rows], self.length)
        levels = zero_levels(series)
        drops = drops_zeros(series, zeros, latent, levels)
        status = screen(series)
        if drops.any():
            status = np.where(status == "ok", screen(without_zeros(series, drops, levels)), status)
        if isinstance(self.data, Observations) and REALIZED in self.data.measures:
            measure = self.cut(self.data.measures[REALIZED], rows, self.windows.estimated[rows], self.length)
            is_scarce = np.isfinite(measure + series).sum(axis=1) < FEWEST_OBSERVATIONS
            status = np.where((status == "ok") & is_scarce, "no-measure", status)
        if np.array_equal(self.windows.estimated[rows], self.windows.known[rows]):
            stale = is_stale(series, levels)
        else:
            stale = is_stale(self.cut(self.returns, rows, self.windows.known[rows], self.length))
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

    def slabs(self, rows: np.ndarray, most: int = 4096) -> list[np.ndarray]:
        """`rows` in pieces whose windows fit comfortably in memory."""
        columns = sum(values.size for values in jax.tree.leaves(self.data)) // self.returns.size
        size = int(np.clip(_SLAB_CELLS // (self.length * columns), 1, most))
        return [rows[first : first + size] for first in range(0, len(rows), size)]

    def series(self, rows: np.ndarray, stop: np.ndarray, length: int | None = None) -> Data:
        """Each row's data from its start up to `stop`, padded with NaN."""
        series = jax.tree.map(lambda values: self.cut(values, rows, stop, length or self.length), self.data)
        returns = without_zeros(returns_of(series), self.drops_zeros[rows], self.zero_levels[rows])
        return with_returns(series, returns)

    def cut(self, values: np.ndarray, rows: np.ndarray, stop: np.ndarray, length: int) -> np.ndarray:
        """Each window's part of `values` `(asset, time, ...)`, from its start to `stop`, NaN-padded to `length`."""
        asset, start, _, _ = take(self.windows, rows)
        series = np.full((len(rows), length, *values.shape[2:]), np.nan)
        for row, column, first, last in zip(series, asset.tolist(), start.tolist(), stop.tolist(), strict=True):
            row[: last - first] = values[column, first:last]
        return series

    def targets(self, rows: np.ndarray) -> np.ndarray:
        """The returns that each row forecasts, NaN past the end of the data."""
        return following(self.returns, take(self.windows, rows), self.horizons)

    def effects(self, model: AbstractModel, vectors: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """What the mean's regressors add to each row's next returns, `(row, day)`. Unknown ones add 0."""
        days = np.arange(1, self.horizons[-1] + 1)
        effects = np.zeros((len(rows), len(days)))
        for column in range(model.mean.regressors):
            assert isinstance(self.data, Observations)
            values = following(self.data.regressors[..., column], take(self.windows, rows), days)
            effects += np.nan_to_num(values) * vectors[:, [model.names.index(f"coef[{column + 1}]")]]
        return effects

    def sums(self, rows: np.ndarray) -> np.ndarray:
        """The cumulative returns from each row's origin up to each of its targets."""
        return sums_of(self.returns, take(self.windows, rows), self.horizons)
