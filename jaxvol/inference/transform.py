"""What the two parameter transforms share: their protocol, and the reading of a user's priors."""

import abc
from collections.abc import Iterable, Mapping, Sized
from typing import Any

import equinox as eqx

from jaxvol.core.arrays import Scalar
from jaxvol.core.constraints import Interval, Limited
from jaxvol.core.errors import ModelError
from jaxvol.priors.scalar import AbstractPrior, FromFunction


class AbstractSpace(eqx.Module):
    """A parameter transform: a model's free parameters as one unconstrained vector, which is called a position.

    There are two, whose coordinates are held in checkpoints and so never change.

    - `Space` is for a univariate model. Each number is a parameter, and may be fixed or have a prior by itself.
    - `BlockSpace` is for a multivariate model. Each array is one, and may be a correlation or a covariance matrix.

    In both, `model_at(position)` gives the model and the log-Jacobian, and `position_of` goes back. A `Space` serves a
    whole batch of series, so its two methods also take the scale of the returns, which a `BlockSpace` holds.

    Attributes
    ----------
    model
        Supplies the shapes, and the values of the fixed parameters.
    """

    model: eqx.AbstractVar[Any]

    @property
    @abc.abstractmethod
    def names(self) -> tuple[str, ...]:
        """The free parameters, in the order of their coordinates."""

    @abc.abstractmethod
    def log_prior(self, model: Any) -> Scalar:
        """The prior's log density at a model, on the natural scale and up to a constant."""


def check_some_free(free: Sized) -> None:
    """Refuse to sample if there are no `free` parameters."""
    if not len(free):
        raise ModelError(
            "Every parameter is fixed, so there is nothing to sample. Use jv.filter on a model with those values."
        )


def check_prior_mapping(given: Any) -> None:
    """Refuse a `prior=` that is not a mapping."""
    if not isinstance(given, Mapping):
        raise ModelError(
            f"prior must map parameter names to priors, as {{'phi': jv.priors.Beta(20, 1.5)}}, not {given!r}."
        )


def unknown_prior(key: Any, names: Iterable[str]) -> ModelError:
    """The error for a prior whose `key` is none of the parameters' `names`."""
    return ModelError(f"There is no parameter {key!r} to put a prior on. There are {', '.join(names)}.")


def as_scalar_prior(name: str, given: Any) -> AbstractPrior:
    """A user's prior for one number: one from `jv.priors`, a log density, or any object with a `log_prob`."""
    if isinstance(given, AbstractPrior):
        return given
    log_density = getattr(given, "log_prob", given)
    if isinstance(given, type) or not callable(log_density):
        raise ModelError(f"The prior of {name} must be from jv.priors or a log density in JAX, not {given!r}.")
    return FromFunction(log_density)


def narrowed(name: str, bounds: Interval | Limited, prior: AbstractPrior) -> Interval:
    """The part of a parameter's range in which its prior has mass."""
    lower, upper = prior.support()
    lower = max(lower, bounds.lower)
    upper = min(upper, bounds.upper)
    if lower >= upper:
        raise ModelError(f"The prior of {name} has no mass where it may lie: {bounds.describe()}.")
    return Interval(lower, upper)
