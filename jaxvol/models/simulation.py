"""Simulating a recursive or a latent model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxvol.core.arrays import Scalar, Series, cast_like, prepend, take
from jaxvol.core.discrete import undifferentiated
from jaxvol.core.distributions.measured import draw_measures
from jaxvol.core.distributions.scalar import pick
from jaxvol.core.errors import ModelError
from jaxvol.core.observations import Observations
from jaxvol.models.protocols import AbstractLatent, AbstractModel
from jaxvol.models.recursive import AbstractRecursive

Measures = dict[str, Array]


class Paths(NamedTuple):
    """Simulated returns, their conditional variances, and the hidden state if there is one."""

    returns: Series
    variance: Series
    state: Any


def simulate_paths(model: AbstractModel, key: PRNGKeyArray, length: int, after: Any = None) -> Paths:
    """Draw one series of returns in the default floating dtype. It is pure, so it works under `jit` and `vmap`.

    Parameters
    ----------
    model
        Any univariate model. Its mean's regressors are taken to be 0.
    key
        A JAX random key.
    length
        The number of returns.
    after
        To carry on from the past: a recursive model's state, or a latent model's last state and shock.

    Returns
    -------
    Paths
        The `returns`, their conditional `variance`, and a latent model's `state`, each with time first.

    Examples
    --------
    >>> jv.models.simulate_paths(jv.SV(), jax.random.key(0), 10).returns.shape
    (10,)
    """
    if isinstance(model, AbstractLatent):
        return _latent_paths(cast_like(model, jnp.zeros(())), key, length, after)
    return simulate_with_measures(model, key, length, None, after=after)[0]


def simulate_with_measures(
    model: AbstractModel,
    key: PRNGKeyArray,
    length: int,
    regressors: Float[Array, "time regressor"] | None,
    *,
    after: Any = None,
    like: Array | None = None,
) -> tuple[Paths, Measures]:
    """The same and the model's measures, given any `regressors` of its variance. It burns in at their means.

    The dtype is that of `like`, if that is given.
    """
    model = cast_like(model, jnp.zeros(()) if like is None else like)
    if isinstance(model, AbstractRecursive):
        return _recursive_paths(model, key, length, after, regressors)
    if not isinstance(model, AbstractLatent):
        raise ModelError(f"{type(model).__name__} is neither a latent nor a recursive model.")
    paths = _latent_paths(model, key, length, after)
    if not model.measures:
        return paths, {}
    latent: Any = model

    def measures_at(key: PRNGKeyArray, state: Any) -> Measures:
        return draw_measures(key, latent.observation(state).measures)

    return paths, jax.vmap(measures_at)(_measure_keys(key, length), paths.state)


def recursive_step(
    model: AbstractRecursive,
    state: Any,
    error: Scalar,
    key: PRNGKeyArray | None,
    regressors: Array | None = None,
    *,
    averages_regimes: bool = False,
) -> tuple[Any, tuple[Scalar, Measures]]:
    """The state after a day with this standardised shock, and the day's variance and measures.

    Only measures and regimes need a `key`. If it `averages_regimes`, the error stands for the choice of one too.
    """
    draws_regime = model.has_regimes and not averages_regimes
    variance = _in_some_regime(model, state, key) if draws_regime else model.predict(state)
    shock = jnp.sqrt(variance) * error
    if not model.side_columns:
        return model.update(state, shock), (variance, {})
    if regressors is None:
        regressors = model.with_unknowns(shock).regressors
    measures = {} if key is None else model.draw_measures(key, state, shock)
    return model.update(state, Observations(shock, regressors, measures)), (variance, measures)


def _in_some_regime(model: AbstractRecursive, state: Any, key: Any) -> Scalar:
    """The variance of a regime that is drawn by its probability, given the past returns."""
    probabilities, variances = model.regimes(state)
    probabilities = undifferentiated(probabilities, "anything that moves the regimes' probabilities")
    return variances[pick(probabilities, jax.random.normal(key, (), variances.dtype))]


def step_keys(model: AbstractRecursive, key: PRNGKeyArray, count: int) -> PRNGKeyArray | None:
    """So many keys for `recursive_step`, apart from the errors that `key` itself gives. None if it needs none."""
    return _measure_keys(key, count) if model.measures or model.has_regimes else None


def run_recursion(
    model: AbstractRecursive,
    state: Any,
    errors: Series,
    key: PRNGKeyArray,
    regressors: Array | None = None,
    *,
    averages_regimes: bool = False,
) -> tuple[Series, Measures]:
    """The variances and the measures that follow from `state` when the standardised shocks are `errors`."""
    days = errors, step_keys(model, key, len(errors)), regressors

    def step(state: Any, day: tuple) -> tuple[Any, tuple[Scalar, Measures]]:
        return recursive_step(model, state, *day, averages_regimes=averages_regimes)

    return jax.lax.scan(step, model.within(state, len(errors)), days)[1]


def _measure_keys(key: PRNGKeyArray, count: int) -> PRNGKeyArray:
    return jax.random.split(jax.random.fold_in(key, 2**31 - 1), count)


def _recursive_paths(
    model: AbstractRecursive, key: PRNGKeyArray, length: int, after: Any, regressors: Array | None
) -> tuple[Paths, Measures]:
    burn_in = model.burn_in if after is None else 0
    state = model.steady_state() if after is None else after
    if regressors is not None:
        regressors = jnp.concatenate([jnp.tile(jnp.nanmean(regressors, axis=0), (burn_in, 1)), regressors])
    errors = model.errors.sample(key, (burn_in + length,), model.to_vector().dtype)
    variance, measures = run_recursion(model, state, errors, key, regressors)
    shocks = jnp.sqrt(variance) * errors + model.mean.premium_at(variance)
    return take((Paths(model.mean.returns(shocks), variance, None), measures), slice(burn_in, None))


def _latent_paths(model: AbstractLatent, key: PRNGKeyArray, length: int, after: Any) -> Paths:
    def step(last: tuple[Any, Array], key: PRNGKeyArray) -> tuple[tuple[Any, Array], tuple[Any, Array]]:
        drawn = model.draw(key, model.transition(*last))
        return drawn, drawn

    keys = jax.random.split(key, length)
    first = model.draw(keys[0], model.initial() if after is None else model.transition(*after))
    _, rest = jax.lax.scan(step, first, keys[1:])
    states, shocks = prepend(first, rest)
    variance = jax.vmap(lambda state: model.observation(state).variance())(states)
    return Paths(model.mean.returns(shocks), variance, states)
