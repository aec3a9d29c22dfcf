"""A rolling study whose estimates are shared among the assets, or trained.

Shared parameters are estimated afresh for each date on which some asset's estimation sample ends, from every asset's
window up to that date. So no forecast sees a later day of any asset, even where their calendars differ.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxvol.batching.running import Advance
from jaxvol.core.arrays import take
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.forecasting.backtest.refitting import point_forecasts
from jaxvol.forecasting.backtest.study import Answers, Study, WindowForecasts
from jaxvol.forecasting.backtest.windows import WindowedData, Windows, first_observed
from jaxvol.inference.optimise.estimate import Estimates
from jaxvol.inference.optimise.plans import Plan
from jaxvol.inference.space import Space

# Newton's method begins from the last date's estimates, and after so many dates from fresh starts.
_DATES_A_TASK = 16


class CrossSections(NamedTuple):
    """What is needed to cut every asset's window at a date.

    Attributes
    ----------
    dates
        `(asset, time)`: the number of the date of each step of an asset's series. They rise, also through any padding.
    window
        The days in a window, or None if it expands.
    screened
        The study's data for these windows.
    """

    dates: np.ndarray
    window: int | None
    screened: Callable[[Windows], WindowedData]

    def ending_on(self, date: int, assets: np.ndarray, returns: np.ndarray) -> WindowedData:
        ends = np.sum(self.dates[assets] <= date, axis=1)
        starts = np.zeros_like(ends) if self.window is None else np.maximum(ends - self.window, 0)
        return self.screened(Windows(assets, np.minimum(first_observed(returns, assets, starts), ends), ends, ends))


def refit_together(
    study: Study,
    space: Space,
    likelihood: AbstractFilter,
    plan: Plan,
    sections: CrossSections,
    seed: int,
    advance: Advance,
) -> Answers:
    """Estimate by `plan` once for each date, or if nothing is shared for each asset and date, and then forecast."""
    if plan.training is not None and plan.training.epochs is not None:
        # Training for a stated time is a method in its own right, and its forecasts are what the study judges.
        plan = plan._replace(training=plan.training._replace(must_level_off=False))
    assets = len(study.returns)
    dates = sections.dates[study.windows.asset, study.windows.estimated - 1]
    estimations = dates if plan.is_shared is not None else dates * assets + study.windows.asset

    def estimated(rows: np.ndarray, earlier: np.ndarray) -> Estimates:
        """The estimates for the windows of one estimation. `earlier` has a row an asset, and is brought up to date."""
        members = np.arange(assets) if plan.is_shared is not None else study.windows.asset[rows[:1]]
        section = sections.ending_on(dates[rows[0]], members, study.returns)
        sound = np.flatnonzero(section.status == "ok")
        members, start, ends, _ = take(section.windows, sound)
        series = section.series(sound, ends, study.length)
        steps = np.minimum(start[:, None] + np.arange(study.length), sections.dates.shape[1] - 1)
        begun = earlier[members] if np.isfinite(earlier[members]).any() else None
        found, _ = plan.estimate(space, likelihood, series, sections.dates[members[:, None], steps], earlier=begun)
        earlier[members] = np.where(found.converged[:, None], found.vectors, np.nan)
        return take(found, np.searchsorted(members, study.windows.asset[rows]))

    def refit(rows: np.ndarray, advance: Advance) -> WindowForecasts:
        found = study.blank(rows)
        earlier = np.full((assets, study.parameters), np.nan)
        for estimation in np.unique(estimations[rows]):
            places = np.flatnonzero(estimations[rows] == estimation)
            found.put(places, point_forecasts(study, space.model, rows[places], estimated(rows[places], earlier), seed))
            advance(len(places))
        return found

    rows = np.flatnonzero(study.status == "ok")
    _, ranks = np.unique(estimations[rows], return_inverse=True)
    tasks = ranks // (_DATES_A_TASK if plan.training is None else 1)
    order = np.argsort(tasks, kind="stable")
    groups = np.split(rows[order], np.flatnonzero(np.diff(tasks[order])) + 1) if len(rows) else []
    return study.run(groups, refit, advance)
