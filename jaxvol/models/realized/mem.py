"""The multiplicative error model of realized variance."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxvol import priors
from jaxvol.core.arrays import Scalar, Series, split_missing
from jaxvol.core.choices import REALIZED
from jaxvol.core.constraints import Interval
from jaxvol.core.distributions.positive import GammaMultiple
from jaxvol.core.distributions.scalar import AbstractDistribution
from jaxvol.core.errors import ModelError, flag
from jaxvol.core.observations import Observations
from jaxvol.core.parameters import as_parameter, parameter
from jaxvol.models.garch.asymmetric import GJR
from jaxvol.models.garch.power import PowerState
from jaxvol.models.garch.standard import GARCH
from jaxvol.models.realized.protocols import AbstractMeasureAlone, mean_measure, refuse_mean, return_ratio

# alpha, gamma and beta: for a precise measure, and for a noisy one such as a range.
_STARTS = [(0.3, 0.15, 0.58), (0.05, 0.15, 0.85)]


class MEMState(NamedTuple):
    """The state of the measure's recursion, and the mean squared return over the mean measure."""

    recursion: PowerState
    return_ratio: Scalar


class MEM(AbstractMeasureAlone):
    """Engle and Gallo's (2006) model, in which the realized variance `x` is its mean `m` times a gamma error.

        m_t = omega + (alpha + gamma [y_{t-1} < 0]) x_{t-1} + beta m_{t-1}

    That is GJR-GARCH on the root of the measure, with the sign of the return. The estimates of the recursion are
    consistent whatever the errors' true distribution. Unless it is asymmetric, the model needs no returns.

    Parameters
    ----------
    asymmetric
        Whether it has `gamma`.
    omega
        The intercept.
    alpha
        The weight of the last measure.
    gamma
        The further weight that it has after a fall. By default, 0.15.
    beta
        The weight of the last mean.
    shape
        The shape of the gamma errors, whose variance is `1 / shape`.
    mean
        The mean of the return, which can only be `jv.ZeroMean()`.

    Examples
    --------
    >>> jv.MEM().names
    ('omega', 'alpha[1]', 'gamma[1]', 'beta[1]', 'shape')
    """

    recursion: Any
    shape: Array = parameter(Interval(0.0))

    def __init__(
        self,
        *,
        asymmetric: bool = True,
        omega: ArrayLike = 0.05,
        alpha: ArrayLike = 0.25,
        gamma: ArrayLike | None = None,
        beta: ArrayLike = 0.62,
        shape: ArrayLike = 4.0,
        mean: Any = None,
    ):
        refuse_mean("MEM", mean)
        weights: dict[str, Any] = {"omega": omega, "alpha": alpha, "beta": beta}
        if flag("asymmetric", asymmetric):
            weights["gamma"] = 0.15 if gamma is None else gamma
            self.recursion = GJR(**weights)
        elif gamma is None:
            self.recursion = GARCH(**weights)
        else:
            raise ModelError("gamma belongs to an asymmetric MEM, and asymmetric is False.")
        self.shape = as_parameter("shape", shape)

    @property
    def needs_returns(self) -> bool:
        return isinstance(self.recursion, GJR)

    def limits(self, name: str, known: Mapping[str, Any]) -> tuple[Any, Any]:
        return self.recursion.limits(name, known)

    def _signed_roots(self, days: Observations) -> Array:
        """The recursion's shocks. An asymmetric one cannot use a day whose return is missing."""
        measure = days.measures[REALIZED]
        seen = ~jnp.isnan(measure)
        root = jnp.sqrt(jnp.where(seen, measure, 1))
        if not self.needs_returns:
            return jnp.where(seen, root, jnp.nan)
        returns, has_return = split_missing(days.returns)
        return jnp.where(seen & has_return, jnp.where(returns < 0, -root, root), jnp.nan)

    def init(self, shocks: Observations) -> MEMState:
        return MEMState(self.recursion.init(jnp.sqrt(mean_measure(shocks))[None]), return_ratio(shocks))

    def steady_state(self) -> MEMState:
        return MEMState(self.recursion.steady_state(), jnp.ones_like(self.shape))

    def predict(self, state: MEMState) -> Scalar:
        return state.return_ratio * self.recursion.predict(state.recursion)

    def update(self, state: MEMState, shock: Observations) -> MEMState:
        return state._replace(recursion=self.recursion.update(state.recursion, self._signed_roots(shock)))

    def measure_distributions(self, state: MEMState, shock: Scalar) -> dict[str, AbstractDistribution]:
        return {REALIZED: GammaMultiple(self.recursion.predict(state.recursion), self.shape)}

    @property
    def is_linear(self) -> bool:
        return True

    @property
    def runs_in_parallel(self) -> bool:
        return True

    def run(self, first: MEMState, shocks: Observations) -> tuple[MEMState, MEMState]:
        last, earlier = self.recursion.run(first.recursion, self._signed_roots(shocks))
        ratios: Series = jnp.full(len(shocks), first.return_ratio)
        return MEMState(last, first.return_ratio), MEMState(earlier, ratios)

    def rescale(self, factor: Scalar) -> "MEM":
        return eqx.tree_at(lambda model: model.recursion, self, self.recursion.rescale(factor))

    def starts(self, y: Any) -> list["MEM"]:
        level = mean_measure(self.observed(y))
        found = []
        for alpha, gamma, beta in _STARTS:
            weights = [alpha, gamma, beta] if self.needs_returns else [alpha + gamma / 2, beta]
            omega = level * (1 - alpha - gamma / 2 - beta)
            found.append(self.from_vector(jnp.asarray([omega, *weights, 3.0], level.dtype)))
        return found

    def search_margin(self) -> float:
        """A measure clusters so clearly that there is seldom a second maximum."""
        return 5.0

    def default_priors(self) -> dict[str, Any]:
        return self.recursion.default_priors() | {"shape": priors.LogNormal(1.0, 1.5)}
