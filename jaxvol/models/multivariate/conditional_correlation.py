"""Constant and dynamic conditional correlation."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.core.arrays import Series, split_missing
from jaxvol.core.distributions.elliptical import Dense, elliptical
from jaxvol.core.matrices import normalised, scaled
from jaxvol.core.workarounds.elementary import log
from jaxvol.models.multivariate.blocks import ABOVE_ZERO, UNIT, Block, correlation_block, values_field
from jaxvol.models.multivariate.margins import AbstractMargins
from jaxvol.models.multivariate.protocols import AssetLimit
from jaxvol.models.multivariate.recursive import expected_outer

_MOST_PAIRS = 1000


class AbstractConditional(AbstractMargins):
    """Each asset has its own GARCH variance, and the standardised shocks `z` are correlated."""

    def components(self, shocks: Array) -> Array:
        return shocks

    def standardised(self, shocks: Array) -> tuple[Array, Series]:
        """The standardised shocks `z`, `(time, asset)`, and each day's log-Jacobian."""
        values, seen = split_missing(shocks)
        variances = self.margin_variances(shocks)
        variances = jnp.where(seen, variances, 1)
        return jnp.where(seen, values * jax.lax.rsqrt(variances), jnp.nan), -0.5 * log(variances).sum(axis=1)

    def terms(self, shocks: Array) -> Series:
        z, log_jacobian = self.standardised(shocks)
        return self.correlation_terms(z) + log_jacobian

    @abc.abstractmethod
    def correlation_terms(self, z: Array) -> Series:
        """Each day's log density of `z`."""

    @abc.abstractmethod
    def matched(self, moments: np.ndarray) -> dict[str, Any]:
        """The moment estimate of the correlation or its target, from the mean of `z z'`."""


class CCC(AbstractConditional):
    """Bollerslev's constant conditional `correlation`, over any GARCH `margin`.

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
    correlation
        The correlation matrix of the errors, or one number for every pair.

    Examples
    --------
    >>> jv.CCC(jv.GJR(), correlation=0.5, assets=2).params["correlation"].tolist()
    [[1.0, 0.5], [0.5, 1.0]]
    """

    correlation: Array = values_field()

    def own_blocks(self, assets: int) -> dict[str, Block]:
        return self.margin_blocks() | {"correlation": correlation_block("aa", 0.3)} | self.tail_block()

    def matched(self, moments: np.ndarray) -> dict[str, Any]:
        return {"correlation": normalised(moments)}

    def law(self, state: Any) -> Dense:
        return self.dense(scaled(self.correlation, jnp.sqrt(self.predicted(state))))

    def update(self, state: Any, shock: Array) -> Any:
        return self.updated(state, shock)

    def correlation_terms(self, z: Array) -> Series:
        return jax.lax.map(self.dense(self.correlation).log_prob, z)

    def expected_covariances(self, state: Any, steps: int) -> Array | None:
        variances = self.margin_forecasts(state, steps)
        return None if variances is None else scaled(self.correlation, jnp.sqrt(variances))


class DCC(AbstractConditional):
    """Engle's dynamic conditional correlation, over any GARCH `margin`.

        Q_t = (1 - a - b) target + a z z' + b Q_{t-1},   Q_1 = target

    The correlation is `Q` scaled to a unit diagonal. `target` is estimated by the mean of `z z'`.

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
    target
        The level to which `Q` returns.
    a
        The weight of yesterday's standardised shocks.
    b
        The weight of yesterday's `Q`. Together they are below 1.

    Examples
    --------
    >>> list(jv.DCC(errors=jv.StudentT(), assets=3).params)[-4:]
    ['target', 'a', 'b', 'nu']
    """

    target: Array = values_field()
    a: Array = values_field()
    b: Array = values_field()
    estimators: ClassVar[tuple[str, ...]] = ("composite",)

    def asset_limit(self, method: str) -> AssetLimit | None:
        return AssetLimit(50, "Use method='composite'", most=800) if method == "ml" else None

    def own_blocks(self, assets: int) -> dict[str, Block]:
        blocks = {
            "target": Block("aa", 0.3 + 0.7 * np.eye(assets), ABOVE_ZERO, "covariance"),
            "a": Block("", 0.02, UNIT, sums_with="b"),
            "b": Block("", 0.95, UNIT, sums_with="a"),
        }
        return self.margin_blocks() | blocks | self.tail_block()

    def starts(self, shocks: np.ndarray) -> list[dict[str, Any]]:
        return [{"a": 0.1 / self.size, "b": 0.97 - 0.1 / self.size}]

    def matched(self, moments: np.ndarray) -> dict[str, Any]:
        return {"target": moments}

    def redundant(self, held: Any) -> int:
        target_diagonal = 0 if "target" in held else self.size
        return super().redundant(held) + target_diagonal

    def init(self, shocks: Array) -> Any:
        return super().init(shocks), self.target

    def steady_state(self) -> Any:
        return super().steady_state(), self.target

    def law(self, state: Any) -> Dense:
        margin_states, q = state
        return self.dense(scaled(normalised(q), jnp.sqrt(self.predicted(margin_states))))

    def _following(self, q: Array, outer: Array, target: Array) -> Array:
        """The next day's `Q`, from today's and the outer product of today's `z`."""
        return (1 - self.a - self.b) * target + self.a * outer + self.b * q

    def update(self, state: Any, shock: Array) -> Any:
        margin_states, q = state
        values, seen = split_missing(shock)
        z = jnp.where(seen, values * jax.lax.rsqrt(self.predicted(margin_states)), jnp.nan)
        outer = expected_outer(normalised(q), z)
        return self.updated(margin_states, shock), self._following(q, outer, self.target)

    def correlation_terms(self, z: Array) -> Series:
        def step(q: Array, row: Array) -> tuple[Array, Array]:
            correlation = normalised(q)
            term = self.dense(correlation).log_prob(row)
            return self._following(q, expected_outer(correlation, row), self.target), term

        return jax.lax.scan(step, self.target, z)[1]

    def composite_terms(self, z: Array) -> Series:
        """Each day's mean log density over pairs of assets: all of them, or an even spread of 1,000."""
        pairs = np.array(np.triu_indices(self.size, 1))
        left, right = pairs[:, np.unique(np.linspace(0, pairs.shape[1] - 1, _MOST_PAIRS).round().astype(int))]
        target = jnp.stack([self.target[left, left], self.target[right, right], self.target[left, right]])

        def step(q: Array, row: Array) -> tuple[Array, Array]:
            values, seen = split_missing(row)
            one = values[left]
            two = values[right]
            both = seen[left] & seen[right]
            rho = q[2] * jax.lax.rsqrt(q[0] * q[1])
            distance = (one**2 + two**2 - 2 * rho * one * two) / (1 - rho**2)
            terms = elliptical(log(1 - rho**2), distance, 2, self.dense(q).nu)
            outer = jnp.where(both, jnp.stack([one**2, two**2, one * two]), q)
            return self._following(q, outer, target), jnp.sum(terms, where=both) / len(left)

        return jax.lax.scan(step, target, z)[1]

    def expected_covariances(self, state: Any, steps: int) -> Array | None:
        """Engle and Sheppard's approximation: the correlation returns to its target at the rate `a + b`."""
        variances = self.margin_forecasts(state[0], steps)
        level = normalised(self.target)
        decay = (self.a + self.b) ** jnp.arange(steps, dtype=level.dtype)[:, None, None]
        correlations = level + decay * (normalised(state[1]) - level)
        return None if variances is None else scaled(correlations, jnp.sqrt(variances))
