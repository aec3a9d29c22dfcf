"""A rolling study by point estimates.

Neighbouring windows have nearly the same maxima. So only one in every few is searched from fresh starts, and leads
those that follow it. No window sees a later one, so there is exactly no look-ahead.
"""

import numpy as np

from jaxvol.batching.running import Advance
from jaxvol.core.arrays import take
from jaxvol.core.loops import for_accelerator
from jaxvol.core.observations import returns_of
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.forecasting.backtest.study import Answers, Study, WindowForecasts
from jaxvol.forecasting.backtest.windows import Windows
from jaxvol.forecasting.variance import ForecastInputs, forecast_batch
from jaxvol.inference.optimise.estimate import Estimates, estimate
from jaxvol.inference.space import Space
from jaxvol.models.protocols import AbstractModel
from jaxvol.models.recursive import AbstractRecursive

# Fresh starts come whenever this share of the window has been replaced, and when a return that is so many times the
# window's root mean square enters or leaves it.
_RENEWAL = 1 / 32
_SHOCK = 4.0


def refit_windows(study: Study, space: Space, likelihood: AbstractFilter, seed: int, advance: Advance) -> Answers:
    """Fit each distinct estimation window once, and forecast from every origin that uses it."""

    def refit(rows: np.ndarray, advance: Advance) -> WindowForecasts:
        asset, _, estimated, _ = take(study.windows, rows)
        # Origins with the same asset and the same end of the estimation sample share one fit.
        sample_ids = asset * study.returns.shape[1] + estimated
        _, distinct, fit_of_row = np.unique(sample_ids, return_index=True, return_inverse=True)
        samples = study.series(rows[distinct], estimated[distinct])
        leaders = _leaders(take(study.windows, rows[distinct]), returns_of(samples))
        fits = take(estimate(space, likelihood, samples, leaders=leaders), fit_of_row)
        found = point_forecasts(study, space.model, rows, fits, seed)
        advance(len(rows))
        return found

    most = (2048 if isinstance(space.model, AbstractRecursive) else 64) * (16 if for_accelerator() else 1)
    return study.run(_groups(study, most), refit, advance)


def point_forecasts(
    study: Study, model: AbstractModel, rows: np.ndarray, fits: Estimates, seed: int
) -> WindowForecasts:
    """The forecasts from these windows, each at its own estimate."""
    _, start, estimated, known = take(study.windows, rows)
    targets = study.targets(rows) - study.effects(model, fits.vectors, rows)[:, study.horizons - 1]
    inputs = ForecastInputs(fits.vectors, study.series(rows, known), estimated - start, known - start, targets)
    forecast, resolved = forecast_batch(model, inputs, study.horizons, seed=seed)
    found = study.blank(rows)
    found.variance[:] = forecast.variance
    found.log_score[:] = forecast.log_score
    found.vectors[:] = fits.vectors
    found.status[~(fits.accurate & resolved)] = "grid-error"
    found.status[~(fits.converged & np.isfinite(forecast.variance).all(axis=1))] = "not-converged"
    return found


def _groups(study: Study, most: int) -> list[np.ndarray]:
    """The rows to estimate, in groups of about `most`. Each begins at a leader, so that grouping moves no answer."""
    rows = np.flatnonzero(study.status == "ok")
    if not len(rows):
        return []
    renewals = 1 + np.flatnonzero(_renews(take(study.windows, rows)))
    size = len(study.slabs(rows, most)[0])
    return np.split(rows, renewals[np.diff(renewals // size, prepend=0) > 0])


def _renews(windows: Windows) -> np.ndarray:
    """Whether each window after the first is due for fresh starts, whatever its returns."""
    period = np.maximum((windows.estimated - windows.start) * _RENEWAL, 1).astype(int)
    return (np.diff(windows.asset) != 0) | (np.diff(windows.estimated // period) != 0)


def _leaders(windows: Windows, returns: np.ndarray) -> np.ndarray:
    """For each estimation sample, a row of `returns`, the latest one up to it that is searched from fresh starts."""
    squares = np.nan_to_num(returns) ** 2
    is_shock = squares > _SHOCK**2 * squares.sum(axis=1, keepdims=True) / np.isfinite(returns).sum(
        axis=1, keepdims=True
    )
    days = np.arange(returns.shape[1])
    enters = days >= (windows.estimated[:-1] - windows.start[1:])[:, None]
    leaves = days < np.diff(windows.start)[:, None]
    leads = _renews(windows) | np.any(is_shock[1:] & enters, axis=1) | np.any(is_shock[:-1] & leaves, axis=1)
    return np.maximum.accumulate(np.where(np.r_[True, leads], np.arange(len(returns)), 0))
