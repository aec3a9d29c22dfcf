"""GARCH in which a fall may move the volatility more than a rise. The weights keep the persistence below 1."""

import abc
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxvol import priors
from jaxvol.core.arrays import Scalar, Series, dot
from jaxvol.core.constraints import LIMITED, POSITIVE, Interval
from jaxvol.core.distributions.standardised import AbstractErrorLaw
from jaxvol.core.observations import Data
from jaxvol.core.parameters import as_parameter, parameter
from jaxvol.core.workarounds.elementary import log, raised
from jaxvol.models import parts
from jaxvol.models.garch.power import AbstractPower, PowerState
from jaxvol.models.means import AbstractMean


class AbstractAsymmetric(AbstractPower):
    alpha: eqx.AbstractVar[Array]
    gamma: eqx.AbstractVar[Array]
    beta: eqx.AbstractVar[Array]

    @property
    def decays(self) -> list[Scalar]:
        return list(self.beta)

    @abc.abstractmethod
    def _least_news(self, lag: int, known: Mapping[str, Any]) -> Any:
        """The least expected news at a lag, counted from 1, that the `known` values allow."""

    def _floor(self, name: str, known: Mapping[str, Any]) -> Any:
        """The least value that keeps the variance positive, or None if an unknown parameter could see to that."""
        return 0.0

    def expected_news(self) -> list[Scalar]:
        return [self._least_news(lag + 1, self.params) for lag in range(len(self.alpha))]

    def limits(self, name: str, known: Mapping[str, Any]) -> tuple[Any, Any]:
        def persistence(value: Any) -> Any:
            given = {**known, name: value}
            decays = sum(value for key, value in given.items() if key.startswith("beta"))
            return decays + sum(self._least_news(lag + 1, given) for lag in range(len(self.alpha)))

        lower = self._floor(name, known)
        if lower is None:  # the persistence rises both ways from 0
            least = persistence(0.0)
            return (least - 1) / (persistence(-1.0) - least), (1 - least) / (persistence(1.0) - least)
        least = persistence(lower)
        return lower, lower + (1 - least) / (persistence(lower + 1) - least)


class AbstractThreshold(AbstractAsymmetric):
    """A rise has the weight `alpha`, and a fall `alpha + gamma`. Neither is negative."""

    mean: AbstractMean
    omega: Array = parameter(POSITIVE)
    alpha: Float[Array, " p"] = parameter(LIMITED, vector=True)
    gamma: Float[Array, " p"] = parameter(LIMITED, vector=True)
    beta: Float[Array, " q"] = parameter(LIMITED, vector=True)
    errors: AbstractErrorLaw

    def __init__(
        self,
        p: int | None = None,
        q: int | None = None,
        *,
        omega: ArrayLike = 0.05,
        alpha: Any = None,
        gamma: Any = None,
        beta: Any = None,
        errors: AbstractErrorLaw | None = None,
        mean: AbstractMean | None = None,
    ):
        self.mean = parts.mean_part(mean)
        self.errors = parts.unit_error_law(errors)
        self.omega = as_parameter("omega", omega)
        self.alpha, self.gamma = parts.paired_lags(alpha, gamma, p, (0.03, 0.08))
        self.beta = parts.lags("beta", beta, "q", q, least=0, total=0.88)

    def _least_news(self, lag: int, known: Mapping[str, Any]) -> Any:
        rise, fall = self.errors.half_moments(self.power)
        gamma = known.get(f"gamma[{lag}]")
        alpha = known.get(f"alpha[{lag}]", self._floor(f"alpha[{lag}]", known))
        return alpha * rise + (0 if gamma is None else (alpha + gamma) * fall)

    def _floor(self, name: str, known: Mapping[str, Any]) -> Any:
        kind, _, lag = name.partition("[")
        if kind == "alpha" and f"gamma[{lag}" in known:
            return jnp.maximum(-known[f"gamma[{lag}"], 0)
        if kind == "gamma":
            return -known[f"alpha[{lag}"] if f"alpha[{lag}" in known else None
        return 0.0

    def news(self, shock: Scalar, size: Scalar) -> list[Scalar]:
        if self.power == 2:
            whole = shock**2
            fall = jnp.minimum(shock, 0) ** 2
        else:
            whole = parts.magnitude(shock, size)
            fall = (whole - shock) / 2
        return [alpha * whole + gamma * fall for alpha, gamma in zip(self.alpha, self.gamma, strict=True)]

    def presample_news(self) -> list[Scalar]:
        return list(self.alpha + self.gamma / 2)

    def starts(self, y: Data) -> list[Self]:
        return [self._started(y, alpha=alpha, gamma=gamma, beta=beta) for alpha, gamma, beta in _STARTS]

    def search_margin(self) -> ArrayLike:
        """Heavy tails absorb outliers, which otherwise put a start far below the top of its hill."""
        return 15.0 if self.errors.names else 30.0


