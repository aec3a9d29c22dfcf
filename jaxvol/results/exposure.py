"""The parts of a result that need its whole predictive distribution: risk forecasts, and residuals as normal scores."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxvol.core.errors import DataError
from jaxvol.core.seeds import draw_seeds
from jaxvol.forecasting.levels import Levels, RiskMethod
from jaxvol.forecasting.risk import assess, shifted
from jaxvol.forecasting.scenarios import Origins
from jaxvol.forecasting.tails import fewest_residuals
from jaxvol.models.protocols import AbstractModel
from jaxvol.results.sample import Sample

DRAWS = 256
_PATHS = 2**17
_PATH_CELLS = 2**23


class RiskRequest(NamedTuple):
    """The risk figures that a forecast was asked for, and how to make them."""

    levels: Levels
    method: RiskMethod
    seed: int

    def check(self, estimation: Sample) -> None:
        """Refuse to resample too few residuals."""
        fewest = fewest_residuals(self.method.tails)
        if self.method.tails != "model" and estimation.counts.min() < fewest:
            raise DataError(
                f"{estimation.panel.name(int(estimation.counts.argmin()))} has {estimation.counts.min()} returns, "
                f"and tails={self.method.tails!r} needs {fewest}. Use tails='model'."
            )

    def caution(self, subject: str, count: int) -> str | None:
        """A warning if some level lies beyond all of so many residuals."""
        rarest = np.minimum(self.levels.all, 1 - self.levels.all).min()
        if self.method.tails in ("model", "evt") or rarest * count >= 1:
            return None
        further = "evt" if count >= fewest_residuals("evt") else "model"
        return (
            f"{subject} has {count:,} residuals, too few to show a chance of {100 * rarest:g}%, so that figure is "
            f"too mild. Use more returns, or tails={further!r}."
        )


def risk_columns(
    model: AbstractModel,
    sample: Sample,
    estimated: np.ndarray,
    vectors: np.ndarray,
    variance: np.ndarray,
    request: RiskRequest,
    effects: np.ndarray,
    regressors: np.ndarray | None,
) -> dict[str, np.ndarray]:
    """Columns `(asset, horizon)`, as is the forecast `variance`. An asset's first `estimated` steps gave its vectors.

    `effects` are what the mean's regressors add to each return, and `regressors` are the variance's.
    """
    levels, method, seed = request
    assets, steps = variance.shape
    horizons = np.arange(1, steps + 1)
    seeds = draw_seeds(np.random.default_rng(seed), vectors.shape[1])
    origins = Origins(
        vectors,
        sample.series,
        estimated,
        np.array([sample.known(asset) for asset in range(assets)]),
        variance[:, 0],
        np.full((assets, steps, 2), np.nan),
        np.tile(seeds, (assets, 1, 1)),
        regressors,
    )
    paths = method.path_count(min(_PATHS, _PATH_CELLS // steps), steps)
    with sample.scope("Forecasting risk"):
        found = assess(model, origins, horizons, levels, paths, method.tails)
    measures = shifted(found.measures(levels, origins.actual), effects, horizons)
    columns = levels.columns(measures, scored=False, summed=steps > 1)
    if steps > 1 and not method.is_default:
        columns |= levels.error_columns(found.errors(levels))
    return {name: values.reshape(assets, steps) for name, values in columns.items()}


def as_normal_scores(pit: np.ndarray) -> np.ndarray:
    """Probability integral transforms as standard normal quantiles, which are finite even at 0 and 1."""
    return ndtri(np.clip(pit, 1e-15, 1 - 1e-15))
