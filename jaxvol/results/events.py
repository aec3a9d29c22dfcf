"""A result's tables of regimes and jumps."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxvol.core.errors import ModelError
from jaxvol.filters import Grid
from jaxvol.filters.grid.runner import GridRunner
from jaxvol.forecasting.events import AbstractEvents, Jumps, Regimes
from jaxvol.forecasting.paths import KINDS

if TYPE_CHECKING:
    from jaxvol.results.base import AbstractResult

DRAWS = 128


def _averaged(result: "AbstractResult", asset: int, job: type[AbstractEvents], vectors: np.ndarray) -> np.ndarray:
    y, known = result._sample.series[asset], result._sample.known(asset)
    with result._sample.scope("Filtering"):
        found, resolved = GridRunner(Grid())(job(result._template, y, known), vectors, length=len(y))
    result._check_grid(asset, resolved.mean() > 0.99)
    return found[:, :, :known].mean(axis=0, dtype=float)


def regimes(result: "AbstractResult", asset: int, vectors: np.ndarray, kind: str) -> pd.DataFrame:
    if getattr(result._template, "grid_regimes", 0) < 2:
        raise ModelError(f"{type(result._template).__name__} has no regimes. Use jv.SwitchingSV().")
    columns = _averaged(result, asset, Regimes, vectors)[KINDS.index(kind)].T
    return pd.DataFrame({number: result._dated(asset, own) for number, own in enumerate(columns, 1)}).rename_axis(
        columns="regime"
    )


def jumps(result: "AbstractResult", asset: int, vectors: np.ndarray) -> pd.DataFrame:
    if not hasattr(getattr(result._template, "model", result._template), "jump_rate"):
        raise ModelError(f"{type(result._template).__name__} has no jumps. Use jv.JumpSV().")
    probability, moved = _averaged(result, asset, Jumps, vectors)
    size = moved / np.where(probability > 0, probability, np.nan)
    return pd.DataFrame({"probability": result._dated(asset, probability), "size": result._dated(asset, size)})
