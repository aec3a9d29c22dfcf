"""Realized GARCH and EGARCH: a log variance that follows the realized measure, and an equation for that measure."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxvol import priors
from jaxvol.core.arrays import Scalar, Series, observed_mean, prepend, split_missing
from jaxvol.core.choices import REALIZED
from jaxvol.core.constraints import FRACTION, POSITIVE, REAL
from jaxvol.core.distributions.positive import GaussianInLogs
from jaxvol.core.distributions.scalar import AbstractDistribution
from jaxvol.core.distributions.standardised import AbstractErrorLaw
from jaxvol.core.loops import for_accelerator
from jaxvol.core.observations import Observations
from jaxvol.core.parameters import parameter
from jaxvol.core.recurrences import run_forwards
from jaxvol.core.workarounds.elementary import log, logsumexp
from jaxvol.models import parts
from jaxvol.models.means import AbstractMean
from jaxvol.models.realized.protocols import AbstractRealized, log_measure
from jaxvol.models.recursive import AbstractRecursive

# The log variance stays this close to where it began, so that a wild parameter or shock cannot overflow it.
_REACH = 30.0
# Unless the errors are normal, a shock's effect on a logarithm levels off at this size. The exponential of a squared t
# error has no mean, and a single jump would multiply the variance by thousands. A bound on the error itself would not
# do: a fit would then shrink the variance, to bring more errors within its reach.
_LARGEST_EFFECT = 3.0
# Forecasts count a larger normal error as this one, in case a weight is so large that there is no mean.
_LARGEST_NORMAL_ERROR = 8.0
_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(64)
# Quadrature over the whole line: within 4, and then beyond it in the error's reciprocal.
_ERRORS = 4 * np.r_[_ROOTS, 1 / _ROOTS]
_LOG_WEIGHTS = np.log(np.r_[_WEIGHTS, _WEIGHTS / _ROOTS**2])
# The weight of the measure in the log variance: for a precise measure, and for a noisy one such as a range.
_START_WEIGHTS = (0.4, 0.15)
_START_PERSISTENCE = 0.97


def _levelled(effect: Any) -> Any:
    """The effect itself up to about 2, and never over `_LARGEST_EFFECT`. It has no kink for a search to stall at."""
    ratio = jnp.clip(effect / _LARGEST_EFFECT, -100, 100)
    return _LARGEST_EFFECT * ratio * jax.lax.rsqrt(jnp.sqrt(jnp.sqrt(1 + ratio**8)))


class News(NamedTuple):
    """What a day's shock adds to the next log variance and to that day's log measure, and the measure's own error."""

    on_variance: Any
    on_measure: Any
    noise: Any


class LogVarianceState(NamedTuple):
    """The next log variance, what the past has added to those after it, where it began, and the days since then."""

    log_variance: Scalar
    pending: tuple[Scalar, ...]
    centre: Scalar
    age: Scalar


