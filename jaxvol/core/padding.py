"""Padding series with NaN, which every filter skips, so that they share compiled programs.

Batches of windows are padded tightly, to a `bucket`. Work on a few series is padded to a `capacity`, which nearly all
series share. The grid's loops stop after the days in use, and a scalar recursion is cheap enough to run on.
"""

from typing import Any

import jax
import numpy as np

from jaxvol.core.loops import for_accelerator
from jaxvol.core.observations import Data, returns_of

_LEAST_CAPACITY = 2**13
# Longer series are so much work that compiling for them hardly matters.
_GREATEST_CAPACITY = 2**15
# With more series than this, padding would cost more than compiling does.
FEW_SERIES = 4
_FEWEST_HORIZONS = 16
_HORIZON_CAPACITY = 512


def bucket(length: int) -> int:
    """The padded length for a series: at most a quarter longer, and shared by many lengths."""
    step = max(128, 2 ** (length.bit_length() - 3))
    return -(-length // step) * step


def capacity(length: int) -> int:
    """The length of the program that serves series of `length` days. An accelerator would pay for every step."""
    if for_accelerator() or length > _GREATEST_CAPACITY:
        return length
    return _LEAST_CAPACITY if length <= _LEAST_CAPACITY else _GREATEST_CAPACITY


def padded_horizons(horizon: int, *, cheaply: bool) -> np.ndarray:
    """The horizons from 1 up to this one and beyond. One program serves most where padding comes `cheaply`."""
    least = _HORIZON_CAPACITY if cheaply and not for_accelerator() else _FEWEST_HORIZONS
    return np.arange(1, max(least, 2 ** (horizon - 1).bit_length()) + 1)


def is_capacity(length: int) -> bool:
    """Whether an array of this length is most likely one of a few series, and mostly padding."""
    return not for_accelerator() and length in (_LEAST_CAPACITY, _GREATEST_CAPACITY)


def pad(values: Any, length: int, axis: int = 0) -> Any:
    """Extend an axis with NaN, in an array or in every array of `Observations`."""

    def padded(array: np.ndarray) -> np.ndarray:
        widths = [(0, 0)] * array.ndim
        widths[axis] = 0, length - array.shape[axis]
        return np.pad(np.asarray(array, float), widths, constant_values=np.nan)

    return jax.tree.map(padded, values)


def days_in_use(series: Data) -> int:
    """The days of `(row, time)` up to the last return of any row, and one more, whose state is predicted."""
    seen = np.flatnonzero(np.isfinite(returns_of(series)).any(axis=0))
    return int(min(seen.max(initial=0) + 2, series.shape[1]))
