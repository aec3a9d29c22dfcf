"""The conditional mean of the return."""

import abc
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxvol import priors
from jaxvol.core.arrays import Scalar, Series, cast_like, dot, observed_mean, split_missing
from jaxvol.core.constraints import REAL
from jaxvol.core.distributions.scalar import AbstractDistribution, Shifted
from jaxvol.core.errors import ModelError, whole_number
from jaxvol.core.observations import Data, Observations, from_columns, returns_of
from jaxvol.core.parameters import AbstractParameterised, as_parameter, parameter


class AbstractMean(AbstractParameterised):
    """The map between returns and shocks."""

    @abc.abstractmethod
    def shocks(self, y: Data) -> Series:
        """The returns less their conditional mean. NaN stays NaN."""

    @abc.abstractmethod
    def returns(self, shocks: Series) -> Series:
        """The inverse of `shocks`, with any regressors at 0."""

    @property
    def regressors(self) -> int:
        """How many regressors the mean reads. They are the first of the data's."""
        return 0

    @property
    def slopes(self) -> list[Any]:
        """The coefficient of each of those regressors."""
        return [value for name, value in self.params.items() if name.startswith("coef")]

    @property
    def has_memory(self) -> bool:
        """Whether a return moves the later ones' mean."""
        return False

    def after(self, y: Data, known: Array) -> "AbstractMean":
        """The mean of the returns that follow the first `known`, with any regressors at 0."""
        return self

    def carried(self, variances: Series) -> Series:
        """The variances of the next returns, from those of their shocks."""
        return variances

    def gain(self) -> float:
        """The stationary variance of the return, over that of the shock."""
        return 1.0

    @property
    def in_mean(self) -> bool:
        """Whether there is a premium for volatility. `shocks` leaves it in, since only the model knows the variance."""
        return False

    def premium_at(self, variance: Any) -> Any:
        return 0.0

    def less_premium(self, shock: Array, log_variance: Array) -> Array:
        return shock - self.premium_at(jnp.exp(log_variance)) if self.in_mean else shock

    def around(self, distribution: AbstractDistribution, log_variance: Array) -> AbstractDistribution:
        """A latent model's distribution of the shock, with the premium."""
        return Shifted(distribution, self.premium_at(jnp.exp(log_variance))) if self.in_mean else distribution

    def rescale(self, factor: Scalar) -> Self:
        return self

    def start(self, y: Data) -> Self:
        """The least-squares estimate, or values near it."""
        return self

    def default_priors(self) -> dict[str, Any]:
        return {}


class ZeroMean(AbstractMean):
    """Returns have mean zero.

    Examples
    --------
    >>> jv.GARCH(mean=jv.ZeroMean()).names
    ('omega', 'alpha[1]', 'beta[1]')
    """

    def shocks(self, y: Data) -> Series:
        return returns_of(y)

    def returns(self, shocks: Series) -> Series:
        return shocks


class ConstantMean(AbstractMean):
    """Returns have mean `const`.

    Parameters
    ----------
    const
        The mean, in the returns' units.

    Examples
    --------
    >>> jv.SV(mean=jv.ConstantMean(0.05)).names
    ('const', 'mu', 'phi', 'sigma')
    """

    const: Array = parameter(REAL)

    def __init__(self, const: ArrayLike = 0.0):
        self.const = as_parameter("const", const)

    def shocks(self, y: Data) -> Series:
        return returns_of(y) - self.const

    def returns(self, shocks: Series) -> Series:
        return shocks + self.const

    def rescale(self, factor: Scalar) -> "ConstantMean":
        return ConstantMean(self.const * factor)

    def start(self, y: Data) -> "ConstantMean":
        return ConstantMean(observed_mean(*split_missing(returns_of(y))))

    def default_priors(self) -> dict[str, Any]:
        return {"const": priors.Normal(0.0, 1e4)}


class RegressionMean(AbstractMean):
    """Returns have mean `const + coef[1] x_1 + ... + coef[k] x_k`.

    The verbs take the regressors as `x=`. The filters take `Observations`, or further columns after the returns.

    Parameters
    ----------
    regressors
        How many there are. By default, as many as `coef` has values, or 1.
    const
        The constant part of the mean, in the returns' units.
    coef
        The coefficient of each.

    Examples
    --------
    >>> jv.RegressionMean(2).names
    ('const', 'coef[1]', 'coef[2]')
    """

    const: Array = parameter(REAL)
    coef: Array = parameter(REAL, vector=True)

    def __init__(self, regressors: int | None = None, *, const: ArrayLike = 0.0, coef: Any = None):
        count = whole_number("regressors", 1 if regressors is None else regressors, 1, 100)
        self.const = as_parameter("const", const)
        self.coef = as_parameter("coef", np.zeros(count) if coef is None else coef).reshape(-1)
        if regressors is not None and len(self.coef) != count:
            raise ModelError(f"{count} regressor(s) need as many values of coef, not {len(self.coef)}.")

    @property
    def regressors(self) -> int:
        return self.coef.shape[-1]

    def _returns_and_regressors(self, y: Any) -> tuple[Series, Array]:
        """The regressors have 0 where they are missing."""
        if not isinstance(y, Observations):
            if y.ndim < 2 or y.shape[1] <= self.regressors:
                raise ModelError(
                    f"This mean needs the returns and {self.regressors} regressor(s) as columns, not {y.shape}."
                )
            y = from_columns(y, self.regressors)
        return y.returns, split_missing(y.regressors[:, : self.regressors])[0]

    def shocks(self, y: Data) -> Series:
        returns, regressors = self._returns_and_regressors(y)
        return returns - self.const - dot(regressors, self.coef)

    def after(self, y: Data, known: Array) -> ConstantMean:
        return cast_like(ConstantMean(self.const), y)

    def returns(self, shocks: Series) -> Series:
        return shocks + self.const

    def rescale(self, factor: Scalar) -> "RegressionMean":
        return RegressionMean(const=self.const * factor, coef=self.coef * factor)

    def start(self, y: Data) -> "RegressionMean":
        returns, regressors = self._returns_and_regressors(y)
        returns, seen = split_missing(returns)
        design = jnp.column_stack([jnp.ones_like(returns), regressors])
        fitted = jnp.linalg.lstsq(design * seen[:, None], returns)[0]
        return RegressionMean(const=fitted[0], coef=fitted[1:])

    def default_priors(self) -> dict[str, Any]:
        return dict.fromkeys(self.names, priors.Normal(0.0, 1e4))
