"""What inference needs from a filter."""

import abc

import equinox as eqx

from jaxvol.core.arrays import Scalar, Series
from jaxvol.core.observations import Data
from jaxvol.models.protocols import AbstractModel


class AbstractFilter(eqx.Module):
    """A configured way to turn a model and its returns into a likelihood."""

    @abc.abstractmethod
    def accepts(self, model: AbstractModel) -> bool:
        """Whether the model has the abilities that this filter relies on."""

    @abc.abstractmethod
    def terms(self, model: AbstractModel, y: Data) -> Series:
        """The log density of each observation given the earlier ones: 0 where it is missing."""

    def pads_cheaply(self, model: AbstractModel) -> bool:
        """Whether thousands of missing days after a series cost this filter less than compiling it again would."""
        return False

    def loglik(self, model: AbstractModel, y: Data) -> Scalar:
        """The log-likelihood."""
        return self.terms(model, y).sum()
