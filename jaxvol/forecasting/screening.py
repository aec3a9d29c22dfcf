"""Which series can be estimated at all, and what to do about exact zero returns.

A zero return has unbounded density as the variance goes to 0. A few are harmless near the mode. Many, as from stale
prices or a peg, pull a latent variance towards 0 without limit, so they are treated as days with no observation.
"""

import numpy as np

FEWEST_OBSERVATIONS = 20
ZERO_POLICIES = ("auto", "keep", "missing")
STALE_SHARE = 0.1
STALE_RUN = 5


def is_stale(series: np.ndarray) -> np.ndarray:
    """Whether each row has more zeros than `STALE_SHARE`, or `STALE_RUN` of them in a row."""
    zero = series == 0
    run = zero[..., STALE_RUN - 1 :].copy()
    for lag in range(1, STALE_RUN):
        run &= zero[..., STALE_RUN - 1 - lag : -lag][..., : run.shape[-1]]
    return (zero.sum(axis=-1) > STALE_SHARE * np.isfinite(series).sum(axis=-1)) | run.any(axis=-1)


def drops_zeros(series: np.ndarray, policy: str, latent: bool) -> np.ndarray:
    """Whether each row's zeros are to be treated as missing."""
    if policy == "auto" and latent:
        return is_stale(series)
    return np.full(series.shape[:-1], policy == "missing")


def without_zeros(series: np.ndarray, drop: np.ndarray) -> np.ndarray:
    """The rows with NaN for zero where `drop` says so."""
    return np.where(np.asarray(drop)[..., None] & (series == 0), np.nan, series) if np.any(drop) else series


def screen(series: np.ndarray) -> np.ndarray:
    """A status for each row: `"ok"`, `"too-short"` or `"constant"`."""
    constant = np.fmax.reduce(series, axis=-1) == np.fmin.reduce(series, axis=-1)
    short = np.isfinite(series).sum(axis=-1) < FEWEST_OBSERVATIONS
    return np.where(short, "too-short", np.where(constant, "constant", "ok")).astype(object)
