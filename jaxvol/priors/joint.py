"""Priors on several parameters at once."""

import abc
import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.scipy.special import xlogy
from jaxtyping import Array

from jaxvol.core import limits
from jaxvol.core.constraints import Limited, Share
from jaxvol.core.errors import ModelError
from jaxvol.core.parameters import AbstractParameterised, as_parameter
from jaxvol.core.workarounds.elementary import gammaln, log
from jaxvol.priors.scalar import AbstractPrior, InverseGamma


class AbstractJointPrior(eqx.Module):
    """A prior for a group of parameters, given under its `key`. Fixing some of them conditions on their values."""

    key: ClassVar[str]

    def transforms(self, model: AbstractParameterised) -> bool:
        """Whether its draws must go through `natural`."""
        return False

    @abc.abstractmethod
    def covers(self, model: AbstractParameterised) -> tuple[str, ...]:
        """The parameters that it is about, or a `ModelError` if it does not fit the model."""

    @abc.abstractmethod
    def log_prob(self, model: Any) -> Array:
        """The log density, not renormalised for any truncation."""

    @abc.abstractmethod
    def draw(self, rng: np.random.Generator, count: int, size: int) -> np.ndarray:
        """Draws `(count, size)` of the covered parameters, before any truncation."""

    def natural(self, model: Any) -> Any:
        """A model that holds such a draw, with its parameters on their own scale."""
        return model


class Dirichlet(AbstractJointPrior):
    """A joint prior on GARCH's `(alpha..., beta..., 1 - their sum)`, under the key `"weights"`.

    Elsewhere in the family it is on each weight's part of the persistence, and the rest.

    Parameters
    ----------
    concentration
        One for each part, or one for all.
    finite_kurtosis
        Whether to keep only parameters, `nu` among them, under which returns have a fourth moment.

    Examples
    --------
    >>> prior = {"weights": jv.priors.Dirichlet([1.0, 8.0, 1.0])}
    """

    key: ClassVar[str] = "weights"
    concentration: Any
    finite_kurtosis: bool = eqx.field(static=True)

    def __init__(self, concentration: Any = 1.0, *, finite_kurtosis: bool = False):
        self.concentration = as_parameter("concentration", concentration)
        self.finite_kurtosis = finite_kurtosis
        if np.ndim(self.concentration) > 1 or not np.all((self.concentration > 0) & np.isfinite(self.concentration)):
            raise ModelError(f"A Dirichlet prior needs positive concentrations, not {concentration!r}.")

    def covers(self, model: AbstractParameterised) -> tuple[str, ...]:
        names = tuple(entry.name for entry in model.entries() if isinstance(entry.constraint, Share | Limited))
        if not names or "mu" in model.names:
            raise ModelError(f"A Dirichlet prior is for GARCH weights, and {type(model).__name__} has none.")
        if self.finite_kurtosis and not hasattr(model, "has_fourth_moment"):
            raise ModelError(f"finite_kurtosis is for GARCH and ARCH, not {type(model).__name__}.")
        if np.size(self.concentration) not in (1, len(names) + 1):
            raise ModelError(f"The Dirichlet prior needs one concentration each for {', '.join(names)} and the rest.")
        return names

    def log_prob(self, model: Any) -> Array:
        if limits.limited(model):
            located, log_slope = limits.locate(model)
            fractions = jnp.clip(jnp.stack(list(located.values())), 0, 1)
            left = jnp.append(jnp.ones_like(fractions[0]), jnp.cumprod(1 - fractions))
            weights = jnp.append(left[:-1] * fractions, left[-1])
            log_slope = log(left[:-1]).sum() - log_slope
        else:
            shares = jnp.stack([model.params[name] for name in self.covers(model)])
            weights = jnp.append(shares, 1 - shares.sum())
            log_slope = 0.0
        concentration = jnp.broadcast_to(self.concentration, weights.shape)
        constant = gammaln(concentration.sum()) - gammaln(concentration).sum()
        density = constant + xlogy(concentration - 1, weights).sum() + log_slope
        return jnp.where(model.has_fourth_moment(), density, -jnp.inf) if self.finite_kurtosis else density

    def draw(self, rng: np.random.Generator, count: int, size: int) -> np.ndarray:
        return rng.dirichlet(np.broadcast_to(self.concentration, size + 1), count)[:, :-1]

    def transforms(self, model: AbstractParameterised) -> bool:
        return bool(limits.limited(model))

    def natural(self, model: Any) -> Any:
        fractions = {}
        left = 1.0
        for name in limits.limited(model):
            fractions[name] = model.params[name] / left
            left = left - model.params[name]
        return model.from_vector(jnp.stack(list((model.params | limits.place(model, fractions)[0]).values())))


