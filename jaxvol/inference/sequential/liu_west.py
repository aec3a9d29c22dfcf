"""Liu and West's (2001) learner, for any latent model."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.special import ndtr

from jaxvol.core.arrays import Scalar, dot, take
from jaxvol.core.constraints import REAL
from jaxvol.core.errors import share
from jaxvol.core.workarounds.threefry import paired_normals
from jaxvol.filters.particle.cloud import Cloud, gather, select, weigh
from jaxvol.filters.particle.moves import Move
from jaxvol.filters.particle.resampling import Weights
from jaxvol.filters.particle.summaries import marginals
from jaxvol.inference.sequential.protocol import AbstractLearner, Moment
from jaxvol.inference.space import Position, Space
from jaxvol.models.protocols import AbstractLatent

Columns = Float[Array, "particle column"]

_SCORES = np.linspace(-2, 2, 7)
# A state counts as at most this many standard deviations out, so that a stray one cannot steer the regression.
_FURTHEST = 4.0
_RIDGE = 1e-3


class LiuWest(AbstractLearner):
    """An auxiliary filter that renews the parameters whenever it resamples.

    Mapped to roughly normal scores, they shrink to `shrinkage` times their distance from the mean, and are jittered to
    restore the covariance. The mean is that of a regression on the particle's state, where the original takes one mean
    for all and so loosens the parameters' tie to the state. The jitter still nudges their dependence towards a
    normal's, so it is approximate however many particles there are. `threshold=1` renews at every step, as the
    original does.

    Parameters
    ----------
    particles
        The number of particles, over all runs.
    runs
        The number of independent runs, whose spread gives the Monte Carlo error.
    resampling
        `"systematic"`, `"stratified"`, `"multinomial"` or `"residual"`.
    threshold
        A run resamples when its effective sample size falls below this share of its size.
    shrinkage
        The share of its distance from the mean that a particle keeps when it is renewed.

    Examples
    --------
    >>> jv.inference.LiuWest(shrinkage=0.95).size
    5000
    """

    shrinkage: float = eqx.field(default=0.98, static=True, kw_only=True)

    def __check_init__(self) -> None:
        share("shrinkage", self.shrinkage)

    def accepts(self, space: Space) -> bool:
        return isinstance(space.model, AbstractLatent) and not space.model.mean.has_memory

    def step(self, keys: PRNGKeyArray, cloud: Cloud, now: Moment) -> tuple[Cloud, Scalar]:
        look = now.each(Move.look, cloud.particles)
        parents, log_weights, resampled = select(keys[0], cloud, self.resampling, self.threshold, look)
        particles = gather(cloud.particles, parents)
        values = jax.lax.cond(resampled, lambda: self._renew(keys[2], cloud, parents, now), lambda: particles.values)
        particles = particles._replace(values=values)
        states, gains = now.each(Move.blind, particles, now.noise(keys[1], particles))
        return weigh(particles._replace(state=states), log_weights + gains)

    def _renew(self, key: PRNGKeyArray, cloud: Cloud, parents: Array, now: Moment) -> tuple[Array, ...]:
        """New parameters for the resampled particles, whose ancestors are `parents`, by kernel shrinkage."""
        space = now.space
        one = jnp.ones_like(now.time)
        weights = cloud.weights[:, None]
        # A particle with no weight may have overflowed, and would turn every weighted sum into NaN.
        heaviest = jnp.argmax(cloud.weights)
        particles = gather(cloud.particles, jnp.where(cloud.weights > 0, jnp.arange(len(weights)), heaviest))
        positions = jax.vmap(lambda values: space.position_of(space.with_free(values).to_vector(), one))(
            particles.values
        )
        prior_precisions = _prior_precisions(space, take(particles.values, heaviest))

        @jax.vmap
        def widths(position: Position) -> Position:
            """Each coordinate's scale given the others: the data's, narrowed by the prior."""
            spreads = space.spreads(space.model_at(position, one)[0], now.time)
            return jax.lax.rsqrt(1 / spreads**2 + prior_precisions)

        # Measured against those widths, a funnel becomes the ellipse that a normal kernel suits.
        spreads = widths(positions)
        centre = jnp.sum(weights * positions / spreads**2, axis=0) / jnp.sum(weights / spreads**2, axis=0)
        standard = (positions - centre) / spreads

        # Map each margin to normal scores, shrink and jitter there, and map back.
        knots, knot_scores = _score_map(standard, cloud.weights)
        scores = _piecewise(standard, knots, knot_scores)
        expected = _regress_on_state(scores, particles.state, cloud.weights)
        residuals = scores - expected
        jitter = _normals_like(key, residuals, cloud.weights)
        scores = expected[parents] + self.shrinkage * residuals[parents] + math.sqrt(1 - self.shrinkage**2) * jitter
        standard = _piecewise(scores, knot_scores, knots)

        positions = centre + standard * widths(centre + standard)
        vectors = jax.vmap(lambda position: space.model_at(position, one)[0].to_vector())(positions)
        # A move can round to the edge of a range, where a width is infinite. That particle stays as it was.
        is_finite = jnp.isfinite(vectors[:, space.free]).all(axis=1)
        inherited = gather(particles.values, parents)
        return tuple(
            jnp.where(is_finite, vectors[:, index], old) for index, old in zip(space.free, inherited, strict=True)
        )


def _prior_precisions(space: Space, values: tuple[Array, ...]) -> Position:
    """The curvature at `values` of each log prior. It is 0 for a parameter that is bounded, or has a joint prior."""
    precisions = []
    for prior, index, value in zip(space.priors or (), space.free, values, strict=True):
        if prior is not None and space.ranges[index] == REAL:
            precisions.append(-jax.grad(jax.grad(prior.log_prob))(value))
        else:
            precisions.append(jnp.zeros_like(value))
    return jnp.fmax(jnp.stack(precisions), 0)


def _score_map(values: Columns, weights: Weights) -> tuple[Array, Array]:
    """A row of quantiles for each column, and the normal scores at which they stand."""
    scores = jnp.broadcast_to(jnp.asarray(_SCORES, values.dtype), (values.shape[1], len(_SCORES)))
    knots = marginals(values, weights, jnp.asarray(ndtr(_SCORES), values.dtype)).quantiles
    # Tied quantiles would leave the map with no inverse.
    return knots + (0.0125 * (knots[:, -1:] - knots[:, :1]) + 1e-4) * scores, scores


def _regress_on_state(values: Columns, state: Any, weights: Weights) -> Columns:
    """The fitted values of a weighted regression on each coordinate of the state, and on its square.

    The squares matter because a scale parameter shows in how far the state has strayed, whichever way.
    """
    columns = [leaf.reshape(len(weights), -1).astype(weights.dtype) for leaf in jax.tree.leaves(state)]
    coordinates = jnp.clip(_standardised(jnp.concatenate(columns, axis=1), weights), -_FURTHEST, _FURTHEST)
    regressors = _standardised(jnp.concatenate([coordinates, coordinates**2], axis=1), weights)
    weighted = (weights[:, None] * regressors).T
    # The ridge serves regressors that repeat each other, as a regime's number and its square do.
    gram = dot(weighted, regressors) + _RIDGE * jnp.eye(len(weighted), dtype=weights.dtype)
    mean = dot(weights, values)
    slopes = jnp.linalg.solve(gram, dot(weighted, values - mean))
    return mean + dot(regressors, slopes)


def _standardised(values: Columns, weights: Weights) -> Columns:
    """Each column with a weighted mean of 0 and variance of 1. One that does not vary becomes zeros."""
    # Taking off one of its own values first leaves a constant column with no rounding error to magnify.
    values = values - values[jnp.argmax(weights)]
    deviations = values - dot(weights, values)
    variances = dot(weights, deviations**2)
    standardised = deviations * jax.lax.rsqrt(variances)
    return jnp.where(jnp.isfinite(standardised), standardised, 0)


def _normals_like(key: PRNGKeyArray, residuals: Columns, weights: Weights) -> Columns:
    """Normal draws with the shape and the weighted covariance of `residuals`, whose mean is 0."""
    variances, axes = jnp.linalg.eigh(dot((weights[:, None] * residuals).T, residuals))
    root = axes * jnp.sqrt(jnp.maximum(variances, 0))
    return dot(paired_normals(key, residuals.shape, residuals.dtype), root.T)


def _piecewise(values: Array, knots: Array, images: Array) -> Array:
    """Map each column by straight lines through its row of `knots` and `images`, carried on beyond the ends."""
    slopes = jnp.diff(images) / jnp.diff(knots)
    mapped = images[:, 0] + slopes[:, 0] * (values - knots[:, 0])
    for knot in range(1, slopes.shape[1]):
        mapped = jnp.where(
            values > knots[:, knot], images[:, knot] + slopes[:, knot] * (values - knots[:, knot]), mapped
        )
    return mapped
