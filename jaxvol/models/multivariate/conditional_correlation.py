"""Constant and dynamic conditional correlation."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.core.arrays import Series, cast_like, namespace, split_missing
from jaxvol.core.distributions.elliptical import Dense, elliptical
from jaxvol.core.errors import ModelError, flag
from jaxvol.core.matrices import cholesky, eigh, normalised, scaled, second_moments, solve_lower
from jaxvol.core.shrinkage import quadratic_inverse_shrinkage
from jaxvol.core.workarounds.elementary import log
from jaxvol.models.multivariate.blocks import ABOVE_ZERO, UNIT, Block, correlation_block, option, values_field
from jaxvol.models.multivariate.margins import AbstractMargins
from jaxvol.models.multivariate.protocols import AssetLimit
from jaxvol.models.multivariate.recursive import expected_outer, presample_size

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
    def matched(self, z: Any) -> dict[str, Any]:
        """The moment estimates of the correlation or its targets."""

    @property
    def matching_rounds(self) -> int:
        """How often to alternate between those and the search. It is 1 unless they depend on what is searched for."""
        return 1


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

    def matched(self, z: Any) -> dict[str, Any]:
        return {"correlation": normalised(second_moments(z))}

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

    An asymmetric model adds `g (n n' - negative_target)`, where `n = min(z, 0)`, so that falls can raise correlations
    more than rises (Cappiello, Engle and Sheppard).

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
    asymmetric
        Whether it has `g`. If True, the targets are the sample covariances of `z` and `n`, as in R's rmgarch, which
        draws `g` towards 0. `"uncentred"` takes the means of `z z'` and `n n'`, as the model's authors do.
    corrected
        Whether `z` is scaled by the roots of `Q`'s diagonal in the recursion, which makes the target's estimate
        consistent. That is Aielli's cDCC.
    shrinkage
        Whether the target is estimated by Ledoit and Wolf's non-linear shrinkage, as hundreds of assets need.
    g
        The further weight of falls.
    negative_target
        The level from which they are measured.

    Examples
    --------
    >>> list(jv.DCC(errors=jv.StudentT(), assets=3).params)[-4:]
    ['target', 'a', 'b', 'nu']
    """

    target: Array = values_field()
    a: Array = values_field()
    b: Array = values_field()
    asymmetric: Any = option(False)
    corrected: bool = option(False)
    shrinkage: Any = option(False)
    g: Array = values_field()
    negative_target: Array = values_field()
    estimators: ClassVar[tuple[str, ...]] = ("composite",)

    def check_options(self) -> None:
        if self.asymmetric not in (False, True, "uncentred"):
            raise ModelError(f"asymmetric must be True, False or 'uncentred', not {self.asymmetric!r}.")
        flag("corrected", self.corrected)
        if self.shrinkage not in (None, False, True, "nonlinear"):
            raise ModelError(f"shrinkage must be True, which is 'nonlinear', or False, not {self.shrinkage!r}.")

    def check(self) -> None:
        super().check()
        if self.asymmetric and np.linalg.eigvalsh(self._intercept())[0] < -1e-6:
            raise ModelError("g is too large, given a, b and the targets, for Q to stay positive definite.")

    def ceilings(self) -> dict[str, Array]:
        """At its ceiling `g` leaves the intercept of `Q` singular."""
        if not self.asymmetric:
            return {}
        root = cholesky(jnp.asarray(self.target))
        whitened = solve_lower(root, solve_lower(root, jnp.asarray(self.negative_target)).T)
        return {"g": jnp.minimum((1 - self.a - self.b) / eigh(whitened)[0].max(), 1)}

    def asset_limit(self, method: str) -> AssetLimit | None:
        return AssetLimit(50, "Use method='composite'", most=800) if method == "ml" else None

    def own_blocks(self, assets: int) -> dict[str, Block]:
        blocks = {
            "target": Block("aa", 0.3 + 0.7 * np.eye(assets), ABOVE_ZERO, "covariance"),
            "a": Block("", 0.02, UNIT, sums_with="b"),
            "b": Block("", 0.95, UNIT, sums_with="a"),
        }
        if self.asymmetric:
            blocks["negative_target"] = Block("aa", 0.24 + 0.26 * np.eye(assets), ABOVE_ZERO, "covariance")
            blocks["g"] = Block("", 0.01, UNIT)
        return self.margin_blocks() | blocks | self.tail_block()

    def starts(self, shocks: np.ndarray) -> list[dict[str, Any]]:
        start = {"a": 0.1 / self.size, "b": 0.97 - 0.1 / self.size}
        return [start | {"g": min(0.05 / self.size, 0.01)} if self.asymmetric else start]

    def matched(self, z: Any) -> dict[str, Any]:
        xp = namespace(z)
        if self.corrected:
            # A product with NaN would make the roots' derivative NaN.
            z = z * xp.where(xp.isnan(z), 1, xp.asarray(self._diagonal_roots(z), z.dtype))
        is_centred = self.asymmetric and self.asymmetric != "uncentred"

        def moments(values: Any) -> Any:
            return second_moments(values - xp.nanmean(values, axis=0) if is_centred else values)

        target = moments(z)
        if self.shrinkage:
            if xp is not np:
                raise ModelError("Shrinkage is not differentiated here. Estimate this model with jv.fit.")
            shrunk = quadratic_inverse_shrinkage(target, int(np.median(np.isfinite(z).sum(axis=0))))
            target = scaled(normalised(shrunk), np.sqrt(np.diag(target)))
        found = {"target": normalised(target) if self.corrected else target}
        if self.asymmetric:
            found["negative_target"] = moments(xp.minimum(z, 0))
        return found

    @property
    def matching_rounds(self) -> int:
        return 3 if self.corrected else 1

    def _diagonal_roots(self, z: Any) -> Array:
        """The roots of the corrected `Q`'s diagonal on each day, which need no target."""

        def step(q: Array, row: Array) -> tuple[Array, Array]:
            values, seen = split_missing(row)
            return 1 - a - b + (a * jnp.where(seen, values**2, 1) + b) * q, jnp.sqrt(q)

        z = jnp.asarray(z)
        a, b = cast_like((self.a, self.b), z)
        return jax.lax.scan(step, jnp.ones_like(z[0]), z)[1]

    def redundant(self, held: Any) -> int:
        target_diagonal = 0 if "target" in held else self.size
        # The moments of the falls are counted as following from the rest.
        of_falls = presample_size(self.size) if self.asymmetric and "negative_target" not in held else 0
        return super().redundant(held) + target_diagonal + of_falls

    def init(self, shocks: Array) -> Any:
        return super().init(shocks), self.target

    def steady_state(self) -> Any:
        return super().steady_state(), self.target

    def law(self, state: Any) -> Dense:
        margin_states, q = state
        return self.dense(scaled(normalised(q), jnp.sqrt(self.predicted(margin_states))))

    def _intercept(self) -> Array:
        intercept = (1 - self.a - self.b) * self.target
        return intercept - self.g * self.negative_target if self.asymmetric else intercept

    def _if_valid(self, terms: Series) -> Series:
        """The terms, or NaN if `g` is too large, which a search then backs away from."""
        if not self.asymmetric:
            return terms
        return jnp.where(jnp.isfinite(cholesky(jax.lax.stop_gradient(self._intercept()))).all(), terms, jnp.nan)

    def _following(self, q: Array, correlation: Array, z: Array) -> Array:
        """The next day's `Q`, from today's, its correlation and today's `z`. A missing one is no fall."""
        news = self.a * expected_outer(correlation, z)
        if self.asymmetric:
            falls = jnp.minimum(split_missing(z)[0], 0)
            news += self.g * jnp.outer(falls, falls)
        if self.corrected:
            news = scaled(news, jnp.sqrt(jnp.diagonal(q)))
        return self._intercept() + news + self.b * q

    def update(self, state: Any, shock: Array) -> Any:
        margin_states, q = state
        values, seen = split_missing(shock)
        z = jnp.where(seen, values * jax.lax.rsqrt(self.predicted(margin_states)), jnp.nan)
        return self.updated(margin_states, shock), self._following(q, normalised(q), z)

    def correlation_terms(self, z: Array) -> Series:
        def step(q: Array, row: Array) -> tuple[Array, Array]:
            correlation = normalised(q)
            return self._following(q, correlation, row), self.dense(correlation).log_prob(row)

        return self._if_valid(jax.lax.scan(step, self.target, z)[1])

    def composite_terms(self, z: Array) -> Series:
        """Each day's mean log density over pairs of assets: all of them, or an even spread of 1,000."""
        pairs = np.array(np.triu_indices(self.size, 1))
        left, right = pairs[:, np.unique(np.linspace(0, pairs.shape[1] - 1, _MOST_PAIRS).round().astype(int))]

        def of_pairs(matrix: Array) -> Array:
            return jnp.stack([matrix[left, left], matrix[right, right], matrix[left, right]])

        def products(one: Array, two: Array) -> Array:
            return jnp.stack([one**2, two**2, one * two])

        intercept = of_pairs(self._intercept())

        def step(q: Array, row: Array) -> tuple[Array, Array]:
            values, seen = split_missing(row)
            one = values[left]
            two = values[right]
            both = seen[left] & seen[right]
            rho = q[2] * jax.lax.rsqrt(q[0] * q[1])
            distance = (one**2 + two**2 - 2 * rho * one * two) / (1 - rho**2)
            terms = elliptical(log(1 - rho**2), distance, 2, self.dense(q).nu)
            if self.corrected:
                one = one * jnp.sqrt(q[0])
                two = two * jnp.sqrt(q[1])
            news = self.a * jnp.where(both, products(one, two), q)
            if self.asymmetric:
                news += self.g * products(jnp.minimum(one, 0), jnp.minimum(two, 0))
            return intercept + news + self.b * q, jnp.sum(terms, where=both) / len(left)

        return self._if_valid(jax.lax.scan(step, of_pairs(self.target), z)[1])

    def expected_covariances(self, state: Any, steps: int) -> Array | None:
        """Engle and Sheppard's approximation: the correlation returns to its target at the rate `a + b`.

        An asymmetric model has no such form, and is simulated.
        """
        if self.asymmetric and steps > 1:
            return None
        variances = self.margin_forecasts(state[0], steps)
        level = normalised(self.target)
        decay = (self.a + self.b) ** jnp.arange(steps, dtype=level.dtype)[:, None, None]
        correlations = level + decay * (normalised(state[1]) - level)
        return None if variances is None else scaled(correlations, jnp.sqrt(variances))
