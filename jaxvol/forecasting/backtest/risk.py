"""The risk forecasts of a rolling study."""

from typing import TYPE_CHECKING

import numpy as np

from jaxvol.core.arrays import take
from jaxvol.core.seeds import draw_seeds
from jaxvol.forecasting.backtest.predictive_density import Tabulated
from jaxvol.forecasting.levels import Levels
from jaxvol.forecasting.risk import Origins, assess
from jaxvol.forecasting.risk_measures import from_density
from jaxvol.models.protocols import AbstractModel

if TYPE_CHECKING:
    from jaxvol.forecasting.backtest.windows import Study

DRAWS, PATHS = 32, 8192
_CELLS = 2**22


class Exposure:
    """Works out each sound window's risk once its parameters are known: its estimate, or draws from its posterior."""

    def __init__(self, model: AbstractModel, levels: Levels, seed: int):
        self.model, self.levels, self._seed = model, levels, seed
        self._draws: dict[int, np.ndarray] = {}
        self._densities: dict[int, Tabulated] = {}

    def keep(self, row: int, vectors: np.ndarray, weights: np.ndarray, variance: np.ndarray) -> None:
        """Keep a few of a window's weighted draws. Strata of their variance forecasts make those go a long way."""
        order = np.argsort(variance)
        running = np.cumsum(weights[order])
        self._draws[int(row)] = vectors[order[np.searchsorted(running, running[-1] * (np.arange(DRAWS) + 0.5) / DRAWS)]]

    def keep_density(self, row: int, density: Tabulated) -> None:
        """Keep a window's one-step predictive density, which is all that a study of one horizon needs."""
        self._densities[int(row)] = density

    def fill(self, study: "Study", rows: np.ndarray) -> None:
        densities = {row: self._densities.pop(row) for row in rows.tolist() if row in self._densities}
        sound = np.array([row for row in densities if study.status[row] == "ok"], int)
        if len(sound):
            log_density, centre, scale = map(np.array, zip(*(densities[row] for row in sound), strict=True))
            measures = from_density(log_density, centre, scale, self.levels.all, study.targets(sound)[:, 0])
            study.risk[sound] = measures.stacked()[:, None, None]
        self._fill_from_draws(study, rows[~np.isin(rows, list(densities))])

    def _fill_from_draws(self, study: "Study", rows: np.ndarray) -> None:
        draws = {row: self._draws.pop(row, study.vectors[[row]]) for row in rows.tolist()}
        rows, size = rows[study.status[rows] == "ok"], _CELLS // max(PATHS * len(study.horizons), DRAWS * study.length)
        for first in range(0, len(rows), max(size, 1)):
            own = rows[first : first + max(size, 1)]
            asset, start, estimated, known = take(study.windows, own)
            vectors = np.stack([draws[row] for row in own.tolist()])
            streams = (np.random.default_rng([self._seed, *pair]) for pair in zip(asset, known, strict=True))
            origins = Origins(
                vectors,
                study.series(own, known),
                estimated - start,
                known - start,
                study.variance[own, 0],
                np.stack([study.targets(own), study.sums(own)], axis=-1),
                np.stack([draw_seeds(rng, vectors.shape[1]) for rng in streams]),
            )
            study.risk[own] = assess(self.model, origins, study.horizons, self.levels, PATHS)
