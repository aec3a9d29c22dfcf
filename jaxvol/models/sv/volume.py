"""Returns and trading volume, driven by one log variance."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxvol import priors
from jaxvol.core.arrays import Scalar, observed_mean, split_missing
from jaxvol.core.constraints import Interval
from jaxvol.core.discrete import undifferentiated
from jaxvol.core.distributions.measured import Measured
from jaxvol.core.distributions.scalar import AbstractDistribution
from jaxvol.core.errors import ModelError
from jaxvol.core.observations import Observations, from_columns
from jaxvol.core.parameters import parameter
from jaxvol.core.workarounds.elementary import gammaln, log, log1p
from jaxvol.models import parts
from jaxvol.models.sv.jump import JumpSV
from jaxvol.models.sv.measured import AbstractMeasuredPart, AbstractMeasuredSV
from jaxvol.models.sv.standard import SV
from jaxvol.models.sv.switching import SwitchingSV


class Volume(AbstractDistribution):
    """`unit` times a Poisson count whose mean is `rate`. Its density is extended to counts that are not whole."""

    rate: Array
    unit: Array

    def log_prob(self, value: Array) -> Array:
        count = value / self.unit
        # Measured from its peak, the Poisson density loses nothing to rounding however large the count.
        positive = jnp.where(count > 0, count, 1)
        excess = self.rate / positive - 1
        from_peak = jnp.where(count > 0, positive * (log1p(excess) - excess), -self.rate)
        return from_peak + jnp.where(count > 0, _log_peak(positive), 0) - log(self.unit)

    def sample(self, key: PRNGKeyArray) -> Array:
        rate = undifferentiated(self.rate, "anything that moves the mean count of trades")
        # JAX's Poisson sampler works in float32, which spoils it for large means. There the count is nearly normal.
        nearly = jnp.round(rate + jnp.sqrt(rate) * jax.random.normal(key, rate.shape, rate.dtype))
        return self.unit * jnp.where(rate < 1e4, jax.random.poisson(key, jnp.minimum(rate, 1e4)), nearly)

    def mean(self) -> Array:
        return self.unit * self.rate


def _log_peak(count: Array) -> Array:
    """The Poisson log density of a positive count whose mean is itself: exactly, or from 10 on by Stirling's series."""
    small = jnp.where(count < 10, count, 10)
    large = jnp.where(count < 10, 10, count)
    exact = gammaln(small + 1) - small * log(small) + small
    square = large**-2
    series = 0.5 * log(2 * math.pi * large) + (1 - square * (1 / 30 - square / 105)) / (12 * large)
    return -jnp.where(count < 10, exact, series)


class Traded(Measured):
    """The distribution of a day's shock and volume, which may also be given as an array of those two."""

    def log_prob(self, value: Any) -> Array:
        is_pair = not isinstance(value, Observations) and jnp.ndim(value) > 0
        return super().log_prob(from_columns(value, 0, ["volume"]) if is_pair else value)


class AbstractTraded(AbstractMeasuredSV):
    """Another latent `model`, whose log variance also drives the volume."""

    model: Any
    m0: Array = parameter(Interval(0.0))
    m1: Array = parameter(Interval(0.0))
    unit: Array = parameter(Interval(0.0))
    measures: ClassVar[tuple[str, ...]] = ("volume",)

    def observation(self, state: Any) -> Traded:
        log_variance = state[1] if isinstance(state, tuple) else state
        volume = Volume(self.m0 + self.m1 * jnp.exp(log_variance), self.unit)
        return Traded(self.model.observation(state), {"volume": volume})


class _WithinRegime(AbstractTraded, AbstractMeasuredPart):
    """One regime of the grid."""


class VolumeSV(AbstractTraded):
    """An SV model together with the trading volume, which is `unit` times a Poisson count of mean `m0 + m1 exp(h_t)`.

    The volume comes from market data, or as `x=`.

    Parameters
    ----------
    model
        An `SV`, `JumpSV` or `SwitchingSV`, with any errors. By default, `jv.SV()`.
    m0
        The mean count of the trades that do not depend on the variance.
    m1
        The further mean count for each unit of variance.
    unit
        The volume of one trade. It sets the volume's noise, so that real volumes serve as they are. `fixed={"unit": 1}`
        gives plain counts.

    Examples
    --------
    >>> jv.VolumeSV().measures
    ('volume',)
    """

    def __init__(self, model: Any = None, *, m0: ArrayLike = 20.0, m1: ArrayLike = 10.0, unit: ArrayLike = 1.0):
        self.model = SV() if model is None else model
        if (
            not isinstance(self.model, SV | JumpSV | SwitchingSV)
            or self.model.is_simultaneous
            or self.model.mean.regressors
        ):
            raise ModelError(
                f"VolumeSV takes an SV, JumpSV or SwitchingSV, with no regressors or contemporaneous leverage, "
                f"not {model!r}."
            )
        self.m0, self.m1, self.unit = parts.numbers(m0=m0, m1=m1, unit=unit)

    def _measured(self, part: Any) -> _WithinRegime:
        blank = _WithinRegime(part, 1.0, 1.0, 1.0)  # type: ignore[arg-type]
        return eqx.tree_at(lambda one: (one.m0, one.m1, one.unit), blank, (self.m0, self.m1, self.unit))

    def rescale(self, factor: Scalar) -> "VolumeSV":
        return eqx.tree_at(lambda one: (one.model, one.m1), self, (self.model.rescale(factor), self.m1 / factor**2))

    def starts(self, y: Any) -> list["VolumeSV"]:
        """Half the variance of the volume's daily change is taken for its noise."""
        y = self.named_series(y)
        volume = y.measures["volume"]
        level = observed_mean(*split_missing(volume))
        noise = observed_mean(*split_missing(jnp.diff(volume) ** 2)) / 2
        unit = jnp.maximum(noise / level, 1e-6 * level)
        starts = []
        for model, informed in zip(self.model.starts(y), (0.3, 0.15, 0.5, 0.3), strict=True):
            m0 = (1 - informed) * level / unit
            m1 = informed * level / unit / parts.mean_square(y.returns)
            starts.append(eqx.tree_at(lambda one: (one.model, one.m0, one.m1, one.unit), self, (model, m0, m1, unit)))
        return starts

    def default_priors(self) -> dict[str, Any]:
        specific = {
            "m0": priors.LogNormal(3.0, 3.0),
            "m1": priors.LogNormal(3.0, 10.0),
            "unit": priors.LogNormal(8.0, 10.0),
        }
        return self.model.default_priors() | specific

    @property
    def has_awkward_posterior(self) -> bool:
        """With regimes, the chances of a switch have long tails that a plain mixture misses."""
        return self.grid_regimes > 1
