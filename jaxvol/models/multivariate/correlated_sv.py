"""Constant-correlation SV: the log variances are linear in a Gaussian autoregression."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxvol import priors
from jaxvol.core import matrices
from jaxvol.core.arrays import Scalar, Series, dot, namespace, split_missing
from jaxvol.core.constraints import CORRELATION
from jaxvol.core.distributions.elliptical import Dense, elliptical
from jaxvol.core.matrices import cholesky, product, second_moments, solve_lower
from jaxvol.core.workarounds.elementary import log
from jaxvol.models.multivariate.blocks import ABOVE_ZERO, Block, correlation_block, loadings_block, option, values_field
from jaxvol.models.multivariate.factor_arch import factor_count, rough_loadings
from jaxvol.models.multivariate.latent import AbstractSmooth, Guide, Path, centred_normals, volatility_priors
from jaxvol.models.multivariate.protocols import USE_FACTOR_SV, AssetLimit


class AbstractConstantCorrelation(AbstractSmooth):
    """`y_t = exp(h_t / 2) e_t`, where `e` has a constant `correlation`, `h_t = mu + exposure x_t`, and
    `x_t = phi x_{t-1} + n_t` with `n` of unit variances.

    The start is stationary. A `random_walk` has no `phi`, and starts from `x_0 = 0`, so `mu` is its first level.
    """

    random_walk: bool = option(False)
    mu: Array = values_field()
    phi: Array = values_field()
    correlation: Array = values_field()

    def asset_limit(self, method: str) -> AssetLimit | None:
        return AssetLimit(10, USE_FACTOR_SV)

    @property
    @abc.abstractmethod
    def exposure(self) -> Array:
        """The matrix that maps the state `x` to the log variances, `(asset, state)`."""

    @property
    def innovations(self) -> Array:
        """The covariance of `n`."""
        return matrices.identity_like(self.exposure)

    @property
    def decay(self) -> Array:
        """Each state's autoregressive coefficient: `phi`, or 1 for a random walk."""
        return jnp.ones_like(self.exposure[0]) if self.random_walk else self.phi

    @property
    def first_covariance(self) -> Array:
        """The covariance of the first day's state."""
        return self.innovations if self.random_walk else self.innovations / (1 - jnp.outer(self.phi, self.phi))

    def shared_blocks(self, axis: str) -> dict[str, Block]:
        """The blocks of every such model. `axis` is the letter of `phi`'s axis."""
        decay = {} if self.random_walk else {"phi": Block(axis, 0.95, CORRELATION)}
        return {"mu": Block("a", 0.0), **decay, "correlation": correlation_block("aa", 0.3)}

    def starts(self, shocks: np.ndarray) -> list[dict[str, Any]]:
        covariance = second_moments(shocks)
        start = {
            "mu": namespace(shocks).log(covariance.diagonal()) - 0.2,
            "correlation": matrices.normalised(covariance),
        }
        return [start | ({} if self.random_walk else {"phi": 0.95})]

    def default_priors(self, scale: float) -> dict[str, Any]:
        specific = {
            "correlation": priors.LKJ(),
            "shock_correlation": priors.LKJ(2.0),
            "loadings": priors.Normal(0.0, 0.5),
        }
        return super().default_priors(scale) | volatility_priors(scale) | specific

    def log_variances(self, state: Array) -> Array:
        """The assets' log variances, for one state or for each row of a stack."""
        return self.mu + dot(state, self.exposure.T)

    def law(self, state: Array) -> Dense:
        return Dense(matrices.scaled(self.correlation, jnp.exp(self.log_variances(state) / 2)))

    def log_probs(self, states: Array, shocks: Array, *, gaps: bool = True) -> Series:
        if gaps:
            return super().log_probs(states, shocks)
        values, seen = split_missing(shocks)
        logs = self.log_variances(states)
        root = cholesky(self.correlation)
        white = dot(values * jnp.exp(-logs / 2), solve_lower(root, matrices.identity_like(root)).T)
        terms = elliptical(matrices.log_det(root) + logs.sum(axis=1), jnp.sum(white**2, axis=1), self.size, None)
        return jnp.where(seen[:, 0], terms, 0)

    def _moves(self, key: PRNGKeyArray, covariance: Array) -> Array:
        return product(cholesky(covariance), jax.random.normal(key, self.decay.shape, self.decay.dtype))

    def initial(self, key: PRNGKeyArray) -> Array:
        return self._moves(key, self.first_covariance)

    def advance(self, key: PRNGKeyArray, state: Array, shock: Array) -> Array:
        return self.decay * state + self._moves(key, self.innovations)

    def state_density(self, states: Array) -> Scalar:
        """The log density of a path of states, without the powers of 2 pi."""
        moves = states[1:] - self.decay * states[:-1]
        return centred_normals(self.first_covariance, states[:1]) + centred_normals(self.innovations, moves)

    def unfold(self, path: Path) -> tuple[Array, Scalar]:
        """The path is `x` over the Cholesky factor of its innovations' covariance."""
        root = cholesky(self.innovations)
        states = dot(path, root.T)
        return states, self.state_density(states) + len(path) / 2 * matrices.log_det(root)

    def guide(self, usual: Array) -> Guide:
        exposure = product(self.exposure, cholesky(self.innovations))
        score = dot(log(jnp.diagonal(usual)) - 0.3 - self.mu, exposure) / 2
        return Guide(self.decay, jnp.ones_like(score), jnp.sum(exposure**2, axis=0) / 2, score)


