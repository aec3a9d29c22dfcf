"""A series begins at its first return, however long the gap before that. This is the rule inside `jit`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.core.observations import Data, returns_of


class Listed(NamedTuple):
    """A series that has been moved to begin at its first return, with a missing day after it.

    Attributes
    ----------
    y
        The series.
    offset
        The number of missing days that came before the first return.
    """

    y: Any
    offset: Array

    @staticmethod
    def of(y: Data) -> "Listed":
        offset = jnp.isnan(returns_of(y)).argmin().astype(jnp.int32)
        times = jnp.arange(len(y) + 1, dtype=jnp.int32) + offset
        return Listed(
            jax.tree.map(lambda values: values.at[times].get(mode="fill", fill_value=np.nan), y),
            offset,
        )

    @property
    def known(self) -> Array:
        """The number of days from the first return to the end of the data, which is the time of the next return."""
        return len(self.y) - 1 - self.offset

    def restored(self, values: Array, fill: float) -> Array:
        """Values by day, back at the data's own times, with `fill` before the first return."""
        times = jnp.arange(len(self.y) - 1, dtype=jnp.int32) - self.offset
        return jnp.where(times >= 0, values[jnp.maximum(times, 0)], fill)
