"""`simulate` on arrays."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import Scalar, cast_like, dot, is_traced, take
from jaxvol.core.discrete import refusing_derivatives
from jaxvol.core.errors import DataError, whole_number
from jaxvol.core.listing import Listed
from jaxvol.core.observations import returns_of
from jaxvol.filters.grid.chain import Chain, Forward
from jaxvol.filters.grid.filter import grid_cdf
from jaxvol.filters.grid.settings import AbstractGrid
from jaxvol.filters.grid.traced import Reading, on_sound_grid
from jaxvol.filters.particle.base import AbstractParticleFilter
from jaxvol.filters.particle.cloud import Cloud
from jaxvol.forecasting.particles import filter_until
from jaxvol.io.exogenous import REGRESSORS, by_series
from jaxvol.models.protocols import AbstractModel
from jaxvol.models.simulation import simulate_with_measures
from jaxvol.pure.arguments import for_particles, key_for, one_series, panel_for, state_filter
from jaxvol.pure.forecasting import last_state
from jaxvol.verbs.checks import check_model
from jaxvol.verbs.exogenous import regressors_to_simulate
from jaxvol.verbs.multivariate.dispatch import joint_model, refuse_unused

_MOST_DAYS = 10**8
# A smooth state is tabulated at these normal scores, and a discrete one at so many equally likely values.
_SCORES = np.linspace(-4, 4, 33)
_STRATA = 4096
_LEAST_TAIL = 5e-6
_DISCRETE = (
    "pure.simulate with after= cannot be differentiated for a model with regimes or two time scales: its last state is "
    "a discrete draw, so the derivative would be wrong. Take finite differences with one key over many paths."
)


class PureSimulation(NamedTuple):
    """What `pure.simulate` gives, with time first.

    Attributes
    ----------
    returns, variance
        The returns and their conditional variances. For a multivariate model they have a column an asset.
    state
        A latent model's hidden state, and otherwise None.
    measures
        By name, any series that the model describes along with the returns.
    covariance
        A multivariate model's conditional covariances, and otherwise None.
    """

    returns: Array
    variance: Array
    state: Any
    measures: dict[str, Array]
    covariance: Array | None = None


def simulate(
    model: Any, key: PRNGKeyArray, n: int, *, after: Any = None, method: Any = "auto", x: Any = None
) -> PureSimulation:
    """Draw one series of returns. For many, `vmap` over keys: the data in `after` are then filtered only once.

    For a fixed key the returns move smoothly with the parameters, so the gradient of a mean over keys estimates that
    of the expectation. That fails for a discrete draw, such as a jump or a regime: to differentiate one is an error.

    Parameters
    ----------
    model
        A model, or a short name such as `"garch-t"`.
    key
        A JAX random key.
    n
        The number of returns. It sets a shape, so under `jit` it must be static.
    after
        Past returns, from whose end to carry on, as `Observations` if the model reads other series. By default the
        draw is from the stationary model.
    method
        The filter for `after`, as in `pure.filter`.
    x
        The regressors of the days that are drawn, a row a day.

    Returns
    -------
    PureSimulation
        The `returns` and their `variance`, and any `state`, `measures` and `covariance`. They are in the dtype of
        `after`, or else of the model.

    Examples
    --------
    >>> y = jnp.array([0.5, -1.0, 2.0])
    >>> keys = jax.random.split(jax.random.key(0), 100)
    >>> jax.vmap(lambda key: jv.pure.simulate(jv.GARCH(), key, 20, after=y))(keys).returns.shape
    (100, 20)
    """
    n = whole_number("n", n, 1, _MOST_DAYS)
    if joint := joint_model(model):
        from jaxvol.pure.multivariate.forecasting import simulate_jointly

        refuse_unused(joint, x=x)
        joint, past = (joint.sized(), None) if after is None else panel_for(joint, after, None)
        returns, covariance, state = simulate_jointly(joint, key, n, past, method)
        return PureSimulation(returns, covariance.diagonal(axis1=1, axis2=2), state, {}, covariance)
    model = check_model(model)
    if after is None:
        return _drawn(cast_like(model, model.to_vector()), key, n, None, _regressors(model, x, n), None)

    listed = Listed.of(one_series(model, after, None))
    likelihood = state_filter("pure.simulate", model, method)
    model = cast_like(model, listed.y)
    start, is_sound = _start(model, likelihood, listed, jax.random.fold_in(key, 2**31))
    drawn = _drawn(model, key, n, start, _regressors(model, x, n), listed)
    trust = jnp.where(is_sound & ~jnp.isnan(returns_of(listed.y)[0]), 1, jnp.nan).astype(listed.y.dtype)
    return drawn._replace(returns=drawn.returns * trust, variance=drawn.variance * trust)


def _regressors(model: AbstractModel, x: Any, n: int) -> Array | None:
    """The regressors `(day, regressor)` of the days to draw, or None if the model has none."""
    given: Any = by_series(x, model.regressor_count, measures=()).get(REGRESSORS)
    if not is_traced(given):
        return regressors_to_simulate(model, given, n)  # type: ignore[return-value]
    if jnp.size(given) != n * model.regressor_count:
        raise DataError(f"x must have {n} rows of {model.regressor_count} regressor(s), not {jnp.shape(given)}.")
    return jnp.reshape(given, (n, -1))


@functools.partial(jax.jit, static_argnums=2)
def _drawn(
    model: AbstractModel, key: PRNGKeyArray, n: int, start: Any, regressors: Array | None, past: Listed | None
) -> PureSimulation:
    like = model.to_vector()
    regressors = cast_like(regressors, like)
    of_mean = model.mean.regressors
    of_variance = regressors[:, of_mean:] if regressors is not None and model.variance_regressors else None
    onward = model if past is None else model.continued(past.y, past.known)
    paths, measures = simulate_with_measures(onward, key, n, of_variance, after=start, like=like)
    returns = paths.returns
    if regressors is not None and of_mean:
        returns += dot(regressors[:, :of_mean], jnp.stack(model.mean.slopes))
    return PureSimulation(returns, paths.variance, paths.state, measures)


def _start(model: Any, likelihood: Any, listed: Listed, key: PRNGKeyArray) -> tuple[Any, Array]:
    """What a path sets out from, as `simulate_paths` takes it, and whether the filter behind that is sound."""
    if isinstance(likelihood, AbstractParticleFilter):
        model, y = for_particles("pure.simulate", model, listed.y)
        cloud = _last_cloud(likelihood, model, key_for(likelihood, None), listed._replace(y=y))
        state = take(cloud.particles, jax.random.choice(key, len(cloud.weights), p=cloud.weights))
        return (state, _last_shock(model, listed)), jnp.array(True)
    if not isinstance(likelihood, AbstractGrid):
        return _last_state(model, listed), jnp.array(True)

    last = listed.known - 1
    reach = jnp.where(jnp.arange(len(listed.y)) == last, likelihood.width, 0)
    if model.grid_regimes == model.grid_scales == 1:
        quantiles, check = on_sound_grid(likelihood, _QUANTILES, model, listed.y, reach, last)
        value = _at_score(quantiles, jax.random.normal(key, (), quantiles.dtype))
        state = model.state_from_grid(jnp.zeros((), jnp.int32), value)
    else:
        model, y = refusing_derivatives((model, listed.y), _DISCRETE)
        states, check = on_sound_grid(likelihood, _STATES, model, y, reach, last)
        state = take(states, jax.random.randint(key, (), 0, _STRATA, jnp.int32))
    return (state, _last_shock(model, listed)), check.sound


_last_state = jax.jit(last_state)


def _last_shock(model: AbstractModel, listed: Listed) -> Scalar:
    return returns_of(model.observed(listed.y))[listed.known - 1]


@jax.jit
def _last_cloud(method: AbstractParticleFilter, model: AbstractModel, key: PRNGKeyArray, listed: Listed) -> Cloud:
    _, clouds = filter_until(method, model, key, model.observed(listed.y), listed.known[None], lambda _, cloud: cloud)
    return take(clouds, 0)


def _quantiles(chain: Chain, forward: Forward, last: Array) -> Array:
    """The last state's quantiles at `_SCORES`. Unlike a choice among the nodes, they move smoothly with everything."""
    cdf = grid_cdf(chain.filtered(forward.predicted, last))
    nodes = chain.nodes(last)
    # The state is nearly linear in its normal score, so that is the scale on which to interpolate.
    scores = jax.scipy.special.ndtri(jnp.clip(cdf, _LEAST_TAIL, 1 - _LEAST_TAIL))
    return jnp.interp(jnp.asarray(_SCORES, cdf.dtype), scores, jnp.linspace(nodes[0], nodes[-1], len(cdf)))


def _at_score(quantiles: Array, score: Scalar) -> Scalar:
    """The state at a normal score, on the line through the two nearest quantiles."""
    place = (score - _SCORES[0].item()) / (_SCORES[1] - _SCORES[0]).item()
    below = jnp.clip(jnp.floor(place), 0, len(_SCORES) - 2).astype(jnp.int32)
    return quantiles[below] + (place - below) * (quantiles[below + 1] - quantiles[below])


def _states(chain: Chain, forward: Forward, last: Array) -> Any:
    """A stratified sample of the last state."""
    shares = (jnp.arange(_STRATA, dtype=chain.shocks.dtype) + 0.5) / _STRATA
    return jax.lax.map(lambda share: chain.pick(forward.predicted, last, share), shares, batch_size=256)


_QUANTILES = Reading(_quantiles)
_STATES = Reading(_states)
