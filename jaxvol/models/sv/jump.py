"""SV with jumps in the return."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxvol import priors
from jaxvol.core.arrays import Scalar, split_missing
from jaxvol.core.constraints import REAL, Interval
from jaxvol.core.distributions.jumps import Jumping, NormalMixture
from jaxvol.core.distributions.scalar import AbstractDistribution, Gaussian
from jaxvol.core.distributions.standardised import AbstractErrorLaw, AbstractScaleMixture
from jaxvol.core.errors import ModelError
from jaxvol.core.observations import Data
from jaxvol.core.parameters import parameter
from jaxvol.models import parts
from jaxvol.models.means import AbstractMean
from jaxvol.models.sv.standard import AbstractSV
from jaxvol.priors.joint import Relative
from jaxvol.priors.scalar import OnSquare


class JumpSV(AbstractSV):
    """`SV` whose return gains, on some days, a normal jump.

    Leverage acts on the error, not on the jump. Results have `.jumps()`.

    Parameters
    ----------
    mu
        The level of the log variance.
    phi
        The persistence of the log variance, between -1 and 1.
    sigma
        The standard deviation of the log variance's innovations.
    jump_rate
        The probability of a jump on any day.
    jump_mean
        The mean of a jump, in the returns' units.
    jump_sd
        The standard deviation of a jump.
    rho
        The correlation of an error's Gaussian part with an innovation. Giving it implies lagged leverage.
    errors
        The distribution of the errors. By default, `jv.Normal()`.
    leverage
        `"lagged"` ties an error to the next day's innovation, and `"contemporaneous"` to its own day's. None has
        neither.
    mean
        The conditional mean of the return. By default, `jv.ZeroMean()`.

    Examples
    --------
    >>> jv.JumpSV(jump_rate=0.01).names[-3:]
    ('jump_rate', 'jump_mean', 'jump_sd')
    """

    jump_rate: Array = parameter(Interval(0.0, 1.0, search=(1e-6, 0.5)))
    jump_mean: Array = parameter(REAL)
    jump_sd: Array = parameter(Interval(0.0, search=(1e-3, float("inf"))))

    def __init__(
        self,
        *,
        mu: ArrayLike = 0.0,
        phi: ArrayLike = 0.95,
        sigma: ArrayLike = 0.2,
        jump_rate: ArrayLike = 0.02,
        jump_mean: ArrayLike = -1.0,
        jump_sd: ArrayLike = 2.5,
        rho: ArrayLike | None = None,
        errors: AbstractErrorLaw | None = None,
        leverage: str | None = None,
        mean: AbstractMean | None = None,
    ):
        self.mean = parts.mean_part(mean)
        self.errors = parts.error_law(errors, None)
        self.start = None
        if not isinstance(self.errors, AbstractScaleMixture):
            raise ModelError(f"JumpSV takes normal or t errors, not {errors!r}.")
        self.mu, self.phi, self.sigma = parts.numbers(mu=mu, phi=phi, sigma=sigma)
        self.leverage, self.rho = parts.leverage_part(leverage, rho, self.errors)
        self.jump_rate, self.jump_mean, self.jump_sd = parts.numbers(
            jump_rate=jump_rate, jump_mean=jump_mean, jump_sd=jump_sd
        )

    def _law(self, state: Array) -> Jumping:
        assert isinstance(self.errors, AbstractScaleMixture)
        return Jumping(self.errors, state, self.jump_rate, Gaussian(self.jump_mean, self.jump_sd))

    def observation(self, state: Array) -> AbstractDistribution:
        return self.mean.around(self._law(state), state)

    def premium_at(self, variance: Any) -> Any:
        return super().premium_at(jnp.maximum(variance - self._law(jnp.array(-jnp.inf)).variance(), 0))

    def draw(self, key: PRNGKeyArray, distribution: AbstractDistribution) -> tuple[Array, Array]:
        state, shock = super().draw(key, distribution)
        return state, shock + self._law(state).jump(jax.random.fold_in(key, 2)) if self.is_simultaneous else shock

    def _given(self, distribution: Any, log_variance: Array, shock: Array) -> AbstractDistribution:
        value, seen = split_missing(shock)
        slope = jnp.where(seen, self.sigma * self.params["rho"], 0)
        weights, means, variances = self._law(log_variance).gaussian_part(self.mean.less_premium(value, log_variance))
        return NormalMixture(
            weights,
            distribution.loc[..., None] + slope * means,
            jnp.sqrt(distribution.scale**2 - slope**2 * (1 - variances)),
        )

    def rescale(self, factor: Scalar) -> "JumpSV":
        changed = self.jump_mean * factor, self.jump_sd * factor
        return eqx.tree_at(lambda model: (model.jump_mean, model.jump_sd), super().rescale(factor), changed)

    def starts(self, y: Data) -> list["JumpSV"]:
        mu, variance = parts.rough_state(self, y)
        found = []
        for phi, rate, size, sd in (
            (0.95, 0.02, -1, 2),
            (0.98, 0.005, -3, 3),
            (0.95, 0.15, -0.7, 0.7),
            (0.5, 0.02, 0, 3),
        ):
            jumps = {"jump_rate": rate, "jump_mean": size * jnp.exp(mu / 2), "jump_sd": sd * jnp.exp(mu / 2)}
            found.append(
                parts.started(self, y, mu=mu, phi=phi, sigma=jnp.sqrt(variance * (1 - phi**2)), rho=0.0, **jumps)[0]
            )
        return found

    def default_priors(self) -> dict[str, Any]:
        return super().default_priors() | {
            "jump_rate": priors.Beta(2.0, 100.0),
            "jump_mean": Relative("jump_mean", priors.Normal(0.0, 3.0)),
            "jump_sd": Relative("jump_sd", OnSquare(priors.InverseGamma(3.0, 12.0))),
        }
