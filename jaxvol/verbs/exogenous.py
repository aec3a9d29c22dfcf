"""Reading `x=` for a model, and refusing regressors or measures from which it could learn nothing."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.core.choices import REALIZED
from jaxvol.core.errors import DataError, ModelError
from jaxvol.core.observations import FEWEST_OBSERVATIONS
from jaxvol.io.exogenous import REGRESSORS, Exogenous, by_series, other_measures, share_of
from jaxvol.io.market import place
from jaxvol.io.panel import Panel
from jaxvol.io.regressors import regressors_for
from jaxvol.io.slow_series import slow_regressors
from jaxvol.models.protocols import AbstractModel
from jaxvol.verbs.inputs import Inputs


def exogenous_for(model: AbstractModel, inputs: Inputs, returns: np.ndarray, *, estimating: bool) -> Exogenous:
    """The series that the model reads beside `returns`, which are the panel's less any zeros that were dropped.

    What was decided in reading them is added to the notes of the `inputs`.
    """
    panel = inputs.panel
    needed = np.isfinite(returns).any(axis=0)
    decided: list[str] = []
    exogenous = Exogenous.read(inputs.x, panel, needed, model, decided)
    inputs.notes[0].extend(decided)
    if inputs.realized is not None:
        exogenous = exogenous.with_measures(inputs.realized.read_by(model.measures))
    if exogenous.regressors is not None and model.reads_slow_series:
        _check_slow_series(exogenous.regressors[needed, 0], estimating=estimating)
    elif exogenous.regressors is not None:
        of_mean, of_variance = np.split(exogenous.regressors, [model.mean.regressors], axis=1)
        if not model.takes_negative_regressors and np.any(of_variance < 0):
            when = place(panel.index, np.argwhere(of_variance < 0)[0, 0])
            raise DataError(f"x is negative at {when}. Only EGARCH's variance takes such a regressor.")
        if estimating:
            _check_rank(of_mean[needed], "The mean has its own const.")
            _check_rank(of_variance[needed], "The variance has its own omega.")
    if estimating:
        for name, values in exogenous.measures.items():
            values = np.where(np.isfinite(returns), values, np.nan)
            _check_variation(name, values, panel)
            if name == REALIZED:
                _check_count(values, FEWEST_OBSERVATIONS + model.unscored_days, panel)
    return exogenous


def exogenous_for_each(models: Mapping[Any, AbstractModel], inputs: Inputs) -> dict[Any, Exogenous]:
    """For each model of a backtest that reads more than the returns, its share of `x`."""
    readers = {name: model for name, model in models.items() if model.regressor_count or model.measures}
    shares = shares_of(models, inputs.x)
    return {
        name: exogenous_for(model, inputs._replace(x=shares[name]), inputs.panel.values, estimating=True)
        for name, model in readers.items()
    }


def shares_of(models: Mapping[Any, AbstractModel], x: Any) -> dict[Any, Any]:
    """Each model's part of `x`. A part that no model reads is refused.

    A single table is the regressors if any model has some, and else the one measure that the models read.
    """
    shares = {name: share_of(x, name, model) for name, model in models.items()}
    readers = {name: model for name, model in models.items() if share_of(True, name, model)}
    if x is not None and not readers:
        raise ModelError("x= needs a model that takes it, as jv.GARCHX() and jv.VolumeSV() do.")
    if isinstance(x, Mapping):
        used = {series for share in shares.values() if isinstance(share, Mapping) for series in share}
        if unused := [key for key in x if key not in used and key not in readers]:
            raise ModelError(f"x names {unused[0]!r}, which no model here can use.")
        return shares
    if any(model.regressor_count for model in models.values()):
        return {name: x if model.regressor_count else None for name, model in models.items()}
    measures = sorted({measure for model in models.values() for measure in other_measures(model.measures)})
    if x is not None and len(measures) > 1:
        raise ModelError(f"These models read the measures {', '.join(measures)}, so x= must map those names to series.")
    return shares


def regressors_to_simulate(model: AbstractModel, x: Any, days: int) -> np.ndarray | None:
    """The regressors `(time, regressor)` for so many days, which have no dates."""
    given = by_series(x, model.regressor_count, measures=()).get(REGRESSORS)
    if model.reads_slow_series:
        return slow_regressors(given, pd.RangeIndex(days), model.regressor_count)
    return regressors_for(given, model.regressor_count, np.ones(days, bool))


def _check_slow_series(latest: np.ndarray, *, estimating: bool) -> None:
    known = latest[np.isfinite(latest)]
    if 2 * len(known) < len(latest):
        raise DataError(
            f"The slow series x has begun by only {len(known):,} of the {len(latest):,} returns. "
            "Check its dates, or leave out the earlier returns."
        )
    if estimating and not np.ptp(known):
        raise DataError("The slow series x never changes during the returns. Check its dates.")


def _check_count(values: np.ndarray, fewest: int, panel: Panel) -> None:
    counts = np.isfinite(values).sum(axis=1)
    if counts.min() < fewest:
        raise DataError(
            f"{panel.name(int(counts.argmin()))} has a realized measure on only {counts.min()} days, "
            f"and this model needs it on at least {fewest}."
        )


def _check_rank(regressors: np.ndarray, constant: str) -> None:
    design = np.column_stack([np.ones(len(regressors)), regressors])
    sizes = np.maximum(np.abs(design).max(axis=0), 1e-300)
    if np.linalg.matrix_rank(design / sizes) < design.shape[1]:
        raise DataError(f"The columns of x are collinear, or one is constant. {constant}")


def _check_variation(name: str, values: np.ndarray, panel: Panel) -> None:
    changes = np.nan_to_num(np.diff(panel.packed(values))).any(axis=1)
    if not changes.all():
        raise DataError(f"{panel.name(int(changes.argmin()))} has no {name}, or one that never changes.")
