"""Whether assets have returns on enough of the same rows to be modelled together."""

import numpy as np

from jaxvol.core.errors import DataError
from jaxvol.core.observations import FEWEST_OBSERVATIONS
from jaxvol.io.panel import Panel

# Of the shorter history; and of the rows that either asset has while both exist.
_LEAST_OF_HISTORY = 0.1
_LEAST_IN_STEP = 1 / 3
_ONE_CLOCK = (
    "Put them on one calendar, as y.resample('D').sum(min_count=1).dropna(how='all') does for daily returns with "
    "different times of day ('W' for weekly ones), or model each by itself."
)
_ONE_PERIOD = "Leave one of them out, or model each by itself."


def check_overlap(panel: Panel) -> None:
    """Refuse a panel in which no row has two returns, so that nothing in it bears on any correlation."""
    seen = np.isfinite(panel.values)
    present = np.flatnonzero(seen.any(axis=1))
    if len(present) > 1 and seen.sum(axis=0).max() < 2:
        first, second = present[:2]
        coexist = _rows_within_spans(seen[[first, second]])[0, 1] > 0
        raise DataError(
            f"{_pair(panel, first, second)} share no row, so nothing can be learnt about their correlation. "
            f"{_ONE_CLOCK if coexist else _ONE_PERIOD}"
        )


def overlap_warning(panel: Panel, *, estimating: bool) -> str | None:
    """A warning about the pair that overlaps least, if any hardly do.

    Assets that exist in different periods matter only when `estimating` their correlation.
    """
    seen = np.isfinite(panel.values)
    if seen.all():
        return None
    shared = seen.astype(float) @ seen.T.astype(float)
    counts = seen.sum(axis=1)
    within = _rows_within_spans(seen)
    either = within + within.T - shared
    out_of_step = (shared < _LEAST_IN_STEP * either) & (either >= FEWEST_OBSERVATIONS)
    brief = shared < np.maximum(FEWEST_OBSERVATIONS, _LEAST_OF_HISTORY * np.minimum.outer(counts, counts))
    pairs = np.argwhere(np.triu(out_of_step | (brief & estimating), 1))
    if not len(pairs):
        return None
    first, second = pairs[shared[tuple(pairs.T)].argmin()]
    others = f" So it is with {len(pairs) - 1:,} more pair(s)." if len(pairs) > 1 else ""
    return (
        f"{_pair(panel, first, second)} share only {shared[first, second]:,.0f} row(s) of their {counts[first]:,} and "
        f"{counts[second]:,}, so their correlation cannot be trusted.{others} "
        f"{_ONE_CLOCK if out_of_step[first, second] else _ONE_PERIOD}"
    )


def _pair(panel: Panel, first: int, second: int) -> str:
    names = panel.assets.tolist()
    return f"The columns {names[first]!r} and {names[second]!r}"


def _rows_within_spans(seen: np.ndarray) -> np.ndarray:
    """Entry `(i, j)` counts the returns of asset `i` from the first of asset `j` to its last."""
    running = np.pad(np.cumsum(seen, axis=1), ((0, 0), (1, 0)))
    starts = seen.argmax(axis=1)
    stops = seen.shape[1] - seen[:, ::-1].argmax(axis=1)
    return running[:, stops] - running[:, starts]
