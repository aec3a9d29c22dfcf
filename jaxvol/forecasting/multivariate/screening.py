"""Which panels a multivariate model can take, and what becomes of their zeros."""

from typing import Any

import numpy as np

from jaxvol.core.matrices import normalised
from jaxvol.forecasting.screening import drops_zeros, is_zero
from jaxvol.models.multivariate.latent import AbstractJointLatent


def zero_rules(model: Any, y: np.ndarray, policy: str) -> tuple[np.ndarray, bool]:
    """Whether each asset's zeros count as missing, and whether a day on which nothing moved does."""
    latent = isinstance(model, AbstractJointLatent)
    drops = drops_zeros(y.T, policy, latent) & (model.takes_gaps or policy == "missing")
    return drops, policy == "missing" or (policy == "auto" and latent)


def without_zeros(y: np.ndarray, drops: np.ndarray, holidays: bool) -> np.ndarray:
    """`y` `(time, asset)` with NaN for the zeros of the assets in `drops`, and with `holidays` for all-zero days."""
    zero = is_zero(y.T).T
    still = holidays & (zero | np.isnan(y)).all(axis=1, keepdims=True)
    return np.where((drops & zero) | still, np.nan, y)


def first_gap(y: np.ndarray) -> tuple[int, int] | None:
    """The row and column of the first missing return on a day that has others."""
    places = np.argwhere(np.isnan(y) & ~np.isnan(y).all(axis=1, keepdims=True))
    return (int(places[0, 0]), int(places[0, 1])) if len(places) else None


def dependent_columns(model: Any, y: np.ndarray) -> list[int]:
    """A set of linearly dependent columns, or an empty list. A factor model minds only two that are proportional."""
    filled = np.nan_to_num(y)
    seen = np.isfinite(y)
    squares = (filled**2).T @ seen
    twins = np.triu((filled.T @ filled) ** 2 > (1 - 1e-10) * squares * squares.T, 1) & (seen.T @ (1.0 * seen) > 5)
    if twins.any() or model.is_low_rank:
        return np.argwhere(twins)[:1].ravel().tolist()
    values, axes = np.linalg.eigh(normalised(filled.T @ filled))
    return np.flatnonzero(np.abs(axes[:, 0]) > 1e-4).tolist() if values[0] < 1e-10 else []