class AbstractRealizedLogVariance(AbstractRealized, AbstractRecursive):
    """A log variance `h` that is linear in each day's `News`, and the measure `log x = xi + phi h + leverage + u`."""

    omega: eqx.AbstractVar[Array]
    xi: eqx.AbstractVar[Array]
    phi: eqx.AbstractVar[Array]
    noise: eqx.AbstractVar[Array]
    takes_gaps: ClassVar[bool] = True
    scores_logs: ClassVar[bool] = True
    forecasts_measure: ClassVar[bool] = True

    @abc.abstractmethod
    def _news(self, error: Any) -> News:
        """The news in a standardised shock alone."""

    def _effect(self, weights: Array, error: Any) -> Any:
        """The leverage function `weights . (z, z^2 - 1)`."""
        slope, curvature = weights
        effect = slope * error + curvature * error**2
        return (_levelled(effect) if self.errors.names else effect) - curvature

    @property
    def _lags(self) -> int:
        return 1

    @abc.abstractmethod
    def _additions(self, log_variance: Scalar, news: News) -> list[Scalar]:
        """What a day adds to each of the next log variances."""

    def _log_measure(self, log_variance: Scalar, news: News) -> Scalar:
        return self.xi + self.phi * log_variance + news.on_measure + news.noise

    def _moved(self, state: LogVarianceState, news: News) -> LogVarianceState:
        earlier: list[Any] = [*state.pending, 0.0]
        following = [*map(jnp.add, earlier, self._additions(state.log_variance, news))]
        return LogVarianceState(self.omega + following[0], tuple(following[1:]), state.centre, state.age + 1)

    def _state_at(self, level: Scalar) -> LogVarianceState:
        nothing = jnp.zeros_like(level)
        return LogVarianceState(level, (nothing,) * (self._lags - 1), level, nothing)

    def init(self, shocks: Observations) -> LogVarianceState:
        return self._state_at(log(parts.mean_square(shocks.returns)))

    def steady_state(self) -> LogVarianceState:
        def added(level: Scalar) -> Scalar:
            return self.omega + sum(self._additions(level, News(0.0, 0.0, 0.0)))

        zero = jnp.zeros_like(self.omega)
        intercept, persistence = jax.jvp(added, (zero,), (zero + 1,))
        return self._state_at(intercept / jnp.maximum(1 - persistence, 1e-3))

    def predict(self, state: LogVarianceState) -> Scalar:
        return jnp.exp(state.log_variance)

    def _shock_news(self, state: LogVarianceState, shock: Scalar) -> News:
        """The news in a shock alone. A missing one brings none."""
        value, seen = split_missing(shock)
        news = self._news(value * jnp.exp(-state.log_variance / 2))
        return News(jnp.where(seen, news.on_variance, 0), jnp.where(seen, news.on_measure, 0), 0.0)

    def update(self, state: LogVarianceState, shock: Observations) -> LogVarianceState:
        news = self._shock_news(state, shock.returns)
        measured, seen = log_measure(shock)
        noise = jnp.where(seen, measured - self._log_measure(state.log_variance, news), 0)
        moved = self._moved(state, News(news.on_variance, jnp.where(seen, news.on_measure, 0), noise))
        centre = state.centre
        log_variance = jnp.clip(moved.log_variance, centre - _REACH, centre + _REACH)
        # Until every lag has a day behind it, the log variance stays where it began.
        return moved._replace(log_variance=jnp.where(moved.age < self._lags, centre, log_variance))

    def measure_distributions(self, state: LogVarianceState, shock: Scalar) -> dict[str, AbstractDistribution]:
        expected = self._log_measure(state.log_variance, self._shock_news(state, shock))
        return {REALIZED: GaussianInLogs(expected, self.noise)}

    def expected_variances(self, state: LogVarianceState, steps: int) -> Series:
        path, responses = self._path(state, steps)
        return jnp.exp(path + self._accumulated(responses))

    def expected_measures(self, state: LogVarianceState, steps: int) -> Series:
        path, responses = self._path(state, steps)
        one = jnp.ones(1, path.dtype)
        own_day = News(0 * one, one, one)
        earlier_days = jax.tree.map(lambda response: self.phi * response, responses)
        return jnp.exp(self.xi + self.phi * path + self._accumulated(earlier_days) + self._log_transform(own_day))

    def _path(self, state: LogVarianceState, steps: int) -> tuple[Series, News]:
        """The next log variances if there is no news, and the slopes of those that follow a day in that day's news."""
        zero = jnp.zeros_like(state.log_variance)
        quiet = News(zero, zero, zero)

        def onwards(state: LogVarianceState) -> Series:
            return jax.lax.scan(lambda now, _: (self._moved(now, quiet), now.log_variance), state, length=steps)[1]

        return onwards(state), jax.jacfwd(lambda news: onwards(self._moved(state, news)))(quiet)

    def _accumulated(self, responses: News) -> Series:
        """By horizon, the log of the factor by which the days before it raise a mean. They are independent."""
        growth = jnp.cumsum(self._log_transform(responses))
        return prepend(jnp.zeros_like(growth[0]), growth[:-1])

    def _log_transform(self, weights: News) -> Series:
        """`log E exp(weights . news)`, by quadrature over the standardised shock."""
        dtype = weights.noise.dtype
        masses = jnp.asarray(_LOG_WEIGHTS, dtype) + self.errors.log_prob(jnp.asarray(_ERRORS, dtype))
        chances = masses - logsumexp(masses)
        errors = _ERRORS if self.errors.names else np.clip(_ERRORS, -_LARGEST_NORMAL_ERROR, _LARGEST_NORMAL_ERROR)
        news = self._news(jnp.asarray(errors, dtype))
        exponents = jnp.outer(weights.on_variance, news.on_variance) + jnp.outer(weights.on_measure, news.on_measure)
        return logsumexp(exponents + chances, 1) + (weights.noise * self.noise) ** 2 / 2

    def rescale(self, factor: Scalar) -> Self:
        shift = 2 * log(factor)
        xi = self.xi + shift * (1 - self.phi)
        shifted = eqx.tree_at(lambda model: (model.mean, model.xi), self, (self.mean.rescale(factor), xi))
        quiet = News(0.0, 0.0, 0.0)
        # The intercept is whatever moves a log variance that is higher by `shift` to one that is higher by as much.
        gained = sum(shifted._additions(shift, quiet)) - sum(self._additions(jnp.zeros_like(shift), quiet))
        return eqx.tree_at(lambda model: model.omega, shifted, self.omega + shift - gained)

    def _started(self, y: Any, **values: Any) -> Self:
        """A start with these values, and intercepts that suit the data's means."""
        model, variance = parts.started(self, y, phi=1.0, noise=0.6, **values)
        level = log(variance) - 0.3  # the mean of a logarithm lies below the logarithm of the mean
        model = eqx.tree_at(lambda one: one.xi, model, observed_mean(*log_measure(self.observed(y))) - level)
        return eqx.tree_at(lambda one: one.omega, model, level - sum(model._additions(level, News(0.0, 0.0, 0.0))))

    def search_margin(self) -> float:
        """A measure clusters so clearly that there is seldom a second maximum."""
        return 5.0

    def default_priors(self) -> dict[str, Any]:
        specific = {
            "omega": priors.Normal(0.0, 100.0),
            "beta": priors.Uniform(0.0, 1.0),
            "xi": priors.Normal(0.0, 100.0),
            "phi": priors.Normal(1.0, 1.0),
            "noise": priors.HalfNormal(1.0),
        }
        weight = priors.Normal(0.0, 1.0)
        return super().default_priors() | specific | parts.each(self, gamma=weight, tau=weight, delta=weight)


