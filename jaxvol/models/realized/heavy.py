"""The HEAVY model, in which the realized variance drives both the return's variance and its own mean."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxvol import priors
from jaxvol.core.arrays import Scalar, Series, split_missing
from jaxvol.core.choices import REALIZED
from jaxvol.core.constraints import FRACTION, POSITIVE, SHARE, Interval
from jaxvol.core.distributions.positive import GammaMultiple
from jaxvol.core.distributions.scalar import AbstractDistribution
from jaxvol.core.distributions.standardised import AbstractErrorLaw
from jaxvol.core.observations import Observations
from jaxvol.core.parameters import parameter
from jaxvol.models import parts
from jaxvol.models.means import AbstractMean
from jaxvol.models.realized.protocols import AbstractRealized, mean_measure
from jaxvol.models.recursive import AbstractRecursive

# The measure's share and beta, in both equations: for a precise measure, and for a noisy one such as a range.
_STARTS = [(0.4, 0.55), (0.12, 0.85)]


class HEAVYState(NamedTuple):
    """The next day's variance, and the mean of its measure."""

    variance: Scalar
    measure: Scalar


class HEAVY(AbstractRealized, AbstractRecursive):
    """Shephard and Sheppard's (2010) model of the return's variance `v` and the mean `m` of the realized variance `x`.

        v_t = omega + alpha x_{t-1} + beta v_{t-1}
        m_t = omega_m + alpha_m x_{t-1} + beta_m m_{t-1}

    `x_t` is `m_t` times a gamma error. The two equations share no parameter, so each has the estimates that it would
    have alone. `alpha` takes up any bias of the measure. On the first day `v` and `m` are their sample means.

    Parameters
    ----------
    omega, alpha, beta
        The intercept and the weights of the variance's equation.
    omega_m, alpha_m, beta_m
        Those of the measure's. The two weights sum to less than 1.
    shape_m
        The shape of the measure's gamma errors, whose variance is `1 / shape_m`.
    errors
        The distribution of the standardised shocks. By default, `jv.Normal()`.
    mean
        The conditional mean of the return. By default, `jv.ZeroMean()`.

    Examples
    --------
    >>> jv.HEAVY().measures
    ('realized',)
    """

    mean: AbstractMean
    omega: Array = parameter(POSITIVE)
    alpha: Array = parameter(POSITIVE)
    beta: Array = parameter(FRACTION)
    omega_m: Array = parameter(POSITIVE)
    alpha_m: Array = parameter(SHARE)
    beta_m: Array = parameter(SHARE)
    shape_m: Array = parameter(Interval(0.0))
    errors: AbstractErrorLaw
    takes_gaps: ClassVar[bool] = True
    forecasts_measure: ClassVar[bool] = True

    def __init__(
        self,
        *,
        omega: ArrayLike = 0.05,
        alpha: ArrayLike = 0.4,
        beta: ArrayLike = 0.55,
        omega_m: ArrayLike = 0.05,
        alpha_m: ArrayLike = 0.35,
        beta_m: ArrayLike = 0.6,
        shape_m: ArrayLike = 4.0,
        errors: AbstractErrorLaw | None = None,
        mean: AbstractMean | None = None,
    ):
        self.mean = parts.mean_part(mean)
        self.errors = parts.unit_error_law(errors)
        self.omega, self.alpha, self.beta = parts.numbers(omega=omega, alpha=alpha, beta=beta)
        self.omega_m, self.alpha_m, self.beta_m = parts.numbers(omega_m=omega_m, alpha_m=alpha_m, beta_m=beta_m)
        (self.shape_m,) = parts.numbers(shape_m=shape_m)

    def init(self, shocks: Observations) -> HEAVYState:
        return HEAVYState(parts.mean_square(shocks.returns), mean_measure(shocks))

    def steady_state(self) -> HEAVYState:
        measure = self.omega_m / (1 - self.alpha_m - self.beta_m)
        return HEAVYState((self.omega + self.alpha * measure) / (1 - self.beta), measure)

    def predict(self, state: HEAVYState) -> Scalar:
        return state.variance

    def update(self, state: HEAVYState, shock: Observations) -> HEAVYState:
        value, seen = split_missing(shock.measures[REALIZED])
        return self._after(state, jnp.where(seen, value, state.measure))

    def _after(self, state: HEAVYState, measure: Scalar) -> HEAVYState:
        return HEAVYState(
            self.omega + self.alpha * measure + self.beta * state.variance,
            self.omega_m + self.alpha_m * measure + self.beta_m * state.measure,
        )

    def measure_distributions(self, state: HEAVYState, shock: Scalar) -> dict[str, AbstractDistribution]:
        return {REALIZED: GammaMultiple(state.measure, self.shape_m)}

    @property
    def is_linear(self) -> bool:
        return True

    def expected_measures(self, state: HEAVYState, steps: int) -> Series:
        return jax.lax.scan(lambda state, _: (self._after(state, state.measure), state.measure), state, length=steps)[1]

    def rescale(self, factor: Scalar) -> "HEAVY":
        changed = self.mean.rescale(factor), self.omega * factor**2, self.omega_m * factor**2
        return eqx.tree_at(lambda model: (model.mean, model.omega, model.omega_m), self, changed)

    def starts(self, y: Any) -> list["HEAVY"]:
        measure = mean_measure(self.observed(y))
        found = []
        for share, beta in _STARTS:
            model, level = parts.started(self, y, beta=beta, alpha_m=share, beta_m=beta, shape_m=3.0)
            room = 1 - share - beta
            values = level * room, share * level / measure, measure * room
            found.append(eqx.tree_at(lambda one: (one.omega, one.alpha, one.omega_m), model, values))
        return found

    def search_margin(self) -> float:
        """A measure clusters so clearly that there is seldom a second maximum."""
        return 5.0

    def default_priors(self) -> dict[str, Any]:
        specific = {
            "omega": priors.LogNormal(0.0, 10.0),
            "alpha": priors.HalfNormal(2.0),
            "beta": priors.Uniform(0.0, 1.0),
            "omega_m": priors.LogNormal(0.0, 10.0),
            "weights": priors.Dirichlet(),
            "shape_m": priors.LogNormal(1.0, 1.5),
        }
        return super().default_priors() | specific
