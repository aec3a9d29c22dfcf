"""`forecast` on arrays."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import Series, cast_like, take
from jaxvol.core.errors import whole_number
from jaxvol.core.listing import Listed
from jaxvol.core.observations import returns_of
from jaxvol.filters.grid.chain import Chain, Forward
from jaxvol.filters.grid.settings import AbstractGrid
from jaxvol.filters.grid.traced import Reading, on_sound_grid
from jaxvol.filters.particle.base import MOST_PARTICLES, AbstractParticleFilter
from jaxvol.filters.recursion import recursive_states
from jaxvol.forecasting.levels import MOST_HORIZON
from jaxvol.forecasting.on_grid import look_ahead
from jaxvol.forecasting.particles import look_ahead_by_particles
from jaxvol.forecasting.variance import REACH, shock_variances
from jaxvol.models.protocols import AbstractModel
from jaxvol.models.recursive import AbstractRecursive
from jaxvol.pure.arguments import for_particles, key_for, one_series, panel_for, state_filter
from jaxvol.verbs.checks import check_model
from jaxvol.verbs.multivariate.dispatch import joint_model


def forecast(
    model: Any,
    y: Any,
    horizon: int = 1,
    *,
    method: Any = "auto",
    key: PRNGKeyArray | None = None,
    paths: int = 8192,
    x: Any = None,
    realized: Any = None,
) -> Array:
    """The expected variance of each of the next returns, at the model's own parameters.

    Parameters
    ----------
    model
        A model, or a short name such as `"garch-t"`.
    y
        One series of returns, or for a multivariate model a table with time first. NaN is missing.
    horizon
        How many steps ahead to go. It sets a shape, so under `jit` it must be static.
    method
        As in `pure.filter`.
    key
        The random key of a particle filter, and of any paths. By default, that of the seed 0.
    paths
        How many paths to simulate, if the model's recursion has no closed form.
    x
        What the model reads beside the returns, as in `jv.filter`. Or `y` may be `Observations`.
    realized
        Each day's realized variance, or a mapping from `"rv"` and any further measures' names.

    Returns
    -------
    jax.Array
        The variances `(horizon,)`, or a multivariate model's covariances `(horizon, asset, asset)`. They are NaN if
        there is no return, or if the grid fails as `pure.loglik` describes.

    Examples
    --------
    >>> y = jnp.array([0.5, -1.0, 2.0])
    >>> jax.grad(lambda y: jv.pure.forecast(jv.GARCH(), y, 10).sum())(y).shape
    (3,)
    """
    horizon = whole_number("horizon", horizon, 1, MOST_HORIZON)
    paths = whole_number("paths", paths, 1, MOST_PARTICLES)
    path_key = jax.random.key(0) if key is None else key
    if joint := joint_model(model):
        from jaxvol.pure.multivariate.forecasting import forecast_jointly

        return forecast_jointly(*panel_for(joint, y, x, realized), horizon, method, path_key, paths)
    model = check_model(model)
    likelihood = state_filter("pure.forecast", model, method)
    listed = Listed.of(one_series(model, y, x, realized))
    unknown = jnp.full((1, horizon), jnp.nan, listed.y.dtype)
    if isinstance(likelihood, AbstractGrid):
        reach = jnp.where(jnp.arange(len(listed.y)) == listed.known, REACH, 0)
        variances, _ = on_sound_grid(likelihood, _FORECAST, model, listed.y, reach, listed, unknown)
    elif isinstance(likelihood, AbstractParticleFilter):
        model, series = for_particles("pure.forecast", model, listed.y)
        variances = _by_particles(likelihood, model, key_for(likelihood, key), listed._replace(y=series), unknown)
    else:
        variances = _by_recursion(model, listed, path_key, horizon, paths)
    return variances * jnp.where(jnp.isnan(returns_of(listed.y)[0]), jnp.nan, 1).astype(variances.dtype)


def last_state(model: AbstractRecursive, listed: Listed) -> Any:
    """A recursion's state after the data. Unlike `state_after`, it has a reverse-mode gradient."""
    return take(recursive_states(model, listed.y, listed.known), listed.known)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _by_recursion(model: AbstractRecursive, listed: Listed, key: PRNGKeyArray, horizon: int, paths: int) -> Series:
    model = cast_like(model, listed.y)
    of_shocks = shock_variances(model, last_state(model, listed), listed.y, key, horizon, paths)
    return model.mean.after(listed.y, listed.known).carried(of_shocks)


@jax.jit
def _by_particles(
    method: AbstractParticleFilter, model: AbstractModel, key: PRNGKeyArray, listed: Listed, unknown: Array
) -> Series:
    steps = jnp.arange(unknown.shape[1])
    _, (variances, _) = look_ahead_by_particles(
        method, model, key, listed.y, listed.known[None], steps + 1, steps, unknown
    )
    return variances[0]


def _on_grid(chain: Chain, forward: Forward, listed: Listed, unknown: Array) -> Series:
    horizons = np.arange(1, unknown.shape[1] + 1, dtype=np.int32)
    return look_ahead(chain, listed.y, forward.predicted, listed.known[None], horizons, unknown).variance[0]


_FORECAST = Reading(_on_grid)
