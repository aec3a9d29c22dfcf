"""What the models of a realized measure share."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxvol.core.arrays import Scalar, observed_mean, split_missing
from jaxvol.core.choices import REALIZED
from jaxvol.core.distributions.standardised import AbstractErrorLaw, Normal
from jaxvol.core.errors import ModelError
from jaxvol.core.observations import Observations
from jaxvol.core.workarounds.elementary import log
from jaxvol.models.means import AbstractMean, ZeroMean
from jaxvol.models.protocols import AbstractModel
from jaxvol.models.recursive import AbstractRecursive


class AbstractRealized(AbstractModel):
    """A model of the measure `"realized"`. A value of 0, as on a day of zero range, counts as missing."""

    measures: ClassVar[tuple[str, ...]] = (REALIZED,)

    def observed(self, y: Any) -> Observations:
        days = super().observed(y)
        positive = {name: jnp.where(values > 0, values, jnp.nan) for name, values in days.measures.items()}
        return Observations(days.returns, days.regressors, positive)


class AbstractMeasureAlone(AbstractRealized, AbstractRecursive):
    """A model whose likelihood is that of the measure alone.

    A return is then normal, with the measure's forecast times `return_ratio` as its variance.
    """

    takes_gaps: ClassVar[bool] = True
    scores_returns: ClassVar[bool] = False

    @property  # type: ignore[misc]
    def mean(self) -> AbstractMean:  # type: ignore[override]
        return ZeroMean()

    @property  # type: ignore[misc]
    def errors(self) -> AbstractErrorLaw:  # type: ignore[override]
        return Normal()


def refuse_mean(model: str, mean: Any) -> None:
    """Refuse any mean but zero, since the likelihood of a measure says nothing of it."""
    if mean is not None and not isinstance(mean, ZeroMean):
        raise ModelError(
            f"{model} models the realized measure alone, and takes no mean of the returns. "
            "jv.HEAVY, jv.RealizedGARCH and jv.RealizedSV do."
        )


def return_ratio(days: Observations) -> Scalar:
    """The mean squared return over the mean measure, on the days that have both. It is 1 if there are none."""
    returns, has_return = split_missing(days.returns)
    measure, has_measure = split_missing(days.measures[REALIZED])
    both = has_return & has_measure
    return jnp.where(both.any(), observed_mean(returns**2, both), 1) / jnp.where(
        both.any(), observed_mean(measure, both), 1
    )


def mean_measure(days: Observations) -> Scalar:
    """The measure's mean, or if it was never seen, the mean squared return."""
    measure, seen = split_missing(days.measures[REALIZED])
    returns, has_return = split_missing(days.returns)
    return jnp.where(seen.any(), observed_mean(measure, seen), observed_mean(returns**2, has_return))


def log_measure(days: Observations) -> tuple[Array, Array]:
    """The measure's logarithm, with 0 where it is missing, and the mask of the days on which it is not."""
    measure = days.measures[REALIZED]
    seen = measure > 0
    return log(jnp.where(seen, measure, 1)), seen
