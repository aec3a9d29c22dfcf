"""Which draws of a batch have so little weight that a doubtful likelihood there does no harm.

`log_weights` is `(draw, window)`, and need not be normalised.
"""

import numpy as np
from scipy.special import logsumexp

# The share of a batch's weight that may be missing from draws whose likelihood came out too low.
_HARMLESS_SHARE = 1e-3
# A loss past this may mean that the state ran off the grid. The bound is then rough, and gets a margin.
_SLIGHT_LOSS = 0.1
_LOSS_MARGIN = 15.0


def could_have_weight(log_weights: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """Which draws must be run again, so that the rest hide no weight to speak of from any window.

    Each draw's log weight may be too low by as much as `lost`.
    """
    with np.errstate(all="ignore"):  # no loss has the logarithm -inf, and an infinite one may hide anything
        gain = np.where(lost <= _SLIGHT_LOSS, np.log(np.expm1(lost)), lost + _LOSS_MARGIN)
        hidden = np.exp(_log_shares(log_weights).max(axis=1) + gain)
    order = np.argsort(hidden)
    harmless = np.cumsum(np.minimum(hidden[order], 1)) <= _HARMLESS_SHARE
    return ~harmless[np.argsort(order)]


def have_weight(log_weights: np.ndarray, draws: np.ndarray) -> bool:
    """Whether these draws together have weight to speak of in any window, or no draw has any."""
    return not np.all(np.exp(_log_shares(log_weights)[draws]).sum(axis=0) <= _HARMLESS_SHARE)


def _log_shares(log_weights: np.ndarray) -> np.ndarray:
    known = np.where(np.isfinite(log_weights), log_weights, -np.inf)
    with np.errstate(all="ignore"):  # a window in which no draw has weight gives NaN
        return known - logsumexp(known, axis=0)
