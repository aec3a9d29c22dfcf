"""Each asset's own calendar, judged from the dates on which it has returns.

A panel has a row for every date of any asset. Where an asset has no return, either its market was *closed*, so that
the row is no step of its series, or the return is a *gap*, through which its state moves on. A row is closed if

- it lies between the asset's regular steps, as a Tuesday does for weekly returns;
- it falls on a day of the week or at a time of day at which the asset does not trade; or
- it is a holiday: one of the short absences of an asset that shows signs of keeping holidays of its own.
"""

import dataclasses
import functools

import numpy as np
import pandas as pd

from jaxvol.io.labels import dates_of
from jaxvol.io.panel import Panel

# A weekday or a time of day is closed if the asset trades at under this share of them, or misses so many in a row.
_RARELY = 0.1
_STREAK = 13
# Exchanges differ by a few to some twenty holidays a year. Only a holiday that recurs makes a break of over two days.
_FEWEST_HOLIDAYS = 2.5
_MOST_HOLIDAYS = 22
_FEWEST_RECURRING = 4
_SHORT_BREAK = 2
_LONG_BREAK = 7
# Returns that are this many days apart keep to no weekday.
_WEEKLY = 5.0
# Holidays that many exchanges keep, for data too short to show them twice: as (month, day), as days after Easter, and
# as (month, weekday, which of them), where Monday is 0 and the last is -1.
_CUSTOMARY_DATES = ((1, 1), (5, 1), (6, 19), (7, 4), (12, 24), (12, 25), (12, 26), (12, 31))
_CUSTOMARY_FROM_EASTER = (-2, 1, 39)
_CUSTOMARY_WEEKDAYS = ((1, 0, 3), (2, 0, 3), (5, 0, 1), (5, 0, -1), (8, 0, -1), (9, 0, 1), (11, 3, 4))


def with_calendars(panel: Panel) -> Panel:
    """The panel with the rows marked on which each asset's market is closed."""
    seen = np.isfinite(panel.values)
    begun = np.logical_or.accumulate(seen, axis=1)
    ragged = np.flatnonzero((begun & ~seen).any(axis=1) & (seen.sum(axis=1) > 1))
    stamps = dates_of(panel.index) if len(ragged) else None
    if stamps is None:
        return panel
    clock = _Clock(stamps)
    closed = np.zeros_like(seen)
    absences = {}
    for asset in ragged:
        closed[asset] = _off_hours(clock, seen[asset])
        absences[asset] = _Absences(clock, seen[asset], closed[asset])
    likely = {asset for asset in ragged if absences[asset].are_as_frequent_as_holidays()}
    # Read alone, an asset of a file has no empty rows. So where most miss each other's days, that is sign enough.
    several_markets = panel.market is not None and len(likely) > max(1, len(seen) / 2)
    for asset in ragged:
        other_hours = closed[asset, begun[asset]].mean() > 0.05
        if (asset in likely and (several_markets or other_hours)) or absences[asset].recur():
            closed[asset] |= absences[asset].holidays()
        elif other_hours:
            closed[asset] |= absences[asset].customary[clock.day]
    has_calendar = (closed & begun).any(axis=1, keepdims=True)
    if not has_calendar.any():
        return panel
    return dataclasses.replace(panel, closed=has_calendar & (closed | ~begun))


def with_later_calendars(whole: Panel, held: Panel) -> Panel:
    """The same for `whole`, which is `held` and then new rows. What was decided about the rows held stands."""
    judged = with_calendars(whole).closed
    closed = np.zeros(whole.values.shape, bool) if judged is None else judged
    closed[:, : len(held.index)] = False if held.closed is None else held.closed
    return dataclasses.replace(whole, closed=closed if closed.any() else None)


def calendar_note(panel: Panel, asset: int) -> list[str]:
    """What to tell the user about an asset's closed rows, if it has any."""
    count = len(panel.index) - panel.length(asset)
    if not count:
        return []
    return [
        f"{panel.name(asset)} keeps its own calendar: {count:,} of the {len(panel.index):,} rows fall when it does "
        "not trade, and are no steps of its series."
    ]


