"""The distribution of one day's vector of shocks. A NaN element is integrated out."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core import matrices
from jaxvol.core.arrays import Scalar, split_missing
from jaxvol.core.matrices import cholesky, product, solve_lower
from jaxvol.core.workarounds.elementary import divide, gammaln, log, log1p


class Dense(NamedTuple):
    """Normal, or with `nu` multivariate t, with mean 0 and this `covariance`."""

    covariance: Array
    nu: Array | None = None

    def matrix(self) -> Array:
        return self.covariance

    def variances(self) -> Array:
        return jnp.diagonal(self.covariance)

    def along(self, weights: Array) -> Array:
        """The variance of each portfolio, for `weights` `(portfolio, asset)`."""
        return jnp.sum(product(weights, self.covariance) * weights, axis=-1)

    def log_prob(self, shock: Array) -> Scalar:
        values, seen = split_missing(shock)
        measure = _measure if len(values) > matrices.SMALL else _measure.fun
        return elliptical(*measure(matrices.masked(self.covariance, seen), values), seen.sum(), self.nu)

    def sample(self, key: PRNGKeyArray) -> Array:
        normal_key, scale_key = jax.random.split(key)
        normal = jax.random.normal(normal_key, self.covariance.shape[:1], self.covariance.dtype)
        shock = product(cholesky(self.covariance), normal)
        if self.nu is None:
            return shock
        return shock * jnp.sqrt((self.nu - 2) / jax.random.chisquare(scale_key, self.nu, dtype=shock.dtype))


class LowRank(NamedTuple):
    """A normal with mean 0 and covariance `loadings loadings' + diag(idiosyncratic)`.

    `loadings` is `(asset, factor)`. By Woodbury's identity the density's cost is linear in the number of assets.
    """

    loadings: Array
    idiosyncratic: Array

    @property
    def nu(self) -> None:
        return None

    def matrix(self) -> Array:
        return product(self.loadings, self.loadings.T) + jnp.diag(self.idiosyncratic)

    def variances(self) -> Array:
        return jnp.sum(self.loadings**2, axis=-1) + self.idiosyncratic

    def along(self, weights: Array) -> Array:
        return jnp.sum(product(weights, self.loadings) ** 2, axis=-1) + product(weights**2, self.idiosyncratic)

    def factors(self, shock: Array) -> tuple[Array, Array]:
        """Given a shock, the standardised factors' mean, and the Cholesky factor of their precision."""
        values, seen = split_missing(shock)
        weighted = self.loadings.T * (seen / self.idiosyncratic)
        precision = jnp.sum(weighted[:, None] * self.loadings.T, axis=-1)
        root = cholesky(precision + matrices.identity_like(precision))
        return matrices.solve_upper(root, solve_lower(root, jnp.sum(weighted * values, axis=-1))), root

    def log_prob(self, shock: Array) -> Scalar:
        values, seen = split_missing(shock)
        mean, root = self.factors(shock)
        # As two sums of squares the quadratic form cancels nothing.
        residuals = values - product(self.loadings, mean)
        distance = jnp.sum(residuals**2 / self.idiosyncratic, where=seen) + jnp.sum(mean**2)
        log_det = matrices.log_det(root) + jnp.sum(log(self.idiosyncratic), where=seen)
        return elliptical(log_det, distance, seen.sum(), None)

    def sample(self, key: PRNGKeyArray) -> Array:
        normal = jax.random.normal(key, (sum(self.loadings.shape),), self.idiosyncratic.dtype)
        assets = len(self.idiosyncratic)
        common = product(self.loadings, normal[assets:])
        return common + jnp.sqrt(self.idiosyncratic) * normal[:assets]


VectorLaw = Dense | LowRank


def elliptical(log_det: Array, distance: Array, count: Array | int, nu: Array | None) -> Array:
    """The log density of `count` variables, from their covariance's log determinant and their quadratic form."""
    size = jnp.asarray(count, distance.dtype)
    if nu is None:
        return -0.5 * (log_det + distance + size * math.log(2 * math.pi))
    constant = gammaln((nu + size) / 2) - gammaln(nu / 2) - size / 2 * log(math.pi * (nu - 2))
    return constant - 0.5 * (log_det + (nu + size) * log1p(divide(distance, nu - 2)))


@jax.custom_jvp
def _measure(covariance: Array, values: Array) -> tuple[Scalar, Scalar]:
    """The log determinant of `covariance`, and the squared Mahalanobis distance of `values` from 0."""
    root = cholesky(covariance)
    return matrices.log_det(root), jnp.sum(solve_lower(root, values) ** 2)


@_measure.defjvp
def _measure_slope(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    """One inverse serves every direction, where differentiating the factorisation takes three solves for each."""
    covariance, values = primals
    change, shift = tangents
    root = cholesky(covariance)
    half = solve_lower(root, matrices.identity_like(root))
    precision = product(half.T, half)
    white = jnp.sum(half * values, axis=-1)
    solved = jnp.sum(precision * values, axis=-1)
    slopes = jnp.sum(precision * change), 2 * jnp.sum(solved * shift) - jnp.sum(change * jnp.outer(solved, solved))
    return (matrices.log_det(root), jnp.sum(white**2)), slopes
