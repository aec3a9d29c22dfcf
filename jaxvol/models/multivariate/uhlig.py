"""Uhlig's Wishart random walk, and what the Wishart models share."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy.special import gammainccinv

from jaxvol import priors
from jaxvol.core import matrices
from jaxvol.core.arrays import split_missing
from jaxvol.core.constraints import Interval
from jaxvol.core.distributions.elliptical import Dense
from jaxvol.core.matrices import cholesky, product
from jaxvol.models.multivariate.blocks import Block, values_field
from jaxvol.models.multivariate.protocols import USE_FACTOR_SV, AssetLimit
from jaxvol.models.multivariate.recursive import AbstractConjugate, mean_outer, presample_size


def degrees_block(assets: int) -> Block:
    """With more than `assets + 1` degrees of freedom, the covariance has a mean."""
    return Block("", 10.0 * assets + 20, Interval(assets + 1.0))


def draw_bartlett(key: PRNGKeyArray, nu: Array, size: int) -> Array:
    """The Cholesky factor of a standard Wishart matrix."""
    normal_key, gamma_key = jax.random.split(key)
    squares = jax.random.chisquare(gamma_key, nu - jnp.arange(size, dtype=nu.dtype), dtype=nu.dtype)
    return jnp.tril(jax.random.normal(normal_key, (size, size), nu.dtype), -1) + jnp.diag(jnp.sqrt(squares))


class UhligWishart(AbstractConjugate):
    """Uhlig's random walk of the precision matrix, whose filter is exact.

    Before day `t` the precision is Wishart with `nu` degrees of freedom and mean `inv(S)`, so the returns are
    multivariate t. Then `S` becomes `(nu S + u u') / (nu + 1)`. It starts from the sample's covariance, and stands
    still on a day with no returns. Other gaps would break the filter, and are refused.

    Parameters
    ----------
    mean
        `jv.ZeroMean()`, the default, or `jv.ConstantMean()`, which gives each asset its own.
    assets
        The number of assets. It is needed only to simulate a model that is given no array.
    nu
        The degrees of freedom, above `assets + 1`. The more there are, the more slowly the covariance moves.

    Examples
    --------
    >>> list(jv.UhligWishart(nu=40.0, assets=3).params)
    ['nu']
    """

    nu: Array = values_field()
    takes_gaps: ClassVar[bool] = False
    burn_in: ClassVar[int] = 0
    has_exact_posterior: ClassVar[bool] = True

    def asset_limit(self, method: str) -> AssetLimit | None:
        if method == "posterior":
            return AssetLimit(5, "Use jv.fit, or jv.sample('factor-sv')")
        return AssetLimit(100, USE_FACTOR_SV)

    def own_blocks(self, assets: int) -> dict[str, Block]:
        return {"nu": degrees_block(assets)}

    def redundant(self, held: Any) -> int:
        return -presample_size(self.size)

    def starts(self, shocks: np.ndarray) -> list[dict[str, Any]]:
        return [{"nu": 5.0 * self.size + 10}]

    def default_priors(self, scale: float) -> dict[str, Any]:
        return super().default_priors(scale) | {"nu": priors.Exponential(0.01)}

    def init(self, shocks: Array) -> Array:
        return mean_outer(shocks)

    def steady_state(self) -> Array:
        return jnp.eye(self.size, dtype=self.nu.dtype)

    def law(self, state: Array) -> Dense:
        return Dense(state * (self.nu / (self.nu - self.size - 1)), self.nu - self.size + 1)

    def update(self, state: Array, shock: Array) -> Array:
        values, seen = split_missing(shock)
        return jnp.where(seen.all(), (self.nu * state + jnp.outer(values, values)) / (self.nu + 1), state)

    def expected_covariances(self, state: Array, steps: int) -> Array:
        growth = self.nu * (self.nu - self.size) / ((self.nu + 1) * (self.nu - self.size - 1))
        return self.law(state).covariance * growth ** jnp.arange(steps, dtype=state.dtype)[:, None, None]

    def filtered(self, state: Array, seen: Array) -> Array:
        """The mean covariance of the day that led to this state."""
        return state * (self.nu + seen) / (self.nu + seen - self.size - 1)

    def learning_rate(self) -> Any:
        """A day's outer product counts as one more degree of freedom."""
        return 1 / (self.nu - self.size)

    def spread(self, level: float, seen: np.ndarray) -> np.ndarray:
        """A quantile of an asset's variance over its mean. That is inverse gamma, and narrows once a day is seen."""
        shape = (np.asarray(self.nu) + seen - self.size + 1) / 2
        return (shape - 1) / gammainccinv(shape, level)

    def draw_backwards(self, key: PRNGKeyArray, states: Array, seen: Array) -> Array:
        """A path of precisions given all the returns, from the state after each day and whether that day was seen."""
        last_key, normal_key = jax.random.split(key)
        half = matrices.solve_upper(cholesky(self.nu * states[-1]), draw_bartlett(last_key, self.nu, self.size))

        def step(later: Array, now: tuple) -> tuple[Array, Array]:
            state, normal, moved = now
            added = matrices.solve_upper(cholesky((self.nu + 1) * state), normal)
            precision = jnp.where(moved, self.nu / (self.nu + 1) * later + jnp.outer(added, added), later)
            return precision, precision

        normals = jax.random.normal(normal_key, states.shape[:2], states.dtype)
        return jax.lax.scan(step, product(half, half.T), (states, normals, seen), reverse=True)[1]
