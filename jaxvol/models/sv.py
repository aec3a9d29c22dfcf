"""Stochastic volatility."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxvol import priors
from jaxvol.core.arrays import Scalar, Series, observed_mean, split_missing
from jaxvol.core.constraints import CORRELATION, REAL, Interval
from jaxvol.core.distributions import AbstractDistribution, Gaussian, GaussianMixture, Scaled
from jaxvol.core.errors import ModelError, one_of
from jaxvol.core.laws import AbstractErrorLaw, AbstractScaleMixture, Normal
from jaxvol.core.log_chi_square import MIXTURES
from jaxvol.core.parameters import as_parameter, parameter
from jaxvol.models import parts
from jaxvol.models.base import AbstractConditionallyLinear, AbstractLogLinear, AbstractScalarState, LogSquareForm, Sight
from jaxvol.models.means import AbstractMean


class SV(AbstractScalarState, AbstractLogLinear, AbstractConditionallyLinear):
    """Stochastic volatility with an AR(1) log variance `h`.

        y_t = mean + exp(h_t / 2) e_t
        h_t = mu + phi (h_{t-1} - mu) + sigma n_t

    `mu` is the level of the log variance, `phi` its persistence and `sigma` the size of its shocks. The errors
    `e_t` have unit variance. `rho` is the correlation of `e_t`, or its Gaussian part under t errors, with `n_{t+1}`
    if `leverage="lagged"` and with `n_t` if `"contemporaneous"`. Giving `nu` implies t errors, and `rho` lagged
    leverage. `h` starts from its stationary law, or with `initial=(m0, C0)` from `h_0 ~ N(m0, C0)`.
    """

    mean: AbstractMean
    mu: Array = parameter(REAL)
    phi: Array = parameter(CORRELATION)
    sigma: Array = parameter(Interval(0.0, search=(1e-4, math.inf)))
    errors: AbstractErrorLaw = eqx.field(kw_only=True)
    rho: Array | None = parameter(CORRELATION)
    leverage: str | None = eqx.field(static=True, kw_only=True)

    start: tuple[float, float] | None = eqx.field(static=True, kw_only=True)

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
        if leverage is None and rho is not None:
            leverage = "lagged"
        self.leverage = None if leverage is None else one_of("leverage", leverage, ["lagged", "contemporaneous"])
        self.mean = parts.mean_part(mean)
        self.mu = as_parameter("mu", mu)
        self.phi = as_parameter("phi", phi)
        self.sigma = as_parameter("sigma", sigma)
        self.errors = parts.error_law(errors, nu)
        if leverage is not None and not isinstance(self.errors, AbstractScaleMixture):
            raise ModelError(f"Leverage acts on an error's Gaussian part, and {self.errors!r} has none. Use jv.StudentT().")
        self.rho = None if leverage is None else as_parameter("rho", 0.0 if rho is None else rho)

    def initial(self) -> Gaussian:
        if self.start is None:
            return Gaussian(self.mu, jnp.sqrt(self._state_variance))
        return Gaussian(self._centre(self.start[0]), jnp.sqrt(self.phi**2 * self.start[1] + self.sigma**2))

    def transition(self, state: Array, previous: Array) -> AbstractDistribution:
        law = Gaussian(self._centre(state), self.sigma)
        return self._given(law, state, previous) if self.leverage == "lagged" else law

    @property
    def is_simultaneous(self) -> bool:
        return self.leverage == "contemporaneous"

    def arrival(self, before: Array, previous: Array, state: Array, shock: Array) -> AbstractDistribution:
        law = self.transition(before, previous)
        return self._given(law, state, shock) if self.is_simultaneous else law

    def first_arrival(self, state: Array, shock: Array) -> AbstractDistribution:
        return self._given(self.initial(), state, shock) if self.is_simultaneous else self.initial()

    def draw(self, key: PRNGKeyArray, law: AbstractDistribution) -> tuple[Array, Array]:
        if not self.is_simultaneous:
            return super().draw(key, law)
        error_key, state_key = jax.random.split(key)
        error = self.errors.sample(error_key, (), self.mu.dtype)
        state = self._given(law, jnp.zeros_like(error), error).sample(state_key)
        return state, error * jnp.exp(state / 2)

    def _centre(self, state: Any) -> Array:
        return self.mu + self.phi * (state - self.mu)

    def _given(self, law: Any, log_variance: Array, shock: Array) -> AbstractDistribution:
        """The state's Gaussian `law`, once the shock that is correlated with its innovation is known."""
        assert self.rho is not None and isinstance(self.errors, AbstractScaleMixture)
        value, seen = split_missing(shock)
        slope = jnp.where(seen, self.sigma * self.rho, 0)
        weights, normal = self.errors.gaussian_part(value * jnp.exp(-log_variance / 2))
        locs, scale = law.loc[..., None] + slope * normal, jnp.sqrt((law.scale - slope) * (law.scale + slope))
        return Gaussian(locs[..., 0], scale) if len(weights) == 1 else GaussianMixture(weights, locs, scale)

    def observation(self, state: Array) -> Scaled:
        return Scaled(self.errors, state)

    @property
    def has_feedback(self) -> bool:
        return self.leverage is not None

    def ahead(self, state: Array, steps: Array) -> tuple[Array, Array]:
        decay = self.phi**steps
        return self.mu + decay * (state - self.mu), jnp.sqrt(self._state_variance * (1 - decay**2))

    @property
    def is_log_linear(self) -> bool:
        return self.leverage is None and isinstance(self.errors, AbstractScaleMixture)

    def log_square_form(self) -> LogSquareForm:
        assert isinstance(self.errors, AbstractScaleMixture)
        state = self.initial().loc, self.initial().variance(), self.mu * (1 - self.phi), self.phi, self.sigma**2
        return LogSquareForm(*state, *self.errors.log_square_moments())

    @property
    def is_conditionally_linear(self) -> bool:
        return self.leverage is None and isinstance(self.errors, Normal)

    def sight(self, shock: Array, mean: Array, sd: Array) -> Sight:
        # Within 1% of a standard deviation of 0 the shock's density is flat, and the mixture is poor.
        value = jnp.maximum(jnp.log(shock**2), mean - 2 * sd - 9)
        weights, means, variances = map(np.array, MIXTURES[10])
        return Sight(value, 1.0, weights, means, variances, log_slope=-value / 2)

    def rescale(self, factor: Scalar) -> "SV":
        changed = self.mean.rescale(factor), self.mu + 2 * jnp.log(factor)
        return eqx.tree_at(lambda model: (model.mean, model.mu), self, changed)

    def starts(self, y: Series) -> list["SV"]:
        # With normal errors E|y| and E[y^2] give the level and the variance of h.
        mean = self.mean.start(y)
        shocks, seen = split_missing(mean.shocks(y))
        log_size = jnp.log(observed_mean(jnp.abs(shocks), seen) * math.sqrt(math.pi / 2))
        variance = jnp.clip(4 * (jnp.log(observed_mean(shocks**2, seen)) - 2 * log_size), 0.05, 3.0)
        mu, errors = 2 * log_size - variance / 4, self.errors.start()
        return [
            SV(
                mu=mu,
                phi=phi,
                sigma=jnp.sqrt(variance * (1 - phi**2)),
                errors=errors,
                leverage=self.leverage,
                initial=self.start,
                mean=mean,
            )
            for phi in (0.95, 0.99, 0.8, 0.2)
        ]

    def default_priors(self) -> dict[str, Any]:
        return self.mean.default_priors() | parts.error_priors() | {
            "mu": priors.Normal(0.0, 100.0),
            "phi": priors.Beta(5.0, 1.5),
            "sigma": priors.HalfNormal(1.0),
            "rho": priors.Beta(4.0, 4.0),
        }

    def emphasis(self) -> Array:
        # Persistence takes hundreds of returns to show.
        return -2 * jnp.log(1.03 - self.phi)

    def spreads(self, count: ArrayLike) -> dict[str, Array]:
        # The error of the least-squares level of a known path, plus that of seeing the path through noise.
        first = 1 if self.start is None else 1 - self.phi
        information = (1 - self.phi) ** 2 * (count - 1) + (first * self.sigma / self.initial().scale) ** 2
        return {"mu": jnp.sqrt(self.sigma**2 / information + 2 / count)}

    @property
    def _state_variance(self) -> Array:
        return self.sigma**2 / ((1 - self.phi) * (1 + self.phi))

    @property
    def _own_slope(self) -> float:
        """How far a return's Gaussian part moves its own log variance."""
        return float(self.sigma * self.params["rho"]) if self.is_simultaneous else 0.0

    def variance(self) -> float:
        """The stationary mean squared shock, which is the variance of the return unless leverage is contemporaneous."""
        scale = math.exp(float(self.mu) + float(self._state_variance) / 2)
        return scale * float(np.asarray(self.errors.variance())) * (1 + self._own_slope**2)

    def kurtosis(self) -> float:
        """The kurtosis of the return about the model's mean (3 for a normal), infinite if `nu <= 4`."""
        square = self._own_slope**2
        own = (1 + 8 * square + 16 / 3 * square**2) / (1 + square) ** 2
        return self.errors.kurtosis() * math.exp(float(self._state_variance)) * own

    def autocorrelation(self, lags: int) -> np.ndarray:
        """The autocorrelations of the squared shocks at lags 1 to `lags`."""
        lag, phi = parts.lag_range(lags, self.kurtosis()), float(self.phi)
        reach = 1 + phi**lag if self.is_simultaneous else phi ** (lag - 1)
        feedback = (1 + (float(self.sigma * self.params.get("rho", 0.0)) * reach) ** 2) / (1 + self._own_slope**2)
        return (np.exp(float(self._state_variance) * phi**lag) * feedback - 1) / (self.kurtosis() - 1)

    def half_life(self) -> float:
        """The periods in which a shock to the log variance halves."""
        return parts.half_life(float(self.phi))


def _normal_start(initial: Any) -> tuple[float, float]:
    values = as_parameter("initial", initial)
    if values.shape != (2,) or not np.isfinite(values).all() or values[1] < 0:
        raise ModelError(f"initial must be the mean and the variance of h_0, not {initial!r}.")
    return float(values[0]), float(values[1])
