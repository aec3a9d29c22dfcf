"""Which neighbouring windows of a rolling study may share one pool of parameter vectors.

A stretch of windows is filtered as one series, on one grid. An outlier or a break anywhere in it makes that grid wide
for all of them, and parts the posteriors of the windows that hold it from those that do not. So a stretch ends
wherever such a thing enters or leaves the window. This only saves work: every window is checked afterwards.
"""

import numpy as np

from jaxvol.core.observations import returns_of
from jaxvol.filters.grid.shocks import calmest_scales
from jaxvol.forecasting.backtest.study import Study

# Within a stretch, the windows' largest returns differ by at most this factor, and so do their calmest spells.
MOST_CONTRAST = 4.0


def stretches(study: Study, most: int) -> list[np.ndarray]:
    """The rows of the windows that can be estimated, in runs of at most `most` like neighbours."""
    rows = np.flatnonzero(study.status == "ok")
    if not len(rows):
        return []
    apart = np.diff(rows) > 1
    apart |= np.diff(study.windows.asset[rows]) != 0
    apart |= np.diff(study.zeros_dropped(rows)) != 0
    runs = [part for run in np.split(rows, np.flatnonzero(apart) + 1) for part in _split_at_shocks(study, run)]
    return [stretch for run in runs for stretch in np.array_split(run, -(-len(run) // most))]


def _split_at_shocks(study: Study, rows: np.ndarray) -> list[np.ndarray]:
    """Cut `rows` wherever the windows' largest return or calmest spell has ranged over more than `MOST_CONTRAST`."""
    extremes = []
    for slab in study.slabs(rows):
        returns = returns_of(study.series(slab, study.windows.known[slab]))
        extremes.append(np.column_stack([np.nanmax(np.abs(returns), axis=1), calmest_scales(returns)]))

    later = np.concatenate(extremes)
    cuts = [0]
    while True:
        ranged = np.any(np.maximum.accumulate(later) > MOST_CONTRAST * np.minimum.accumulate(later), axis=1)
        if not ranged.any():
            return np.split(rows, cuts[1:])
        cuts.append(cuts[-1] + int(ranged.argmax()))
        later = later[ranged.argmax() :]
