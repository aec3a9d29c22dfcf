"""How abruptly the size of a series' returns changes, which decides the shortcuts that the grid may try on it.

None of this decides an answer. It only saves attempts that the grid's own checks would turn down.
"""

from typing import NamedTuple

import numpy as np

from jaxvol.core.observations import Data, returns_of

_LOCAL_RETURNS = 20
# Even at a constant variance a return of this many standard deviations costs only 50 nats, and float32 holds 87.
_TAME_CHANGE = 10.0
_WILD_CHANGE = 30.0
_LONGEST_IN_FLOAT32 = 20_000


class FirstPass(NamedTuple):
    """How to try a grid first: whether in float32, and whether with the second filter that looks for lost mass."""

    in_float32: bool
    checked: bool


def first_pass(y: Data, *, float32_first: bool) -> FirstPass:
    """The shortcuts that suit these returns. `float32_first` allows them, for a caller that checks the outcome."""
    return FirstPass(in_float32=float32_first and suits_float32(y), checked=not (float32_first and is_tame(y)))


def local_scales(y: Data) -> np.ndarray:
    """The root mean square of every `_LOCAL_RETURNS` returns in a row, or of all if there are fewer. Gaps close up."""
    squares = _sizes(y) ** 2
    span = min(_LOCAL_RETURNS, len(squares))
    return np.sqrt(np.convolve(squares, np.ones(span) / span, "valid"))


def calmest_scales(returns: np.ndarray) -> np.ndarray:
    """The least of the `local_scales` of each row of `returns`, `(series, time)`."""
    missing = ~np.isfinite(returns)
    counts = np.sum(~missing, axis=1, keepdims=True)
    closed_up = np.take_along_axis(np.where(missing, 0, returns), np.argsort(missing, axis=1, kind="stable"), axis=1)
    sums = np.cumsum(np.pad(closed_up**2, [(0, 0), (1, _LOCAL_RETURNS)]), axis=1)
    spans = np.minimum(_LOCAL_RETURNS, counts)
    squares = (sums[:, _LOCAL_RETURNS:] - sums[:, :-_LOCAL_RETURNS]) / spans
    return np.sqrt(np.min(squares, axis=1, where=np.arange(squares.shape[1]) <= counts - spans, initial=np.inf))


def is_tame(y: Data) -> bool:
    """Whether the series holds no shock or break that could make the grid's weights underflow."""
    return _largest_change(y) < _TAME_CHANGE


def suits_float32(y: Data) -> bool:
    """Whether these returns are few, calm and near unit size, so that a first pass in float32 is worth trying."""
    sizes = _sizes(y)
    return len(sizes) <= _LONGEST_IN_FLOAT32 and bool(1e-6 < sizes.max() < 1e6) and _largest_change(y) < _WILD_CHANGE


def _sizes(y: Data) -> np.ndarray:
    returns = returns_of(y).astype(float)
    return np.abs(returns[np.isfinite(returns)])


def _largest_change(y: Data) -> float:
    """The most that a return exceeds the scale of those just before it, or of those just after it."""
    sizes = _sizes(y)
    scales = local_scales(y)
    span = len(sizes) - len(scales) + 1
    if len(scales) < 2:
        return np.inf
    with np.errstate(divide="ignore", invalid="ignore"):  # a run of zeros, which is an infinite change
        changes = np.concatenate([sizes[span:] / scales[:-1], sizes[:-span] / scales[1:]])
    return float(np.nan_to_num(changes, nan=np.inf).max())
