"""`forecast` and `simulate` for a multivariate model."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import StaticSize, cast_like, take
from jaxvol.forecasting.multivariate.forecasts import forecast_from_origin
from jaxvol.models.multivariate.latent import AbstractJointLatent
from jaxvol.models.multivariate.simulation import simulate_panel
from jaxvol.pure.arguments import for_particles, key_for
from jaxvol.pure.multivariate.filtering import chosen_filter, particle_filter, run_recursion


def forecast_jointly(model: Any, y: Array, horizon: int, method: Any, key: PRNGKeyArray, paths: int) -> Array:
    """The expected covariances, `(horizon, asset, asset)`."""
    filter_key, path_key = jax.random.split(key)
    states = _next_states("pure.forecast", model, y, method, filter_key)
    copies = max(paths // len(jax.tree.leaves(states)[0]), 1) if horizon > 1 else 1
    unknown = jnp.full((horizon, model.size), jnp.nan, y.dtype)
    return _covariances(model, states, unknown, path_key, StaticSize(copies)) * _trust(y)


def simulate_jointly(
    model: Any, key: PRNGKeyArray, n: int, past: Array | None, method: Any
) -> tuple[Array, Array, Any]:
    """The returns, their covariances, and any hidden states."""
    if past is None:
        return _drawn(cast_like(model, jnp.asarray(jax.tree.leaves(model.params)[0])), key, n, None)
    states = _next_states("pure.simulate", model, past, method, None)
    count = len(jax.tree.leaves(states)[0])
    first = take(states, jax.random.randint(jax.random.fold_in(key, 2**31), (), 0, count, jnp.int32))
    returns, covariances, hidden = _drawn(cast_like(model, past), key, n, first)
    return returns * _trust(past), covariances * _trust(past), hidden


def _trust(y: Array) -> Array:
    """NaN if the returns cannot be used, and otherwise 1."""
    return jnp.where(jnp.isinf(y).any() | jnp.isnan(y).all(axis=0).any(), jnp.nan, 1).astype(y.dtype)


def _next_states(function: str, model: Any, y: Array, method: Any, key: PRNGKeyArray | None) -> Any:
    """Equally likely states for the day after the data. A recursion has one."""
    bootstrap = chosen_filter(function, model, method)
    if bootstrap is None:
        return _next_state(model, y)
    return particle_filter(*for_particles(function, model, y), key_for(bootstrap, key), bootstrap.particles)[0]


@jax.jit
def _next_state(model: Any, y: Array) -> Any:
    return take(run_recursion(cast_like(model, y), y)[0], None)


@jax.jit
def _covariances(model: Any, states: Any, unknown: Array, key: PRNGKeyArray, copies: StaticSize) -> Array:
    models = take(cast_like(model, unknown), None)
    no_portfolios = jnp.zeros((0, model.size), unknown.dtype)
    return forecast_from_origin(models, take(states, None), unknown, key, no_portfolios, copies).covariance


@functools.partial(jax.jit, static_argnums=2)
def _drawn(model: Any, key: PRNGKeyArray, n: int, first: Any) -> tuple[Array, Array, Any]:
    returns, states = simulate_panel(model, key, n, first=first, like=jax.tree.leaves(model.params)[0])
    covariances = jax.vmap(lambda state: model.moments(state).matrix())(states)
    return returns, covariances, states if isinstance(model, AbstractJointLatent) else None
