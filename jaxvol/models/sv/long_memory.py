"""SV whose log variance is fractionally integrated.

The filter `(1 - L)^-d` is a mixture of AR(1) filters `1 / (1 - r L)`, over `r ~ Beta(d, 1 - d)`. A few fixed `r`, with
weights fitted to each `d`, follow it closely for thousands of lags. That leaves a small state, and a linear cost.
"""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxvol import priors
from jaxvol.core.arrays import Scalar
from jaxvol.core.constraints import CORRELATION, REAL, SCALE, Interval
from jaxvol.core.distributions.compound import DrivenGaussian
from jaxvol.core.distributions.standardised import AbstractErrorLaw
from jaxvol.core.observations import Data
from jaxvol.core.parameters import parameter
from jaxvol.models import parts
from jaxvol.models.means import AbstractMean
from jaxvol.models.sv.vector_state import AbstractVectorState

# Chosen to make the largest relative error of the weights small, for every d.
_DECAYS = np.exp(-np.array([np.inf, 1.2, 0.264, 0.06, 0.0137, 0.00308, 0.000596, 2.01e-05]))
_REACH = 5000
_DEGREE = 15


class LongMemorySV(AbstractVectorState):
    """SV with `(1 - L)^d (h_t - mu) = sigma n_t`, for `d` between 0 and 1.

    The weights on past innovations are those of the fractional filter up to 5,000 lags, and then die away. So the model
    is stationary even from `d = 1/2` on, where the exact one is not.

    Parameters
    ----------
    mu
        The level of the log variance.
    d
        The order of fractional integration.
    sigma
        The standard deviation of the log variance's innovations.
    rho
        The correlation of an error's Gaussian part with an innovation. Giving it implies lagged leverage.
    errors
        The distribution of the errors. By default, `jv.Normal()`.
    leverage
        As in `SV`.
    mean
        The conditional mean of the return. By default, `jv.ZeroMean()`.

    Examples
    --------
    >>> jv.LongMemorySV(d=0.4).names
    ('mu', 'd', 'sigma')
    """

    mean: AbstractMean
    mu: Array = parameter(REAL)
    d: Array = parameter(Interval(0.0, 1.0, search=(0.01, 0.99)))
    sigma: Array = parameter(SCALE)
    errors: AbstractErrorLaw = eqx.field(kw_only=True)
    rho: Array | None = parameter(CORRELATION)
    leverage: str | None = eqx.field(static=True, kw_only=True)

    def __init__(
        self,
        *,
        mu: ArrayLike = 0.0,
        d: ArrayLike = 0.45,
        sigma: ArrayLike = 0.5,
        rho: ArrayLike | None = None,
        errors: AbstractErrorLaw | None = None,
        leverage: str | None = None,
        mean: AbstractMean | None = None,
    ):
        self.mean = parts.mean_part(mean)
        self.errors = parts.error_law(errors, None)
        self.mu, self.d, self.sigma = parts.numbers(mu=mu, d=d, sigma=sigma)
        self.leverage, self.rho = parts.leverage_part(leverage, rho, self.errors, ("lagged",))

    def _own(self, table: np.ndarray) -> Array:
        """A constant table in the parameters' dtype."""
        return jnp.asarray(table, jnp.result_type(self.d))

    def _weights(self) -> Array:
        """The weight of each AR(1) component, from a Chebyshev series in `d` by Clenshaw's recurrence."""
        point = 2 * self.d - 1
        table = self._own(_weight_series())
        last = later = jnp.zeros_like(table[0])
        for row in table[:0:-1]:
            last, later = row + 2 * point * last - later, last
        return table[0] + point * last - later

    def response(self, lags: int) -> Array:
        """The weights of the innovations at lags 0 to `lags` in the log variance, over `sigma`."""
        return jnp.sum(self._weights() * self._own(_DECAYS ** np.arange(lags + 1)[:, None]), axis=1)

    def initial(self) -> DrivenGaussian:
        root = self._own(np.linalg.cholesky(1 / (1 - np.outer(_DECAYS, _DECAYS))))
        return DrivenGaussian(jnp.zeros_like(root[0]), root)

    def _drift(self, state: Array) -> Array:
        return self._own(_DECAYS) * state

    def _loading(self) -> Array:
        return self._own(np.ones((len(_DECAYS), 1)))

    def log_variance(self, state: Array) -> Scalar:
        return self.mu + jnp.sum(self.sigma * self._weights() * state)

    def starts(self, y: Data) -> list["LongMemorySV"]:
        mu, variance = parts.rough_state(self, y)
        values = (0.55, 0.5), (0.7, 0.3), (0.35, 0.8)
        return [parts.started(self, y, mu=mu, d=d, sigma=share * jnp.sqrt(variance), rho=0.0)[0] for d, share in values]

    def default_priors(self) -> dict[str, Any]:
        return parts.latent_priors(self) | {"d": priors.Beta(2.0, 2.0)}

    def spreads(self, count: ArrayLike) -> dict[str, Array]:
        """The conditional scale of `mu`: about the standard deviation of the sample's mean log variance."""
        decays = self._own(_DECAYS)
        weights = self.sigma * self._weights()
        shares = jnp.sum(weights * weights[:, None] / (1 - decays * decays[:, None]), axis=1)
        return {"mu": jnp.sqrt(jnp.abs(jnp.sum(shares / (1 + count * (1 - decays) / (1 + decays)))) + 2 / count)}


@functools.cache
def _weight_series() -> np.ndarray:
    """The Chebyshev coefficients in `2 d - 1` of each component's weight, `(degree + 1, component)`.

    At each of 40 values of `d`, the weights are a least-squares fit to the fractional filter at log-spaced lags.
    """
    lags = np.unique(np.r_[0, np.geomspace(1, _REACH, 80).round()]).astype(int)
    points = np.cos(np.pi * (np.arange(40) + 0.5) / 40)
    steps = np.arange(1, _REACH + 1)
    basis = _DECAYS ** lags[:, None]
    weights = []
    for d in (1 + points) / 2:
        exact = np.r_[1, np.cumprod((steps - 1 + d) / steps)][lags]
        weights.append(np.linalg.lstsq(basis / exact[:, None], np.ones(len(lags)))[0])
    return np.polynomial.chebyshev.chebfit(points, weights, _DEGREE)
