"""The mean by least squares, for QML and GMM, whose objectives have a pole or a cusp where the mean meets a return."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.core.arrays import Series, cast_like, split_missing
from jaxvol.core.observations import Data
from jaxvol.core.precision import on_host
from jaxvol.inference.space import Space
from jaxvol.models.means import AbstractMean

# An AR mean's `const` multiplies its other parameters. Every other mean is linear, and takes one step.
_STEPS = 8


def hold_mean(space: Space, y: Data) -> Space:
    """The space with the mean's free parameters held at their least-squares values, given its fixed ones."""
    model = space.model
    free = np.isin(model.mean.names, [model.names[index] for index in space.free])
    if not free.any():
        return space

    def improved(_: int, vector: Array) -> Array:
        slopes, shocks = _linearised(model.mean, vector, y)
        sizes = jnp.abs(slopes[:, free]).max(axis=0) + 1e-30
        return vector.at[free].add(-jnp.linalg.lstsq(slopes[:, free] / sizes, shocks)[0] / sizes)

    vector = jnp.where(free, model.mean.start(y).to_vector(), model.mean.to_vector())
    if len(free) > 1:
        vector = jax.lax.fori_loop(0, _STEPS if model.mean.has_memory else 1, improved, vector)
    held = eqx.tree_at(lambda one: one.mean, model, model.mean.from_vector(vector))
    rest = tuple(index for index in space.free if model.names[index] not in model.mean.names)
    return Space(held, None, rest, space.ranges)


def mean_errors(mean: AbstractMean, free: np.ndarray, y: Data) -> np.ndarray:
    """White's standard errors of a least-squares mean's `free` parameters."""
    with on_host():
        data = cast_like(y, jnp.zeros(()))
        slopes, shocks = map(np.asarray, _linearised(mean, cast_like(mean, data).to_vector(), data))
    return np.sqrt(np.linalg.pinv(slopes[:, free]) ** 2 @ shocks**2)


def _linearised(mean: AbstractMean, vector: Array, y: Data) -> tuple[Array, Series]:
    """The shocks' slopes in the parameters, and the shocks. Both are 0 on a day with no return."""
    return jax.jacfwd(lambda values: (split_missing(mean.from_vector(values).shocks(y))[0],) * 2, has_aux=True)(vector)
