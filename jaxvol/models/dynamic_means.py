"""Means that move: with the last returns, or with the volatility."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxvol import priors
from jaxvol.core.arrays import Scalar, Series, cast_like, dot, observed_mean, split_missing
from jaxvol.core.constraints import REAL
from jaxvol.core.errors import ModelError, one_of
from jaxvol.core.observations import Data, returns_of
from jaxvol.core.parameters import as_parameter, parameter
from jaxvol.core.precision import on_host
from jaxvol.core.regression import least_squares
from jaxvol.models import parts
from jaxvol.models.means import AbstractMean, ConstantMean

_LONG_AUTOREGRESSION = 12
_STABLE = 0.97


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
        nothing = jnp.zeros_like(self.ar)
        return _Continued(self.const, self.ar, nothing, nothing).returns(shocks)

    def after(self, y: Data, known: Array) -> AbstractMean:
        count = len(self.ar)
        gaps = jax.lax.dynamic_slice_in_dim(self._padded(y), known, count)[::-1]
        pending = jnp.stack([jnp.sum(self.ar[step:] * gaps[: count - step]) for step in range(count)])
        return _Continued(self.const, self.ar, jnp.zeros_like(self.ar), pending)

    def gain(self) -> float:
        return _gain(np.asarray(self.ar, float), np.zeros(len(self.ar)))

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


class ARMAMean(AbstractMean):
    """`y_t = const + ar[1] (y_{t-1} - const) + ... + u_t + ma[1] u_{t-1} + ... + ma[q] u_{t-q}`.

    Before the sample the returns are `const` and the shocks 0. A missing return counts as its own forecast.

    Parameters
    ----------
    p
        The number of lags of the return. By default, as many as `ar` has values, or 1.
    q
        The number of lags of the shock. By default, as many as `ma` has values, or 1.
    const
        The mean of the return, which is not the intercept.
    ar
        The coefficient of each lag of the return.
    ma
        That of each lag of the shock.

    Examples
    --------
    >>> jv.ARMAMean(1, 2).names
    ('const', 'ar[1]', 'ma[1]', 'ma[2]')
    """

    const: Array = parameter(REAL)
    ar: Float[Array, " p"] = parameter(REAL, vector=True)
    ma: Float[Array, " q"] = parameter(REAL, vector=True)

    def __init__(
        self, p: int | None = None, q: int | None = None, *, const: ArrayLike = 0.0, ar: Any = None, ma: Any = None
    ):
        self.const = as_parameter("const", const)
        self.ar = parts.lags("ar", ar, "p", p, least=0, total=0.0)
        self.ma = parts.lags("ma", ma, "q", q, least=0, total=0.0)
        if not self.ar.shape[-1] + self.ma.shape[-1]:
            raise ModelError("An ARMAMean needs at least one lag. Without any, use jv.ConstantMean().")

    @property
    def has_memory(self) -> bool:
        return True

    def _at_rest(self) -> "_Continued":
        count = max(len(self.ar), len(self.ma))
        ar, ma = (jnp.pad(weights, (0, count - len(weights))) for weights in (self.ar, self.ma))
        return _Continued(self.const, ar, ma, jnp.zeros_like(ar))

    def _filtered(self, y: Data) -> tuple[Series, Array]:
        """Each day's shock, and what was pending before it."""
        gaps, seen = split_missing(returns_of(y) - self.const)
        mean = cast_like(self._at_rest(), gaps)

        def step(pending: Array, day: tuple[Scalar, Array]) -> tuple[Array, tuple[Scalar, Array]]:
            gap, is_seen = day
            shock = jnp.where(is_seen, gap - pending[0], 0)
            return mean.moved(pending, shock), (shock, pending)

        shocks, pending = jax.lax.scan(step, mean.pending, (gaps, seen))[1]
        return jnp.where(seen, shocks, jnp.nan), pending

    def shocks(self, y: Data) -> Series:
        return self._filtered(y)[0]

    def returns(self, shocks: Series) -> Series:
        return self._at_rest().returns(shocks)

    def after(self, y: Data, known: Array) -> AbstractMean:
        padded = jnp.append(returns_of(y), jnp.full(1, jnp.nan, y.dtype))
        return eqx.tree_at(lambda mean: mean.pending, self._at_rest(), self._filtered(padded)[1][known])

    def gain(self) -> float:
        with on_host():
            mean = self._at_rest()
        return _gain(np.asarray(mean.ar, float), np.asarray(mean.ma, float))

    def rescale(self, factor: Scalar) -> "ARMAMean":
        return eqx.tree_at(lambda mean: mean.const, self, self.const * factor)

    def start(self, y: Data) -> "ARMAMean":
        """Hannan and Rissanen's estimate: a regression on past returns, and on the shocks of a long autoregression."""
        const = observed_mean(*split_missing(returns_of(y)))
        gaps, seen = split_missing(returns_of(y) - const)
        long = _lagged(gaps, _LONG_AUTOREGRESSION)
        shocks = jnp.where(seen, gaps - dot(long, least_squares(long, gaps, seen)[0]), 0)
        design = jnp.hstack([_lagged(gaps, len(self.ar)), _lagged(shocks, len(self.ma))])
        weights = jnp.split(least_squares(design, gaps, seen)[0], [len(self.ar)])
        # Both polynomials must have their roots outside the unit circle.
        ar, ma = (part * _STABLE / jnp.maximum(jnp.abs(part).sum(), _STABLE) for part in weights)
        return eqx.tree_at(lambda mean: (mean.const, mean.ar, mean.ma), self, (const, ar, ma))

    def default_priors(self) -> dict[str, Any]:
        weight = priors.Normal(0.0, 0.5)
        return {"const": priors.Normal(0.0, 1e4)} | parts.each(self, ar=weight, ma=weight)