class RealizedGARCH(AbstractRealizedLogVariance):
    """Hansen, Huang and Shek's (2012) log-linear model of the log variance `h` and the realized variance `x`.

        u_t = exp(h_t / 2) z_t
        h_t = omega + beta h_{t-1} + gamma[1] log x_{t-1} + ... + gamma[p] log x_{t-p}
        log x_t = xi + phi h_t + tau[1] z_t + tau[2] (z_t^2 - 1) + noise n_t

    The likelihood is that of the returns and `log x`. On the first `p` days `h` is the log of the mean squared shock. A
    missing `log x` counts as `xi + phi h`.

    Parameters
    ----------
    p
        The number of lags of the measure. By default, as many as `gamma` has values, or 1.
    omega
        The intercept of the log variance.
    beta
        The weight of its own last value.
    gamma
        The weight of each lag of the measure.
    xi
        The measure's bias, in logs.
    phi
        Its slope in the log variance.
    tau
        The two weights of the day's own shock in the measure.
    noise
        The standard deviation of the measure's own error.
    errors
        The distribution of the standardised shocks. By default, `jv.Normal()`.
    mean
        The conditional mean of the return. By default, `jv.ZeroMean()`.

    Examples
    --------
    >>> jv.RealizedGARCH().names
    ('omega', 'beta', 'gamma[1]', 'xi', 'phi', 'tau[1]', 'tau[2]', 'noise')
    """

    mean: AbstractMean
    omega: Array = parameter(REAL)
    beta: Array = parameter(FRACTION)
    gamma: Float[Array, " p"] = parameter(REAL, vector=True)
    xi: Array = parameter(REAL)
    phi: Array = parameter(REAL)
    tau: Float[Array, " 2"] = parameter(REAL, vector=True)
    noise: Array = parameter(POSITIVE)
    errors: AbstractErrorLaw

    def __init__(
        self,
        p: int | None = None,
        *,
        omega: ArrayLike = 0.08,
        beta: ArrayLike = 0.55,
        gamma: Any = None,
        xi: ArrayLike = -0.2,
        phi: ArrayLike = 1.0,
        tau: Any = (-0.07, 0.07),
        noise: ArrayLike = 0.4,
        errors: AbstractErrorLaw | None = None,
        mean: AbstractMean | None = None,
    ):
        self.mean = parts.mean_part(mean)
        self.errors = parts.unit_error_law(errors)
        self.omega, self.beta = parts.numbers(omega=omega, beta=beta)
        self.gamma = parts.lags("gamma", gamma, "p", p, least=1, total=0.4)
        self.xi, self.phi, self.noise = parts.numbers(xi=xi, phi=phi, noise=noise)
        self.tau = parts.pair("tau", tau)

    def _news(self, error: Any) -> News:
        return News(jnp.zeros_like(error), self._effect(self.tau, error), 0.0)

    @property
    def _lags(self) -> int:
        return self.gamma.shape[-1]

    def _additions(self, log_variance: Scalar, news: News) -> list[Scalar]:
        first, *later = (gamma * self._log_measure(log_variance, news) for gamma in self.gamma)
        return [first + self.beta * log_variance, *later]

    def states(self, shocks: Observations) -> LogVarianceState:
        """With one lag no news depends on the state, so only a linear recurrence is left for the loop."""
        if self._lags > 1 or self.mean.in_mean:
            return super().states(shocks)
        first = self.presample(shocks)
        measured, seen = log_measure(shocks)
        times = jnp.arange(len(shocks))
        loadings = self.beta + jnp.where(seen, 0, self.gamma[0] * self.phi)
        offsets = self.omega + self.gamma[0] * jnp.where(seen, measured, self.xi)
        # An explosive recursion would overflow in a long padding, and spoil the gradient. So it stands still there.
        moves = times < jnp.max(jnp.where(seen | ~jnp.isnan(shocks.returns), times, 0))
        rows = jnp.where(moves, loadings, 1)[:, None], jnp.where(moves, offsets, 0)[:, None]
        path = run_forwards(first.log_variance[None], *rows, parallel=for_accelerator())[:-1, 0]
        path = jnp.clip(path, first.centre - _REACH, first.centre + _REACH)
        return LogVarianceState(path, (), jnp.full_like(path, first.centre), times.astype(path.dtype))

    def starts(self, y: Any) -> list["RealizedGARCH"]:
        none_later = [0.0] * (self._lags - 1)
        return [
            self._started(y, beta=_START_PERSISTENCE - weight, gamma=[weight, *none_later], tau=[-0.05, 0.05])
            for weight in _START_WEIGHTS
        ]


