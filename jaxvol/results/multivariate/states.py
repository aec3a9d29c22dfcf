"""Where a multivariate result gets its states from. Each is worked out when first wanted, and then kept."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import take
from jaxvol.core.errors import ModelError
from jaxvol.core.matrices import normalised
from jaxvol.forecasting.multivariate import paths
from jaxvol.forecasting.multivariate.forecasts import CovarianceForecast, forecast_covariances, path_count
from jaxvol.forecasting.multivariate.online import OnlineFilter
from jaxvol.forecasting.multivariate.paths import CovariancePath
from jaxvol.inference.multivariate.chains import History
from jaxvol.models.multivariate.latent import AbstractJointLatent
from jaxvol.models.multivariate.recursive import AbstractConjugate
from jaxvol.results.multivariate.data import JointSample
from jaxvol.results.multivariate.factors import shares_of
from jaxvol.results.showing import AbstractShown

PATHS = 32_768


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AbstractStates(AbstractShown):
    """`notes` holds anything that a reader of the result should know, including every warning that was raised."""

    _sample: JointSample
    notes: list[str]
    _seed: int
    _paths: dict[Any, Any] = dataclasses.field(default_factory=dict, init=False)

    @property
    @abc.abstractmethod
    def _online_filter(self) -> OnlineFilter:
        """The filter that follows the state through the data, under this result's parameters."""

    def _kept(self, key: Any, work: Callable[[], Any]) -> Any:
        """The result of `work`, which is run only the first time that `key` is asked for."""
        if key not in self._paths:
            with self._sample.scope("Filtering"):
                self._paths[key] = work()
        return self._paths[key]

    def _filtered(self, first: int, dense: bool) -> tuple[CovariancePath, CovariancePath, np.ndarray]:
        """From row `first` on: the predicted and filtered paths, as matrices if `dense`, and the log scores."""
        y = self._sample.y
        dense |= (first, True) in self._paths or (len(y) - first) * y.shape[1] ** 2 <= 2**22
        return self._kept((first, dense), lambda: paths.filtered_paths(self._online_filter, y, first, dense=dense))

    def _history(self) -> tuple[History, Any]:
        """Sampled paths of the hidden state, and the stack of their models."""
        models = self._online_filter.models
        history = self._kept("history", lambda: paths.sampled_history(take(models, 0), self._sample.y, self._seed))
        return history, take(models, np.zeros(len(history.rows), int))

    def _exact_models(self) -> Any:
        """The stack of models over which exact recursions are averaged."""
        return self._online_filter.models

    def _covariance_path(self, kind: str, first: int = 0, *, dense: bool = False) -> CovariancePath:
        """The predicted, filtered or smoothed path from row `first` on. `dense` asks for whole matrices."""
        family = self._online_filter.models
        y = self._sample.y
        estimated = self._sample.estimated
        if kind != "smoothed" or not isinstance(family, AbstractJointLatent | AbstractConjugate):
            predicted, filtered, _ = self._filtered(first, dense)
            return predicted if kind == "predicted" else filtered
        if isinstance(family, AbstractConjugate):
            path = self._kept("smoothed", lambda: paths.conjugate_path(self._exact_models(), y, estimated, self._seed))
            return take(path, slice(first, None))
        history, models = self._history()
        parts = []
        if first < len(history.means):
            later = History(history.means[first:], take(history.paths, np.s_[:, first:]), history.rows)
            with self._sample.scope("Smoothing"):
                parts.append(paths.smoothed_path(later, models, dense=dense))
        if len(history.means) < len(y):
            new = self._filtered(max(first, len(history.means)), dense)[1]
            rows = np.linspace(0, new.draws.shape[1] - 1, len(history.rows)).astype(int)
            matrices = (new.covariance, normalised(new.covariance)) if dense else (None, None)
            parts.append(CovariancePath(new.variance, new.draws[:, rows], *matrices))
        return parts[0] if len(parts) == 1 else jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    def _next_states(self, count: int, seed: int) -> tuple[Any, Any]:
        """A stack of models, and their states for the day after the data, as one origin's. `count` are enough."""
        y = self._sample.y
        return self._online_filter.models, self._kept(
            "next", lambda: next(self._online_filter.days(y, len(y), len(y))).predicted
        )

    def _forecast_ahead(self, horizon: int, weights: np.ndarray, seed: int, sums: int) -> CovarianceForecast:
        count = path_count(weights.shape[1], horizon, len(weights), PATHS)
        unknown = np.full((1, horizon, weights.shape[1]), np.nan)
        seeds = np.array([[seed, 2]], np.uint32)
        with self._sample.scope("Forecasting"):
            return take(
                forecast_covariances(*self._next_states(count, seed), unknown, seeds, weights[None], count, sums), 0
            )

    def _shares(self) -> np.ndarray:
        """Each factor's share of each asset's variance, `(time, asset, factor)`."""
        online = self._online_filter
        y = self._sample.y
        model = take(online.models, 0)
        if not model.has_factors:
            raise ModelError(f"{type(model).__name__} has no factors in its returns, and so no variance shares.")
        if isinstance(model, AbstractJointLatent):
            history, models = self._history()
            items = models, history.paths
        else:
            with self._sample.scope("Filtering"):
                blocks = [take(days.predicted, np.s_[:, 0, 0]) for days in online.days(y, 0, len(y) - 1)]
            items = online.models, jax.tree.map(lambda *leaves: np.concatenate(leaves)[None], *blocks)
        return self._kept("shares", lambda: run_batch(shares_of, items, vectorize=False, chunk=4).mean(0, dtype=float))
