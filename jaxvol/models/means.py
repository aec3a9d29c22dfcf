"""The conditional mean of the return."""

import abc
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxvol import priors
from jaxvol.core.arrays import Scalar, Series, observed_mean
from jaxvol.core.constraints import REAL
from jaxvol.core.parameters import AbstractParameterised, as_parameter, parameter


class AbstractMean(AbstractParameterised):
    """The map between returns and shocks."""

    @abc.abstractmethod
    def shocks(self, y: Series) -> Series:
        """The returns less their conditional mean. NaN stays NaN."""

    @abc.abstractmethod
    def returns(self, shocks: Series) -> Series:
        """The inverse of `shocks`."""

    def rescale(self, factor: Scalar) -> Self:
        return self

    def start(self, y: Series) -> Self:
        """The least-squares estimate."""
        return self

    def default_priors(self) -> dict[str, priors.AbstractPrior]:
        return {}


class ZeroMean(AbstractMean):
    """Returns have mean zero."""

    def shocks(self, y: Series) -> Series:
        return y

    def returns(self, shocks: Series) -> Series:
        return shocks


class ConstantMean(AbstractMean):
    """Returns have mean `const`."""

    const: Array = parameter(REAL)

    def __init__(self, const: ArrayLike = 0.0):
        self.const = as_parameter("const", const)

    def shocks(self, y: Series) -> Series:
        return y - self.const

    def returns(self, shocks: Series) -> Series:
        return shocks + self.const

    def rescale(self, factor: Scalar) -> "ConstantMean":
        return ConstantMean(self.const * factor)

    def start(self, y: Series) -> "ConstantMean":
        return ConstantMean(observed_mean(y, ~jnp.isnan(y)))

    def default_priors(self) -> dict[str, priors.AbstractPrior]:
        return {"const": priors.Normal(0.0, 1e4)}
