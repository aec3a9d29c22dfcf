"""The data that a model takes beside the returns: regressors, or the volume."""

from typing import Any

import numpy as np

from jaxvol.core.errors import DataError
from jaxvol.io.market import place
from jaxvol.io.panel import Panel
from jaxvol.io.regressors import regressors_for
from jaxvol.io.volumes import volumes_for
from jaxvol.models import GARCHX, VolumeSV
from jaxvol.models.protocols import AbstractModel


def regressors_of(model: AbstractModel) -> int:
    """The columns that `x=` must have, unless it is a volume: the mean's, and then the variance's."""
    return model.mean.regressors + model.side_regressors


def side_data(model: AbstractModel, x: Any, panel: Panel, values: np.ndarray, *, estimating: bool) -> np.ndarray | None:
    """Regressors `(time, column)`, volumes `(asset, time, 1)` or None, for the returns in `values`."""
    if isinstance(model, VolumeSV):
        volumes = volumes_for(x, panel)
        traded = panel.packed(np.where(np.isfinite(values), volumes[..., 0], np.nan))
        changes = np.nan_to_num(np.diff(traded)).any(axis=1)
        for asset in np.flatnonzero(estimating & ~changes)[:1].tolist():
            raise DataError(f"{panel.name(asset)} has no volume, or one that never changes.")
        return volumes
    needed = np.isfinite(values).any(axis=0)
    regressors = regressors_for(x, regressors_of(model), needed, panel.index)
    if regressors is None:
        return None
    groups = np.split(regressors, [model.mean.regressors], axis=1)
    if isinstance(model, GARCHX) and not model.is_signed:
        for row, _ in np.argwhere(groups[1] < 0)[:1]:
            raise DataError(
                f"x is negative at {place(panel.index, row)}. Only EGARCH's variance takes such a regressor."
            )
    for group, constant in zip(groups, ("mean has its own const", "variance has its own omega"), strict=True):
        design = np.column_stack([np.ones(len(group)), group])[needed]
        if (
            estimating
            and np.linalg.matrix_rank(design / np.maximum(np.abs(design).max(axis=0), 1e-300)) < design.shape[1]
        ):
            raise DataError(f"The columns of x are collinear, or one is constant. The {constant}.")
    return regressors
