"""Which draws of a batch have so little weight that a doubtful likelihood there does no harm."""

from typing import Any

import numpy as np

# The share of a batch's weight that may be missing from draws whose likelihood came out too low.
_HARMLESS_SHARE = 1e-3
# A loss past this may mean that the state ran off the grid. The bound is then rough, and gets a margin.
_SLIGHT_LOSS = 0.1
_LOSS_MARGIN = 15.0


def log_totals(log_weights: np.ndarray) -> np.ndarray:
    """The logarithm of each column's sum of weights, `(draw, window)`."""
    peaks = np.max(log_weights, axis=0, initial=np.finfo(float).min)
    with np.errstate(divide="ignore"):  # a window in which no draw has weight
        return peaks + np.log(np.exp(log_weights - peaks).sum(axis=0))


def log_shares(log_weights: np.ndarray, log_rest: Any = -np.inf) -> np.ndarray:
    """Each draw's log share of each window's weight, of which draws outside this batch hold `exp(log_rest)`."""
    known = np.where(np.isfinite(log_weights), log_weights, -np.inf).astype(float)
    with np.errstate(invalid="ignore"):  # a window in which no draw has weight gives NaN
        return known - np.logaddexp(log_totals(known), log_rest)


def are_harmless(log_hidden: np.ndarray) -> np.ndarray:
    """Which draws may be left in doubt, if each may hide this log share of the weight: the least, up to a small sum."""
    order = np.argsort(log_hidden)
    harmless = np.cumsum(np.exp(np.minimum(log_hidden[order], 0))) <= _HARMLESS_SHARE
    return harmless[np.argsort(order)]


def could_have_weight(shares: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """Which draws must be run again, if their log `shares`, `(draw, window)`, may be too low by as much as `lost`."""
    with np.errstate(all="ignore"):  # no loss has the logarithm -inf, and an infinite one may hide anything
        gain = np.where(lost <= _SLIGHT_LOSS, np.log(np.expm1(lost)), lost + _LOSS_MARGIN)
        return ~are_harmless(shares.max(axis=1) + gain)


def have_weight(shares: np.ndarray, draws: np.ndarray) -> bool:
    """Whether these draws together have weight to speak of in any window, by their log `shares`, or no draw has any."""
    return not np.all(np.exp(shares[draws]).sum(axis=0) <= _HARMLESS_SHARE)
