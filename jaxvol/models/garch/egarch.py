"""Exponential GARCH."""

import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array, ArrayLike, Float

from jaxvol import priors
from jaxvol.core.arrays import Scalar, Series, prepend, split_missing
from jaxvol.core.constraints import REAL, SHARE, Interval
from jaxvol.core.distributions.standardised import AbstractErrorLaw, Normal
from jaxvol.core.observations import Data
from jaxvol.core.parameters import as_parameter, parameter
from jaxvol.core.workarounds.elementary import exp, log, logaddexp, logsumexp
from jaxvol.models import parts
from jaxvol.models.garch.startup import AbstractStarted
from jaxvol.models.means import AbstractMean

_NORMAL_SIZE = math.sqrt(2 / math.pi)
# The log variance stays this close to where it began, so that a wild parameter or shock cannot overflow it.
_REACH = 30.0
# Under t errors a later day's variance has no mean, so forecasts assume that no error is larger than this.
_LARGEST_ERROR = 10.0
_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(96)


class LogState(NamedTuple):
    """What the past has added to each coming log variance, the level that it began from, and `E|e|`."""

    pending: tuple[Scalar, ...]
    centre: Scalar
    size: Scalar


# alpha, gamma and beta.
_STARTS = [
    (0.15, -0.08, 0.93),
    (0.04, -0.04, 0.99),
    (0.3, 0.0, 0.4),
    (0.03, 0.02, 0.98),
    (0.005, -0.1, 0.985),
    (0.3, 0.05, 0.7),
]


