"""The parts of a result that need its whole predictive distribution: risk forecasts, and residuals as normal scores."""

import numpy as np
from scipy.special import ndtri

from jaxvol.core.seeds import draw_seeds
from jaxvol.forecasting.levels import Levels
from jaxvol.forecasting.risk import Origins, assess
from jaxvol.models.protocols import AbstractModel
from jaxvol.results.sample import Sample

DRAWS = 256
_PATHS = 2**17
_PATH_CELLS = 2**23


def risk_columns(
    model: AbstractModel,
    sample: Sample,
    estimated: int,
    vectors: np.ndarray,
    variance: np.ndarray,
    levels: Levels,
    seed: int,
) -> dict[str, np.ndarray]:
    """For one asset's sample, whose first `estimated` steps gave `vectors`, at the horizons of `variance`."""
    horizons = np.arange(1, len(variance) + 1)
    origins = Origins(
        vectors[None],
        sample.series,
        np.array([estimated]),
        np.array([sample.known(0)]),
        variance[:1],
        np.full((1, len(horizons), 2), np.nan),
        draw_seeds(np.random.default_rng(seed), len(vectors))[None],
    )
    with sample.scope("Forecasting risk"):
        measures = assess(model, origins, horizons, levels, min(_PATHS, _PATH_CELLS // len(horizons)))
    return levels.columns(measures[0], scored=False, summed=len(horizons) > 1)


def as_normal_scores(pit: np.ndarray) -> np.ndarray:
    """Probability integral transforms as standard normal quantiles, which are finite even at 0 and 1."""
    return ndtri(np.clip(pit, 1e-15, 1 - 1e-15))
