"""Hansen's (2005) test of superior predictive ability: whether any of several forecasts beats a benchmark."""

import math
from typing import Any

import numpy as np

from jaxvol.core.errors import DataError
from jaxvol.stats.common import UNDEFINED, Outcome
from jaxvol.stats.resampling import Bootstrap


def superior_predictive_ability(
    benchmark: Any, others: Any, *, block: int | None = None, draws: int = 5000, seed: int = 0, horizon: int = 1
) -> Outcome:
    """Test that no other model loses less than the benchmark, allowing for how many were tried.

    Parameters
    ----------
    benchmark
        The benchmark's loss in each period.
    others
        The other models' losses, with a row a period and a column a model.
    block, draws, seed, horizon
        As in `model_confidence_set`.

    Returns
    -------
    Outcome
        The largest t statistic of another model's lead, or 0 if none leads, and Hansen's consistent p-value. A small
        one says that the benchmark is beaten.

    Examples
    --------
    >>> losses = np.random.default_rng(0).normal([1.0, 1.0, 0.5], 1.0, size=(250, 3))
    >>> bool(jv.stats.superior_predictive_ability(losses[:, 0], losses[:, 1:]).pvalue < 0.01)
    True
    """
    if np.ndim(benchmark) != 1 or np.ndim(others) not in (1, 2) or len(others) != len(benchmark):
        raise DataError("The test takes the benchmark's losses, and a table of as many rows with a column a rival.")
    return against_each(Bootstrap.of(np.column_stack([benchmark, others]), block, draws, seed, horizon))[0]


def against_each(bootstrap: Bootstrap) -> list[Outcome]:
    """The test with each model in turn as the benchmark."""
    models, count = bootstrap.losses.shape
    if bootstrap.is_too_short or models < 2:
        return [UNDEFINED] * models
    leads, null = bootstrap.studentised_gaps()
    # A rival that is clearly worse keeps its handicap in the resamples, so that poor models do not dilute the test.
    handicaps = np.where(leads < -math.sqrt(2 * math.log(math.log(count))), leads, 0)
    # A model's lead over itself is 0, which is also the statistic's floor.
    statistics = leads.max(axis=1)
    pvalues = np.mean((null + handicaps).max(axis=2) >= statistics, axis=0)
    return list(map(Outcome, statistics.tolist(), pvalues.tolist()))
