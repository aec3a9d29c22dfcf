"""GARCH with a permanent and a transitory component."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxvol import priors
from jaxvol.core.arrays import Scalar, Series, split_missing
from jaxvol.core.constraints import POSITIVE, Limited
from jaxvol.core.distributions.standardised import AbstractErrorLaw
from jaxvol.core.observations import Data
from jaxvol.core.parameters import parameter
from jaxvol.models import parts
from jaxvol.models.means import AbstractMean
from jaxvol.models.recursive import AbstractRecursive

_WEIGHT = Limited(-1e-6, 1.0 + 1e-6)
_MOST_PERSISTENCE = 1 - 1e-6
# rho, alpha, beta and phi.
_STARTS = [(0.99, 0.06, 0.85, 0.03), (0.99, 0.1, 0.5, 0.05), (0.997, 0.08, 0.88, 0.01), (0.95, 0.03, 0.3, 0.1)]


class ComponentState(NamedTuple):
    """The next day's permanent component, and its variance."""

    permanent: Scalar
    variance: Scalar


class ComponentGARCH(AbstractRecursive):
    """Engle and Lee's (1999) model, whose variance `v` reverts quickly to a level `q` that itself moves slowly.

        q_t = omega + rho q_{t-1} + phi (u_{t-1}^2 - v_{t-1})
        v_t = q_t + alpha (u_{t-1}^2 - q_{t-1}) + beta (v_{t-1} - q_{t-1})

    `alpha + beta <= rho < 1` and `phi <= beta`, which keeps the variance positive. Before the sample, `q`, `v` and
    `u^2` are the mean squared shock.

    Parameters
    ----------
    omega
        The intercept of the permanent component.
    rho
        Its persistence.
    alpha
        The weight of the last squared shock in the transitory component.
    beta
        The weight of that component's own last value.
    phi
        The weight of the last surprise in the permanent component.
    errors
        The distribution of the standardised shocks. By default, `jv.Normal()`.
    mean
        The conditional mean of the return. By default, `jv.ZeroMean()`.

    Examples
    --------
    >>> round(jv.ComponentGARCH(omega=0.02, rho=0.99).variance(), 6)
    2.0
    """

    mean: AbstractMean
    omega: Array = parameter(POSITIVE)
    rho: Array = parameter(_WEIGHT)
    alpha: Array = parameter(_WEIGHT)
    beta: Array = parameter(_WEIGHT)
    phi: Array = parameter(_WEIGHT)
    errors: AbstractErrorLaw
    takes_gaps: ClassVar[bool] = True

    def __init__(
        self,
        *,
        omega: ArrayLike = 0.02,
        rho: ArrayLike = 0.98,
        alpha: ArrayLike = 0.08,
        beta: ArrayLike = 0.7,
        phi: ArrayLike = 0.03,
        errors: AbstractErrorLaw | None = None,
        mean: AbstractMean | None = None,
    ):
        self.mean = parts.mean_part(mean)
        self.errors = parts.unit_error_law(errors)
        self.omega, self.rho = parts.numbers(omega=omega, rho=rho)
        self.alpha, self.beta, self.phi = parts.numbers(alpha=alpha, beta=beta, phi=phi)

    def limits(self, name: str, known: Mapping[str, Any]) -> tuple[Any, Any]:
        most_rho = known.get("rho", _MOST_PERSISTENCE)
        least_alpha = known.get("alpha", 0.0)
        least_phi = known.get("phi", 0.0)
        least_beta = known.get("beta", least_phi)
        return {
            "rho": (least_alpha + least_beta, _MOST_PERSISTENCE),
            "alpha": (0.0, most_rho - least_beta),
            "beta": (least_phi, most_rho - least_alpha),
            "phi": (0.0, known.get("beta", most_rho - least_alpha)),
        }[name]

    @property
    def is_linear(self) -> bool:
        return True

    def init(self, shocks: Series) -> ComponentState:
        level = self.omega + self.rho * parts.mean_square(shocks)
        return ComponentState(level, level)

    def steady_state(self) -> ComponentState:
        level = self.omega / (1 - self.rho)
        return ComponentState(level, level)

    def predict(self, state: ComponentState) -> Scalar:
        return state.variance

    def update(self, state: ComponentState, shock: Scalar) -> ComponentState:
        value, seen = split_missing(shock)
        square = jnp.where(seen, value**2, state.variance)
        permanent = self.omega + self.rho * state.permanent + self.phi * (square - state.variance)
        transitory = self.alpha * (square - state.permanent) + self.beta * (state.variance - state.permanent)
        return ComponentState(permanent, permanent + transitory)

    def variance(self) -> float:
        """The unconditional variance of the return."""
        return self.mean.gain() * float(self.omega / (1 - self.rho))

    def rescale(self, factor: Scalar) -> "ComponentGARCH":
        changed = self.mean.rescale(factor), self.omega * factor**2
        return eqx.tree_at(lambda model: (model.mean, model.omega), self, changed)

    def starts(self, y: Data) -> list["ComponentGARCH"]:
        found = []
        for rho, alpha, beta, phi in _STARTS:
            model, level = parts.started(self, y, rho=rho, alpha=alpha, beta=beta, phi=phi)
            found.append(eqx.tree_at(lambda one: one.omega, model, level * (1 - rho)))
        return found

    def default_priors(self) -> dict[str, Any]:
        weights = dict.fromkeys(("rho", "alpha", "beta", "phi"), priors.Flat())
        return super().default_priors() | weights | {"omega": priors.LogNormal(0.0, 10.0)}

    @property
    def has_awkward_posterior(self) -> bool:
        return True