def _lagged(values: Series, lags: int) -> Float[Array, "time lag"]:
    """With 0 before the sample."""
    times = np.arange(len(values))[:, None] - np.arange(1, lags + 1)
    return jnp.where(times >= 0, values[times % len(values)], 0)


def _gain(ar: np.ndarray, ma: np.ndarray) -> float:
    from scipy.linalg import solve_discrete_lyapunov  # slow to import

    step = np.eye(len(ar), k=1)
    step[:, 0] = ar
    if np.abs(np.linalg.eigvals(step)).max() >= 1:
        return np.inf
    return 1 + float(solve_discrete_lyapunov(step, np.outer(ar + ma, ar + ma))[0, 0])


class _Continued(AbstractMean):
    """An ARMA mean that knows what the past has already added to each coming return: that is `pending`."""

    const: Array
    ar: Array
    ma: Array
    pending: Array

    def moved(self, pending: Array, shock: Scalar) -> Array:
        """What is pending a day later."""
        return jnp.pad(pending[1:], (0, 1)) + self.ar * (pending[0] + shock) + self.ma * shock

    def shocks(self, y: Data) -> Series:
        """Only the first return has a shock of its own: a later one holds several."""
        returns = returns_of(y)
        return jnp.full_like(returns, jnp.nan).at[0].set(returns[0] - self.const - self.pending[0])

    def returns(self, shocks: Series) -> Series:
        def step(pending: Array, shock: Scalar) -> tuple[Array, Scalar]:
            return self.moved(pending, shock), pending[0] + shock

        return self.const + jax.lax.scan(step, self.pending, shocks)[1]

    def carried(self, variances: Series) -> Series:
        each_row = jax.vmap(self.moved, (0, None))
        no_shock = jnp.zeros((), variances.dtype)
        loadings = self.ar + self.ma

        def step(covariance: Array, variance: Scalar) -> tuple[Array, Scalar]:
            following = each_row(each_row(covariance, no_shock).T, no_shock) + variance * jnp.outer(loadings, loadings)
            return following, covariance[0, 0] + variance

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
