"""Resampling. Each scheme gives a particle `count * weight` offspring on average, which keeps a likelihood unbiased."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxvol.core.arrays import running_sum
from jaxvol.core.errors import one_of

Weights = Float[Array, " particle"]
Indices = Int[Array, " offspring"]


def resample(key: PRNGKeyArray, weights: Weights, count: int | None = None, scheme: str = "systematic") -> Indices:
    """Choose the parents of a new generation of particles.

    Parameters
    ----------
    key
        A JAX random key.
    weights
        The particles' weights, which need not sum to 1.
    count
        The number of offspring. By default, as many as there are weights.
    scheme
        `"systematic"`, `"stratified"`, `"multinomial"` or `"residual"`.

    Returns
    -------
    jax.Array
        Each offspring's parent, as an index.

    Examples
    --------
    >>> jv.filters.resample(jax.random.key(0), jnp.array([1.0, 3.0]), 4).tolist()
    [0, 1, 1, 1]
    """
    return SCHEMES[one_of("resampling", scheme, SCHEMES)](key, weights, count or len(weights))


def _systematic(key: PRNGKeyArray, weights: Weights, count: int) -> Indices:
    return _by_strata(weights, count, lambda strata: jax.random.uniform(key, (), weights.dtype))


def _stratified(key: PRNGKeyArray, weights: Weights, count: int) -> Indices:
    return _by_strata(weights, count, lambda strata: jax.random.uniform(key, (count + 1,), weights.dtype)[strata])


def _multinomial(key: PRNGKeyArray, weights: Weights, count: int) -> Indices:
    cumulative = running_sum(weights)
    points = cumulative[-1] * jax.random.uniform(key, (count,), weights.dtype)
    return jnp.searchsorted(cumulative[:-1], points, side="right").astype(jnp.int32)


def _residual(key: PRNGKeyArray, weights: Weights, count: int) -> Indices:
    """Each particle gets the whole part of its expected offspring, and the rest are drawn by the remainders."""
    expected = weights * (count / weights.sum())
    sure = expected.astype(jnp.int32)
    wanted = (jnp.arange(count) < count - sure.sum()).astype(jnp.int32)
    return _parents(running_sum(sure.at[_multinomial(key, expected - sure, count)].add(wanted)), count)


def _by_strata(weights: Weights, count: int, offsets: Callable[[Array], Array]) -> Indices:
    """One point in each of `count` equal strata. Counting the points below each running total needs no search."""
    cumulative = running_sum(weights)
    reached = cumulative * (count / cumulative[-1])
    strata = reached.astype(jnp.int32)
    return _parents(strata + (offsets(strata) < reached - strata), count)


def _parents(ends: Array, count: int) -> Indices:
    """Each offspring's parent, from `ends`, the running total of the particles' numbers of offspring."""
    return running_sum(jnp.zeros(count, jnp.int32).at[ends[:-1]].add(1, mode="drop"))


SCHEMES = {"systematic": _systematic, "stratified": _stratified, "multinomial": _multinomial, "residual": _residual}
