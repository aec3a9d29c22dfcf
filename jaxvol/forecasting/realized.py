"""Forecasts of the realized measure, which covers only part of a day and so differs from the return's variance."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import Series, StaticSize, cast_like
from jaxvol.core.precision import on_host
from jaxvol.filters.recursion import state_after
from jaxvol.forecasting.variance import ForecastInputs
from jaxvol.models.protocols import AbstractModel
from jaxvol.models.recursive import AbstractRecursive

REPLACED = (
    "the regression's forecast lay outside the range that the measure has had, and was replaced by its mean. "
    "jv.HAR(logs=True) is far less prone to that."
)


def measure_forecasts(
    model: AbstractModel, vectors: np.ndarray, variances: np.ndarray, ratios: Any, inputs: Callable[[], ForecastInputs]
) -> np.ndarray:
    """The expected measure `(row, day)` at each row of `vectors`, whose expected `variances` begin a day ahead.

    A model with no equation for it scales its variances by the samples' `ratios` of means. Only a recursion with such
    an equation calls for its `inputs`.
    """
    if isinstance(model, AbstractRecursive) and model.forecasts_measure:
        steps = StaticSize(variances.shape[1])
        return run_batch(_by_recursion, inputs(), model, steps, vectorize=False, chunk=128).astype(float)
    with on_host():
        implied = model.from_vector(vectors).measure_ratio()
    return variances * np.reshape(np.asarray(ratios if implied is None else implied), (-1, 1))


def _by_recursion(inputs: ForecastInputs, model: AbstractRecursive, steps: StaticSize) -> Series:
    model = cast_like(model.from_vector(inputs.vector), inputs.y)
    return model.expected_measures(state_after(model, inputs.y, inputs.estimated, inputs.known), steps.value)


def ratio_of_means(measure: np.ndarray, returns: np.ndarray) -> np.ndarray:
    """Along the last axis, the mean measure over the mean squared return, on the days that have both."""
    both = np.isfinite(measure) & np.isfinite(returns)
    squares = np.sum(returns**2, axis=-1, where=both)
    return np.sum(measure, axis=-1, where=both) / np.where(squares > 0, squares, np.nan)


def was_replaced(model: AbstractModel, forecast: np.ndarray, measure: np.ndarray) -> np.ndarray:
    """Whether each one-day `forecast` is only the mean of its sample's `measure`, along that one's last axis."""
    if not (isinstance(model, AbstractRecursive) and model.bounds_forecasts):
        return np.zeros(np.shape(forecast), bool)
    seen = np.isfinite(measure)
    mean = np.sum(measure, axis=-1, where=seen) / np.maximum(seen.sum(axis=-1), 1)
    return np.isclose(forecast, mean, rtol=2e-6, atol=0)
