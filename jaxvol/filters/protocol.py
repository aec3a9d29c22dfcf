"""What inference needs from a filter: a pure likelihood, and the same for batches with its own check."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import Scalar, Series
from jaxvol.core.observations import Data
from jaxvol.models.protocols import AbstractModel


class AbstractFilter(eqx.Module):
    """A configured way to turn a model and its returns into a likelihood.

    Attributes
    ----------
    stops_early
        Whether `evaluate` skips the padding after `days`.
    is_smooth_in_mean
        False if the likelihood has a pole or a cusp wherever the mean equals a return. A fit then holds the mean at its
        least-squares value.
    is_exact
        Whether it gives the returns' own likelihood, with no Monte Carlo error and none of approximation that matters.
    is_quasi
        Whether it gives a Gaussian quasi-likelihood of transformed returns. Its `smooth` then gives Gaussian moments.
    matches_moments
        Whether its objective weighs moment conditions. It then has their number, `moments`, and `weighted`.
    """

    stops_early: ClassVar[bool] = False
    is_smooth_in_mean: ClassVar[bool] = True
    is_exact: ClassVar[bool] = False
    is_quasi: ClassVar[bool] = False
    matches_moments: ClassVar[bool] = False

    @abc.abstractmethod
    def accepts(self, model: AbstractModel) -> bool:
        """Whether the model has the abilities that this filter relies on."""

    @abc.abstractmethod
    def terms(self, model: AbstractModel, y: Data) -> Series:
        """The log density of each observation given the earlier ones: 0 where it is missing."""

    def pads_cheaply(self, model: AbstractModel) -> bool:
        """Whether thousands of missing days after a series cost this filter less than compiling it again would."""
        return False

    def runs_in_parallel(self, model: AbstractModel) -> bool:
        """Whether on an accelerator the likelihood has no loop over the days, and so takes only microseconds."""
        return False

    def loglik(self, model: AbstractModel, y: Data) -> Scalar:
        """The log-likelihood."""
        return self.terms(model, y).sum()

    def evaluate(self, model: AbstractModel, y: Data, days: Array | None = None) -> tuple[Scalar, Scalar]:
        """The log-likelihood, unchecked, and the number of nodes that it needs to be right: 0 without a grid."""
        loglik = self.loglik(model, y)
        return loglik, jnp.zeros_like(loglik)

    def unchecked_terms(self, model: AbstractModel, y: Data) -> tuple[Series, Scalar]:
        """`evaluate`, with a term for each day."""
        terms = self.terms(model, y)
        return terms, jnp.zeros_like(terms[0])

    def batched(self, model: AbstractModel) -> "BatchedLikelihood":
        """The likelihood of models of this structure, for batches that are steered from the host."""
        return BatchedLikelihood(self, model)


class Evaluated(NamedTuple):
    """A batch of draws' log-likelihoods `(draw, window)`, whether the filter resolved each, and anything to keep."""

    loglik: np.ndarray
    resolved: np.ndarray
    kept: Any = None


# From a batch's log-likelihoods to each draw's log share of the importance weight, both `(draw, window)`.
Weigh = Callable[[np.ndarray], np.ndarray]
# The likelihood at parameter vectors. With a `Weigh`, nothing dear need be done for draws that have no weight.
Evaluate = Callable[[np.ndarray, Weigh | None], Evaluated]


class CheckedRows(NamedTuple):
    """Each series' log-likelihood, whether it passed its check, and the filter that gave it, perhaps a refined one."""

    loglik: np.ndarray
    accurate: np.ndarray
    filter: AbstractFilter


class Accuracy(NamedTuple):
    """How much a likelihood's error varies between posterior draws, and whether that is harmless."""

    error: float
    accurate: bool


class Interpolation(NamedTuple):
    """The mean error allowed in an interpolated log-likelihood, and roughly the nanoseconds that an exact one takes."""

    tolerance: float
    cost: float


class BatchedLikelihood:
    """A filter's likelihood for batches of series or of parameter vectors. `model` gives only their structure.

    This class serves a filter that is exact, and so has nothing to check. One that approximates returns a subclass.
    """

    def __init__(self, likelihood: Any, model: AbstractModel):
        self.filter = likelihood
        self.model = model

    def of_rows(self, series: Data) -> CheckedRows:
        """Each row's log-likelihood at the model's own parameters."""
        loglik = run_batch(_of_series, series, self.filter, self.model, vectorize=False)
        return CheckedRows(loglik, np.ones(len(series), bool), self.filter)

    def at_rows(self, vectors: np.ndarray, series: Data) -> np.ndarray:
        """Each row's log-likelihood at its own parameter vector."""
        return run_batch(_of_pair, (vectors, series), self.filter, self.model, vectorize=False).astype(float)

    def evaluator(self, y: Data, *, float32_first: bool = False, opened: np.ndarray | None = None) -> Evaluate:
        """The likelihood of one series as a function of batches of draws.

        `float32_first` allows shortcuts, for a caller that then calls `check`. `opened` marks the grid sizes that the
        job has compiled.
        """

        def evaluate(vectors: np.ndarray, weigh: Weigh | None) -> Evaluated:
            loglik = run_batch(_of_vector, vectors, self.filter, self.model, y, vectorize=False, chunk=64)
            return Evaluated(loglik[:, None], np.ones(len(vectors), bool))

        return evaluate

    def interpolation(self, y: Data) -> "Interpolation | None":
        """The terms for interpolating this series' likelihood. None if the filter is too cheap to repay it."""
        return None

    def check(self, y: Data, vectors: np.ndarray, loglik: np.ndarray) -> Accuracy:
        """Judge the log-likelihoods that were used at some posterior draws."""
        return Accuracy(np.nan, True)

    def refined(self) -> "BatchedLikelihood | None":
        """A more accurate likelihood to turn to if the check fails, if there is one."""
        return None


def _of_series(y: Data, likelihood: AbstractFilter, model: AbstractModel) -> Scalar:
    return likelihood.loglik(model, y)


def _of_vector(vector: Array, likelihood: AbstractFilter, model: AbstractModel, y: Data) -> Scalar:
    return likelihood.loglik(model.from_vector(vector), y)


def _of_pair(pair: tuple[Array, Data], likelihood: AbstractFilter, model: AbstractModel) -> Scalar:
    vector, y = pair
    return likelihood.loglik(model.from_vector(vector), y)
