"""Stochastic volatility that is seen through a realized measure as well as through the returns."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxvol import priors
from jaxvol.core.arrays import Scalar, observed_mean
from jaxvol.core.choices import REALIZED
from jaxvol.core.constraints import REAL, Interval
from jaxvol.core.distributions.measured import Measured
from jaxvol.core.distributions.positive import GaussianInLogs
from jaxvol.core.distributions.standardised import AbstractErrorLaw
from jaxvol.core.errors import ModelError, whole_number
from jaxvol.core.parameters import parameter
from jaxvol.models import parts
from jaxvol.models.means import AbstractMean
from jaxvol.models.realized.protocols import AbstractRealized, log_measure
from jaxvol.models.sv.measured import AbstractMeasuredPart, AbstractMeasuredSV
from jaxvol.models.sv.multiscale import MultiScaleSV
from jaxvol.models.sv.standard import SV

# No realized measure is exact to within this, and a grid for one would need very many nodes.
_NOISE = Interval(0.0, search=(0.05, 10.0))


class AbstractRealizedSV(AbstractRealized, AbstractMeasuredSV):
    """Another latent `model`, whose log variance is the mean of the log measure, but for a bias."""

    model: Any
    xi: Array = parameter(REAL)
    noise: Array = parameter(_NOISE)
    scores_logs: ClassVar[bool] = True

    def observation(self, state: Any) -> Measured:
        log_variance = self.model.log_variance(state) if isinstance(self.model, MultiScaleSV) else state
        measure = GaussianInLogs(self.xi + log_variance, self.noise)
        return Measured(self.model.observation(state), {REALIZED: measure})


class _OnGrid(AbstractRealizedSV, AbstractMeasuredPart):
    """One scalar state of the grid."""


class RealizedSV(AbstractRealizedSV):
    """Takahashi, Omori and Watanabe's (2009) model: `SV`, whose log variance `h` also sets the realized variance `x`.

        y_t = mean + exp(h_t / 2) e_t
        log x_t = xi + h_t + noise n_t

    The likelihood is that of the returns and `log x`, and is exact on the grid. Only two scales with leverage need
    particles. The measure of a day that has no return is not used.

    Parameters
    ----------
    scales
        1 for an AR(1) log variance as in `SV`, or 2 for a slow and a fast one as in `MultiScaleSV`.
    mu
        The level of the log variance.
    phi
        The persistence of each scale.
    sigma
        The standard deviation of each scale's innovations.
    xi
        The measure's bias, in logs.
    noise
        The standard deviation of its error.
    nu
        Short for `errors=jv.StudentT(nu)`.
    rho
        The correlation of an error with the next innovation of each scale. Giving it implies leverage.
    errors
        The distribution of the errors. By default, `jv.Normal()`.
    leverage
        `"lagged"`, or None.
    mean
        The conditional mean of the return. By default, `jv.ZeroMean()`.

    Examples
    --------
    >>> jv.RealizedSV(nu=10.0, rho=-0.5).names
    ('mu', 'phi', 'sigma', 'nu', 'rho', 'xi', 'noise')
    """

    def __init__(
        self,
        scales: int = 1,
        *,
        mu: ArrayLike = 0.0,
        phi: Any = None,
        sigma: Any = None,
        xi: ArrayLike = -0.2,
        noise: ArrayLike = 0.4,
        nu: ArrayLike | None = None,
        rho: Any = None,
        errors: AbstractErrorLaw | None = None,
        leverage: str | None = None,
        mean: AbstractMean | None = None,
    ):
        options: dict[str, Any] = {"mu": mu, "phi": phi, "sigma": sigma, "rho": rho, "leverage": leverage, "mean": mean}
        options = {name: value for name, value in options.items() if value is not None}
        options["errors"] = parts.error_law(errors, nu)
        self.model = SV(**options) if whole_number("scales", scales, 1, 2) == 1 else MultiScaleSV(2, **options)
        if self.model.leverage == "contemporaneous" or self.model.mean.regressors:
            raise ModelError("RealizedSV takes neither contemporaneous leverage nor regressors in its mean.")
        self.xi, self.noise = parts.numbers(xi=xi, noise=noise)

    def _measured(self, part: Any) -> _OnGrid:
        blank = _OnGrid(part, 0.0, 1.0)  # type: ignore[arg-type]
        return eqx.tree_at(lambda one: (one.xi, one.noise), blank, (self.xi, self.noise))

    def measure_ratio(self) -> Scalar:
        return jnp.exp(self.xi + self.noise**2 / 2) / self.model.errors.variance()

    def rescale(self, factor: Scalar) -> "RealizedSV":
        return eqx.tree_at(lambda one: one.model, self, self.model.rescale(factor))

    def starts(self, y: Any) -> list["RealizedSV"]:
        """Most of the variance of the log measure's daily change is taken for its noise."""
        y = self.named_series(y)
        measured, seen = log_measure(y)
        changes = observed_mean(jnp.diff(measured) ** 2, seen[1:] & seen[:-1])
        noise = jnp.clip(jnp.sqrt(0.4 * changes), 0.1, 3.0)
        level = observed_mean(measured, seen)
        return [
            eqx.tree_at(lambda one: (one.model, one.xi, one.noise), self, (model, level - model.mu, noise))
            for model in self.model.starts(y)[:2]
        ]

    def default_priors(self) -> dict[str, Any]:
        return self.model.default_priors() | {"xi": priors.Normal(0.0, 10.0), "noise": priors.Gamma(4.0, 8.0)}

    @property
    def has_awkward_posterior(self) -> bool:
        return self.model.has_awkward_posterior
