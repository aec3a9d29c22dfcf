"""Means that move: with the last returns, or with the volatility."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxvol import priors
from jaxvol.core.arrays import Scalar, Series, observed_mean, split_missing
from jaxvol.core.constraints import REAL
from jaxvol.core.errors import ModelError, one_of
from jaxvol.core.observations import Data, returns_of
from jaxvol.core.parameters import as_parameter, parameter
from jaxvol.models import parts
from jaxvol.models.means import AbstractMean, ConstantMean


class ARMean(AbstractMean):
    """`y_t = const + ar[1] (y_{t-1} - const) + ... + ar[p] (y_{t-p} - const) + u_t`.

    A return that is missing, or from before the sample, counts as `const`.

    Parameters
    ----------
    p
        The number of lags. By default, as many as `ar` has values, or 1.
    const
        The mean of the return, which is not the intercept.
    ar
        The coefficient of each lag.

    Examples
    --------
    >>> jv.ARMean(2).names
    ('const', 'ar[1]', 'ar[2]')
    """

    const: Array = parameter(REAL)
    ar: Float[Array, " p"] = parameter(REAL, vector=True)

    def __init__(self, p: int | None = None, *, const: ArrayLike = 0.0, ar: Any = None):
        self.const = as_parameter("const", const)
        self.ar = parts.lags("ar", ar, "p", p, least=1, total=0.0)

    @property
    def has_memory(self) -> bool:
        return True

    def _padded(self, y: Data) -> Series:
        return jnp.pad(split_missing(returns_of(y) - self.const)[0], (len(self.ar), 0))

    def shocks(self, y: Data) -> Series:
        past = self._padded(y)
        count = len(self.ar)
        return (
            returns_of(y) - self.const - sum(past[count - lag : -lag] * self.ar[lag - 1] for lag in range(1, count + 1))
        )

    def returns(self, shocks: Series) -> Series:
        return _Continued(self.const, self.ar, jnp.zeros_like(self.ar)).returns(shocks)

    def after(self, y: Data, known: Array) -> AbstractMean:
        return _Continued(self.const, self.ar, jax.lax.dynamic_slice_in_dim(self._padded(y), known, len(self.ar))[::-1])

    def gain(self) -> float:
        from scipy.linalg import companion, solve_discrete_lyapunov  # slow to import

        step = companion(np.r_[1, -np.asarray(self.ar, float)])
        if np.abs(np.linalg.eigvals(step)).max() >= 1:
            return np.inf
        return float(solve_discrete_lyapunov(step, np.diag(np.eye(len(step))[0]))[0, 0])

    def rescale(self, factor: Scalar) -> "ARMean":
        return eqx.tree_at(lambda mean: mean.const, self, self.const * factor)

    def start(self, y: Data) -> "ARMean":
        """The autocorrelations, which are near the least-squares estimate while they are small."""
        const = observed_mean(*split_missing(returns_of(y)))
        gaps = split_missing(returns_of(y) - const)[0]
        ar = jnp.stack([jnp.sum(gaps[lag:] * gaps[:-lag]) for lag in range(1, len(self.ar) + 1)]) / jnp.sum(gaps**2)
        return ARMean(const=const, ar=ar / jnp.maximum(jnp.abs(ar).sum(), 1))

    def default_priors(self) -> dict[str, Any]:
        return {"const": priors.Normal(0.0, 1e4)} | parts.each(self, ar=priors.Normal(0.0, 0.5))


class _Continued(AbstractMean):
    """An AR mean that knows the last returns' `gaps` from `const`, the latest first."""

    const: Array
    ar: Array
    gaps: Array

    def shocks(self, y: Data) -> Series:
        """Only the first return has a shock of its own: a later one holds several."""
        returns = returns_of(y)
        return jnp.full_like(returns, jnp.nan).at[0].set(returns[0] - self.const - jnp.sum(self.ar * self.gaps))

    def returns(self, shocks: Series) -> Series:
        def step(gaps: Array, shock: Scalar) -> tuple[Array, Scalar]:
            gap = shock + jnp.sum(self.ar * gaps)
            return jnp.append(gap, gaps[:-1]), gap

        return self.const + jax.lax.scan(step, self.gaps, shocks)[1]

    def carried(self, variances: Series) -> Series:
        def step(held: Array, variance: Scalar) -> tuple[Array, Scalar]:
            cross = jnp.sum(held * self.ar, axis=1)
            total = variance + jnp.sum(cross * self.ar)
            top = jnp.append(total, cross[:-1])
            return jnp.roll(held, (1, 1), (0, 1)).at[0].set(top).at[:, 0].set(top), total

        return jax.lax.scan(step, jnp.zeros((len(self.ar),) * 2, variances.dtype), variances)[1]


class VolatilityInMean(AbstractMean):
    """Another mean, plus a premium in proportion to the day's volatility or variance.

    Parameters
    ----------
    mean
        The other mean. By default, `jv.ConstantMean()`.
    premium
        The premium for each unit.
    form
        `"volatility"` or `"variance"`.

    Examples
    --------
    >>> jv.GARCH(mean=jv.VolatilityInMean(premium=0.1)).names[:2]
    ('const', 'premium')
    """

    base: AbstractMean
    premium: Array = parameter(REAL)
    form: str = eqx.field(static=True, kw_only=True)

    def __init__(self, mean: AbstractMean | None = None, *, premium: ArrayLike = 0.0, form: str = "volatility"):
        self.base = ConstantMean() if mean is None else parts.mean_part(mean)
        if self.base.in_mean:
            raise ModelError("A mean can have only one premium for volatility.")
        self.premium = as_parameter("premium", premium)
        self.form = one_of("form", form, ["volatility", "variance"])

    @property
    def in_mean(self) -> bool:
        return True

    def premium_at(self, variance: Any) -> Any:
        return self.premium * (variance if self.form == "variance" else variance**0.5)

    @property
    def regressors(self) -> int:
        return self.base.regressors

    @property
    def has_memory(self) -> bool:
        return self.base.has_memory

    def shocks(self, y: Data) -> Series:
        return self.base.shocks(y)

    def returns(self, shocks: Series) -> Series:
        return self.base.returns(shocks)

    def carried(self, variances: Series) -> Series:
        return self.base.carried(variances)

    def gain(self) -> float:
        return self.base.gain()

    def _with(self, base: AbstractMean, premium: Any) -> "VolatilityInMean":
        return eqx.tree_at(lambda mean: (mean.base, mean.premium), self, (base, premium))

    def after(self, y: Data, known: Array) -> "VolatilityInMean":
        return self._with(self.base.after(y, known), self.premium)

    def rescale(self, factor: Scalar) -> "VolatilityInMean":
        return self._with(self.base.rescale(factor), self.premium / factor if self.form == "variance" else self.premium)

    def start(self, y: Data) -> "VolatilityInMean":
        return self._with(self.base.start(y), jnp.zeros((), y.dtype))

    def default_priors(self) -> dict[str, Any]:
        return self.base.default_priors() | {"premium": priors.Normal(0.0, 1e4 if self.form == "variance" else 1.0)}
