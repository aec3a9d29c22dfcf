"""The regressors' values on the days that are forecast."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError, ModelError
from jaxvol.core.observations import Observations
from jaxvol.core.padding import bucket, pad
from jaxvol.forecasting.resampling import recursive_variances
from jaxvol.io.exogenous import REGRESSORS, by_series
from jaxvol.io.labels import dates_of
from jaxvol.io.regressors import as_regressors
from jaxvol.models.protocols import AbstractModel


class FutureRegressors(NamedTuple):
    """The mean's and the variance's, each `(day, regressor)`, or None if they are not given."""

    of_mean: np.ndarray | None = None
    of_variance: np.ndarray | None = None

    @staticmethod
    def read(x: Any, model: AbstractModel, horizon: int, index: pd.Index) -> "FutureRegressors":
        """`x` has a row for each day ahead. If it and the returns' `index` have dates, only later rows count."""
        if x is None:
            return FutureRegressors()
        if not model.regressor_count or model.reads_slow_series:
            raise ModelError("A forecast takes x= only for the regressors of jv.RegressionMean or jv.GARCHX.")
        x = by_series(x, model.regressor_count, ()).get(REGRESSORS)
        if not isinstance(x, pd.Series | pd.DataFrame) and np.ndim(x) < 2:
            x = np.reshape(x, (1, -1) if model.regressor_count > 1 else (-1, 1))
        given = as_regressors(x)
        values = given.values.T
        dates = dates_of(given.index)
        past = dates_of(index)
        if dates is not None and past is not None:
            values = values[dates.tz_localize(None) > past[-1].tz_localize(None)][:horizon]
        if values.shape != (horizon, model.regressor_count):
            raise DataError(
                f"x must have {horizon:,} row(s) after the last return, one for each horizon, and "
                f"{model.regressor_count} column(s), not {values.shape[0]:,} and {values.shape[1]}."
            )
        if np.isnan(values).any():
            raise DataError(f"x is missing at horizon {np.argwhere(np.isnan(values))[0, 0] + 1}.")
        of_mean, of_variance = np.split(values, [model.mean.regressors], axis=1)
        if np.any(of_variance < 0) and not model.takes_negative_regressors:
            raise DataError("x is negative. Only EGARCH's variance takes such a regressor.")
        return FutureRegressors(of_mean if of_mean.size else None, of_variance if of_variance.size else None)

    def effects(self, model: AbstractModel, vector: np.ndarray, horizon: int) -> np.ndarray:
        """What they add to each return."""
        return np.zeros(horizon) if self.of_mean is None else self.of_mean @ model.from_vector(vector).mean.slopes

    def variance_factors(
        self, model: Any, vectors: np.ndarray, y: Observations, estimated: int, known: int
    ) -> np.ndarray:
        """How much they raise each `(vector, horizon)`'s variance, beside unknown ones, when no return is seen."""
        assert self.of_variance is not None
        days = slice(known, known + len(self.of_variance))
        unknown = pad(y[:known], bucket(days.stop + 1))
        given = jax.tree.map(np.copy, unknown)
        given.regressors[days, model.mean.regressors :] = self.of_variance
        with_them, without = (recursive_variances(model, vectors, one, estimated)[:, days] for one in (given, unknown))
        return with_them / without
