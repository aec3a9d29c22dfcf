"""Reading the models, data and filters that the pure functions are given. Only what has a value can be checked."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import as_float, cast_like
from jaxvol.core.discrete import refusing_derivatives
from jaxvol.core.errors import DataError, ModelError
from jaxvol.core.observations import Data, Observations
from jaxvol.filters import Grid, Recursion
from jaxvol.filters.particle.base import AbstractParticleFilter
from jaxvol.models.protocols import AbstractModel
from jaxvol.verbs import methods
from jaxvol.verbs.multivariate.dispatch import refuse_unused
from jaxvol.verbs.traced_series import traced_rows, with_realized
from jaxvol.verbs.tracing import has_refused_gap, traced_table

_RESAMPLING = (
    "{function} cannot be differentiated through a particle filter: resampling is a discrete draw, so the derivative "
    "would be wrong. Use a model that has a grid, or take finite differences with one key and many particles. "
    "The gradient of pure.loglik is sound."
)


def _in_own_dtype(y: Any) -> Any:
    """A NumPy array goes to JAX as it is. Read as a table, it would take JAX's default dtype."""
    return as_float(y) if isinstance(y, np.ndarray) else y


def each_series(model: AbstractModel, y: Any, x: Any, realized: Any, *, calendars: bool) -> Data:
    """The data `(asset, time)`, with whatever else the model reads. `calendars` is as in `traced_rows`."""
    if isinstance(y, Observations):
        if x is not None or realized is not None:
            raise DataError("Observations hold their own regressors and measures, so they take no x= or realized=.")
        return jax.tree.map(lambda values: values[None], model.named_series(y))
    y, x = with_realized(model, y, x, realized)
    return traced_rows(model, _in_own_dtype(y), x, calendars=calendars)


def one_series(model: AbstractModel, y: Any, x: Any, realized: Any = None) -> Data:
    """One asset's data, each of whose rows is a step."""
    series = each_series(model, y, x, realized, calendars=False)
    if len(series) > 1:
        raise DataError(
            f"{type(model).__name__} takes one series here, not {len(series)}. "
            "For a column an asset, use jax.vmap with in_axes=1 for the returns."
        )
    return series[0]


def panel_for(model: Any, y: Any, x: Any, realized: Any = None) -> tuple[Any, Array]:
    """A multivariate model at the size and in the dtype of the returns, and those returns.

    If the model cannot take a day with some returns missing, and there is one, the returns are all infinite. Whatever
    is made of them is then NaN.
    """
    refuse_unused(model, x=x, realized=realized)
    if model.autoregression:
        raise ModelError(
            "The pure functions take no VARMean with data. Use jv.loglik, or subtract the lags' part first."
        )
    values = traced_table(_in_own_dtype(y))
    values = jnp.where(has_refused_gap(model, values), jnp.inf, values)
    return cast_like(model.sized(values.shape[1]), values), values


def state_filter(function: str, model: AbstractModel, method: Any) -> Any:
    """The filter that follows the model's state: its recursion, a grid or a particle filter."""
    table: dict[str, list[Any]] = {"grid": [Grid()], "recursion": [Recursion()], **methods.PARTICLES}
    return methods.choose(function, table, model, method)[1]


def key_for(likelihood: AbstractParticleFilter, key: PRNGKeyArray | None) -> PRNGKeyArray:
    return jax.random.key(likelihood.seed) if key is None else key


def for_particles(function: str, model: Any, y: Any) -> tuple[Any, Any]:
    """The model in the data's dtype, and the data. To differentiate either is an error."""
    return refusing_derivatives((cast_like(model, y), y), _RESAMPLING.format(function=function))
