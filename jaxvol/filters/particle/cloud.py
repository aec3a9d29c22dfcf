"""A weighted set of particles, and the two things that every filter does to it: weigh, and select."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxvol.core.arrays import Scalar
from jaxvol.core.workarounds.elementary import log
from jaxvol.filters.particle.resampling import Indices, Weights, resample

# The share of a look ahead that is flat. It bounds the weights where the look ahead is wrong.
_FLAT_SHARE = 0.1


class Cloud(NamedTuple):
    """A pytree with a leading particle axis, and weights that sum to 1, both as logarithms and not."""

    particles: Any
    log_weights: Weights
    weights: Weights

    @property
    def ess(self) -> Array:
        """Kish's effective sample size."""
        return 1 / jnp.sum(self.weights**2, axis=-1)


class Selection(NamedTuple):
    """Each new particle's parent, and the log weight with which it stands for the old cloud."""

    parents: Indices
    log_weights: Weights
    resampled: Bool[Array, ""]


def weigh(particles: Any, log_weights: Weights) -> tuple[Cloud, Scalar]:
    """The normalised cloud, and the log of the weights' sum. If that is `-inf`, the cloud is equally weighted."""
    lowest = jnp.finfo(log_weights.dtype).min / 4
    log_weights = jnp.where(log_weights > lowest, log_weights, lowest)
    peak = log_weights.max()
    weights = jnp.exp(log_weights - peak)
    total = weights.sum()
    cloud = Cloud(particles, log_weights - peak - log(total), weights * (1 / total))
    return cloud, jnp.where(peak > lowest, peak + log(total), -jnp.inf)


def select(
    key: PRNGKeyArray,
    cloud: Cloud,
    scheme: str,
    threshold: float,
    look: Weights | None = None,
    count: int | None = None,
) -> Selection:
    """Resample if the ESS is below `threshold` times the size, or if `count` asks for another size.

    `look` is a guess at each particle's next log weight. Parents are chosen by it, and their offspring pay it back.
    """
    size = len(cloud.weights)
    weights = cloud.weights
    count = count or size
    if look is not None:
        weights = (1 - _FLAT_SHARE) * weigh(None, cloud.log_weights + look)[0].weights + _FLAT_SHARE * weights

    def redraw() -> Selection:
        parents = resample(key, weights, count, scheme)
        ratios = jnp.ones(count, weights.dtype) if look is None else (cloud.weights / weights)[parents]
        return Selection(parents, log(ratios) - math.log(count), jnp.array(True))

    def keep() -> Selection:
        return Selection(jnp.arange(size, dtype=jnp.int32), cloud.log_weights, jnp.array(False))

    if count != size or threshold >= 1:
        return redraw()
    return jax.lax.cond(jnp.sum(weights**2) * (threshold * size) > 1, redraw, keep)


def gather(particles: Any, parents: Indices) -> Any:
    return jax.tree.map(lambda leaf: leaf.at[parents].get(mode="promise_in_bounds"), particles)
