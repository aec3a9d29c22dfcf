"""Liu and West's (2001) learner, for any latent model."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy.special import ndtr

from jaxvol.core.arrays import Scalar, dot
from jaxvol.core.errors import share
from jaxvol.core.workarounds.threefry import paired_normals
from jaxvol.filters.particle.cloud import Cloud, gather, select, weigh
from jaxvol.filters.particle.moves import Move
from jaxvol.filters.particle.summaries import marginals
from jaxvol.inference.sequential.protocol import AbstractLearner, Moment
from jaxvol.inference.space import Space
from jaxvol.models.protocols import AbstractLatent

_SCORES = np.linspace(-2, 2, 7)


class LiuWest(AbstractLearner):
    """An auxiliary filter that renews the parameters whenever it resamples.

    Mapped to roughly normal scores, they shrink to `shrinkage` times their distance from the mean, and are jittered to
    restore the covariance. That nudges their dependence towards a normal's, and loosens their tie to the state, so it
    is approximate however many particles there are. `threshold=1` renews at every step, as the original does.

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
        positions = jax.vmap(lambda values: space.position_of(space.with_free(values).to_vector(), one))(
            cloud.particles.values
        )
        # Measured against the model's widths, a funnel becomes the ellipse that a normal kernel suits.
        widths = jax.vmap(lambda position: space.spreads(space.model_at(position, one)[0], now.time))
        spreads = widths(positions)
        centre = jnp.sum(weights * positions / spreads**2, axis=0) / jnp.sum(weights / spreads**2, axis=0)
        standard = (positions - centre) / spreads
        scores = jnp.broadcast_to(jnp.asarray(_SCORES, one.dtype), (len(centre), len(_SCORES)))
        knots = marginals(standard, cloud.weights, jnp.asarray(ndtr(_SCORES), one.dtype)).quantiles
        # Tied quantiles would leave the map with no inverse.
        knots += (0.0125 * (knots[:, -1:] - knots[:, :1]) + 1e-4) * scores
        # Map each margin to normal scores, shrink and jitter there, and map back.
        standard = _piecewise(standard, knots, scores)
        mean = jnp.sum(weights * standard, axis=0)
        sizes, axes = jnp.linalg.eigh(dot((weights * (standard - mean)).T, standard - mean))
        root = axes * jnp.sqrt(jnp.maximum(sizes, 0) * (1 - self.shrinkage**2))
        jitter = dot(paired_normals(key, positions.shape, positions.dtype), root.T)
        standard = mean + self.shrinkage * (standard[parents] - mean) + jitter
        standard = _piecewise(standard, scores, knots)
        positions = centre + standard * widths(centre + standard)
        vectors = jax.vmap(lambda position: space.model_at(position, one)[0].to_vector())(positions)
        return tuple(vectors[:, index] for index in space.free)


def _piecewise(values: Array, knots: Array, images: Array) -> Array:
    """Map each column by straight lines through its row of `knots` and `images`, carried on beyond the ends."""
    slopes = jnp.diff(images) / jnp.diff(knots)
    mapped = images[:, 0] + slopes[:, 0] * (values - knots[:, 0])
    for knot in range(1, slopes.shape[1]):
        mapped = jnp.where(
            values > knots[:, knot], images[:, knot] + slopes[:, knot] * (values - knots[:, knot]), mapped
        )
    return mapped
