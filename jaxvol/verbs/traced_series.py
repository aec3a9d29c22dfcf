"""A univariate model's data under `jit`, `grad` or `vmap`, with whatever it reads beside the returns."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxvol.core.arrays import as_float, is_traced
from jaxvol.core.choices import REALIZED
from jaxvol.core.errors import DataError
from jaxvol.core.observations import Data, Observations
from jaxvol.io.exogenous import REGRESSORS, by_series, other_measures, split_realized
from jaxvol.io.regressors import regressors_for
from jaxvol.io.slow_series import slow_regressors
from jaxvol.io.trading_days import with_calendars
from jaxvol.models.protocols import AbstractModel
from jaxvol.verbs.inputs import read_inputs
from jaxvol.verbs.tracing import traced_returns


def with_realized(model: AbstractModel, y: Any, x: Any, realized: Any) -> tuple[Any, Any]:
    """`y`, and `x` as a mapping that has the realized measures too, if the model reads any.

    Tables and market data are read and checked as by the verbs. Arrays are taken as they are.
    """
    if REALIZED not in model.measures or isinstance(y, Observations):
        return y, x
    others = other_measures(model.measures)
    if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((y, x, realized))) and not isinstance(
        y, np.ndarray
    ):
        inputs = read_inputs([model], y, realized, x)
        assert inputs.realized is not None
        measures: dict[str, Any] = {name: values.T for name, values in inputs.realized.read_by(model.measures).items()}
        return inputs.panel, by_series(inputs.x, model.regressor_count, others) | measures
    realized, x = split_realized(realized, x, takes_all=not others and not model.regressor_count)
    given = dict(realized.items()) if isinstance(realized, Mapping | pd.DataFrame) else {}
    given[REALIZED] = given.get(REALIZED, given.get("rv", None if isinstance(realized, Mapping) else realized))
    measures = {name: given.get(name) for name in model.measures if name not in others}
    for name, values in measures.items():
        if values is None or isinstance(values, str):
            raise DataError(
                f"This model needs the measure {name!r}. Beside an array, pass it as an array in realized=."
            )
    if y is None and not model.needs_returns:
        y = jnp.sqrt(as_float(measures[REALIZED]))
    return y, by_series(x, model.regressor_count, others) | measures


def traced_rows(model: AbstractModel, y: Any, x: Any, dtype: Any = None, *, calendars: bool = True) -> Data:
    """The data `(asset, time)` in JAX. A table's dates are known even under `jit`, though an array has none.

    With `calendars`, each asset steps through its own.
    """
    values, panel = traced_returns(y, dtype)
    returns = values.reshape(len(values), -1).T
    series = _traced_series(model, returns, x, None if panel is None else panel.index)
    closed = with_calendars(panel).closed if calendars and panel is not None else None
    if closed is None:
        return series
    # An asset's closed rows are empty, so at the end of its series they count for nothing.
    order = np.argsort(closed, axis=1, kind="stable")
    return series[np.arange(len(order))[:, None], order]


def _traced_series(model: AbstractModel, returns: Array, x: Any, index: pd.Index | None) -> Any:
    """Returns `(asset, time)` with whatever else the model reads. Only what is not yet in JAX can be checked."""
    given = by_series(x, model.regressor_count, model.measures)
    assets, length = returns.shape

    def table(name: str, columns: int) -> Array:
        values = given.get(name)
        if not is_traced(values) and not isinstance(values, jax.Array):
            if name == REGRESSORS and model.reads_slow_series:
                values = slow_regressors(values, pd.RangeIndex(length) if index is None else index, columns)
            else:
                values = regressors_for(values, columns, np.zeros(length, bool), index)
        return jnp.asarray(values, returns.dtype).reshape(length, -1)

    if not given and not model.regressor_count and not model.measures:
        return returns
    regressors = None
    if model.regressor_count or REGRESSORS in given:
        shared = table(REGRESSORS, model.regressor_count)
        regressors = jnp.broadcast_to(shared, (assets, *shared.shape))
    measures = {
        name: jnp.broadcast_to(table(name, _width(given.get(name))).T, returns.shape) for name in model.measures
    }
    return Observations(returns, regressors, measures)


def _width(measure: Any) -> int:
    """A measure has a column for each asset, or one that serves them all."""
    return np.shape(measure)[1] if np.ndim(measure) == 2 else 1