_STARTS = [
    (0.04, 0.1, 0.85),
    (0.01, 0.02, 0.975),
    (0.15, 0.1, 0.3),
    (0.03, -0.02, 0.97),
    (0.002, 0.3, 0.02),
    (0.001, 0.001, 0.997),
]


class GJR(AbstractThreshold):
    """Glosten, Jagannathan and Runkle's model, with `p` lagged shocks and `q` lagged variances.

        v_t = omega + (alpha[1] + gamma[1] [u_{t-1} < 0]) u_{t-1}^2 + ... + beta[1] v_{t-1} + ...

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
    gamma
        The further weight that each lagged shock has if it is negative.
    beta
        The weight of each lag of the recursion: a number, or one for each lag.
    errors
        The distribution of the standardised shocks. By default, `jv.Normal()`.
    mean
        The conditional mean of the return. By default, `jv.ZeroMean()`.

    Examples
    --------
    >>> model = jv.GJR(omega=0.05, alpha=0.0, gamma=0.2, beta=0.85)
    >>> model.news_impact([-1.0, 1.0]).round(6).tolist()
    [1.1, 0.9]
    """

    def variance(self) -> float:
        """The unconditional variance of the return."""
        return self.mean.gain() * float(self.omega) / max(1 - self.persistence(), 1e-300)


