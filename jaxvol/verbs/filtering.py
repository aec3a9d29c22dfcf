"""`filter` and `loglik`: a model at its own parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.core.arrays import Scalar, Series, as_float, is_traced
from jaxvol.core.batching import bucket, pad, precision
from jaxvol.core.errors import DataError, warn
from jaxvol.inference.accuracy import checked_loglik
from jaxvol.io.panel import as_panel
from jaxvol.io.regressors import regressors_for
from jaxvol.models.base import AbstractModel
from jaxvol.results import Filtered
from jaxvol.verbs import methods
from jaxvol.verbs.checks import check_model, prepare, report

_INACCURATE = "fails the grid's accuracy check at these parameters, so its likelihood may be wrong."


def filter(
    model: AbstractModel | str, y: Any, *, method: Any = "auto", x: Any = None, zeros: str = "auto", dtype: Any = None
) -> Filtered:
    """The likelihood and the predicted, filtered and smoothed variance, at the model's own parameters.

    `method` is `"auto"`, which is exact, `"grid"`, `"kalman"` or a configured filter. `x` and `zeros` are as in `fit`.
    """
    model = check_model(model)
    name, likelihood = methods.choose("filter", methods.FILTER, model, method)
    sample, notes = prepare(model, y, zeros, dtype, estimating=False, x=x)
    with precision(sample.dtype):
        values, accurate, likelihood = checked_loglik(model, likelihood, sample.series)
    failed = np.flatnonzero(~accurate).tolist()
    report(notes, {asset: f"{sample.panel.name(asset)} {_INACCURATE}" for asset in failed})
    return Filtered(model, sample, likelihood, notes, name, values.astype(float))


def loglik(model: AbstractModel | str, y: Any, *, method: Any = "auto", x: Any = None) -> Scalar:
    """The log-likelihood as a JAX scalar, summed over the columns of `y`. Zeros are taken as they are.

    It works under `jit`, `grad` and `vmap`, over models as well as data. There it follows the data's dtype, and the
    grid has a fixed size: the value is NaN if that is too small, and `method=jv.filters.Grid(nodes=256)` raises it.
    Called on plain values, it sizes and checks the grid itself.
    """
    model = check_model(model)
    _, likelihood = methods.choose("loglik", methods.LOGLIK, model, method)
    # Inside `jit` even an operation on constants is traced.
    if is_traced((model, y, x, likelihood, jnp.zeros(()))):
        values = as_float(y if is_traced(y) or isinstance(y, jax.Array) else as_panel(y).values.T)
        if values.ndim not in (1, 2) or not values.size:
            raise DataError(f"Expected a series, or a table with time first, not an array of shape {values.shape}.")
        if x is None or (not is_traced(x) and not isinstance(x, jax.Array)):
            x = regressors_for(x, model.mean.regressors, np.zeros(len(values), bool))

        def one(column: Series) -> Scalar:
            return likelihood.loglik(
                model, column if x is None else jnp.column_stack([column, jnp.asarray(x, column.dtype)])
            )

        columns = values.reshape(len(values), -1)
        return one(columns[:, 0]) if columns.shape[1] == 1 else jax.vmap(one, 1)(columns).sum()
    panel = as_panel(y)
    x = regressors_for(x, model.mean.regressors, np.isfinite(panel.values).any(axis=0), panel.index)
    rows = panel.values if x is None else np.stack([np.vstack([row, x.T]) for row in panel.values])
    with precision("float64" if jax.default_backend() != "tpu" else None):
        terms, accurate, _ = checked_loglik(
            model, likelihood, np.moveaxis(pad(rows, bucket(len(panel.index) + 1)), -1, 1)
        )
    for asset in np.flatnonzero(~accurate)[:1].tolist():
        warn(f"{panel.name(asset)} {_INACCURATE}")
    return jnp.asarray(terms.sum(), jnp.float32 if getattr(y, "dtype", None) == np.float32 else float)
