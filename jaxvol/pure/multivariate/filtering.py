"""`loglik` and `filter` for a multivariate model."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import Scalar, cast_like, split_missing
from jaxvol.filters import Bootstrap
from jaxvol.filters.multivariate.particles import first_particles, weigh_and_move
from jaxvol.filters.particle.base import has_collapsed
from jaxvol.forecasting.multivariate.forecasts import mean_covariance
from jaxvol.forecasting.multivariate.online import PARTICLES
from jaxvol.models.multivariate.latent import AbstractJointLatent
from jaxvol.models.multivariate.recursive import AbstractConjugate
from jaxvol.pure.arguments import for_particles, key_for
from jaxvol.verbs.methods import refusal
from jaxvol.verbs.multivariate.filtering import loglik_and_ess
from jaxvol.verbs.multivariate.methods import joint_method


def chosen_filter(function: str, model: Any, method: Any) -> Bootstrap | None:
    """The bootstrap filter's settings for a latent model, and None for a recursion."""
    is_latent = isinstance(model, AbstractJointLatent)
    if is_latent and isinstance(method, Bootstrap):
        return method
    name = "bootstrap" if is_latent else "recursion"
    if not isinstance(method, str) or method not in ("auto", name):
        raise refusal(function, model, method, [name])
    return Bootstrap(PARTICLES) if is_latent else None


def joint_loglik(model: Any, y: Array, method: Any, key: PRNGKeyArray | None) -> Scalar:
    name = "bootstrap" if isinstance(method, Bootstrap) else joint_method("filter", model, method)
    if name != "bootstrap":
        return _loglik_and_ess(name, None, model, y, None)[0]
    bootstrap = chosen_filter("pure.loglik", model, method)
    assert bootstrap is not None
    return _loglik_and_ess(name, bootstrap.particles, model, y, key_for(bootstrap, key))[0]


def filter_jointly(model: Any, y: Array, method: Any, key: PRNGKeyArray | None) -> tuple[Array, Array, Array, Array]:
    """The terms, the predicted and the filtered covariances, and whether they are sound."""
    bootstrap = chosen_filter("pure.filter", model, method)
    if bootstrap is None:
        terms, predicted, filtered = _recursion(model, y)
        return terms, predicted, filtered, jnp.isfinite(terms).all()
    problem = for_particles("pure.filter", model, y)
    _, (terms, ess, predicted, filtered) = particle_filter(*problem, key_for(bootstrap, key), bootstrap.particles)
    return terms, predicted, filtered, jnp.isfinite(terms).all() & ~has_collapsed(ess, bootstrap.particles).any()


def run_recursion(model: Any, y: Array) -> tuple[Any, Any]:
    """The state after all the days, and that before each."""
    shocks = y - model.centre
    return jax.lax.scan(lambda state, shock: (model.update(state, shock), state), model.init(shocks), shocks)


@functools.partial(jax.jit, static_argnums=3)
def particle_filter(model: Any, y: Array, key: PRNGKeyArray, count: int) -> tuple[Any, tuple[Array, ...]]:
    """Equally likely states for the day after the data; and each day's term, ESS and two mean covariances."""

    def covariance(states: Any) -> Array:
        return mean_covariance(jax.vmap(model.moments)(states))

    def step(states: Any, today: tuple[Array, Array]) -> tuple[Any, tuple[Array, ...]]:
        day, shock = today
        following, weighed = weigh_and_move(key, model, day, states, shock)
        return following, (weighed.term, weighed.ess, covariance(states), covariance(weighed.states))

    days = jnp.arange(len(y), dtype=jnp.int32), y - model.centre
    return jax.lax.scan(step, first_particles(key, model, count), days)


_loglik_and_ess = jax.jit(loglik_and_ess, static_argnums=(0, 1))


@jax.jit
def _recursion(model: Any, y: Array) -> tuple[Array, Array, Array]:
    model = cast_like(model, y)
    _, states = run_recursion(model, y)
    predicted = jax.vmap(lambda state: model.moments(state).matrix())(states)
    filtered = predicted
    if isinstance(model, AbstractConjugate):
        filtered = model.after_seeing(predicted, *split_missing(y - model.centre))
    return model.terms(y - model.centre), predicted, filtered
