"""The risk forecasts of a rolling study."""

from typing import Any

import numpy as np

from jaxvol.core.arrays import stacked, take
from jaxvol.core.seeds import draw_seeds
from jaxvol.forecasting.backtest.predictive_density import Tabulated
from jaxvol.forecasting.backtest.windows import WindowedData
from jaxvol.forecasting.levels import Levels, RiskMethod
from jaxvol.forecasting.risk import assess, daily_and_summed, shifted
from jaxvol.forecasting.risk_measures import from_density
from jaxvol.forecasting.scenarios import Origins
from jaxvol.models.protocols import AbstractModel

DRAWS = 32
PATHS = 8192
_CELLS = 2**22


def representative_draws(vectors: np.ndarray, weights: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """A window's weighted draws, resampled to `DRAWS` and stratified by their forecast `variance` to cut noise."""
    order = np.argsort(variance)
    running = np.cumsum(weights[order])
    points = running[-1] * (np.arange(DRAWS) + 0.5) / DRAWS
    return vectors[order[np.searchsorted(running, points)]]


class RiskForecaster:
    """Computes windows' VaR, ES and quantiles at these `levels`, and the PIT and CRPS of their outcomes."""

    def __init__(self, model: AbstractModel, levels: Levels, seed: int, method: RiskMethod):
        self.model = model
        self.levels = levels
        self._seed = seed
        self._method = method

    @property
    def measures(self) -> int:
        """A quantile and a mean below it for each level, and the outcome's PIT and CRPS."""
        return 2 * len(self.levels.all) + 2

    def assess(
        self,
        data: WindowedData,
        rows: np.ndarray,
        sound: np.ndarray,
        predictive: np.ndarray,
        vectors: np.ndarray,
        variance: np.ndarray,
    ) -> np.ndarray:
        """The risk of these windows, `(row, horizon, 2, measure)`, which is NaN for one that is not `sound`.

        `predictive` has each window's `Tabulated` density or its `representative_draws`. Where it has None, the point
        estimate in `vectors` serves. `variance` is each window's next variance.
        """
        table = np.full((len(rows), len(data.horizons), 2, self.measures), np.nan)
        tabulated = np.array([isinstance(one, Tabulated) for one in predictive])
        draws = [vector[None] if one is None else one for one, vector in zip(predictive, vectors, strict=True)]
        if self._method.tails != "model":
            tabulated[:] = False
            draws = list(vectors[:, None])

        places = np.flatnonzero(sound & tabulated)
        if len(places):
            batch: Any = stacked([predictive[place] for place in places])
            log_density, centre, scale = batch
            measures = from_density(log_density, centre, scale, self.levels.all, data.targets(rows[places])[:, 0])
            table[places] = measures.stacked()[:, None, None]

        left = np.flatnonzero(sound & ~tabulated)
        size = max(_CELLS // max(self._paths(data) * int(data.horizons[-1]), DRAWS * data.length), 1)
        for first in range(0, len(left), size):
            places = left[first : first + size]
            kept = np.stack([draws[place] for place in places])
            table[places] = self._from_draws(data, rows[places], kept, variance[places])
        return table

    def _paths(self, data: WindowedData) -> int:
        return self._method.path_count(PATHS, int(data.horizons[-1]))

    def _from_draws(self, data: WindowedData, rows: np.ndarray, draws: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The risk of these windows, from equally likely parameter vectors `(row, draw, parameter)`."""
        asset, start, estimated, known = take(data.windows, rows)
        streams = (np.random.default_rng([self._seed, *pair]) for pair in zip(asset, known, strict=True))
        effects = data.effects(self.model, draws.mean(axis=1), rows)
        outcomes = np.stack([data.targets(rows), data.sums(rows)], axis=-1)
        origins = Origins(
            draws,
            data.series(rows, known),
            estimated - start,
            known - start,
            variance,
            outcomes - daily_and_summed(effects, data.horizons),
            np.stack([draw_seeds(rng, draws.shape[1]) for rng in streams]),
        )
        found = assess(self.model, origins, data.horizons, self.levels, self._paths(data), self._method.tails)
        return shifted(found.measures(self.levels, origins.actual), effects, data.horizons)