class _Clock:
    """Where each row lies in the day, the week and the year, on the dates' own clock."""

    def __init__(self, stamps: pd.DatetimeIndex):
        local = stamps.tz_localize(None)
        midnights = local.normalize()
        self.time = np.asarray((stamps - stamps[0]) / pd.Timedelta(days=1))
        self.time_of_day, times = pd.factorize(local - midnights)
        self.is_intraday = len(times) > 1
        self.day, self.days = pd.factorize(midnights)
        self.weekday = self.days.day_of_week.to_numpy()
        self.week = pd.factorize(self.days - pd.to_timedelta(self.weekday, unit="D"))[0]

    def on_days(self, rows: np.ndarray) -> np.ndarray:
        """Whether each day has any of the marked rows."""
        return np.bincount(self.day[rows], minlength=len(self.days)) > 0

    @functools.cached_property
    def anniversaries(self) -> list[np.ndarray]:
        """For each way in which holidays are set, a number that a day shares with its like in other years."""
        weekday_of_month = 7 * self.days.month + self.weekday
        ways = [32 * self.days.month + self.days.day, self._from_easter]
        ways += [5 * weekday_of_month + np.abs(count) for count in self._weekday_counts]
        return [pd.factorize(way)[0] for way in ways]

    @functools.cached_property
    def customary(self) -> np.ndarray:
        """Whether each day is a holiday on many exchanges."""
        found = np.isin(self._from_easter, _CUSTOMARY_FROM_EASTER)
        for month, day in _CUSTOMARY_DATES:
            found |= (self.days.month == month) & (self.days.day == day)
        for month, weekday, which in _CUSTOMARY_WEEKDAYS:
            found |= (self.days.month == month) & (self.weekday == weekday) & (self._weekday_counts == which).any(0)
        return found

    @property
    def _from_easter(self) -> pd.Index:
        years = self.days.year
        easters = {year: pd.Timestamp(year, 1, 1) + pd.offsets.Easter() for year in years.unique()}
        return (self.days - years.map(easters)).days

    @functools.cached_property
    def _weekday_counts(self) -> np.ndarray:
        """Which of its weekday each day is in its month: from 1 at the start, and from -1 at the end."""
        return np.array([1 + (self.days.day - 1) // 7, -1 - (self.days.days_in_month - self.days.day) // 7])


def _off_hours(clock: _Clock, seen: np.ndarray) -> np.ndarray:
    """The rows that lie between an asset's steps, or outside its weekly and daily hours."""
    spacing = np.diff(clock.time[seen])
    step = float(np.quantile(spacing, 0.5, method="lower"))
    closed = np.zeros_like(seen)
    regular = np.abs(spacing / step - 1) < 0.15
    if regular.mean() > 0.6 and np.diff(clock.time).min() < 0.6 * step:
        closed |= _between_steps(clock.time, seen, float(spacing[regular].mean()))
    if step < _WEEKLY:
        traded = clock.on_days(seen)
        weekend = clock.weekday >= 5
        closed_days = _unused(clock.weekday, clock.week, traded)
        if not traded[weekend].any():
            closed_days |= weekend
        closed |= closed_days[clock.day]
    if clock.is_intraday:
        time_of_week = 7 * clock.time_of_day + clock.weekday[clock.day]
        closed |= _unused(clock.time_of_day, clock.day, seen)
        if step < _WEEKLY:
            closed |= _unused(time_of_week, clock.week[clock.day], seen)
    return closed


def _between_steps(time: np.ndarray, seen: np.ndarray, step: float) -> np.ndarray:
    """The empty rows, except the nearest to each time at which a return was due."""
    empty = np.flatnonzero(~seen & (time > time[seen][0]))
    observed = np.r_[time[seen], np.inf]
    following = np.searchsorted(observed, time[empty])
    steps = (time[empty] - observed[following - 1]) / step
    due = np.round(steps)
    miss = np.abs(steps - due)
    possible = (due >= 1) & (due < np.round((observed[following] - observed[following - 1]) / step))
    # The data may end before the next return is due. Months differ in length by a tenth.
    possible &= np.isfinite(observed[following]) | ((time[-1] - observed[-2]) / step > due - 0.1)
    candidates = pd.DataFrame({"following": following, "due": due, "miss": miss}, empty)[possible]
    nearest = candidates.sort_values("miss", kind="stable").drop_duplicates(["following", "due"]).index
    closed = np.zeros_like(seen)
    closed[empty] = True
    closed[nearest] = False
    return closed


def _unused(slot: np.ndarray, cycle: np.ndarray, traded: np.ndarray) -> np.ndarray:
    """The entries that fall in a `slot` of a `cycle`, such as a day of the week, which the asset does not use.

    Only cycles in which it trades at all are evidence, so that a long gap closes nothing.
    """
    missed = ~traded & (np.bincount(cycle, traded) > 0)[cycle]
    misses = np.bincount(slot, missed)
    trades = np.bincount(slot, traded)
    rare = (misses >= 3) & (trades < _RARELY * misses)
    # Hours change, as with summer time, so a long streak of misses closes a slot while it lasts.
    order = np.argsort(slot, kind="stable")
    streak = np.empty_like(order)
    streak[order] = np.cumsum(traded[order] | (np.diff(slot[order], prepend=-1) != 0))
    long = np.bincount(streak, missed) >= _STREAK
    unused = ~traded & (rare[slot] | long[streak])
    # Among many scattered gaps, a few slots are empty by chance.
    by_chance = np.sum(unused & missed) < 0.4 * missed.sum()
    return np.zeros_like(unused) if by_chance else unused


class _Absences:
    """The whole days, within an asset's hours and after its first return, on which it has no return."""

    def __init__(self, clock: _Clock, seen: np.ndarray, closed: np.ndarray):
        self._clock = clock
        self._traded = clock.on_days(seen)
        self._absent = clock.on_days(~closed) & ~self._traded & np.logical_or.accumulate(self._traded)
        # A break is the absent days between two on which the asset trades.
        self._break = np.cumsum(self._traded)
        self._short = self._in_breaks(self._absent, _SHORT_BREAK)
        self._years = np.ptp(clock.time[seen]) / 365.25

    def are_as_frequent_as_holidays(self) -> bool:
        breaks = len(np.unique(self._break[self._short]))
        return bool(self._are_rare() and breaks >= 2 and self._short.sum() >= _FEWEST_HOLIDAYS * self._years)

    def recur(self) -> bool:
        """Whether most short absences come back year after year, as chance ones would not."""
        if not self._are_rare() or self._short.sum() < _FEWEST_RECURRING:
            return False
        recurring = self._short & self._yearly
        if self._years < 2 and self.are_as_frequent_as_holidays():
            recurring |= self.customary
        return bool(recurring.sum() >= max(_FEWEST_RECURRING, self._short.sum() / 2))

    @property
    def customary(self) -> np.ndarray:
        """The days of short breaks that are holidays on many exchanges."""
        return self._short & self._clock.customary

    def _are_rare(self) -> bool:
        daily = self._traded.sum() > 365.25 * self._years / 2
        return bool(daily and self._short.sum() <= _MOST_HOLIDAYS * self._years + 2)

    def holidays(self) -> np.ndarray:
        """The rows of the days that recur, and of the short breaks that are left."""
        days = self._yearly | self._in_breaks(self._absent & ~self._yearly, _SHORT_BREAK)
        return days[self._clock.day]

    def _in_breaks(self, absent: np.ndarray, longest: int) -> np.ndarray:
        return absent & (np.bincount(self._break, absent) <= longest)[self._break]

    @functools.cached_property
    def _yearly(self) -> np.ndarray:
        """The absent days whose like is missed in another year too, and is never traded."""
        brief = self._in_breaks(self._absent, _LONG_BREAK)
        yearly = np.zeros_like(brief)
        for like in self._clock.anniversaries:
            yearly |= ((np.bincount(like, brief) >= 2) & (np.bincount(like, self._traded) == 0))[like]
        return yearly & self._absent
