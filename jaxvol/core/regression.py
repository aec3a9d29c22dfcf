"""Least squares for a few regressors, inside `jit`."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxvol.core.arrays import Scalar, Series, dot, observed_mean
from jaxvol.core.matrices import cholesky, identity_like, solve_lower, solve_upper


def least_squares(
    design: Float[Array, "time regressor"], target: Series, used: Bool[Array, " time"]
) -> tuple[Float[Array, " regressor"], Scalar]:
    """The coefficients that fit the `used` rows best, and the mean squared residual there.

    The normal equations lose half the digits, so they are solved again for what the first solution leaves over. A
    slight ridge gives a coefficient of 0 to a regressor that is 0, and the second solution undoes its bias.
    """
    design = jnp.where(used[:, None], design, 0)
    target = jnp.where(used, target, 0)
    if not design.shape[1]:
        return jnp.zeros(0, target.dtype), observed_mean(target**2, used)
    sizes = jax.lax.stop_gradient(jnp.abs(design).max(axis=0))
    sizes = jnp.where(sizes > 0, sizes, 1)
    design = design / sizes
    moments = dot(design.T, design)
    ridge = 10 * jnp.finfo(moments.dtype).eps * jnp.maximum(jnp.diag(moments), 1)
    root = cholesky(moments + identity_like(moments) * ridge)

    def solved(values: Series) -> Array:
        return solve_upper(root, solve_lower(root, dot(values, design)))

    coefficients = solved(target)
    coefficients += solved(target - dot(design, coefficients))
    return coefficients / sizes, observed_mean((target - dot(design, coefficients)) ** 2, used)
