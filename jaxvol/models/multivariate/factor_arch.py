"""Covariances that are driven by a few GARCH factors."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.core import matrices
from jaxvol.core.arrays import namespace, split_missing
from jaxvol.core.distributions.elliptical import Dense, LowRank
from jaxvol.core.errors import ModelError, whole_number
from jaxvol.core.matrices import product, second_moments
from jaxvol.models.multivariate.blocks import (
    ABOVE_ZERO,
    UNIT,
    Block,
    correlation_block,
    loadings_block,
    option,
    values_field,
)
from jaxvol.models.multivariate.margins import AbstractMargins
from jaxvol.models.multivariate.recursive import AbstractJointRecursive, pairwise_outer

MOST_FACTORS = 50


def factor_count(factors: Any, *arrays: Any) -> int:
    """The number of factors: as given, or else the columns of the first matrix among `arrays`, or else 1."""
    shown = [np.shape(array)[1] for array in arrays if np.ndim(array) == 2]
    return whole_number("factors", [*shown, 1][0] if factors is None else factors, 1, MOST_FACTORS)


def principal_axes(covariance: Any, count: int) -> tuple[Any, Any]:
    """The largest eigenvalues, and their vectors, each with a positive sum."""
    values, axes = (part[..., ::-1][..., :count] for part in matrices.eigh(covariance))
    return values, axes * namespace(axes).where(axes.sum(axis=0) < 0, -1, 1)


def rough_loadings(covariance: Any, count: int, *, triangular: bool) -> tuple[Any, Any]:
    """Starting loadings, `(asset, factor)`, and idiosyncratic variances, by iterated principal factors.

    With `triangular`, the loadings are rotated to be 0 above the diagonal.
    """
    xp = namespace(covariance)
    correlation = matrices.normalised(covariance)
    sizes = xp.sqrt(xp.diag(covariance))
    unexplained = xp.full_like(sizes, 0.5)
    for _ in range(20):
        values, axes = principal_axes(correlation - xp.diag(unexplained), count)
        loadings = axes * xp.sqrt(xp.maximum(values, 0.01))
        unexplained = xp.maximum(1 - xp.sum(loadings**2, axis=1), 0.05)
    if triangular:
        loadings = xp.linalg.qr(loadings.T)[1].T
        loadings = loadings * xp.where(xp.diag(loadings) < 0, -1, 1)
    return loadings * sizes[:, None], unexplained * sizes**2


class AbstractPortfolioFactors(AbstractMargins):
    """`H_t = loadings diag(v_t) loadings' + residual`, where `v` holds the GARCH variances of `portfolios' u`.

    `loadings` and `residual` come from the regression of the shocks on those portfolios.
    """

    factors: int | None = option(None)
    portfolios: Array = values_field()
    loadings: Array = values_field()
    residual: Array = values_field()
    series_axis: ClassVar[str] = "f"
    has_factors: ClassVar[bool] = True
    moment_blocks: ClassVar[tuple[str, ...]] = ("portfolios", "loadings", "residual")

    def count(self, assets: int) -> int:
        """The number of factors, for so many assets."""
        return factor_count(self.factors, self.portfolios, self.loadings)

    def axis_sizes(self) -> dict[str, int]:
        return {"f": self.count(self.assets or 2)}

    @property
    def fewest_assets(self) -> int:
        return max(2, factor_count(self.factors, self.portfolios, self.loadings))

    def own_blocks(self, assets: int) -> dict[str, Block]:
        usual = 0.3 + 0.7 * np.eye(assets) + np.diag(np.arange(assets) / assets)
        given = self.portfolios if np.shape(self.portfolios) == (assets, self.count(assets)) else None
        weights = given if isinstance(given, np.ndarray) else principal_axes(usual, self.count(assets))[1]
        defaults = self.regressed(usual, weights)
        blocks = {name: Block("af", defaults[name]) for name in ("portfolios", "loadings")}
        blocks["residual"] = Block("aa", defaults["residual"], form="singular")
        return blocks | self.margin_blocks() | self.tail_block()

    def redundant(self, held: Any) -> int:
        implied = (len({"portfolios", "loadings"} - set(held)) * self.size + 1) * self.count(self.size)
        return super().redundant(held) + implied

    def regressed(self, covariance: np.ndarray, portfolios: np.ndarray) -> dict[str, Any]:
        """The blocks from regressing shocks of this covariance on these portfolios' returns."""
        portfolio_covariance = portfolios.T @ covariance @ portfolios
        xp = namespace(covariance)
        inverse = np.linalg.pinv(portfolio_covariance) if xp is np else matrices.inverse(portfolio_covariance)
        loadings = covariance @ portfolios @ inverse
        residual_maker = xp.eye(len(covariance), dtype=covariance.dtype) - loadings @ portfolios.T
        has_residual = residual_maker.trace() > 0.5  # a projection's trace is its rank
        residual = xp.where(has_residual, residual_maker @ covariance @ residual_maker.T, 0)
        return {"portfolios": portfolios, "loadings": loadings, "residual": (residual + residual.T) / 2}

    def _portfolio_shocks(self, covariance: Array, shock: Array) -> Array:
        """The portfolios' shocks on one day.

        If some returns are missing, each is a value whose square is the expected square given the rest, under
        `covariance`. If all are missing they are NaN.
        """

        def with_gaps() -> Array:
            mean, spread = matrices.completed(covariance, shock)
            centre = product(self.portfolios.T, mean)
            size = jnp.sqrt(centre**2 + Dense(spread).along(self.portfolios.T))
            return jnp.where(seen.any(), jnp.where(centre < 0, -size, size), jnp.nan)

        values, seen = split_missing(shock)
        return jax.lax.cond(seen.all(), lambda: product(self.portfolios.T, values), with_gaps)

    def components(self, shocks: Array) -> Array:
        """The portfolios' shocks, `(time, factor)`. Gaps use a typical covariance."""
        moments = pairwise_outer(shocks)
        variances = Dense(moments).along(self.portfolios.T)
        uncorrelated_variances = product(self.portfolios.T**2, jnp.diagonal(moments))
        usual = self._covariance(
            jnp.where(variances > 1e-6 * uncorrelated_variances, variances, 0.01 * uncorrelated_variances)
        )
        return jax.lax.map(lambda shock: self._portfolio_shocks(usual, shock), shocks)

    def exposures(self, variances: Array) -> Array:
        """The loadings on uncorrelated factors of unit variance."""
        return self.loadings * jnp.sqrt(variances)

    def _covariance(self, variances: Array) -> Array:
        exposures = self.exposures(variances)
        return product(exposures, exposures.T) + self.residual

    def law(self, state: Any) -> Dense:
        return self.dense(self._covariance(self.predicted(state)))

    def update(self, state: Any, shock: Array) -> Any:
        return self.updated(state, self._portfolio_shocks(self.law(state).covariance, shock))

    def expected_covariances(self, state: Any, steps: int) -> Array | None:
        variances = self.margin_forecasts(state, steps)
        return None if variances is None else jax.vmap(self._covariance)(variances)


