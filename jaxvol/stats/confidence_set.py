"""The model confidence set of Hansen, Lunde and Nason (2011): the models that cannot be told from the best.

Each pair of models has a t statistic for the gap between their mean losses. While the largest is beyond chance, the
model that it counts against is dropped. A stationary bootstrap, which resamples blocks of rows, says what chance is.
"""

from typing import Any

import numpy as np

from jaxvol.stats.resampling import Bootstrap


def model_confidence_set(
    losses: Any, *, block: int | None = None, draws: int = 5000, seed: int = 0, horizon: int = 1
) -> np.ndarray:
    """A p-value for each model. The 90% set of best models has those at or above 0.1.

    Parameters
    ----------
    losses
        A table with a row a period and a column a model.
    block
        The mean length of the bootstrap's blocks. By default it is the cube root of the number of rows, or if that is
        longer, about twice the span over which the losses overlap.
    draws, seed
        The number of resamples, and their seed.
    horizon
        The steps ahead of forecasts that were made every period. The span of the overlap is this, or what the losses'
        own autocorrelation shows if that is more.

    Returns
    -------
    The p-values of the range statistic. They are NaN if there are fewer than ten rows, or than two blocks.

    Examples
    --------
    >>> losses = np.random.default_rng(0).normal([0, 1, 2], size=(250, 3))
    >>> jv.stats.model_confidence_set(losses) >= 0.1
    array([ True, False, False])
    """
    bootstrap = Bootstrap.of(losses, block, draws, seed, horizon)
    if bootstrap.is_too_short:
        return np.full(len(bootstrap.losses), np.nan)
    return _eliminate(*bootstrap.studentised_gaps())


def _eliminate(statistics: np.ndarray, null: np.ndarray) -> np.ndarray:
    """Drop the worst model until one is left. `statistics` is `(model, other)`, and `null` has one such a resample."""
    left = list(range(len(statistics)))
    pvalues = np.ones(len(left))
    reached = 0.0
    while len(left) > 1:
        rows, columns = np.ix_(left, left)
        worst = statistics[rows, columns].max(axis=1)
        by_chance = null[:, rows, columns].max(axis=(1, 2))
        reached = max(reached, float(np.mean(by_chance >= worst.max())))
        pvalues[left.pop(int(worst.argmax()))] = reached
    return pvalues
