"""Autoregressive conditional heteroskedasticity, plain and generalised."""

import math
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxvol.core.arrays import Scalar, dot
from jaxvol.core.constraints import POSITIVE, SHARE
from jaxvol.core.distributions.standardised import AbstractErrorLaw
from jaxvol.core.observations import Data
from jaxvol.core.parameters import as_parameter, parameter
from jaxvol.models import parts
from jaxvol.models.garch.power import AbstractPower
from jaxvol.models.means import AbstractMean


class AbstractGarch(AbstractPower):
    """A variance that is linear in the squared shocks, whose moments therefore have closed forms."""

    omega: eqx.AbstractVar[Array]
    alpha: eqx.AbstractVar[Array]
    beta: eqx.AbstractVar[Array]

    @property
    def p(self) -> int:
        return self.alpha.shape[-1]

    @property
    def q(self) -> int:
        return self.beta.shape[-1]

    @property
    def decays(self) -> list[Scalar]:
        return list(self.beta)

    def news(self, shock: Scalar, size: Scalar) -> list[Scalar]:
        return [alpha * shock**2 for alpha in self.alpha]

    def expected_news(self) -> list[Scalar]:
        return list(self.alpha)

    def starts(self, y: Data) -> list[Self]:
        lasting = [(0.1, 0.83), (0.02, 0.97), (0.2, 0.3), (0.02, 0.75), (0.005, 0.994), (0.25, 0.02), (0.001, 0.998)]
        totals = lasting if self.q else [(0.1, 0.0), (0.4, 0.0), (0.8, 0.0)]
        return [self._started(y, 1 - alpha - beta, alpha=alpha, beta=beta) for alpha, beta in totals]

    def has_fourth_moment(self) -> Array:
        """Whether `kurtosis` is finite. Unlike that, it can be traced."""
        companion, loading = self._squares_as_arma(jnp)
        system = jnp.eye(len(loading) ** 2, dtype=loading.dtype) - jnp.kron(companion, companion)
        amplification = dot(jnp.linalg.inv(system)[0], jnp.kron(loading, loading))
        return (1 - self.errors.inverse_kurtosis()) * amplification < 1

    def variance(self) -> float:
        """The unconditional variance of the return."""
        return self.mean.gain() * float(self.omega / (1 - self.alpha.sum() - self.beta.sum()))

    def kurtosis(self) -> float:
        """The kurtosis of the return (3 for a normal), infinite where there is no fourth moment."""
        of_errors = self.errors.kurtosis()
        room = of_errors - (of_errors - 1) * self._squares_covariance()[0, 0] if math.isfinite(of_errors) else 0.0
        return of_errors / room if room > 0 else math.inf

    def autocorrelation(self, lags: int) -> np.ndarray:
        """The autocorrelations of the squared shocks at lags 1 to `lags`. The shocks themselves have none."""
        companion = self._squares_as_arma(np)[0]
        covariance = self._squares_covariance()
        column = covariance[:, 0] / covariance[0, 0]
        result = []
        for _ in parts.lag_range(lags, self.kurtosis()):
            column = companion @ column
            result.append(column[0])
        return np.array(result)

    def _squares_as_arma(self, xp: Any) -> tuple[Any, Any]:
        """`u^2` is ARMA in `u^2 - v`: its companion matrix and the innovation's loading, in NumPy or JAX."""
        size = max(self.p, self.q + 1)
        alpha = xp.pad(self.alpha, (0, size - self.p))
        beta = xp.pad(self.beta, (0, size - self.q))
        identity = xp.eye(size, dtype=alpha.dtype)
        return xp.column_stack([alpha + beta, identity[:, :-1]]), identity[0] - xp.roll(beta, 1)

    def _squares_covariance(self) -> np.ndarray:
        """The covariance of that ARMA's state, for unit innovations."""
        from scipy.linalg import solve_discrete_lyapunov

        companion, loading = self._squares_as_arma(np)
        return solve_discrete_lyapunov(companion, np.outer(loading, loading))