class OGARCH(AbstractPortfolioFactors):
    """Orthogonal GARCH: a `margin` for each principal component of the standardised returns.

    With `factors`, only the first so many have one, and the rest keep their sample variance.

    Parameters
    ----------
    margin
        The GARCH-type model of each series. By default, `jv.GARCH()`.
    mean
        `jv.ZeroMean()`, the default, or `jv.ConstantMean()`, which gives each asset its own.
    assets
        The number of assets. It is needed only to simulate a model that is given no array.
    errors
        `jv.Normal()`, the default, or `jv.StudentT()`, whose degrees of freedom all assets share.
    margins
        Some of the margin's parameters by name, each with a value for every series.
    factors
        How many components have a GARCH. By default, all.
    portfolios
        The weights of each component, which a fit finds from the data.
    loadings
        How each factor moves each asset, `(asset, factor)`.
    residual
        The constant covariance of what the factors leave.

    Examples
    --------
    >>> jv.OGARCH(factors=2, assets=5).params["loadings"].shape
    (5, 2)
    """

    def check_fixed(self, held: Any) -> None:
        if "portfolios" in held:
            raise ModelError("OGARCH's portfolios are principal components. To choose your own, use FactorARCH.")

    def count(self, assets: int) -> int:
        return assets if self.factors is None and self.portfolios is None else super().count(assets)

    def measured(self, shocks: np.ndarray) -> dict[str, Any]:
        covariance = second_moments(shocks)
        sizes = covariance.diagonal() ** 0.5
        axes = principal_axes(matrices.normalised(covariance), self.count(self.size))[1]
        return self.regressed(covariance, axes * (sizes.mean() / sizes[:, None]))