class RealizedEGARCH(AbstractRealizedLogVariance):
    """Hansen and Huang's (2016) model, in which both a shock and the realized variance `x` move the log variance `h`.

        u_t = exp(h_t / 2) z_t
        h_{t+1} = omega + beta h_t + tau[1] z_t + tau[2] (z_t^2 - 1) + gamma noise n_t
        log x_t = xi + phi h_t + delta[1] z_t + delta[2] (z_t^2 - 1) + noise n_t

    The likelihood is that of the returns and `log x`. On the first day `h` is the log of the mean squared shock.

    Parameters
    ----------
    omega
        The intercept of the log variance.
    beta
        Its persistence.
    tau
        The two weights of the last shock in it.
    gamma
        The weight of the measure's own last error in it.
    xi
        The measure's bias, in logs.
    phi
        Its slope in the log variance.
    delta
        The two weights of the day's own shock in the measure.
    noise
        The standard deviation of the measure's own error.
    errors
        The distribution of the standardised shocks. By default, `jv.Normal()`.
    mean
        The conditional mean of the return. By default, `jv.ZeroMean()`.

    Examples
    --------
    >>> after_fall, after_rise = jv.RealizedEGARCH().news_impact([-1.0, 1.0])
    >>> bool(after_fall > after_rise)
    True
    """

    mean: AbstractMean
    omega: Array = parameter(REAL)
    beta: Array = parameter(FRACTION)
    tau: Float[Array, " 2"] = parameter(REAL, vector=True)
    gamma: Array = parameter(REAL)
    xi: Array = parameter(REAL)
    phi: Array = parameter(REAL)
    delta: Float[Array, " 2"] = parameter(REAL, vector=True)
    noise: Array = parameter(POSITIVE)
    errors: AbstractErrorLaw

    def __init__(
        self,
        *,
        omega: ArrayLike = 0.0,
        beta: ArrayLike = 0.95,
        tau: Any = (-0.1, 0.04),
        gamma: ArrayLike = 0.3,
        xi: ArrayLike = -0.2,
        phi: ArrayLike = 1.0,
        delta: Any = (-0.07, 0.07),
        noise: ArrayLike = 0.4,
        errors: AbstractErrorLaw | None = None,
        mean: AbstractMean | None = None,
    ):
        self.mean = parts.mean_part(mean)
        self.errors = parts.unit_error_law(errors)
        self.omega, self.beta, self.gamma = parts.numbers(omega=omega, beta=beta, gamma=gamma)
        self.xi, self.phi, self.noise = parts.numbers(xi=xi, phi=phi, noise=noise)
        self.tau = parts.pair("tau", tau)
        self.delta = parts.pair("delta", delta)

    def _news(self, error: Any) -> News:
        return News(self._effect(self.tau, error), self._effect(self.delta, error), 0.0)

    def _additions(self, log_variance: Scalar, news: News) -> list[Scalar]:
        return [self.beta * log_variance + news.on_variance + self.gamma * news.noise]

    def starts(self, y: Any) -> list["RealizedEGARCH"]:
        return [
            self._started(y, beta=_START_PERSISTENCE, tau=[-0.05, 0.01], gamma=weight, delta=[-0.05, 0.05])
            for weight in _START_WEIGHTS
        ]
