"""Moments and quantiles of weighted particles."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxvol.core.workarounds.elementary import log
from jaxvol.filters.particle.resampling import Weights
from jaxvol.models.protocols import AbstractLatent

_BINS = 1024

Probabilities = Float[Array, " level"]


class Marginal(NamedTuple):
    """Each element's mean, standard deviation and quantiles, which add a last axis."""

    mean: Any
    sd: Any
    quantiles: Any


class Summary(NamedTuple):
    """The distribution of the `state`, as pytrees shaped like it, and of the shock's conditional `variance`."""

    state: Marginal
    variance: Marginal


def summarise(model: AbstractLatent, states: Any, weights: Weights, levels: Probabilities) -> Summary:
    variances = jax.vmap(lambda state: model.observation(state).variance())(states)
    return Summary(marginals(states, weights, levels), variance_marginal(variances, weights, levels))


def marginals(particles: Any, weights: Weights, levels: Probabilities) -> Marginal:
    """The distribution of every element of a pytree whose leaves have a leading particle axis."""

    def of_leaf(leaf: Array) -> Marginal:
        columns = leaf.reshape(len(leaf), -1).astype(weights.dtype).T
        mean, sd, points = jax.vmap(lambda row: (*_moments(row, weights), _quantiles(row, weights, levels)))(columns)
        points = points if jnp.issubdtype(leaf.dtype, jnp.floating) else jnp.round(points)
        return Marginal(mean.reshape(leaf.shape[1:]), sd.reshape(leaf.shape[1:]), points.reshape(*leaf.shape[1:], -1))

    return jax.tree.transpose(jax.tree.structure(particles), None, jax.tree.map(of_leaf, particles))


def variance_marginal(variances: Array, weights: Weights, levels: Probabilities) -> Marginal:
    """The distribution of the particles' variances. Its quantiles are found on the log scale."""
    variances = variances.astype(weights.dtype)
    return Marginal(*_moments(variances, weights), jnp.exp(_quantiles(log(variances), weights, levels)))


def _moments(values: Array, weights: Weights) -> tuple[Array, Array]:
    values = jnp.where(weights > 0, values, 0)
    mean = jnp.sum(weights * values)
    return mean, jnp.sqrt(jnp.sum(weights * (values - mean) ** 2))


def _quantiles(values: Array, weights: Weights, levels: Probabilities) -> Array:
    """Approximate weighted quantiles, from a histogram, since a sort would cost many times the filter's own step.

    The bins widen away from the centre, where they span 1/500 of the mean deviation.
    """
    if not len(levels):
        return levels
    alive = (weights > 0) & ~jnp.isnan(values)
    sound = alive & jnp.isfinite(values)
    centre = jnp.sum(jnp.where(sound, weights * values, 0))
    spread = jnp.sum(jnp.where(sound, weights * jnp.abs(values - centre), 0)) + jnp.finfo(values.dtype).tiny ** 0.5
    standard = jnp.clip(jnp.where(alive, (values - centre) / spread, 0), -1e4, 1e4)
    bins = ((standard / (1 + jnp.abs(standard)) + 1) * (_BINS / 2)).astype(jnp.int32)
    masses = jnp.zeros(_BINS, weights.dtype).at[bins].add(weights)
    cumulative = jnp.cumsum(masses)
    wanted = levels * cumulative[-1]
    found = jnp.sum(cumulative[:-1] < wanted[:, None], axis=1)
    within = jnp.clip(jnp.nan_to_num((cumulative[found] - wanted) / masses[found]), 0, 1)
    squashed = (found.astype(values.dtype) + 1 - within) * (2 / _BINS) - 1
    least = jnp.min(jnp.where(alive, values, jnp.inf))
    most = jnp.max(jnp.where(alive, values, -jnp.inf))
    return jnp.clip(centre + spread * squashed / (1 - jnp.abs(squashed)), least, most)
