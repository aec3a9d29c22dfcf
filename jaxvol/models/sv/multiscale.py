"""SV whose log variance is a sum of ARMA processes."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxvol import priors
from jaxvol.core.arrays import Scalar
from jaxvol.core.constraints import CORRELATION, REAL, SCALE, Limited
from jaxvol.core.distributions.compound import DrivenGaussian
from jaxvol.core.distributions.scalar import AbstractDistribution, Gaussian
from jaxvol.core.distributions.standardised import AbstractErrorLaw
from jaxvol.core.errors import whole_number
from jaxvol.core.observations import Data
from jaxvol.core.parameters import parameter
from jaxvol.models import parts
from jaxvol.models.means import AbstractMean
from jaxvol.models.protocols import GridForm
from jaxvol.models.sv.standard import SV
from jaxvol.models.sv.vector_state import AbstractVectorState, coefficients, stationary_root

_MOST = 0.9999


class Leaning(AbstractDistribution):
    """The shock's distribution under contemporaneous leverage: a normal, `given` the day's state innovations.

    Its `variance` is `exp(log_variance)`, which is that before the innovations are known.
    """

    given: Gaussian
    log_variance: Array

    def log_prob(self, value: Array) -> Array:
        return self.given.log_prob(value)

    def sample(self, key: PRNGKeyArray) -> Array:
        return self.given.sample(key)

    def mean(self) -> Array:
        return self.given.loc

    def variance(self) -> Array:
        return jnp.exp(self.log_variance)


class MultiScaleSV(AbstractVectorState):
    """SV with `h_t = mu + x_1 + ... + x_K`, where each scale `x` is an independent ARMA(p, q), by default AR(1).

        x_t = phi[k] x_{t-1} + sigma[k] n_t

    The scales are ordered, the slowest first. They are given by partial autocorrelations, so every value is stationary
    and invertible. `arma()` gives the usual coefficients.

    Parameters
    ----------
    scales
        The number of scales. By default, as many as the other arguments imply, or 2.
    p
        The autoregressive order of each scale.
    q
        The moving-average order of each scale.
    mu
        The level of the log variance.
    phi
        Each scale's persistence, which is its first partial autocorrelation.
    sigma
        The standard deviation of each scale's innovations.
    partial
        With `p > 1`, the later partial autocorrelations, scale by scale.
    theta
        The same for the moving average. With `q=1` it is the coefficient.
    rho
        The correlation of the error with each scale's innovation. Their squares sum to less than 1.
    errors
        The distribution of the errors. By default, `jv.Normal()`.
    leverage
        `"lagged"` ties an error to the next day's innovation, and `"contemporaneous"` to its own day's. None has
        neither.
    mean
        The conditional mean of the return. By default, `jv.ZeroMean()`.

    Examples
    --------
    >>> jv.MultiScaleSV(phi=[0.99, 0.7], sigma=[0.1, 0.3]).names
    ('mu', 'phi[1]', 'phi[2]', 'sigma[1]', 'sigma[2]')
    """

    mean: AbstractMean
    mu: Array = parameter(REAL)
    phi: Float[Array, " scale"] = parameter(Limited(-1.0, 1.0), vector=True)
    sigma: Float[Array, " scale"] = parameter(SCALE, vector=True)
    partial: Float[Array, " later"] = parameter(CORRELATION, vector=True)
    theta: Float[Array, " moving"] = parameter(CORRELATION, vector=True)
    errors: AbstractErrorLaw = eqx.field(kw_only=True)
    rho: Float[Array, " scale"] | None = parameter(Limited(-1.0, 1.0), vector=True)
    leverage: str | None = eqx.field(static=True, kw_only=True)

    def __init__(
        self,
        scales: int | None = None,
        *,
        p: int | None = None,
        q: int | None = None,
        mu: ArrayLike = 0.0,
        phi: Any = None,
        sigma: Any = None,
        partial: Any = None,
        theta: Any = None,
        rho: Any = None,
        errors: AbstractErrorLaw | None = None,
        leverage: str | None = None,
        mean: AbstractMean | None = None,
    ):
        sizes = [np.size(given) for given in (phi, sigma, rho) if given is not None]
        count = whole_number("scales", [*sizes, 2][0] if scales is None else scales, 1, 5)
        if p is None:
            p = 1 if partial is None else 1 + np.size(partial) // count
        p = whole_number("p", p, 1, 5)
        if q is None:
            q = 0 if theta is None else np.size(theta) // count
        q = whole_number("q", q, 0, 5)
        self.mean = parts.mean_part(mean)
        self.errors = parts.error_law(errors, None)
        (self.mu,) = parts.numbers(mu=mu)
        usual = _ladder(count, 0.95 if count == 1 else 0.99)
        self.phi = parts.lags("phi", usual if phi is None else phi, "scales", count, least=1, total=0)
        self.sigma = parts.lags(
            "sigma",
            np.sqrt(0.4 * (1 - usual**2) / count) if sigma is None else sigma,
            "scales",
            count,
            least=1,
            total=0,
        )
        self.partial = parts.lags("partial", partial, "scales (p - 1)", count * (p - 1), least=0, total=0)
        self.theta = parts.lags("theta", theta, "scales q", count * q, least=0, total=0)
        self.leverage = parts.leverage_part(leverage, rho, self.errors)[0]
        self.rho = None if self.leverage is None else parts.lags("rho", rho, "scales", count, least=1, total=0)

    def limits(self, name: str, known: Mapping[str, Any]) -> tuple[Any, Any]:
        """A parameter's range given the `known` ones: `rho` stays in the unit ball, and `phi` decreases."""
        others = {other: value for other, value in known.items() if other[:3] == name[:3] and other != name}
        if name.startswith("rho"):
            radius = jnp.sqrt(jnp.maximum(0.999 - sum(value**2 for value in others.values()), 1e-6))
            return -radius, radius
        lower: Any = -_MOST
        upper: Any = _MOST
        for known_name, value in others.items():
            if known_name < name:
                upper = jnp.minimum(upper, value)
            else:
                lower = jnp.maximum(lower, value)
        return lower, upper

    @property
    def _scales(self) -> int:
        return self.phi.shape[-1]

    @property
    def _partials(self) -> list[Array]:
        """The partial autocorrelations: a list by lag, of arrays by scale."""
        return [self.phi, *self.partial.reshape(self._scales, self.partial.size // self._scales).T]

    def arma(self) -> tuple[list[Array], list[Array]]:
        """The autoregressive and the moving-average coefficients: lists by lag, of arrays by scale."""
        moving = -self.theta.reshape(self._scales, self.theta.size // self._scales).T
        return coefficients(self._partials), [-coefficient for coefficient in coefficients(list(moving))]

    @property
    def _lags(self) -> int:
        """The state holds this many values of each scale's autoregression, the latest first."""
        return max(len(self._partials) + (self.leverage == "contemporaneous"), self.theta.size // self._scales + 1)

    def initial(self) -> DrivenGaussian:
        roots = jax.vmap(lambda partials: stationary_root(list(partials), self._lags), 1)(jnp.stack(self._partials))
        size = self._lags * self._scales
        same_scale = np.eye(self._scales, dtype=bool)[None, :, None, :]
        root = (jnp.moveaxis(self.sigma[:, None, None] * roots, 0, 1)[..., None] * same_scale).reshape(size, size)
        return DrivenGaussian(jnp.zeros(size, root.dtype), root)

    def _weighted(self, weights: list[Array], state: Array, first: int) -> Any:
        """Each scale's weighted sum of its lagged values in `state`, from lag `first` on."""
        return sum(weight * state[lag * self._scales :][: self._scales] for lag, weight in enumerate(weights, first))

    def _drift(self, state: Array) -> Array:
        return jnp.concatenate([self._weighted(self.arma()[0], state, 0), state[: -self._scales]])

    def _loading(self) -> Array:
        return self.sigma * np.eye(self._lags * self._scales, self._scales, dtype=bool)

    def log_variance(self, state: Array) -> Scalar:
        return sum(state[: self._scales] + self._weighted(self.arma()[1], state, 1), self.mu)

    def observation(self, state: Array) -> AbstractDistribution:
        if self.leverage != "contemporaneous" or self.rho is None:
            return super().observation(state)
        log_variance = self.log_variance(state)
        innovations = state[: self._scales] - self._weighted(self.arma()[0], state, 1)
        sd = jnp.exp(log_variance / 2)
        given = Gaussian(sd * jnp.sum(self.rho * innovations / self.sigma), sd * jnp.sqrt(1 - jnp.sum(self.rho**2)))
        return self.mean.around(Leaning(given, log_variance), log_variance)

    @property
    def grid_regimes(self) -> int:
        return int(self.grid_scales == 2)

    @property
    def grid_scales(self) -> int:
        """Two AR(1) scales move independently of each other, unless leverage ties both to the return."""
        return 2 if self._scales == 2 and self._lags == 1 and self.leverage is None else 1

    def grid_form(self) -> GridForm:
        return GridForm((self._alone(0, self.mu),), fast=self._alone(1, jnp.zeros_like(self.mu)))

    def _alone(self, scale: int, level: Array) -> SV:
        """One AR(1) scale about this level, as a plain `SV`."""
        plain = SV(errors=self.errors, mean=self.mean)
        return eqx.tree_at(lambda one: (one.mu, one.phi, one.sigma), plain, (level, self.phi[scale], self.sigma[scale]))

    def state_from_grid(self, regime: Array, value: Array) -> Array:
        return value.at[0].add(-self.mu)

    def starts(self, y: Data) -> list["MultiScaleSV"]:
        mu, variance = parts.rough_state(self, y)
        found = []
        for slowest in (0.95, 0.985, 0.8) if self._scales == 1 else (0.985, 0.995, 0.96):
            phi = _ladder(self._scales, slowest).tolist()
            sigma = [jnp.sqrt(variance * (1 - persistence**2) / self._scales) for persistence in phi]
            found.append(parts.started(self, y, mu=mu, phi=phi, sigma=sigma, partial=0.0, theta=0.0, rho=0.0)[0])
        return found

    def default_priors(self) -> dict[str, Any]:
        even = priors.Beta(4.0, 4.0)
        specific = parts.each(
            self, phi=priors.Beta(5.0, 1.5), sigma=priors.HalfNormal(1.0), partial=even, theta=even, rho=even
        )
        if self._scales > 1:  # a scale that vanishes, or is not slow, is no longer identified
            specific |= parts.each(self, sigma=priors.Gamma(3.0, 10.0)) | {"phi[1]": priors.Beta(100.0, 1.5)}
        return parts.latent_priors(self) | specific

    @property
    def has_awkward_posterior(self) -> bool:
        return self._scales > 1

    def spreads(self, count: ArrayLike) -> dict[str, Array]:
        ar, ma = self.arma()
        variance = 1 / math.prod(1 - correlation**2 for correlation in self._partials)
        gain = self.sigma * (1 + sum(ma))
        return {"mu": jnp.sqrt(jnp.sum(gain**2 / ((1 - sum(ar)) ** 2 * count + 1 / variance)) + 2 / count)}


def _ladder(scales: int, slowest: float) -> np.ndarray:
    """Persistences whose time scales fall evenly in the logarithm, to a few days."""
    return 1 - np.geomspace(1 - slowest, 1 - 0.85 ** (scales - 1) if scales > 1 else 1 - slowest, scales)