class GARCH(AbstractGarch):
    """GARCH with `p` lagged squared shocks and `q` lagged variances, one of each by default.

        y_t = mean + u_t,   u_t = sqrt(v_t) e_t
        v_t = omega + alpha[1] u_{t-1}^2 + ... + alpha[p] u_{t-p}^2 + beta[1] v_{t-1} + ... + beta[q] v_{t-q}

    The weights are non-negative and sum to less than one. Before the sample, both `u^2` and `v` are the mean
    squared shock of the estimation sample. A missing `u_t^2` is replaced by its expectation, `v_t`.

    Parameters
    ----------
    p
        The number of lagged shocks. By default, as many as `alpha` has values, or 1.
    q
        The number of lags of the recursion itself. By default, as many as `beta` has values, or 1.
    omega
        The intercept of the recursion.
    alpha
        The weight of each lagged shock: a number, or one for each lag.
    beta
        The weight of each lag of the recursion: a number, or one for each lag.
    nu
        Short for `errors=jv.StudentT(nu)`.
    errors
        The distribution of the standardised shocks. By default, `jv.Normal()`.
    mean
        The conditional mean of the return. By default, `jv.ZeroMean()`.

    Examples
    --------
    >>> round(jv.GARCH(omega=0.1, alpha=0.1, beta=0.8).variance(), 6)
    1.0
    """

    mean: AbstractMean
    omega: Array = parameter(POSITIVE)
    alpha: Float[Array, " p"] = parameter(SHARE, vector=True)
    beta: Float[Array, " q"] = parameter(SHARE, vector=True)
    errors: AbstractErrorLaw

    def __init__(
        self,
        p: int | None = None,
        q: int | None = None,
        *,
        omega: ArrayLike = 0.05,
        alpha: Any = None,
        beta: Any = None,
        nu: ArrayLike | None = None,
        errors: AbstractErrorLaw | None = None,
        mean: AbstractMean | None = None,
    ):
        self.mean = parts.mean_part(mean)
        self.omega = as_parameter("omega", omega)
        self.alpha = parts.lags("alpha", alpha, "p", p, least=1, total=0.05)
        self.beta = parts.lags("beta", beta, "q", q, least=0, total=0.9)
        self.errors = parts.unit_error_law(parts.error_law(errors, nu))

    def search_margin(self) -> ArrayLike:
        """A maximum with clear and lasting clustering is nearly always the only one, unless outliers made it."""
        alpha = self.alpha.sum()
        return jnp.where((alpha > 0.03) & (alpha < 0.17) & (self.beta.sum() > 0.6), 4.0, 60.0)


class ARCH(AbstractGarch):  # type: ignore[misc]
    """Engle's model, which is GARCH with no lagged variances: `v_t = omega + alpha[1] u_{t-1}^2 + ...`.

    Parameters
    ----------
    p
        The number of lagged shocks. By default, as many as `alpha` has values, or 1.
    omega
        The intercept of the recursion.
    alpha
        The weight of each lagged shock: a number, or one for each lag.
    errors
        The distribution of the standardised shocks. By default, `jv.Normal()`.
    mean
        The conditional mean of the return. By default, `jv.ZeroMean()`.

    Examples
    --------
    >>> jv.ARCH(2).names
    ('omega', 'alpha[1]', 'alpha[2]')
    """

    mean: AbstractMean
    omega: Array = parameter(POSITIVE)
    alpha: Float[Array, " p"] = parameter(SHARE, vector=True)
    errors: AbstractErrorLaw = eqx.field(kw_only=True)

    def __init__(
        self,
        p: int | None = None,
        *,
        omega: ArrayLike = 0.7,
        alpha: Any = None,
        errors: AbstractErrorLaw | None = None,
        mean: AbstractMean | None = None,
    ):
        self.mean = parts.mean_part(mean)
        self.errors = parts.unit_error_law(errors)
        self.omega = as_parameter("omega", omega)
        self.alpha = parts.lags("alpha", alpha, "p", p, least=1, total=0.3)

    @property  # type: ignore[misc]
    def beta(self) -> Array:  # type: ignore[override]
        return self.alpha[..., :0]
