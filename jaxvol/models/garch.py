"""Generalised autoregressive conditional heteroskedasticity."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxvol import priors
from jaxvol.core.arrays import Scalar, Series, dot, observed_mean, split_missing
from jaxvol.core.constraints import POSITIVE, SHARE
from jaxvol.core.errors import ModelError, whole_number
from jaxvol.core.laws import AbstractErrorLaw, UnscaledT
from jaxvol.core.parameters import as_parameter, parameter
from jaxvol.models import parts
from jaxvol.models.base import AbstractRecursive
from jaxvol.models.means import AbstractMean

_MOST_LAGS = 30


class GarchState(NamedTuple):
    """What the past has already added to each of the coming variances; the first entry is complete."""

    pending: tuple[Scalar, ...]


class GARCH(AbstractRecursive):
    """GARCH with `p` lagged squared shocks and `q` lagged variances, one of each by default.

        y_t = mean + u_t,   u_t = sqrt(v_t) e_t
        v_t = omega + alpha[1] u_{t-1}^2 + ... + alpha[p] u_{t-p}^2 + beta[1] v_{t-1} + ... + beta[q] v_{t-q}

    The weights are non-negative and sum to less than one. Before the sample, both `u^2` and `v` are the mean
    squared shock of the estimation sample. A missing `u_t^2` is replaced by its expectation, `v_t`.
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
        self.alpha = _weights("alpha", alpha, "p", p, least=1, total=0.05)
        self.beta = _weights("beta", beta, "q", q, least=0, total=0.9)
        self.errors = parts.error_law(errors, nu)
        if isinstance(self.errors, UnscaledT):
            raise ModelError("GARCH's recursion needs errors of unit variance. Use jv.StudentT().")

    @property
    def p(self) -> int:
        return self.alpha.shape[-1]

    @property
    def q(self) -> int:
        return self.beta.shape[-1]

    def init(self, shocks: Series) -> GarchState:
        values, seen = split_missing(shocks)
        return self._state_at(observed_mean(values**2, seen))

    def steady_state(self) -> GarchState:
        return self._state_at(self.omega / (1 - self.alpha.sum() - self.beta.sum()))

    def _state_at(self, level: Scalar) -> GarchState:
        rest = [level * (self.alpha[lag:].sum() + self.beta[lag:].sum()) for lag in range(max(self.p, self.q))]
        return GarchState((self.omega + rest[0], *rest[1:]))

    def predict(self, state: GarchState) -> Scalar:
        return state.pending[0]

    def update(self, state: GarchState, shock: Scalar) -> GarchState:
        variance = state.pending[0]
        value, seen = split_missing(shock)
        square = jnp.where(seen, value**2, variance)
        pending = [*state.pending[1:], jnp.zeros_like(variance)]
        pending[0] += self.omega
        for lag in range(self.p):
            pending[lag] += self.alpha[lag] * square
        for lag in range(self.q):
            pending[lag] += self.beta[lag] * variance
        return GarchState(tuple(pending))

    def rescale(self, factor: Scalar) -> "GARCH":
        changed = self.mean.rescale(factor), self.omega * factor**2
        return eqx.tree_at(lambda model: (model.mean, model.omega), self, changed)

    def starts(self, y: Series) -> list["GARCH"]:
        mean = self.mean.start(y)
        shocks, seen = split_missing(mean.shocks(y))
        level = observed_mean(shocks**2, seen)
        totals = [(0.1, 0.83), (0.02, 0.97), (0.2, 0.3)] if self.q else [(0.1, 0.0), (0.4, 0.0), (0.8, 0.0)]
        return [
            GARCH(
                omega=level * (1 - alpha - beta),
                alpha=np.full(self.p, alpha / self.p),
                beta=np.full(self.q, beta / max(self.q, 1)),
                errors=self.errors.start(),
                mean=mean,
            )
            for alpha, beta in totals
        ]

    def default_priors(self) -> dict[str, Any]:
        own = {"omega": priors.LogNormal(0.0, 10.0), "weights": priors.Dirichlet(), "nu": priors.Exponential(0.1)}
        return self.mean.default_priors() | own

    def has_fourth_moment(self) -> Array:
        """Whether `kurtosis` is finite. Unlike that, it can be traced."""
        companion, loading = self._squares_as_arma(jnp)
        system = jnp.eye(len(loading) ** 2, dtype=loading.dtype) - jnp.kron(companion, companion)
        amplification = dot(jnp.linalg.inv(system)[0], jnp.kron(loading, loading))
        return (1 - self.errors.inverse_kurtosis()) * amplification < 1

    def variance(self) -> float:
        """The unconditional variance of the return."""
        return float(self.omega / (1 - self.alpha.sum() - self.beta.sum()))

    def kurtosis(self) -> float:
        """The kurtosis of the return (3 for a normal), infinite where there is no fourth moment."""
        own = self.errors.kurtosis()
        room = own - (own - 1) * self._squares_covariance()[0, 0] if math.isfinite(own) else 0.0
        return own / room if room > 0 else math.inf

    def autocorrelation(self, lags: int) -> np.ndarray:
        """The autocorrelations of the squared shocks at lags 1 to `lags`. The shocks themselves have none."""
        companion, covariance = self._squares_as_arma(np)[0], self._squares_covariance()
        column, result = covariance[:, 0] / covariance[0, 0], []
        for _ in parts.lag_range(lags, self.kurtosis()):
            column = companion @ column
            result.append(column[0])
        return np.array(result)

    def half_life(self) -> float:
        """The periods in which a shock to the variance halves, at its slowest rate of decay."""
        return parts.half_life(float(np.abs(np.linalg.eigvals(self._squares_as_arma(np)[0])).max()))

    def _squares_as_arma(self, xp: Any) -> tuple[Any, Any]:
        """`u^2` is ARMA in `u^2 - v`: its companion matrix and the innovation's loading, in NumPy or JAX."""
        size = max(self.p, self.q + 1)
        alpha, beta = xp.pad(self.alpha, (0, size - self.p)), xp.pad(self.beta, (0, size - self.q))
        identity = xp.eye(size, dtype=alpha.dtype)
        return xp.column_stack([alpha + beta, identity[:, :-1]]), identity[0] - xp.roll(beta, 1)

    def _squares_covariance(self) -> np.ndarray:
        """The covariance of that ARMA's state, for unit innovations."""
        from scipy.linalg import solve_discrete_lyapunov

        companion, loading = self._squares_as_arma(np)
        return solve_discrete_lyapunov(companion, np.outer(loading, loading))


def _weights(name: str, given: Any, order_name: str, order: int | None, *, least: int, total: float) -> Any:
    """The lag weights as a vector, from their values, their number or both."""
    if given is None:
        count = whole_number(order_name, 1 if order is None else order, least, _MOST_LAGS)
        return np.full(count, total / max(count, 1))
    weights = as_parameter(name, given)
    weights = weights.reshape(1) if weights.ndim == 0 else weights
    count = whole_number(order_name, weights.shape[-1] if order is None else order, least, _MOST_LAGS)
    if weights.shape[-1] != count:
        raise ModelError(f"{order_name}={count} needs {count} value(s) of {name}, not {weights.shape[-1]}.")
    return weights
