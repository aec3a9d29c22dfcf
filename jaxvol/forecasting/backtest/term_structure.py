"""What follows from a finished study's estimates: sums over the horizon, and forecasts of the realized measure.

Both are found at each window's estimate or posterior mean, once its variances are known.
"""

import functools

import numpy as np

from jaxvol.core.arrays import take
from jaxvol.core.observations import returns_of
from jaxvol.forecasting.backtest.study import Answers
from jaxvol.forecasting.backtest.windows import WindowedData
from jaxvol.forecasting.realized import measure_forecasts, ratio_of_means, was_replaced
from jaxvol.forecasting.variance import ForecastInputs, forecast_batch
from jaxvol.models.protocols import AbstractModel


def completed(
    study: WindowedData, model: AbstractModel, answers: Answers, measure: np.ndarray | None, seed: int
) -> tuple[Answers, int]:
    """The answers with their sums, and with forecasts of any `measure`, which is `(asset, time)` as the study's data.

    It also counts the windows whose forecast the model replaced by the measure's mean.
    """
    days = int(study.horizons[-1])
    variance = np.full((len(answers.status), days), np.nan)
    realized = None if measure is None else variance.copy()
    replaced = 0
    for rows in study.slabs(np.flatnonzero(np.isfinite(answers.variance).all(axis=1))):
        inputs = functools.partial(_inputs, study, answers, rows)
        variance[rows] = (
            answers.variance[rows] if len(study.horizons) == days else _daily(study, model, answers, rows, seed)
        )
        if measure is not None and realized is not None:
            in_window, ratios = window_ratios(study, measure, rows)
            realized[rows] = measure_forecasts(model, answers.vectors[rows], variance[rows], ratios, inputs)
            replaced += int(was_replaced(model, realized[rows, 0], in_window).sum())
    columns = study.horizons - 1
    answers = answers._replace(variance_sum=np.cumsum(variance, axis=1)[:, columns])
    if realized is not None:
        answers = answers._replace(realized=realized[:, columns], realized_sum=np.cumsum(realized, axis=1)[:, columns])
    return answers, replaced


def window_ratios(study: WindowedData, measure: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The measure in each of these estimation windows, and its mean over that of the squared returns."""
    ends = study.windows.estimated[rows]
    in_window = study.cut(measure, rows, ends, study.length)
    return in_window, ratio_of_means(in_window, returns_of(study.series(rows, ends)))


def _inputs(study: WindowedData, answers: Answers, rows: np.ndarray) -> ForecastInputs:
    """With no targets to score."""
    _, start, estimated, known = take(study.windows, rows)
    targets = np.full((len(rows), study.horizons[-1]), np.nan)
    return ForecastInputs(answers.vectors[rows], study.series(rows, known), estimated - start, known - start, targets)


def _daily(study: WindowedData, model: AbstractModel, answers: Answers, rows: np.ndarray, seed: int) -> np.ndarray:
    """Every day's variance, for a study that skipped some horizons.

    At a point estimate that is the model's own forecast. A posterior's forecasts differ a little from those at its
    mean, by a factor that is known at the study's horizons and is interpolated between them.
    """
    days = np.arange(1, study.horizons[-1] + 1)
    at_estimate = forecast_batch(model, _inputs(study, answers, rows), days, seed=seed)[0].variance.astype(float)
    with np.errstate(invalid="ignore", divide="ignore"):  # a forecast that overflowed
        factors = answers.variance[rows] / at_estimate[:, study.horizons - 1]
        shares = np.array([np.interp(days, study.horizons, one) for one in np.eye(len(study.horizons))])
        return at_estimate * (factors @ shares)
