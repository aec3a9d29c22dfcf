"""SV whose log variance is a random walk."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxvol.core.arrays import Scalar, observed_mean, split_missing
from jaxvol.core.constraints import CORRELATION, REAL, SCALE
from jaxvol.core.distributions.scalar import Gaussian
from jaxvol.core.distributions.standardised import AbstractErrorLaw, AbstractScaleMixture
from jaxvol.core.observations import Data
from jaxvol.core.parameters import parameter
from jaxvol.core.workarounds.elementary import log
from jaxvol.models import parts
from jaxvol.models.means import AbstractMean
from jaxvol.models.protocols import AbstractLogLinear, LogSquareForm
from jaxvol.models.sv.log_variance import AbstractLogVariance

_FIRST_VARIANCE = 4.0


class RandomWalkSV(AbstractLogVariance, AbstractLogLinear):
    """SV whose log variance is a random walk: `y_t = mean + exp(h_t / 2) e_t`, with `h_t = h_{t-1} + sigma n_t`.

    The start is diffuse: `h_0` has variance 4 about `mu`, which is estimated, under a prior that is nearly flat.

    Parameters
    ----------
    mu
        The mean of the first log variance.
    sigma
        The standard deviation of the log variance's innovations.
    rho
        The correlation of an error's Gaussian part with an innovation. Giving it implies lagged leverage.
    errors
        The distribution of the errors. By default, `jv.Normal()`.
    leverage
        `"lagged"` ties an error to the next day's innovation. None has no leverage.
    mean
        The conditional mean of the return. By default, `jv.ZeroMean()`.

    Examples
    --------
    >>> jv.RandomWalkSV().names
    ('mu', 'sigma')
    """

    mean: AbstractMean
    mu: Array = parameter(REAL)
    sigma: Array = parameter(SCALE)
    errors: AbstractErrorLaw = eqx.field(kw_only=True)
    rho: Array | None = parameter(CORRELATION)
    leverage: str | None = eqx.field(static=True, kw_only=True)

    def __init__(
        self,
        *,
        mu: ArrayLike = 0.0,
        sigma: ArrayLike = 0.1,
        rho: ArrayLike | None = None,
        errors: AbstractErrorLaw | None = None,
        leverage: str | None = None,
        mean: AbstractMean | None = None,
    ):
        self.mean = parts.mean_part(mean)
        self.errors = parts.error_law(errors, None)
        self.mu, self.sigma = parts.numbers(mu=mu, sigma=sigma)
        self.leverage, self.rho = parts.leverage_part(leverage, rho, self.errors)

    def initial(self) -> Gaussian:
        return Gaussian(self.mu, jnp.sqrt(_FIRST_VARIANCE + self.sigma**2))

    def _centre(self, state: Any) -> Array:
        return state

    def ahead(self, state: Array, steps: Array) -> tuple[Array, Array]:
        return state, self.sigma * jnp.sqrt(jnp.asarray(steps, state.dtype))

    @property
    def is_log_linear(self) -> bool:
        return self.leverage is None and isinstance(self.errors, AbstractScaleMixture) and not self.mean.in_mean

    def log_square_form(self) -> LogSquareForm:
        assert isinstance(self.errors, AbstractScaleMixture)
        zero = jnp.zeros_like(self.mu)
        return LogSquareForm(
            self.mu, self.initial().variance(), zero, zero + 1, self.sigma**2, *self.errors.log_square_moments()
        )

    def rescale(self, factor: Scalar) -> "RandomWalkSV":
        return parts.releveled(self, factor)

    def starts(self, y: Data) -> list["RandomWalkSV"]:
        shocks, seen = split_missing(self.mean.start(y).shocks(y))
        early = observed_mean(shocks**2, seen & (jnp.cumsum(seen) <= 20)) + 0.01 * observed_mean(shocks**2, seen)
        return [parts.started(self, y, mu=log(early), sigma=sigma, rho=0.0)[0] for sigma in (0.15, 0.05, 0.4)]

    def default_priors(self) -> dict[str, Any]:
        return parts.latent_priors(self)
