"""Where a parameter may lie, and the maps from the real line onto that set.

Each set has two maps. Samplers use the open one, with its log-Jacobian. Optimisers use the closed one, which
reaches the ends of the set at finite points with zero slope: an optimum on a boundary, such as `alpha = 0`,
is then an ordinary stationary point and not a chase to infinity.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.core.workarounds.elementary import divide, log

_EDGE = 1e-4


@dataclasses.dataclass(frozen=True)
class Interval:
    """The numbers strictly between two ends, as the range of a `parameter`.

    Parameters
    ----------
    lower
        The lower end.
    upper
        The upper end.
    search
        The closed range that an optimiser may reach, for returns of unit size. Without it, it reaches neither end.
    reciprocal
        Whether the optimiser moves on the scale of one over the value.

    Examples
    --------
    >>> jv.models.Interval(0.0, 1.0).describe()
    'strictly between 0 and 1'
    """

    lower: float = -math.inf
    upper: float = math.inf
    search: tuple[float, float] | None = None
    reciprocal: bool = False

    def contains(self, value: np.ndarray) -> np.ndarray:
        return (value > self.lower) & (value < self.upper)

    def describe(self) -> str:
        if math.isinf(self.upper):
            return "a finite number" if math.isinf(self.lower) else f"a finite number above {self.lower:g}"
        return f"strictly between {self.lower:g} and {self.upper:g}"

    def from_open(self, z: Array) -> tuple[Array, Array]:
        """The samplers' map from the real line: the value at `z`, and the log-Jacobian."""
        if math.isinf(self.lower) and math.isinf(self.upper):
            return z, jnp.zeros_like(z)
        if math.isinf(self.upper):
            return self.lower + jnp.exp(z), z
        if math.isinf(self.lower):
            return self.upper - jnp.exp(z), z
        length = self.upper - self.lower
        log_slope = math.log(length) + jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)
        return self.lower + length * jax.nn.sigmoid(z), log_slope

    def to_open(self, value: Array) -> Array:
        """Invert `from_open`. A value outside the set, as a start may be, is moved inside."""
        if math.isinf(self.lower) and math.isinf(self.upper):
            return value
        if math.isinf(self.upper) or math.isinf(self.lower):
            gap = value - self.lower if math.isinf(self.upper) else self.upper - value
            return log(jnp.where(gap > 0, gap, 0.1))
        share = (value - self.lower) / (self.upper - self.lower)
        return jax.scipy.special.logit(jnp.where(share <= 0, 0.05, jnp.where(share >= 1, 0.95, share)))

    def from_closed(self, z: Array) -> Array:
        """The optimisers' map from the real line, which reaches the ends of `search` at finite `z`."""
        if self.search is None:
            return self.from_open(z)[0]
        low, high = self.search
        if self.reciprocal:
            return divide(1, 1 / high + (1 / low - 1 / high) * jnp.sin(z) ** 2)
        return low + z**2 if math.isinf(high) else low + (high - low) * jnp.sin(z) ** 2

    def to_closed(self, value: Array) -> Array:
        """Invert `from_closed`, keeping off the ends, where the slope is zero and a search would not move."""
        if self.search is None:
            return self.to_open(value)
        low, high = self.search
        if math.isinf(high):
            return jnp.sqrt(jnp.maximum(value - low, _EDGE**2))
        share = (1 / value - 1 / high) / (1 / low - 1 / high) if self.reciprocal else (value - low) / (high - low)
        return jnp.arcsin(jnp.sqrt(jnp.clip(share, _EDGE**2, 1 - _EDGE**2)))

    def off_ends(self, z: np.ndarray, gap: float) -> np.ndarray:
        """Coordinates of `from_closed`, moved where need be to lie `gap` from any that gives an end."""
        if self.search is None:
            return z
        period = math.pi / 2 if self.reciprocal or math.isfinite(self.search[1]) else math.inf
        end = np.round(z / period) * period if math.isfinite(period) else 0.0
        return np.where(np.abs(z - end) < gap, end + gap, z)

    def at_limit(self, value: float) -> bool:
        """Whether an estimate sits on an end of the search range, where it has no standard error."""
        if self.search is None:
            return False
        low, high = self.search
        return value - low < 1e-5 or value > high * (1 - 1e-2 if self.reciprocal else 1 - 1e-5)


@dataclasses.dataclass(frozen=True)
class Share:
    """One of a model's non-negative weights, which together sum to less than one."""

    def contains(self, value: np.ndarray) -> np.ndarray:
        return (value >= 0) & (value < 1)

    def describe(self) -> str:
        return "at least 0 and below 1"

    def at_limit(self, value: float) -> bool:
        return value < 1e-5


@dataclasses.dataclass(frozen=True)
class Limited:
    """A number whose range depends on other parameters, and comes from its model's `limits`.

    `lower` and `upper` bound it whatever those are.
    """

    lower: float = -math.inf
    upper: float = math.inf

    def contains(self, value: np.ndarray) -> np.ndarray:
        return Interval(self.lower, self.upper).contains(value)

    def describe(self) -> str:
        return Interval(self.lower, self.upper).describe()

    def at_limit(self, value: float) -> bool:
        return False


Constraint = Interval | Share | Limited

REAL = Interval()
POSITIVE = Interval(0.0, search=(1e-10, math.inf))
SCALE = Interval(0.0, search=(1e-4, math.inf))
CORRELATION = Interval(-1.0, 1.0)
SHARE = Share()
LIMITED = Limited()
# Each share takes this fraction of what the earlier ones left.
FRACTION = Interval(0.0, 1.0, search=(0.0, 1 - 1e-6))
