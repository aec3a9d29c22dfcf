"""Stochastic volatility."""

import math
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxvol import priors
from jaxvol.core.arrays import Scalar
from jaxvol.core.constraints import CORRELATION, REAL, SCALE
from jaxvol.core.distributions.log_chi_square import MIXTURES
from jaxvol.core.distributions.scalar import Gaussian
from jaxvol.core.distributions.standardised import AbstractErrorLaw, AbstractScaleMixture, Normal
from jaxvol.core.errors import ModelError
from jaxvol.core.observations import Data
from jaxvol.core.parameters import as_parameter, parameter
from jaxvol.core.workarounds.elementary import log
from jaxvol.models import parts
from jaxvol.models.means import AbstractMean
from jaxvol.models.protocols import AbstractConditionallyLinear, AbstractLogLinear, LogSquareForm, Sight
from jaxvol.models.sv.log_variance import AbstractLogVariance


class AbstractSV(AbstractLogVariance):
    """A log variance that is a stationary AR(1)."""

    mean: AbstractMean
    mu: Array = parameter(REAL)
    phi: Array = parameter(CORRELATION)
    sigma: Array = parameter(SCALE)
    errors: AbstractErrorLaw = eqx.field(kw_only=True)
    rho: Array | None = parameter(CORRELATION)
    leverage: str | None = eqx.field(static=True, kw_only=True)

    start: tuple[float, float] | None = eqx.field(static=True, kw_only=True)

    def initial(self) -> Gaussian:
        if self.start is None:
            return Gaussian(self.mu, jnp.sqrt(self._state_variance))
        return Gaussian(self._centre(self.start[0]), jnp.sqrt(self.phi**2 * self.start[1] + self.sigma**2))

    def _centre(self, state: Any) -> Array:
        return self.mu + self.phi * (state - self.mu)

    def ahead(self, state: Array, steps: Array) -> tuple[Array, Array]:
        decay = self.phi**steps
        return self.mu + decay * (state - self.mu), jnp.sqrt(self._state_variance * (1 - decay**2))

    def rescale(self, factor: Scalar) -> Self:
        return parts.releveled(self, factor)

    def starts(self, y: Data) -> list[Self]:
        mu, variance = parts.rough_state(self, y)
        return [
            parts.started(self, y, mu=mu, phi=phi, sigma=jnp.sqrt(variance * (1 - phi**2)), rho=0.0)[0]
            for phi in (0.95, 0.99, 0.8, 0.2)
        ]

    def default_priors(self) -> dict[str, Any]:
        return parts.latent_priors(self) | {"phi": priors.Beta(5.0, 1.5)}

    def emphasis(self) -> Array:
        # Persistence takes hundreds of returns to show.
        return -2 * log(1.03 - self.phi)

    def spreads(self, count: ArrayLike) -> dict[str, Array]:
        # The error of the least-squares level of a known path, plus that of seeing the path through noise.
        first = 1 if self.start is None else 1 - self.phi
        information = (1 - self.phi) ** 2 * (count - 1) + (first * self.sigma / self.initial().scale) ** 2
        return {"mu": jnp.sqrt(self.sigma**2 / information + 2 / count)}

    @property
    def _state_variance(self) -> Array:
        return self.sigma**2 / ((1 - self.phi) * (1 + self.phi))

    def half_life(self) -> float:
        """The periods in which a shock to the log variance halves."""
        return parts.half_life(float(self.phi))


