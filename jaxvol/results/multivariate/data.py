"""The data behind a multivariate result."""

import contextlib
import dataclasses
import functools
from typing import Any

import numpy as np

from jaxvol.batching.job import later_job
from jaxvol.batching.placement import Placement
from jaxvol.core.errors import DataError
from jaxvol.forecasting.multivariate.screening import first_gap, without_zeros
from jaxvol.io.market import place
from jaxvol.io.panel import Panel
from jaxvol.models.multivariate.autoregression import VARMean


@dataclasses.dataclass(frozen=True, eq=False)
class JointSample:
    """The first `estimated` rows gave the parameters. `drops` and `holidays` say which zeros count as missing.

    `autoregression` is the model's mean, if that has lags.
    """

    panel: Panel
    drops: np.ndarray
    holidays: bool
    estimated: int
    dtype: np.dtype
    placement: Placement
    autoregression: VARMean | None = None

    @functools.cached_property
    def y(self) -> np.ndarray:
        """The returns `(time, asset)`, less anything that their lags add."""
        returns = np.ascontiguousarray(without_zeros(self.panel.values.T, self.drops, self.holidays))
        return returns if self.autoregression is None else returns - self.autoregression.from_lags(self.panel.values.T)

    def with_panel(self, panel: Panel) -> "JointSample":
        return dataclasses.replace(self, panel=panel)

    def scope(self, description: str) -> contextlib.AbstractContextManager:
        """Where a result does the later work that `description` names."""
        return later_job(self.placement, self.dtype, description)


def check_gaps(model: Any, y: np.ndarray, panel: Panel, first: int = 0) -> None:
    """`y` holds the panel's rows from `first` on."""
    if not model.takes_gaps and (gap := first_gap(y)):
        raise DataError(
            f"{type(model).__name__} needs every asset's return on each day that has any, and "
            f"{panel.assets.tolist()[gap[1]]!r} has none at {place(panel.index, first + gap[0])}. "
            "Drop those rows or that column, or use a model that takes gaps, such as FactorSV or DCC."
        )
