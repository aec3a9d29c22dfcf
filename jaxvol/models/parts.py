"""Checks on the parts from which a model is composed, and helpers for its moments."""

import math
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jaxvol.core.errors import ModelError, whole_number
from jaxvol.core.laws import AbstractErrorLaw, Normal, StudentT, UnscaledT
from jaxvol.models.means import AbstractMean, ZeroMean


def error_law(errors: Any, nu: ArrayLike | None) -> AbstractErrorLaw:
    """The law chosen by `errors=`, or by `nu=` as short for `errors=StudentT(nu)`."""
    if errors is not None and not isinstance(errors, AbstractErrorLaw):
        raise ModelError(f"errors must be an error law such as jv.Normal() or jv.StudentT(), not {errors!r}.")
    if nu is None:
        return Normal() if errors is None else errors
    if errors is not None and not isinstance(errors, StudentT | UnscaledT):
        raise ModelError(f"nu belongs to Student-t errors, but errors is {errors!r}.")
    return StudentT(nu) if errors is None else type(errors)(nu)


def mean_part(mean: Any) -> AbstractMean:
    """The mean chosen by `mean=`."""
    if mean is not None and not isinstance(mean, AbstractMean):
        raise ModelError(f"mean must be a mean such as jv.ZeroMean() or jv.ConstantMean(), not {mean!r}.")
    return ZeroMean() if mean is None else mean


def lag_range(lags: int, kurtosis: float) -> np.ndarray:
    """The lags 1 to `lags` of an autocorrelation of squares, which needs a fourth moment."""
    if math.isinf(kurtosis):
        raise ModelError("Squared returns have no autocorrelation: this model's fourth moment is infinite.")
    return np.arange(1, whole_number("lags", lags, 1) + 1)


def half_life(decay: float) -> float:
    """The steps in which something that shrinks by `decay` a step halves."""
    return math.log(0.5) / math.log(abs(decay)) if decay else 0.0
