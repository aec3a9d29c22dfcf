"""Which series can be estimated at all, and what to do about zero returns.

A zero return has unbounded density as the variance goes to 0. A few are harmless near the mode. Many, as from stale
prices or a peg, pull a latent variance towards 0 without limit, so they are treated as days with no observation.
Rounding, as in adjusted prices, turns such zeros into tiny numbers that do the same harm, and those count as zeros.
"""

import numpy as np

from jaxvol.core.observations import FEWEST_OBSERVATIONS

STALE_SHARE = 0.1
STALE_RUN = 5
# Nearly zero returns lie below one of these shares of an ordinary large return.
_NEAR_ZERO = np.array([1e-3, 1e-4, 1e-5])
_ORDINARY_QUANTILE = 0.9
_FEWEST_NEAR_ZERO = 3


def zero_levels(series: np.ndarray) -> np.ndarray:
    """For each row, the size up to which a return counts as zero.

    It is 0 unless the row has a cluster of tiny returns that stands apart from the rest. A few tiny returns come by
    chance, and a calm spell has many, but both have still more that are a little larger.
    """
    sizes = np.abs(series).reshape(-1, series.shape[-1])
    levels = np.zeros(len(sizes))
    largest = np.fmax.reduce(sizes, axis=1, initial=0)[:, None]
    suspects = np.sum((sizes > 0) & (sizes <= _NEAR_ZERO[0] * largest), axis=1) >= _FEWEST_NEAR_ZERO
    for row in np.flatnonzero(suspects):
        moves = np.sort(sizes[row][sizes[row] > 0])
        candidates = _NEAR_ZERO * moves[int(_ORDINARY_QUANTILE * len(moves))]
        below = np.searchsorted(moves, candidates, side="right")
        just_above = np.searchsorted(moves, 10 * candidates, side="right") - below
        levels[row] = candidates[below >= _FEWEST_NEAR_ZERO + 2 * just_above].max(initial=0)
    return levels.reshape(series.shape[:-1])


def is_zero(series: np.ndarray, levels: np.ndarray | None = None) -> np.ndarray:
    """Which returns count as zero, by the rows' own `zero_levels` unless others are given."""
    return np.abs(series) <= (zero_levels(series) if levels is None else levels)[..., None]


def is_stale(series: np.ndarray, levels: np.ndarray | None = None) -> np.ndarray:
    """Whether each row has more zeros than `STALE_SHARE`, or `STALE_RUN` of them in a row."""
    zero = is_zero(series, levels)
    run = zero[..., STALE_RUN - 1 :].copy()
    for lag in range(1, STALE_RUN):
        run &= zero[..., STALE_RUN - 1 - lag : -lag][..., : run.shape[-1]]
    return (zero.sum(axis=-1) > STALE_SHARE * np.isfinite(series).sum(axis=-1)) | run.any(axis=-1)


def drops_zeros(series: np.ndarray, policy: str, latent: bool, levels: np.ndarray | None = None) -> np.ndarray:
    """Whether each row's zeros are to be treated as missing."""
    if policy == "auto" and latent:
        return is_stale(series, levels)
    return np.full(series.shape[:-1], policy == "missing")


def without_zeros(series: np.ndarray, drop: np.ndarray, levels: np.ndarray | None = None) -> np.ndarray:
    """The rows with NaN for zero where `drop` says so."""
    return np.where(np.asarray(drop)[..., None] & is_zero(series, levels), np.nan, series) if np.any(drop) else series


def screen(series: np.ndarray) -> np.ndarray:
    """A status for each row: `"ok"`, `"too-short"` or `"constant"`."""
    constant = np.fmax.reduce(series, axis=-1) == np.fmin.reduce(series, axis=-1)
    short = np.isfinite(series).sum(axis=-1) < FEWEST_OBSERVATIONS
    return np.where(short, "too-short", np.where(constant, "constant", "ok")).astype(object)