class CorrelatedSV(AbstractConstantCorrelation):
    """Harvey, Ruiz and Shephard's model: an SV for each asset, with errors that have a constant `correlation`.

    With `correlated_shocks`, the log variances' innovations have a `shock_correlation` too.

    Parameters
    ----------
    mean
        `jv.ZeroMean()`, the default, or `jv.ConstantMean()`, which gives each asset its own.
    assets
        The number of assets. It is needed only to simulate a model that is given no array.
    random_walk
        Whether the log variances are random walks, with no `phi`.
    mu
        The level of each asset's log variance.
    phi
        The persistence of each asset's log variance.
    correlation
        The correlation matrix of the errors, or one number for every pair.
    correlated_shocks
        Whether the log variances' innovations are correlated.
    sigma
        The standard deviation of its innovations.
    shock_correlation
        Their correlation matrix.

    Examples
    --------
    >>> jv.CorrelatedSV(phi=0.97, assets=2).params["phi"].tolist()
    [0.97, 0.97]
    """

    correlated_shocks: bool = option(False)
    sigma: Array = values_field()
    shock_correlation: Array = values_field()

    def __post_init__(self) -> None:
        self.correlated_shocks = bool(self.correlated_shocks) or self.shock_correlation is not None

    def own_blocks(self, assets: int) -> dict[str, Block]:
        shocks = {"shock_correlation": correlation_block("aa", 0.5)} if self.correlated_shocks else {}
        return self.shared_blocks("a") | {"sigma": Block("a", 0.05 if self.random_walk else 0.2, ABOVE_ZERO)} | shocks

    def starts(self, shocks: np.ndarray) -> list[dict[str, Any]]:
        of_shocks = {"shock_correlation": 0.5} if self.correlated_shocks else {}
        return [super().starts(shocks)[0] | of_shocks | {"sigma": 0.1 if self.random_walk else 0.2}]

    @property
    def exposure(self) -> Array:
        return jnp.diag(self.sigma)

    @property
    def innovations(self) -> Array:
        return self.shock_correlation if self.correlated_shocks else super().innovations

    def log_variances(self, state: Array) -> Array:
        return self.mu + self.sigma * state


class CommonFactorSV(AbstractConstantCorrelation):
    """Constant-correlation SV whose log variances are `mu + loadings x_t`, for a few independent `factors`.

    The loadings are 0 above the diagonal.

    Parameters
    ----------
    factors
        The number of factors. By default, as many as the loadings have columns, or 1.
    mean
        `jv.ZeroMean()`, the default, or `jv.ConstantMean()`, which gives each asset its own.
    assets
        The number of assets. It is needed only to simulate a model that is given no array.
    random_walk
        Whether the log variances are random walks, with no `phi`.
    mu
        The level of each asset's log variance.
    phi
        The persistence of each factor.
    correlation
        The correlation matrix of the errors, or one number for every pair.
    loadings
        How each factor moves each asset's log variance, `(asset, factor)`.

    Examples
    --------
    >>> jv.CommonFactorSV(2, assets=4).params["loadings"].shape
    (4, 2)
    """

    factors: int | None = option(None, kw_only=False)
    loadings: Array = values_field()

    def axis_sizes(self) -> dict[str, int]:
        return {"f": factor_count(self.factors, self.loadings)}

    def own_blocks(self, assets: int) -> dict[str, Block]:
        block = loadings_block(assets, self.axis_sizes()["f"], in_units=False)
        size = 0.06 if self.random_walk else 0.25
        return self.shared_blocks("f") | {"loadings": Block("af", size * block.default, free=block.free)}

    def starts(self, shocks: np.ndarray) -> list[dict[str, Any]]:
        sizes = abs(shocks) - namespace(shocks).nanmean(abs(shocks), axis=0)
        pattern = rough_loadings(matrices.normalised(second_moments(sizes)), self.axis_sizes()["f"], triangular=True)[0]
        return [super().starts(shocks)[0] | {"loadings": pattern * (0.1 if self.random_walk else 0.25)}]

    @property
    def exposure(self) -> Array:
        return self.loadings

    def relabelled(self, states: Array, order: Array, signs: Array) -> Array:
        return states[:, order] * signs