class SV(AbstractSV, AbstractLogLinear, AbstractConditionallyLinear):
    """Stochastic volatility with an AR(1) log variance `h`.

        y_t = mean + exp(h_t / 2) e_t
        h_t = mu + phi (h_{t-1} - mu) + sigma n_t

    The errors `e_t` have unit variance, and the innovations `n_t` are standard normal.

    Parameters
    ----------
    mu
        The level of the log variance.
    phi
        The persistence of the log variance, between -1 and 1.
    sigma
        The standard deviation of the log variance's innovations.
    nu
        Short for `errors=jv.StudentT(nu)`.
    rho
        The correlation of an error's Gaussian part with an innovation. Giving it implies lagged leverage.
    errors
        The distribution of the errors. By default, `jv.Normal()`.
    leverage
        `"lagged"` ties an error to the next day's innovation, and `"contemporaneous"` to its own day's. None has
        neither.
    mean
        The conditional mean of the return. By default, `jv.ZeroMean()`.
    initial
        A pair `(m0, C0)` for the start `h_0 ~ N(m0, C0)`. By default `h` starts from its stationary distribution.

    Examples
    --------
    >>> model = jv.SV(phi=0.97, nu=10.0, rho=-0.5)
    >>> model.names
    ('mu', 'phi', 'sigma', 'nu', 'rho')
    >>> round(model.half_life(), 1)
    22.8
    """

    def __init__(
        self,
        *,
        mu: ArrayLike = 0.0,
        phi: ArrayLike = 0.95,
        sigma: ArrayLike = 0.2,
        nu: ArrayLike | None = None,
        rho: ArrayLike | None = None,
        errors: AbstractErrorLaw | None = None,
        leverage: str | None = None,
        mean: AbstractMean | None = None,
        initial: tuple[float, float] | None = None,
    ):
        self.start = None if initial is None else _normal_start(initial)
        self.mean = parts.mean_part(mean)
        self.errors = parts.error_law(errors, nu)
        self.mu, self.phi, self.sigma = parts.numbers(mu=mu, phi=phi, sigma=sigma)
        self.leverage, self.rho = parts.leverage_part(leverage, rho, self.errors)

    @property
    def is_log_linear(self) -> bool:
        return self.leverage is None and isinstance(self.errors, AbstractScaleMixture) and not self.mean.in_mean

    def log_square_form(self) -> LogSquareForm:
        assert isinstance(self.errors, AbstractScaleMixture)
        state = self.initial().loc, self.initial().variance(), self.mu * (1 - self.phi), self.phi, self.sigma**2
        return LogSquareForm(*state, *self.errors.log_square_moments())

    @property
    def is_conditionally_linear(self) -> bool:
        return self.is_log_linear and isinstance(self.errors, Normal)

    def sight(self, shock: Array, mean: Array, sd: Array) -> Sight:
        # Within 1% of a standard deviation of 0 the shock's density is flat, and the mixture is poor.
        value = jnp.maximum(log(shock**2), mean - 2 * sd - 9)
        weights, means, variances = map(np.array, MIXTURES[10])
        return Sight(value, 1.0, weights, means, variances, log_slope=-value / 2)

    @property
    def _own_slope(self) -> float:
        """How far a return's Gaussian part moves its own log variance."""
        return float(self.sigma * self.params["rho"]) if self.is_simultaneous else 0.0

    def variance(self) -> float:
        """The stationary variance of the return. Under contemporaneous leverage, its mean square about the mean."""
        scale = self.mean.gain() * math.exp(float(self.mu) + float(self._state_variance) / 2)
        return scale * float(np.asarray(self.errors.variance())) * (1 + self._own_slope**2)

    def kurtosis(self) -> float:
        """The kurtosis of the return about the model's mean (3 for a normal), infinite if `nu <= 4`."""
        square = self._own_slope**2
        from_leverage = (1 + 8 * square + 16 / 3 * square**2) / (1 + square) ** 2
        return self.errors.kurtosis() * math.exp(float(self._state_variance)) * from_leverage

    def autocorrelation(self, lags: int) -> np.ndarray:
        """The autocorrelations of the squared shocks at lags 1 to `lags`."""
        lag = parts.lag_range(lags, self.kurtosis())
        phi = float(self.phi)
        reach = 1 + phi**lag if self.is_simultaneous else phi ** (lag - 1)
        feedback = (1 + (float(self.sigma * self.params.get("rho", 0.0)) * reach) ** 2) / (1 + self._own_slope**2)
        return (np.exp(float(self._state_variance) * phi**lag) * feedback - 1) / (self.kurtosis() - 1)


def is_basic_sv(model: Any) -> bool:
    """Whether an AR(1) log variance does nothing but scale independent errors: no leverage, jump or second series."""
    return isinstance(model, SV) and model.leverage is None


def _normal_start(initial: Any) -> tuple[float, float]:
    values = as_parameter("initial", initial)
    if values.shape != (2,) or not np.isfinite(values).all() or values[1] < 0:
        raise ModelError(f"initial must be the mean and the variance of h_0, not {initial!r}.")
    return float(values[0]), float(values[1])
