"""The ways to estimate other than a search for each series by itself: sharing parameters, training, or both."""

from typing import Any, NamedTuple

import numpy as np

from jaxvol.batching.running import Advance, run_tasks
from jaxvol.core.arrays import take
from jaxvol.core.observations import Data
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.inference.optimise.estimate import Estimates
from jaxvol.inference.optimise.panel import are_within_limits
from jaxvol.inference.optimise.sharing import estimate_shared
from jaxvol.inference.optimise.training import Training, train
from jaxvol.inference.space import Space


class Plan(NamedTuple):
    """How to estimate a panel. At least one of the two is given.

    Attributes
    ----------
    is_shared
        A mask of the model's parameters that all assets share. With None, each asset is estimated alone.
    training
        The settings of first-order training. With None, the likelihood is maximised by Newton's method.
    """

    is_shared: np.ndarray | None
    training: Training | None

    def estimate(
        self,
        space: Space,
        likelihood: AbstractFilter,
        series: Data,
        dates: np.ndarray,
        start: np.ndarray | None = None,
        earlier: np.ndarray | None = None,
    ) -> tuple[Estimates, np.ndarray | None]:
        """The estimates of rows that belong together, and any history of their training.

        `dates` numbers the rows' days. `start` and `earlier` are as in `estimate_shared`. Training ignores `earlier`,
        since where it ends depends on where it began.
        """
        is_shared = np.ones(len(space.model.names), bool) if self.is_shared is None else self.is_shared
        history = None
        if self.training is None:
            found = estimate_shared(space, is_shared, likelihood, series, start, earlier=earlier)
        else:
            found, history = train(space, is_shared, likelihood, series, dates, self.training, start)
        return found._replace(converged=found.converged & are_within_limits(space.model, found.vectors)), history

    def estimate_panel(
        self, space: Space, likelihood: AbstractFilter, series: Data, dates: np.ndarray, start: np.ndarray
    ) -> tuple[Estimates, list[np.ndarray]]:
        """Every row's estimate, and if it was trained its history. Rows that share nothing are trained apart."""
        if self.is_shared is not None:
            found, history = self.estimate(space, likelihood, series, dates, start)
            return found, [] if history is None else [history] * len(series)

        def alone(row: int, advance: Advance) -> list[Any]:
            found, history = self.estimate(space, likelihood, take(series, slice(row, row + 1)), dates[[row]], start)
            return [found.vectors, found.loglik, found.converged, found.accurate, history]

        *columns, histories = zip(*run_tasks(alone, [1] * len(series), lambda amount: None), strict=True)
        return Estimates(*map(np.concatenate, columns)), list(histories)