class NormalInverseGamma(AbstractJointPrior):
    """The conjugate prior of the regression `h_t = intercept + phi h_{t-1} + sigma n_t`, cut to `|phi| < 1`.

    The intercept is `mu (1 - phi)`. Its key is `"state"`, and it usually goes with `SV(initial=(m0, C0))`.

    Parameters
    ----------
    mean
        The mean of `(intercept, phi)`, which is normal given `sigma`.
    covariance
        Their covariance, over `sigma^2`.
    shape
        The shape of the inverse gamma prior on `sigma^2`.
    scale
        Its scale.

    Examples
    --------
    >>> prior = {"state": jv.priors.NormalInverseGamma([0.0, 0.9], 10 * np.eye(2), 5.0, 0.5)}
    """

    key: ClassVar[str] = "state"
    mean: Any
    covariance: Any
    variance: InverseGamma

    def __init__(self, mean: Any, covariance: Any, shape: float, scale: float):
        self.mean = as_parameter("mean", mean)
        self.covariance = as_parameter("covariance", covariance)
        self.variance = InverseGamma(shape, scale)
        sound = (
            self.mean.shape == (2,)
            and self.covariance.shape == (2, 2)
            and np.isfinite(self.mean + self.covariance).all()
        )
        if not (
            sound and np.allclose(self.covariance, self.covariance.T) and np.linalg.eigvalsh(self.covariance)[0] > 0
        ):
            raise ModelError("A NormalInverseGamma prior needs two means and a positive definite 2 x 2 covariance.")

    def covers(self, model: AbstractParameterised) -> tuple[str, ...]:
        if not {"mu", "phi", "sigma"} <= set(model.names):
            raise ModelError(f"A NormalInverseGamma prior is for SV, not {type(model).__name__}.")
        return "mu", "phi", "sigma"

    def log_prob(self, model: Any) -> Array:
        offset = (jnp.stack([model.mu * (1 - model.phi), model.phi]) - self.mean) / model.sigma
        normal = stats.multivariate_normal.logpdf(offset, jnp.zeros_like(offset), self.covariance)
        return normal + self.variance.log_prob(model.sigma**2) + log((1 - model.phi) / model.sigma) + math.log(2)

    def draw(self, rng: np.random.Generator, count: int, size: int) -> np.ndarray:
        sigma = np.sqrt(self.variance.draw(rng, count))
        intercept, phi = (self.mean + sigma[:, None] * rng.multivariate_normal([0, 0], self.covariance, count)).T
        return np.stack([intercept / (1 - phi), phi, sigma], axis=1)


class Relative(AbstractJointPrior):
    """A `prior` on one parameter over the typical volatility `exp(mu / 2)`, and so free of the returns' units."""

    name: str = eqx.field(static=True)
    prior: AbstractPrior

    @property
    def key(self) -> str:  # type: ignore[override]
        return self.name

    def covers(self, model: AbstractParameterised) -> tuple[str, ...]:
        return (self.name,)

    def log_prob(self, model: Any) -> Array:
        values = model.params
        return self.prior.log_prob(values[self.name] * jnp.exp(-values["mu"] / 2)) - values["mu"] / 2

    def draw(self, rng: np.random.Generator, count: int, size: int) -> np.ndarray:
        return self.prior.draw(rng, count)[:, None]

    def transforms(self, model: AbstractParameterised) -> bool:
        return True

    def natural(self, model: Any) -> Any:
        return model.replace({self.name: model.params[self.name] * jnp.exp(model.params["mu"] / 2)})
