"""Forward filtering, backward sampling: one draw of a linear Gaussian state's whole path, given the data.

The same key gives the same path whether or not the scans are parallel.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxvol.core.arrays import Series, as_float, dot
from jaxvol.core.recurrences import run_backwards
from jaxvol.filters.kalman.general import LinearSystem, kalman_filter, over_time
from jaxvol.filters.kalman.scalar import ScalarSystem, scalar_kalman_filter


def scalar_ffbs(key: PRNGKeyArray, system: ScalarSystem, y: ArrayLike, *, parallel: bool = False) -> Series:
    """Draw a path of a scalar state given all the observations, by forward filtering and backward sampling.

    Parameters
    ----------
    key
        A JAX random key.
    system
        The system.
    y
        The observations. NaN is missing.
    parallel
        Whether to use associative scans, which suit long series on accelerators.

    Returns
    -------
    jax.Array
        The state at each time.

    Examples
    --------
    >>> system = jv.filters.ScalarSystem(0.0, 1.0, 0.0, 1.0, 0.1, 0.0, 1.0)
    >>> jv.filters.scalar_ffbs(jax.random.key(0), system, jnp.array([2.0, 1.0])).shape
    (2,)
    """
    _, predicted, (mean, variance), _ = scalar_kalman_filter(system, y, parallel=parallel)
    slope, innovation = (jnp.asarray(part, mean.dtype) for part in (system.slope, system.innovation_variance))
    following = jnp.roll(predicted.covariance, -1)
    informative = (following > 0) & (jnp.arange(len(mean)) < len(mean) - 1)
    weight = jnp.where(informative, variance / jnp.where(informative, following, 1), 0)
    spread = jnp.where(informative, weight * innovation, variance)
    noise = jnp.sqrt(spread) * jax.random.normal(key, mean.shape, mean.dtype)
    offsets = mean - weight * slope * jnp.roll(predicted.mean, -1) + noise
    return run_backwards(weight * slope, offsets, jnp.multiply, jnp.multiply, parallel=parallel)


def ffbs(
    key: PRNGKeyArray, system: LinearSystem, y: Float[ArrayLike, "time asset"], *, parallel: bool = False
) -> Float[Array, "time state"]:
    """Draw a path of a vector state given all the observations. Covariances may be singular, as in companion forms.

    Parameters
    ----------
    key
        A JAX random key.
    system
        The system.
    y
        The observations, `(time, asset)`. NaN is missing.
    parallel
        Whether to use associative scans, which suit long series on accelerators.

    Returns
    -------
    jax.Array
        The path, `(time, state)`.

    Examples
    --------
    >>> zero, identity = jnp.zeros(2), jnp.eye(2)
    >>> system = jv.filters.LinearSystem(zero, identity, zero, identity, identity, zero, identity, identity)
    >>> jv.filters.ffbs(jax.random.key(0), system, jnp.ones((3, 2))).shape
    (3, 2)
    """
    y = as_float(y)
    system = over_time(system, y)
    _, predicted, filtered, _ = kalman_filter(system, y, parallel=parallel)
    following = jax.tree.map(lambda leaf: jnp.roll(leaf, -1, axis=0), predicted)

    def conditional(transition: Array, now: tuple, later: tuple, normal: Array, last: Array) -> tuple[Array, Array]:
        """A draw of one state given the next, as `offset + gain @ next`. Returns the gain and the offset."""
        mean, covariance = now
        next_mean, next_covariance = later
        cross = dot(covariance, transition.T)
        gain = jnp.where(last, 0, dot(cross, jnp.linalg.pinv(next_covariance, hermitian=True)))
        values, vectors = jnp.linalg.eigh(covariance - dot(gain, cross.T))
        # The symmetric root does not depend on the eigenvectors' signs.
        noise = dot(vectors, jnp.sqrt(jnp.maximum(values, 0)) * dot(vectors.T, normal))
        return gain, mean - dot(gain, next_mean) + noise

    normals = jax.random.normal(key, filtered.mean.shape, y.dtype)
    last = jnp.arange(len(y)) == len(y) - 1
    gains, offsets = jax.vmap(conditional)(system.transition, filtered, following, normals, last)
    return run_backwards(gains, offsets, dot, dot, parallel=parallel)
