"""The data behind a multivariate result, and portfolios of its assets."""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.batching.job import later_job
from jaxvol.batching.placement import Placement
from jaxvol.core.choices import is_named
from jaxvol.core.errors import DataError, ModelError
from jaxvol.forecasting.multivariate.screening import first_gap, without_zeros
from jaxvol.io.market import place
from jaxvol.io.panel import Panel


@dataclasses.dataclass(frozen=True, eq=False)
class JointSample:
    """The first `estimated` rows gave the parameters. `drops` and `holidays` say which zeros count as missing."""

    panel: Panel
    drops: np.ndarray
    holidays: bool
    estimated: int
    dtype: np.dtype
    placement: Placement

    @functools.cached_property
    def y(self) -> np.ndarray:
        """`(time, asset)`."""
        return np.ascontiguousarray(without_zeros(self.panel.values.T, self.drops, self.holidays))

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


def read_weights(weights: Any, assets: pd.Index) -> np.ndarray:
    """`"equal"`, a number for each asset in order, or a mapping in which an asset that is not named has 0."""
    if is_named(weights, "equal"):
        return np.full(len(assets), 1 / len(assets))
    if isinstance(weights, pd.Series) and weights.index.has_duplicates:
        raise ModelError(f"weights names {weights.index[weights.index.duplicated()][0]!r} twice.")
    if isinstance(weights, Mapping | pd.Series):
        unknown = [name for name, _ in weights.items() if name not in assets]
        if unknown:
            raise ModelError(f"weights names {unknown[0]!r}, which is not one of the assets.")
        weights = [weights.get(name, 0.0) for name in assets]
    try:
        values = np.asarray(weights, float) if len(weights) == len(assets) else np.zeros(0)
    except (TypeError, ValueError, OverflowError):
        values = np.zeros(0)
    if values.shape != assets.shape:
        raise ModelError(f"weights must be 'equal', a mapping from assets, or {len(assets)} numbers, one for each.")
    if not np.isfinite(values).all() or not values.any():
        raise ModelError("weights must be finite, and not all 0.")
    return values
