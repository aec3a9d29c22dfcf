"""What the models with a vector behind their log variance share, and the algebra of autoregressions."""

import abc
import math
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvol.core.arrays import Scalar, split_missing
from jaxvol.core.distributions.compound import DrivenGaussian
from jaxvol.core.distributions.scalar import AbstractDistribution, Scaled
from jaxvol.core.distributions.standardised import AbstractErrorLaw, Normal
from jaxvol.core.errors import ModelError
from jaxvol.models import parts
from jaxvol.models.protocols import AbstractLatent


class AbstractVectorState(AbstractLatent):
    """`x' = drift(x) + loading n`, where the normals `n` may be correlated with the last error.

    The state is smooth in its noise, so the twisted filter can steer particles by all the returns.
    """

    errors: eqx.AbstractVar[AbstractErrorLaw]
    rho: eqx.AbstractVar[Array | None]
    leverage: eqx.AbstractVar[str | None]

    def __check_init__(self) -> None:
        if self.leverage is not None and not isinstance(self.errors, Normal):
            raise ModelError(f"{type(self).__name__} takes leverage only with normal errors, not {self.errors!r}.")

    @abc.abstractmethod
    def log_variance(self, state: Array) -> Scalar:
        """The day's log variance, given its state vector."""

    @abc.abstractmethod
    def _drift(self, state: Array) -> Array:
        """The next state's mean, before any leverage."""

    @abc.abstractmethod
    def _loading(self) -> Float[Array, "state noise"]:
        """The matrix that maps the standard normal innovations to the state."""

    def transition(self, state: Array, previous: Array) -> DrivenGaussian:
        if self.leverage != "lagged":
            return DrivenGaussian(self._drift(state), self._loading())
        value, seen = split_missing(previous)
        log_variance = self.log_variance(state)
        loading = self._loading()
        rho = jnp.ravel(jnp.asarray(self.rho)) * seen
        error = self.mean.less_premium(value, log_variance) * jnp.exp(-log_variance / 2)
        root = jnp.sum(loading[:, :, None] * _root_given(rho), axis=1)
        return DrivenGaussian(self._drift(state) + jnp.sum(loading * rho, axis=1) * error, root)

    def observation(self, state: Array) -> AbstractDistribution:
        log_variance = self.log_variance(state)
        return self.mean.around(Scaled(self.errors, log_variance), log_variance)

    def rescale(self, factor: Scalar) -> Self:
        return parts.releveled(self, factor)


def _root_given(rho: Array) -> Array:
    """The Cholesky factor of `I - rho rho'`."""
    left = 1 - jnp.sum(np.tri(len(rho), dtype=bool) * rho**2, axis=1)
    before = left + rho**2
    return jnp.diag(jnp.sqrt(left / before)) - jnp.tril(rho[:, None] * rho / jnp.sqrt(left * before), -1)


def coefficients(partials: Sequence[Any]) -> list[Any]:
    """The coefficients of the autoregression with these partial autocorrelations, by Levinson's recursion."""
    found: list[Any] = []
    for partial in partials:
        earlier = [coefficient - partial * mirror for coefficient, mirror in zip(found, found[::-1], strict=True)]
        found = [*earlier, partial]
    return found


def stationary_root(partials: Sequence[Scalar], lags: int) -> Float[Array, "lag lag"]:
    """The Cholesky factor of the covariance of successive values of that autoregression, for unit innovations."""
    rows: list[Array] = []
    for lag in range(lags):
        sd = math.prod((1 - partial**2) ** -0.5 for partial in partials[lag:]) * jnp.ones_like(partials[0])
        known = zip(coefficients(partials[:lag]), rows[::-1], strict=False)
        rows.append(sum((weight * row for weight, row in known), sd * (np.arange(lags) == lag)))
    return jnp.stack(rows)
