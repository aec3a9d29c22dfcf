"""GARCH whose weights sum to one, so that a shock to the variance never fades."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxvol import priors
from jaxvol.core.arrays import Scalar
from jaxvol.core.constraints import POSITIVE, SHARE, Interval
from jaxvol.core.distributions.standardised import AbstractErrorLaw
from jaxvol.core.errors import whole_number
from jaxvol.core.observations import Data
from jaxvol.core.parameters import as_parameter, parameter
from jaxvol.models import parts
from jaxvol.models.garch.power import AbstractPower, PowerState
from jaxvol.models.means import AbstractMean


class IGARCH(AbstractPower):
    """GARCH(p, q) whose last `beta` is what the other weights leave of 1, and so is not a parameter.

    By default, `v_t = omega + alpha[1] u_{t-1}^2 + (1 - alpha[1]) v_{t-1}`.

    Parameters
    ----------
    p
        The number of lagged shocks. By default, as many as `alpha` has values, or 1.
    q
        The number of lagged variances, the last of which has no parameter.
    omega
        The intercept of the recursion.
    alpha
        The weight of each lagged shock: a number, or one for each lag.
    beta
        The weights of all the lagged variances but the last.
    errors
        The distribution of the standardised shocks. By default, `jv.Normal()`.
    mean
        The conditional mean of the return. By default, `jv.ZeroMean()`.

    Examples
    --------
    >>> jv.IGARCH().names
    ('omega', 'alpha[1]')
    """

    mean: AbstractMean
    omega: Array = parameter(POSITIVE)
    alpha: Float[Array, " p"] = parameter(SHARE, vector=True)
    beta: Float[Array, " earlier"] = parameter(SHARE, vector=True)
    errors: AbstractErrorLaw

    def __init__(
        self,
        p: int | None = None,
        q: int | None = None,
        *,
        omega: ArrayLike = 0.01,
        alpha: Any = None,
        beta: Any = None,
        errors: AbstractErrorLaw | None = None,
        mean: AbstractMean | None = None,
    ):
        self.mean = parts.mean_part(mean)
        self.errors = parts.unit_error_law(errors)
        self.omega = as_parameter("omega", omega)
        self.alpha = parts.lags("alpha", alpha, "p", p, least=1, total=0.06)
        earlier = None if q is None and beta is not None else whole_number("q", 1 if q is None else q, 1) - 1
        self.beta = parts.lags("beta", beta, "q - 1", earlier, least=0, total=0.45)

    @property
    def decays(self) -> list[Scalar]:
        return [*self.beta, 1 - self.alpha.sum() - self.beta.sum()]

    def news(self, shock: Scalar, size: Scalar) -> list[Scalar]:
        return [alpha * shock**2 for alpha in self.alpha]

    def expected_news(self) -> list[Scalar]:
        return list(self.alpha)

    def steady_state(self) -> PowerState:
        return self._state_at(self.omega / jnp.maximum(self.alpha.sum(), 0.01), self.expected_news())

    def starts(self, y: Data) -> list["IGARCH"]:
        return [self._started(y, alpha**2, alpha=alpha, beta=0.3) for alpha in (0.08, 0.01, 0.4, 0.0005)]

    def search_margin(self) -> ArrayLike:
        """After an outlier a start may lie far below the top of its hill."""
        return float("inf")


class EWMA(AbstractPower):
    """An exponentially weighted mean of the squared shocks: `v_t = decay v_{t-1} + (1 - decay) u_{t-1}^2`.

    RiskMetrics is `fixed={"decay": 0.94}`. The model has no level of its own, so a simulation starts from a variance
    of 1, and drifts towards 0.

    Parameters
    ----------
    decay
        The weight of yesterday's variance, between 0 and 1.
    errors
        The distribution of the standardised shocks. By default, `jv.Normal()`.
    mean
        The conditional mean of the return. By default, `jv.ZeroMean()`.

    Examples
    --------
    >>> jv.EWMA(0.9).news_impact([2.0], variance=1.0).round(6).tolist()
    [1.3]
    """

    mean: AbstractMean
    decay: Array = parameter(Interval(0.0, 1.0, search=(0.01, 1 - 1e-7)))
    errors: AbstractErrorLaw
    burn_in: ClassVar[int] = 0

    def __init__(
        self, decay: ArrayLike = 0.94, *, errors: AbstractErrorLaw | None = None, mean: AbstractMean | None = None
    ):
        self.mean = parts.mean_part(mean)
        self.errors = parts.unit_error_law(errors)
        self.decay = as_parameter("decay", decay)

    @property
    def intercept(self) -> float:
        return 0.0

    @property
    def decays(self) -> list[Scalar]:
        return [self.decay]

    def news(self, shock: Scalar, size: Scalar) -> list[Scalar]:
        return [(1 - self.decay) * shock**2]

    def expected_news(self) -> list[Scalar]:
        return [1 - self.decay]

    def steady_state(self) -> PowerState:
        return self._state_at(jnp.ones_like(self.decay), self.expected_news())

    def rescale(self, factor: Scalar) -> "EWMA":
        return eqx.tree_at(lambda model: model.mean, self, self.mean.rescale(factor))

    def starts(self, y: Data) -> list["EWMA"]:
        return [parts.started(self, y, decay=decay)[0] for decay in (0.94, 0.98, 0.999, 0.8)]

    def default_priors(self) -> dict[str, Any]:
        return self.mean.default_priors() | parts.error_priors() | {"decay": priors.Beta(1.0, 1.0)}
