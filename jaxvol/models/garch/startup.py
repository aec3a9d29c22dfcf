"""The variance from which a GARCH recursion starts."""

import numbers
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp

from jaxvol.core.arrays import Scalar, Series, observed_mean, running_count, split_missing
from jaxvol.core.choices import STARTUPS
from jaxvol.core.errors import ModelError, one_of
from jaxvol.models import parts
from jaxvol.models.recursive import AbstractRecursive

_BACKCAST_DAYS = 75
_BACKCAST_DECAY = 0.94


class AbstractStarted(AbstractRecursive):
    """A recursion whose presample values all follow from one variance, which its `startup` chooses."""

    startup: str | float = eqx.field(default="sample", static=True, kw_only=True, repr=False)

    def with_startup(self, startup: str | float) -> Self:
        """The same model, with another choice of the variance before the sample.

        Parameters
        ----------
        startup
            `"sample"`, the default, is the mean squared shock. `"first"` gives that to the first day itself, as R's
            rugarch does. `"backcast"`, or `"arch"`, is the Python package arch's: the mean of the first 75, with
            weights that fall by 0.94 a day. A number is that variance itself.

        Returns
        -------
        model
            A copy.
        """
        if isinstance(startup, str):
            startup = one_of("startup", "backcast" if startup == "arch" else startup, STARTUPS)
        elif not isinstance(startup, numbers.Real) or not 0 < float(startup) < float("inf"):
            raise ModelError(f"startup must be 'sample', 'first', 'backcast' or a variance above 0, not {startup!r}.")
        if startup == "first" and self.has_long_state:
            raise ModelError(f"{type(self).__name__} has no startup 'first'. Use 'sample' or 'backcast'.")
        copy = object.__new__(type(self))
        copy.__dict__.update(vars(self), startup=startup if isinstance(startup, str) else float(startup))
        return copy

    def startup_variance(self, shocks: Series, power: Any = 2) -> Scalar:
        """A backcast is the mean of this `power` of the shocks' sizes, and is returned as a variance."""
        if self.startup in ("sample", "first"):
            return parts.mean_square(shocks)
        if self.startup != "backcast":
            return jnp.asarray(self.startup, shocks.dtype)
        values, seen = split_missing(shocks)
        if "const" in self.mean.names:
            # The residuals about the least-squares mean, which do not move while the mean is searched for.
            values -= observed_mean(values, seen)
        counts = running_count(seen).astype(values.dtype)
        weights = jnp.where(seen & (counts <= _BACKCAST_DAYS), _BACKCAST_DECAY**counts, 0)
        mean = jnp.sum(weights * jnp.abs(values) ** power) / jnp.sum(weights)
        return mean if power == 2 else mean**2
