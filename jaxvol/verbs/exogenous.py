"""Reading `x=` for a model, and refusing regressors or measures from which it could learn nothing."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxvol.core.errors import DataError, ModelError
from jaxvol.io.exogenous import Exogenous, series_names
from jaxvol.io.market import place
from jaxvol.io.panel import Panel
from jaxvol.models.protocols import AbstractModel


def exogenous_for(model: AbstractModel, x: Any, panel: Panel, returns: np.ndarray, *, estimating: bool) -> Exogenous:
    """The series that the model reads beside `returns`, which are the panel's less any zeros that were dropped."""
    needed = np.isfinite(returns).any(axis=0)
    exogenous = Exogenous.read(x, panel, needed, model.regressor_count, model.measures)
    if exogenous.regressors is not None:
        of_mean, of_variance = np.split(exogenous.regressors, [model.mean.regressors], axis=1)
        if not model.takes_negative_regressors and np.any(of_variance < 0):
            when = place(panel.index, np.argwhere(of_variance < 0)[0, 0])
            raise DataError(f"x is negative at {when}. Only EGARCH's variance takes such a regressor.")
        if estimating:
            _check_rank(of_mean[needed], "The mean has its own const.")
            _check_rank(of_variance[needed], "The variance has its own omega.")
    if estimating:
        for name, values in exogenous.measures.items():
            _check_variation(name, np.where(np.isfinite(returns), values, np.nan), panel)
    return exogenous


def exogenous_for_each(models: Mapping[Any, AbstractModel], x: Any, panel: Panel) -> dict[Any, Exogenous]:
    """For each model of a backtest that reads more than the returns, its share of `x`."""
    readers = {name: model for name, model in models.items() if model.side_columns}
    if x is not None and not readers:
        raise ModelError("x= needs a model that takes it, as jv.GARCHX() and jv.VolumeSV() do.")
    shares = _shares_by_name(readers, x) if isinstance(x, Mapping) else _shares_of_one_table(readers, x)
    return {
        name: exogenous_for(model, shares[name], panel, panel.values, estimating=True)
        for name, model in readers.items()
    }


def _shares_by_name(models: Mapping[Any, AbstractModel], x: Mapping[str, Any]) -> dict[Any, Any]:
    shares = {}
    for name, model in models.items():
        wanted = series_names(model.regressor_count, model.measures)
        shares[name] = {series: values for series, values in x.items() if series in wanted}
    unused = [series for series in x if not any(series in share for share in shares.values())]
    if unused:
        raise ModelError(f"x names {unused[0]!r}, which no model here can use.")
    return shares


def _shares_of_one_table(models: Mapping[Any, AbstractModel], x: Any) -> dict[Any, Any]:
    """The table is the regressors if any model has some, and else the one measure that the models read."""
    if any(model.regressor_count for model in models.values()):
        return {name: x if model.regressor_count else None for name, model in models.items()}
    measures = sorted({measure for model in models.values() for measure in model.measures})
    if x is not None and len(measures) > 1:
        raise ModelError(f"These models read the measures {', '.join(measures)}, so x= must map those names to series.")
    return dict.fromkeys(models, x)


def _check_rank(regressors: np.ndarray, constant: str) -> None:
    design = np.column_stack([np.ones(len(regressors)), regressors])
    sizes = np.maximum(np.abs(design).max(axis=0), 1e-300)
    if np.linalg.matrix_rank(design / sizes) < design.shape[1]:
        raise DataError(f"The columns of x are collinear, or one is constant. {constant}")


def _check_variation(name: str, values: np.ndarray, panel: Panel) -> None:
    changes = np.nan_to_num(np.diff(panel.packed(values))).any(axis=1)
    if not changes.all():
        raise DataError(f"{panel.name(int(changes.argmin()))} has no {name}, or one that never changes.")
