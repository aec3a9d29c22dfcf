"""SV whose log variance follows a logistic smooth-transition autoregression."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxvol import priors
from jaxvol.core.arrays import Scalar
from jaxvol.core.constraints import CORRELATION, REAL, SCALE, Interval
from jaxvol.core.distributions.compound import DrivenGaussian
from jaxvol.core.distributions.scalar import Gaussian
from jaxvol.core.distributions.standardised import AbstractErrorLaw
from jaxvol.core.errors import whole_number
from jaxvol.core.observations import Data
from jaxvol.core.parameters import parameter
from jaxvol.models import parts
from jaxvol.models.means import AbstractMean
from jaxvol.models.protocols import GridForm
from jaxvol.models.sv.log_variance import AbstractLogVariance
from jaxvol.models.sv.vector_state import AbstractVectorState, coefficients, stationary_root

_PARTIAL = Interval(-1.0, 1.0, search=(-0.9995, 0.9995))


class SmoothTransitionSV(AbstractVectorState):
    """SV whose `x = h - mu` moves between two autoregressions of the same `order`, as its value `delay` days ago rises.

        x_t = (1 - w) low[1] x_{t-1} + w high[1] x_{t-1} + (w - 1/2) shift + sigma n_t
        w = 1 / (1 + exp(-speed (x_{t-delay} - threshold)))

    With `order=2`, `low` and `high` are each autoregression's partial autocorrelations, so both are stationary. The
    start is the stationary distribution of the one halfway between them.

    Parameters
    ----------
    order
        The order of both autoregressions, 1 or 2.
    delay
        How many days ago the value lay that sets the weight `w`.
    mu
        The level of the log variance.
    low
        The autoregression that holds while the log variance is low.
    high
        The one that holds while it is high.
    shift
        How much higher the intercept of the second is.
    speed
        How sharply the one gives way to the other.
    threshold
        The value of `x` at which they weigh the same.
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
    >>> jv.SmoothTransitionSV(low=0.95, high=0.8).names[1:3]
    ('low[1]', 'high[1]')
    """

    mean: AbstractMean
    mu: Array = parameter(REAL)
    low: Float[Array, " order"] = parameter(_PARTIAL, vector=True)
    high: Float[Array, " order"] = parameter(_PARTIAL, vector=True)
    shift: Array = parameter(REAL)
    speed: Array = parameter(Interval(0.0, search=(0.5, 20.0)))
    threshold: Array = parameter(Interval(search=(-2.5, 2.5)))
    sigma: Array = parameter(SCALE)
    errors: AbstractErrorLaw = eqx.field(kw_only=True)
    rho: Array | None = parameter(CORRELATION)
    leverage: str | None = eqx.field(static=True, kw_only=True)
    delay: int = eqx.field(static=True, kw_only=True)

    def __init__(
        self,
        order: int | None = None,
        delay: int = 1,
        *,
        mu: ArrayLike = 0.0,
        low: Any = None,
        high: Any = None,
        shift: ArrayLike = 0.0,
        speed: ArrayLike = 4.0,
        threshold: ArrayLike = 0.0,
        sigma: ArrayLike = 0.25,
        rho: ArrayLike | None = None,
        errors: AbstractErrorLaw | None = None,
        leverage: str | None = None,
        mean: AbstractMean | None = None,
    ):
        sizes = [np.size(given) for given in (low, high) if given is not None]
        order = whole_number("order", [*sizes, 1][0] if order is None else order, 1, 2)
        self.delay = whole_number("delay", delay, 1, 5)
        self.mean = parts.mean_part(mean)
        self.errors = parts.error_law(errors, None)
        self.low = parts.lags("low", [0.95, 0.0][:order] if low is None else low, "order", order, least=1, total=0)
        self.high = parts.lags("high", [0.9, 0.0][:order] if high is None else high, "order", order, least=1, total=0)
        self.mu, self.shift, self.speed = parts.numbers(mu=mu, shift=shift, speed=speed)
        self.threshold, self.sigma = parts.numbers(threshold=threshold, sigma=sigma)
        self.leverage, self.rho = parts.leverage_part(leverage, rho, self.errors, ("lagged",))

    @property
    def _lags(self) -> int:
        return max(self.low.shape[-1], self.delay)

    def _next(self, lags: list[Array]) -> Array:
        weight = jax.nn.sigmoid(self.speed * (lags[self.delay - 1] - self.threshold))
        terms = zip(coefficients(list(self.low)), coefficients(list(self.high)), lags, strict=False)
        return sum(((low + weight * (high - low)) * lag for low, high, lag in terms), (weight - 0.5) * self.shift)

    def initial(self) -> DrivenGaussian:
        root = self.sigma * stationary_root(list((self.low + self.high) / 2), self._lags)
        return DrivenGaussian(jnp.zeros_like(root[0]), root)

    def _drift(self, state: Array) -> Array:
        return jnp.append(self._next(list(state)), state[:-1])

    def _loading(self) -> Array:
        return self.sigma * np.eye(self._lags, 1, dtype=bool)

    def log_variance(self, state: Array) -> Scalar:
        return self.mu + state[0]

    @property
    def grid_regimes(self) -> int:
        return int(self._lags == 1)

    def grid_form(self) -> GridForm:
        shared = {name: getattr(self, name) for name in ("mean", "sigma", "errors", "rho", "leverage")}
        return GridForm((_OneLag(whole=self, **shared),))

    def state_from_grid(self, regime: Array, value: Array) -> Array:
        return (value - self.mu)[None]

    def starts(self, y: Data) -> list["SmoothTransitionSV"]:
        mu, variance = parts.rough_state(self, y)
        found = []
        for low, high, shift in (0.93, 0.93, 0.0), (0.97, 0.85, 0.05), (0.85, 0.97, 0.05), (0.98, 0.98, 0.0):
            values = {
                "low": [low, 0.0],
                "high": [high, 0.0],
                "shift": shift,
                "speed": 4.0,
                "threshold": 0.0,
                "rho": 0.0,
            }
            found.append(parts.started(self, y, mu=mu, sigma=jnp.sqrt(variance * (1 - low * high)), **values)[0])
        return found

    @property
    def has_awkward_posterior(self) -> bool:
        """`mu`, `shift` and `threshold` trade against one another along a bent ridge."""
        return True

    def spreads(self, count: ArrayLike) -> dict[str, Array]:
        """That of the level of the autoregression halfway between the two."""
        room = math.prod(1 - (self.low + self.high) / 2)
        return {"mu": jnp.sqrt(self.sigma**2 / (room**2 * count + room) + 2 / count)}

    def default_priors(self) -> dict[str, Any]:
        specific = parts.each(self, low=priors.Beta(4.0, 4.0), high=priors.Beta(4.0, 4.0))
        specific |= dict.fromkeys(["low[1]", "high[1]"], priors.Beta(20.0, 1.5))
        specific |= {
            "shift": priors.Normal(0.0, 0.15),
            "speed": priors.LogNormal(1.3, 0.5),
            "threshold": priors.Normal(0.0, 0.5),
        }
        return parts.latent_priors(self) | specific


class _OneLag(AbstractLogVariance):
    """The model of order 1 and delay 1, whose state is then `h` alone."""

    whole: SmoothTransitionSV
    mean: AbstractMean
    sigma: Array
    errors: AbstractErrorLaw
    rho: Array | None
    leverage: str | None = eqx.field(static=True)

    def check(self) -> None:
        """The whole model has been checked."""

    def initial(self) -> Gaussian:
        return Gaussian(self.whole.mu, self.whole.initial().root[0, 0])

    def _centre(self, state: Any) -> Array:
        return self.whole.mu + self.whole._next([state - self.whole.mu])