class TGARCH(AbstractThreshold):
    """Zakoian's threshold model of the volatility `s`, with `p` lagged shocks and `q` lagged volatilities.

        s_t = omega + (alpha[1] + gamma[1] [u_{t-1} < 0]) |u_{t-1}| + ... + beta[1] s_{t-1} + ...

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
    gamma
        The further weight that each lagged shock has if it is negative.
    beta
        The weight of each lag of the recursion: a number, or one for each lag.
    errors
        The distribution of the standardised shocks. By default, `jv.Normal()`.
    mean
        The conditional mean of the return. By default, `jv.ZeroMean()`.

    Examples
    --------
    >>> jv.TGARCH(errors=jv.StudentT()).names
    ('omega', 'alpha[1]', 'gamma[1]', 'beta[1]', 'nu')
    """

    @property
    def power(self) -> int:
        return 1

    def expected_variances(self, state: PowerState, steps: int) -> Series:
        """The state is linear in itself, with random coefficients, so its mean and covariance have recursions."""
        move = self.companion(state.expected)
        start = jnp.stack(state.pending)
        rise, fall = self.errors.half_moments(2)
        up, down, usual = (
            jnp.pad(weights, (0, len(start) - len(weights)))
            for weights in (self.alpha, self.alpha + self.gamma, jnp.stack(state.expected))
        )
        noise = rise * up[:, None] * up + fall * down[:, None] * down - usual[:, None] * usual

        def step(moments: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            mean, covariance = moments
            variance = mean[0] ** 2 + covariance[0, 0]
            return (
                dot(move, mean).at[0].add(self.omega),
                dot(move, dot(covariance, move.T)) + variance * noise,
            ), variance

        return jax.lax.scan(step, (start, jnp.zeros_like(move)), length=steps)[1]


class APARCH(AbstractAsymmetric):
    """Ding, Granger and Engle's model of a power of the volatility, `s = v ^ (delta / 2)`.

        s_t = omega + alpha[1] (|u_{t-1}| - gamma[1] u_{t-1}) ^ delta + ... + beta[1] s_{t-1} + ...

    Maximum likelihood searches `delta` from 0.3 to 4.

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
    gamma
        The asymmetry of each lagged shock, between -1 and 1. Above 0, falls weigh more.
    beta
        The weight of each lag of the recursion: a number, or one for each lag.
    delta
        The power of the volatility in which the recursion is linear.
    errors
        The distribution of the standardised shocks. By default, `jv.Normal()`.
    mean
        The conditional mean of the return. By default, `jv.ZeroMean()`.

    Examples
    --------
    >>> jv.APARCH(delta=1.0).names
    ('omega', 'alpha[1]', 'gamma[1]', 'beta[1]', 'delta')
    """

    mean: AbstractMean
    omega: Array = parameter(POSITIVE)
    alpha: Float[Array, " p"] = parameter(LIMITED, vector=True)
    gamma: Float[Array, " p"] = parameter(Interval(-1.0, 1.0, search=(-0.9997, 0.9997)), vector=True)
    beta: Float[Array, " q"] = parameter(LIMITED, vector=True)
    delta: Array = parameter(Interval(0.0, search=(0.3, 4.0)))
    errors: AbstractErrorLaw

    def search_margin(self) -> ArrayLike:
        return float("inf")

    def __init__(
        self,
        p: int | None = None,
        q: int | None = None,
        *,
        omega: ArrayLike = 0.05,
        alpha: Any = None,
        gamma: Any = None,
        beta: Any = None,
        delta: ArrayLike = 1.5,
        errors: AbstractErrorLaw | None = None,
        mean: AbstractMean | None = None,
    ):
        self.mean = parts.mean_part(mean)
        self.errors = parts.unit_error_law(errors)
        self.omega = as_parameter("omega", omega)
        self.delta = as_parameter("delta", delta)
        self.alpha, self.gamma = parts.paired_lags(alpha, gamma, p, (0.07, 0.3))
        self.beta = parts.lags("beta", beta, "q", q, least=0, total=0.88)

    @property
    def power(self) -> Array:
        return self.delta

    def _least_news(self, lag: int, known: Mapping[str, Any]) -> Any:
        rise, fall = self.errors.half_moments(self.delta)
        gamma = self.gamma[lag - 1]
        weight = raised(1 - gamma, self.delta) * rise + raised(1 + gamma, self.delta) * fall
        return known.get(f"alpha[{lag}]", 0.0) * weight

    def news(self, shock: Scalar, size: Scalar) -> list[Scalar]:
        moved = jnp.where(shock == 0, 1, shock)
        whole = parts.magnitude(moved, jax.lax.stop_gradient(raised(size, 1 / self.delta)))
        return [
            jnp.where(shock == 0, 0, alpha * jnp.exp(self.delta * log(whole - gamma * moved)))
            for alpha, gamma in zip(self.alpha, self.gamma, strict=True)
        ]

    def presample_news(self) -> list[Scalar]:
        return list(self.alpha)

    def starts(self, y: Data) -> list["APARCH"]:
        values = [(0.08, 0.4, 0.87, 1.5), (0.02, 0.5, 0.975, 1.0), (0.2, 0.1, 0.3, 1.5), (0.04, 0.3, 0.85, 3.0)]
        values += [(0.08, 0.8, 0.88, 0.6), (0.02, -0.5, 0.96, 1.5), (0.001, 0.95, 0.97, 3.7), (0.03, 0.1, 0.92, 2.8)]
        return [self._started(y, alpha=a, gamma=gamma, beta=b, delta=delta) for a, gamma, b, delta in values]

    def default_priors(self) -> dict[str, Any]:
        specific = {name: priors.Beta(1.0, 1.0) for name in self.names if name.startswith("gamma")}
        return super().default_priors() | specific | {"delta": priors.Gamma(6.0, 4.0)}