class FactorARCH(AbstractPortfolioFactors):
    """Engle, Ng and Rothschild's model. The factors are the returns of portfolios, a column each.

    Choose them with `fixed={"portfolios": weights}`. Otherwise one factor is the equally weighted portfolio, and
    several are the principal components of the covariance. Several have a constant `factor_correlation`.

    Parameters
    ----------
    margin
        The GARCH-type model of each series. By default, `jv.GARCH()`.
    mean
        `jv.ZeroMean()`, the default, or `jv.ConstantMean()`, which gives each asset its own.
    assets
        The number of assets. It is needed only to simulate a model that is given no array.
    errors
        `jv.Normal()`, the default, or `jv.StudentT()`, whose degrees of freedom all assets share.
    margins
        Some of the margin's parameters by name, each with a value for every series.
    factors
        The number of factors. By default, as many as the loadings have columns, or 1.
    portfolios
        The weights of each factor's portfolio, `(asset, factor)`.
    loadings
        How each factor moves each asset, `(asset, factor)`.
    residual
        The constant covariance of what the factors leave.
    factor_correlation
        The correlation matrix of several factors.

    Examples
    --------
    >>> jv.FactorARCH(assets=4).params["portfolios"].shape
    (4, 1)
    """

    factor_correlation: Array = values_field()

    def own_blocks(self, assets: int) -> dict[str, Block]:
        several = {"factor_correlation": correlation_block("ff", 0.0)} if self.count(assets) > 1 else {}
        return super().own_blocks(assets) | several

    def redundant(self, held: Any) -> int:
        correlations = 0 if "factor_correlation" in held else math.comb(self.count(self.size), 2)
        return super().redundant(held) + correlations

    def regressed(self, covariance: np.ndarray, portfolios: np.ndarray) -> dict[str, Any]:
        between = {"factor_correlation": matrices.normalised(portfolios.T @ covariance @ portfolios)}
        return super().regressed(covariance, portfolios) | (between if portfolios.shape[1] > 1 else {})

    def exposures(self, variances: Array) -> Array:
        """An earlier portfolio is credited with what it shares with a later one."""
        independent = super().exposures(variances)
        return product(independent, matrices.cholesky(self.factor_correlation)) if len(variances) > 1 else independent

    def measured(self, shocks: np.ndarray) -> dict[str, Any]:
        covariance = second_moments(shocks)
        count = self.count(self.size)
        equal = np.full((self.size, 1), 1 / self.size, covariance.dtype)
        return self.regressed(covariance, equal if count == 1 else principal_axes(covariance, count)[1])


class LatentFactorARCH(AbstractJointRecursive):
    """Diebold and Nerlove's hidden GARCH factors, of unit variance, plus noise with constant `variances`.

    As in Harvey, Ruiz and Sentana, a factor's square is replaced by its expectation given that day's returns.
    The loadings are 0 above the diagonal.

    Parameters
    ----------
    factors
        The number of factors. By default, as many as the loadings have columns, or 1.
    mean
        `jv.ZeroMean()`, the default, or `jv.ConstantMean()`, which gives each asset its own.
    assets
        The number of assets. It is needed only to simulate a model that is given no array.
    loadings
        How each factor moves each asset, `(asset, factor)`.
    variances
        The constant variance of each asset's noise.
    alpha
        Each factor's weight of its last square.
    beta
        Each factor's weight of its last variance.

    Examples
    --------
    >>> list(jv.LatentFactorARCH(assets=3).params)
    ['loadings', 'variances', 'alpha', 'beta']
    """

    factors: int | None = option(None, kw_only=False)
    loadings: Array = values_field()
    variances: Array = values_field()
    alpha: Array = values_field()
    beta: Array = values_field()
    has_factors: ClassVar[bool] = True
    is_low_rank: ClassVar[bool] = True

    def axis_sizes(self) -> dict[str, int]:
        return {"f": factor_count(self.factors, self.loadings)}

    def own_blocks(self, assets: int) -> dict[str, Block]:
        return {
            "loadings": loadings_block(assets, self.axis_sizes()["f"]),
            "variances": Block("a", 0.5, ABOVE_ZERO),
            "alpha": Block("f", 0.08, UNIT, sums_with="beta"),
            "beta": Block("f", 0.9, UNIT, sums_with="alpha"),
        }

    def starts(self, shocks: np.ndarray) -> list[dict[str, Any]]:
        loadings, variances = rough_loadings(second_moments(shocks), self.axis_sizes()["f"], triangular=True)
        return [{"loadings": loadings, "variances": variances, "alpha": 0.08, "beta": 0.9}]

    def init(self, shocks: Array) -> Array:
        return self.steady_state()

    def steady_state(self) -> Array:
        return jnp.ones_like(self.alpha)

    def law(self, state: Array) -> LowRank:
        return LowRank(self.loadings * jnp.sqrt(state), self.variances)

    def update(self, state: Array, shock: Array) -> Array:
        mean, root = self.law(state).factors(shock)
        squares = mean**2 + jnp.sum(matrices.solve_lower(root, matrices.identity_like(root)) ** 2, axis=0)
        return 1 - self.alpha - self.beta + (self.alpha * squares + self.beta) * state
