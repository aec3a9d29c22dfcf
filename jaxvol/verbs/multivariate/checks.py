"""The checks that every verb makes on a multivariate model and its panel before any tracing."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxvol.batching.placement import Placement
from jaxvol.core.choices import ZERO_POLICIES
from jaxvol.core.errors import DataError, ModelError, one_of, warn
from jaxvol.core.observations import FEWEST_OBSERVATIONS
from jaxvol.core.precision import resolve_dtype
from jaxvol.forecasting.multivariate.screening import dependent_columns, zero_rules
from jaxvol.forecasting.screening import is_stale, screen
from jaxvol.io.panel import Panel, as_panel
from jaxvol.models.multivariate.recursive import AbstractJointRecursive
from jaxvol.results.multivariate.data import JointSample, check_gaps
from jaxvol.verbs.checks import check_returns
from jaxvol.verbs.multivariate.overlap import check_overlap, overlap_warning


def holding(model: Any, fixed: Any) -> tuple[Any, tuple[str, ...]]:
    """The model with its fixed values, and their names. A list of names holds those at the model's own values."""
    if fixed is None or isinstance(fixed, Mapping):
        return _replaced(model, fixed or {}), tuple(fixed or ())
    known = model.blocks(model.assets or model.fewest_assets)
    if not isinstance(fixed, list | tuple | set) or not all(isinstance(name, str) and name in known for name in fixed):
        raise ModelError(f"fixed must map some of {', '.join(known)} to values, or list their names, not {fixed!r}.")
    return model, tuple(sorted(fixed))


def _replaced(model: Any, values: Mapping[str, Any]) -> Any:
    """A block that shares its range with a given one gives way, so that it cannot be blamed for their sum."""
    blocks = model.blocks(model.assets or model.fewest_assets)
    try:
        return model.replace(values)
    except ModelError:
        shared = [name for name, block in blocks.items() if block.sums_with or name.startswith(("alpha[", "beta["))]
        return model.replace(dict.fromkeys(shared, 1e-6) | dict(values))


def prepare(model: Any, y: Any, zeros: str, dtype: Any, placement: Placement, *, estimating: bool) -> tuple:
    """The sized model, the data as it takes them, and notes."""
    panel = as_panel(y)
    dtype = resolve_dtype(dtype, placement.platform)
    model = model.sized(len(panel.assets))
    notes = [note for asset_notes in check_returns(panel, dtype) for note in asset_notes]
    rules = zero_rules(model, panel.values.T, one_of("zeros", zeros, ZERO_POLICIES))
    sample = JointSample(panel, *rules, len(panel.index), dtype, placement)
    _check_columns(sample, estimating)
    if estimating:
        model = model.with_lags_estimated(panel.values.T)
    sample = dataclasses.replace(sample, autoregression=model.autoregression)
    check_overlap(panel)
    check_gaps(model, sample.y, panel)
    if estimating or isinstance(model, AbstractJointRecursive):
        _check_rank(model, sample.y, panel)
    if message := overlap_warning(panel, estimating=estimating):
        notes.append(message)
        warn(message)
    if zeros == "auto" and (message := _stale_warning(sample)):
        notes.append(message)
        warn(message)
    holidays = np.isfinite(panel.values).any(axis=0).sum() - np.isfinite(sample.y).any(axis=1).sum()
    if holidays:
        notes.append(f"On {holidays:,} day(s) nothing moved, as on holidays. They were treated as missing.")
    if model.depends_on_order:
        notes.append(f"{type(model).__name__} depends on the order of the assets.")
    return model, sample, notes


def _stale_warning(sample: JointSample) -> str | None:
    """A warning if some asset has the many zero returns that stale prices give."""
    stale = is_stale(sample.panel.values)
    if not stale.any():
        return None
    action = "were treated as missing" if sample.drops.any() else "were kept, and pull the variance down"
    others = f", like {stale.sum() - 1:,} more," if stale.sum() > 1 else ""
    return (
        f"{sample.panel.name(int(stale.argmax()))}{others} has many exactly zero returns, or nearly so, "
        f"as stale prices give. They {action}. Choose with zeros='keep' or 'missing'."
    )


def _check_columns(sample: JointSample, estimating: bool) -> None:
    """Refuse an asset that is empty, constant or, for estimation, too short."""
    for asset, (status, series) in enumerate(zip(screen(sample.y.T), sample.y.T, strict=True)):
        name = sample.panel.name(asset)
        count = np.isfinite(series).sum()
        if count == 0 or (estimating and status == "too-short"):
            raise DataError(f"{name} is too short: it has {count} returns, and estimation needs {FEWEST_OBSERVATIONS}.")
        if (estimating and status == "constant") or not np.nan_to_num(series).any():
            raise DataError(f"{name} is constant, so it has no volatility to model.")


def _check_rank(model: Any, y: np.ndarray, panel: Panel) -> None:
    """Refuse returns whose covariance matrix is singular."""
    days = int(np.isfinite(y).any(axis=1).sum())
    if days <= model.size and not model.is_low_rank:
        raise DataError(
            f"{type(model).__name__} needs more days than assets, not {days} for {model.size}. "
            "Use jv.sample('factor-sv')."
        )
    if columns := dependent_columns(model, y):
        names = ", ".join(map(repr, panel.assets[columns[:8]]))
        if len(columns) > 8:
            names += ", and others"
        raise DataError(
            f"The columns {names} depend exactly on one another, so their covariance is singular. Drop one."
        )
