"""Cutting intraday prices into trading days, and sampling them on a grid of times. All times are in nanoseconds."""

import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError, ModelError

DAY = 86_400 * 10**9
_MOST_SAMPLES = 2**27


class Session(NamedTuple):
    """The time of day at which trading opens, and how long it lasts."""

    opening: int
    length: int

    @staticmethod
    def of(session: Any) -> "Session":
        if session is None:
            return Session(0, DAY)
        try:
            opening, closing = map(_time_of_day, session)
        except (TypeError, ValueError, AttributeError):
            raise ModelError(
                f"session must be two times of day, such as ('09:30', '16:00'), not {session!r}."
            ) from None
        return Session(opening, (closing - opening) % DAY or DAY)


def _time_of_day(given: Any) -> int:
    if isinstance(given, str):
        given = datetime.time.fromisoformat("00:00" if given == "24:00" else given.zfill(5))
    return (3600 * given.hour + 60 * given.minute + given.second) * 10**9


class Ticks(NamedTuple):
    """Each price's time in UTC and on the exchange's `clock`, the price, and its bar's open or NaN."""

    times: np.ndarray
    clock: np.ndarray
    prices: np.ndarray
    opens: np.ndarray

    def at(self, rows: np.ndarray) -> "Ticks":
        return Ticks(*(values[rows] for values in self))


class TradingDays(NamedTuple):
    """One asset's prices within its sessions, as 100 times their logarithm.

    Attributes
    ----------
    times, levels
        Each price's time, and its logarithm.
    dates, first, last
        By day: its date, and the rows of its first and last price.
    anchor, began
        By day: the time at which its session opens, and that of its opening price.
    opening
        By day: that price, which may be the first bar's open or the day before's last price.
    """

    times: np.ndarray
    levels: np.ndarray
    dates: pd.DatetimeIndex
    first: np.ndarray
    last: np.ndarray
    anchor: np.ndarray
    began: np.ndarray
    opening: np.ndarray

    @staticmethod
    def of(subject: str, ticks: Ticks, session: Session, step: int, bar: int) -> "TradingDays":
        """A day whose first price comes within a `step` of the day before's last carries on from that."""
        if session.length < DAY:
            ticks = ticks.at((ticks.clock - session.opening) % DAY <= session.length)
        if len(ticks.times) < 2:
            raise DataError(f"{subject} have no two values within the session. Check session= and tz=.")
        # Where one session follows on another, the price between them closes the first.
        day = (ticks.clock - session.opening - (session.length == DAY)) // DAY
        day = np.maximum.accumulate(day)  # the clocks may go back
        first = np.flatnonzero(np.diff(day, prepend=day[0] - 1))
        last = np.r_[first[1:], len(day)] - 1
        levels = 100 * np.log(ticks.prices)
        began = ticks.times[first]
        anchor = began - (ticks.clock[first] - session.opening - day[first] * DAY)

        has_open = (ticks.opens[first] > 0) & (began - bar >= anchor)
        carries_on = (first > 0) & (began - ticks.times[first - 1] <= step)
        opening = 100 * np.log(np.where(has_open, ticks.opens[first], ticks.prices[first]))
        opening = np.where(carries_on, levels[first - 1], opening)
        began = np.where(carries_on, np.maximum(ticks.times[first - 1], anchor), began - has_open * bar)

        closes_on = day[first] + (session.opening + session.length - 1) // DAY
        kept = ticks.times[last] > began
        dates = pd.DatetimeIndex(closes_on[kept].astype("M8[D]").astype("M8[us]"), name="date")
        if not kept.any():
            raise DataError(f"{subject} have no day with two times. Pass intraday prices, not daily ones.")
        by_day = (values[kept] for values in (first, last, anchor, began, opening))
        return TradingDays(ticks.times, levels, dates, *by_day)

    @property
    def closing(self) -> np.ndarray:
        return self.levels[self.last]

    def sampled(self, step: int, shift: int) -> tuple[np.ndarray, np.ndarray]:
        """The returns between the times `anchor + shift + k step`, and the number of the day of each."""
        origin = self.anchor + shift
        ended = self.times[self.last]
        first_mark = (self.began - origin) // step + 1
        counts = -((origin - ended) // step) - first_mark + 1
        if counts.sum() > _MOST_SAMPLES:
            raise DataError(
                f"That is {counts.sum():,} samples, and the limit is {_MOST_SAMPLES:,}. Use a longer every=."
            )
        day = np.repeat(np.arange(len(counts)), counts)
        starts = np.cumsum(counts) - counts
        marks = np.minimum(origin[day] + step * (first_mark[day] + np.arange(len(day)) - starts[day]), ended[day])
        rows = np.searchsorted(self.times, marks, side="right") - 1
        levels = np.where(rows < self.first[day], self.opening[day], self.levels[rows])
        earlier = np.roll(levels, 1)
        earlier[starts] = self.opening
        return levels - earlier, day
