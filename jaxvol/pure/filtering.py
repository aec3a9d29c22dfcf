"""`loglik` and `filter` on arrays."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxvol.core.arrays import Scalar, cast_like
from jaxvol.core.listing import Listed
from jaxvol.core.observations import Data, returns_of
from jaxvol.filters.grid.chain import Chain, Forward
from jaxvol.filters.grid.settings import AbstractGrid
from jaxvol.filters.grid.traced import LOGLIK, Reading, on_sound_grid
from jaxvol.filters.particle.base import AbstractParticleFilter
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.filters.recursion import Recursion, recursive_states
from jaxvol.models.protocols import AbstractModel
from jaxvol.models.recursive import AbstractRecursive
from jaxvol.pure.arguments import each_series, for_particles, key_for, one_series, panel_for, state_filter
from jaxvol.verbs import methods
from jaxvol.verbs.checks import check_model
from jaxvol.verbs.filtering import summed_over_rows
from jaxvol.verbs.multivariate.dispatch import joint_model


class PureFiltered(NamedTuple):
    """What `pure.filter` gives, with time first.

    Attributes
    ----------
    terms
        Each day's log density given the earlier ones. It is 0 for a missing day.
    predicted, filtered
        The expected variance of each day's shock, given the earlier returns, and given that day's too. They are NaN
        before the first return. For a multivariate model they are covariance matrices.
    sound
        Whether the values are finite, any grid passed its check, and any particles' weights never collapsed.
    nodes
        How many nodes a grid needs, and otherwise 0.
    """

    terms: Array
    predicted: Array
    filtered: Array
    sound: Bool[Array, ""]
    nodes: Scalar

    @property
    def loglik(self) -> Array:
        return self.terms.sum(axis=-1)


def loglik(
    model: Any, y: Any, *, method: Any = "auto", key: PRNGKeyArray | None = None, x: Any = None, realized: Any = None
) -> Scalar:
    """The log-likelihood at the model's own parameters, summed over any columns of `y`.

    A grid has 128 nodes, and a series for which those are too few, or that has a huge shock, is run again on 512. If
    that fails too the value is NaN: `pure.filter(model, y).nodes` then says how many to give as
    `method=jv.filters.Grid(nodes)`. A grid whose nodes are given is the only one tried, and compiles sooner.

    Parameters
    ----------
    model
        A model, or a short name such as `"garch-t"`.
    y
        The returns, with time first. NaN is missing.
    method
        As in `jv.loglik`. A particle filter's value is random, and its gradient estimates the true score.
    key
        The random key of a particle filter. By default, that of its seed.
    x
        What the model reads beside the returns, as in `jv.loglik`. Or `y` may be `Observations`.
    realized
        Each day's realized variance, or a mapping from `"rv"` and any further measures' names.

    Returns
    -------
    jax.Array
        A scalar.

    Examples
    --------
    >>> jax.grad(jv.pure.loglik)(jv.GARCH(), jnp.array([0.5, -1.0, 2.0])).names
    ('omega', 'alpha[1]', 'beta[1]')
    """
    if joint := joint_model(model):
        from jaxvol.pure.multivariate.filtering import joint_loglik

        return joint_loglik(*panel_for(joint, y, x, realized), method, key)
    model = check_model(model)
    _, likelihood = methods.choose("pure.loglik", methods.LOGLIK, model, method)

    def of_series(y: Data) -> Scalar:
        if isinstance(likelihood, AbstractGrid):
            return on_sound_grid(likelihood, LOGLIK, model, y, 0.0)[0]
        if isinstance(likelihood, AbstractParticleFilter):
            return likelihood.loglik(model, y, key)
        return _loglik(likelihood, model, y)

    return summed_over_rows(of_series, each_series(model, y, x, realized, calendars=True))


def filter(
    model: Any, y: Any, *, method: Any = "auto", key: PRNGKeyArray | None = None, x: Any = None, realized: Any = None
) -> PureFiltered:
    """Each day's log density, and its variance before and after its return is known.

    Parameters
    ----------
    model
        A model, or a short name such as `"garch-t"`.
    y
        One series of returns, or for a multivariate model a table with time first. NaN is missing.
    method
        `"recursion"`, `"grid"`, a particle filter's name, or a configured filter. The grid is sized as in
        `pure.loglik`. To differentiate through a particle filter is an error.
    key
        The random key of a particle filter. By default, that of its seed.
    x
        What the model reads beside the returns, as in `jv.filter`. Or `y` may be `Observations`.
    realized
        Each day's realized variance, or a mapping from `"rv"` and any further measures' names.

    Returns
    -------
    PureFiltered
        The `terms`, the `predicted` and `filtered` variances, whether they are `sound`, and the `nodes` needed.

    Examples
    --------
    >>> jv.pure.filter(jv.GARCH(), jnp.array([0.5, -1.0, 2.0])).predicted.shape
    (3,)
    """
    if joint := joint_model(model):
        from jaxvol.pure.multivariate.filtering import filter_jointly

        terms, predicted, filtered, sound = filter_jointly(*panel_for(joint, y, x, realized), method, key)
        return PureFiltered(terms, predicted, filtered, sound, jnp.zeros((), terms.dtype))
    model = check_model(model)
    likelihood = state_filter("pure.filter", model, method)
    listed = Listed.of(one_series(model, y, x, realized))
    nodes = jnp.zeros((), listed.y.dtype)
    if isinstance(likelihood, AbstractGrid):
        reach = jnp.where(jnp.arange(len(listed.y)) < listed.known, likelihood.width, 0)
        (terms, predicted, filtered), (sound, nodes) = on_sound_grid(likelihood, _VARIANCES, model, listed.y, reach)
    elif isinstance(likelihood, AbstractParticleFilter):
        result = likelihood.filter(*for_particles("pure.filter", model, listed.y), key_for(likelihood, key), levels=())
        terms = result.terms
        predicted = result.predicted.variance.mean
        filtered = result.filtered.variance.mean
        sound = ~result.collapsed.any()
    else:
        terms, predicted = _by_recursion(model, listed.y)
        filtered = predicted
        sound = jnp.array(True)
    sound &= jnp.isfinite(terms).all() & jnp.isfinite(returns_of(listed.y)[0])
    predicted = listed.restored(predicted, jnp.nan)
    filtered = listed.restored(filtered, jnp.nan)
    return PureFiltered(listed.restored(terms, 0.0), predicted, filtered, sound, nodes)


@jax.jit
def _loglik(likelihood: AbstractFilter, model: AbstractModel, y: Data) -> Scalar:
    return likelihood.loglik(model, y)


@jax.jit
def _by_recursion(model: AbstractRecursive, y: Data) -> tuple[Array, Array]:
    """The terms and the variances."""
    model = cast_like(model, y)
    states = recursive_states(model, y, jnp.asarray(len(y)))
    return Recursion().terms(model, y), jax.vmap(model.predict)(states)


def _variances_on_grid(chain: Chain, forward: Forward) -> tuple[Array, Array, Array]:
    """The terms, and the predicted and the filtered variances."""

    def on_day(time: Array) -> list[Array]:
        variances = chain.model.observation(chain.nodes(time)).variance()
        kinds = chain.prior(forward.predicted, time), chain.filtered(forward.predicted, time)
        return [jnp.sum(probabilities * variances, where=probabilities > 0) for probabilities in kinds]

    predicted, filtered = jax.lax.map(jax.checkpoint(on_day), chain.times, batch_size=64)
    return forward.terms, predicted, filtered


_VARIANCES = Reading(_variances_on_grid)