class EGARCH(AbstractStarted):
    """Nelson's model of the log variance `h`, with `p` lagged errors and `q` lagged log variances.

        h_t = omega + alpha[1] (|e_{t-1}| - sqrt(2 / pi)) + gamma[1] e_{t-1} + ... + beta[1] h_{t-1} + ...

    Maximum likelihood keeps `alpha` from being negative. Below 0 the recursion does not forget its start, and the
    likelihood is erratic.

    Parameters
    ----------
    p
        The number of lagged shocks. By default, as many as `alpha` has values, or 1.
    q
        The number of lags of the recursion itself. By default, as many as `beta` has values, or 1.
    omega
        The intercept of the recursion.
    alpha
        The weight of the size of each lagged error: a number, or one for each lag.
    gamma
        The weight of each lagged error itself. Below 0, falls raise the variance more.
    beta
        The weight of each lag of the recursion: a number, or one for each lag.
    errors
        The distribution of the standardised shocks. By default, `jv.Normal()`.
    mean
        The conditional mean of the return. By default, `jv.ZeroMean()`.

    Examples
    --------
    >>> after_fall, after_rise = jv.EGARCH(gamma=-0.1).news_impact([-1.0, 1.0])
    >>> bool(after_fall > after_rise)
    True
    """

    mean: AbstractMean
    omega: Array = parameter(REAL)
    alpha: Float[Array, " p"] = parameter(Interval(search=(0.0, math.inf)), vector=True)
    gamma: Float[Array, " p"] = parameter(REAL, vector=True)
    beta: Float[Array, " q"] = parameter(SHARE, vector=True)
    errors: AbstractErrorLaw
    takes_gaps: ClassVar[bool] = True

    def __init__(
        self,
        p: int | None = None,
        q: int | None = None,
        *,
        omega: ArrayLike = 0.0,
        alpha: Any = None,
        gamma: Any = None,
        beta: Any = None,
        errors: AbstractErrorLaw | None = None,
        mean: AbstractMean | None = None,
    ):
        self.mean = parts.mean_part(mean)
        self.errors = parts.unit_error_law(errors)
        self.omega = as_parameter("omega", omega)
        self.alpha, self.gamma = parts.paired_lags(alpha, gamma, p, (0.12, -0.06))
        self.beta = parts.lags("beta", beta, "q", q, least=1, total=0.95)

    def entries(self) -> Any:
        """Only the first `alpha` is kept from being negative: a second usually is."""
        for entry in super().entries():
            later = entry.name.startswith("alpha") and entry.name != "alpha[1]"
            yield entry._replace(constraint=REAL) if later else entry

    def init(self, shocks: Series) -> LogState:
        level = log(self.startup_variance(shocks))
        state = self._state_at(level)
        return state._replace(pending=(level, *state.pending[1:])) if self.startup == "first" else state

    def steady_state(self) -> LogState:
        drift = self.alpha.sum() * (sum(self.errors.half_moments(1)) - _NORMAL_SIZE)
        return self._state_at((self.omega + drift) / (1 - self.beta.sum()))

    def _state_at(self, level: Scalar) -> LogState:
        rest = [level * self.beta[lag:].sum() for lag in range(max(len(self.alpha), len(self.beta)))]
        size = jnp.asarray(sum(self.errors.half_moments(1)), level.dtype)
        return LogState((self.omega + rest[0], *rest[1:]), jax.lax.stop_gradient(level), size)

    def predict(self, state: LogState) -> Scalar:
        return exp(state.pending[0])

    def update(self, state: LogState, shock: Scalar) -> LogState:
        value, seen = split_missing(shock)
        error = value * exp(-state.pending[0] / 2)
        size = jnp.where(seen, parts.magnitude(error, jnp.ones_like(error)), state.size)
        first, *rest = self._moved(state.pending, self.omega, size - _NORMAL_SIZE, error)
        return state._replace(pending=(jnp.clip(first, state.centre - _REACH, state.centre + _REACH), *rest))

    def _moved(self, pending: tuple, intercept: Any, size: Any, error: Any) -> tuple:
        following = [*pending[1:], jnp.zeros_like(pending[0])]
        following[0] += intercept
        for lag in range(len(self.alpha)):
            following[lag] += self.alpha[lag] * size + self.gamma[lag] * error
        for lag in range(len(self.beta)):
            following[lag] += self.beta[lag] * pending[0]
        return tuple(following)

    def expected_variances(self, state: LogState, steps: int) -> Series:
        """The log variance is linear in each error to come and in its size, so the variance's mean is a product."""

        def path(pending: tuple, intercept: Any) -> Series:
            return jax.lax.scan(
                lambda coming, _: (self._moved(coming, intercept, 0, 0), coming[0]), pending, length=steps
            )[1]

        nothing = tuple(map(jnp.zeros_like, state.pending))
        size, sign = (path(self._moved(nothing, 0, *impulse), 0) for impulse in ((1, 0), (0, 1)))
        growth = jnp.cumsum(self._log_transform(size, sign) - size * _NORMAL_SIZE)
        return jnp.exp(path(state.pending, self.omega) + prepend(jnp.zeros_like(growth[0]), growth[:-1]))

    def _log_transform(self, size: Series, sign: Series) -> Series:
        """`log E exp(size |e| + sign e)`."""
        if isinstance(self.errors, Normal):
            return logaddexp(*(slope**2 / 2 + log_ndtr(slope) for slope in (size + sign, size - sign)))
        half = (1 + _ROOTS) / 2
        errors = jnp.asarray(_LARGEST_ERROR * np.r_[half**2, -(half**2)], size.dtype)
        chances = jnp.asarray(np.tile(np.log(half * _WEIGHTS), 2), size.dtype) + self.errors.log_prob(errors)
        return logsumexp(jnp.outer(size, jnp.abs(errors)) + jnp.outer(sign, errors) + jax.nn.log_softmax(chances), 1)

    def rescale(self, factor: Scalar) -> "EGARCH":
        changed = self.mean.rescale(factor), self.omega + 2 * log(factor) * (1 - self.beta.sum())
        return eqx.tree_at(lambda model: (model.mean, model.omega), self, changed)

    def starts(self, y: Data) -> list["EGARCH"]:
        found = []
        for alpha, gamma, beta in _STARTS:
            model, level = parts.started(self, y, alpha=alpha, gamma=gamma, beta=beta)
            found.append(eqx.tree_at(lambda one: one.omega, model, log(level) * (1 - beta)))
        return found

    def default_priors(self) -> dict[str, Any]:
        specific = {name: priors.Normal(0.0, 1.0) for name in self.names if name.startswith(("alpha", "gamma"))}
        shared = self.mean.default_priors() | parts.error_priors()
        return shared | specific | {"omega": priors.Normal(0.0, 100.0), "weights": priors.Dirichlet()}

    def persistence(self) -> float:
        """The sum of `beta`."""
        return float(self.beta.sum())

    def half_life(self) -> float:
        """The periods in which a shock to the log variance halves, at its slowest rate of decay."""
        return parts.half_life(float(np.abs(np.roots(np.r_[1, -np.asarray(self.beta)])).max()))
