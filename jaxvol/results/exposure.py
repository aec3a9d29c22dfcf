"""The parts of a result that need its whole predictive law: risk forecasts, and residuals as normal scores."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from jaxvol.core.seeds import draw_seeds
from jaxvol.forecasting.levels import Levels
from jaxvol.forecasting.risk import Origins, assess, transforms

if TYPE_CHECKING:
    from jaxvol.results.base import AbstractResult

DRAWS = 256
_PATHS, _PATH_CELLS = 2**17, 2**23


def risk_columns(
    result: "AbstractResult", asset: int, vectors: np.ndarray, variance: np.ndarray, levels: Levels, seed: int
) -> dict[str, np.ndarray]:
    """For as many horizons as `variance` has."""
    sample, horizons = result._sample, np.arange(1, len(variance) + 1)
    counts = (np.array([own.known(asset)]) for own in (result._estimation, sample))
    unknown, seeds = np.full((1, len(horizons), 2), np.nan), draw_seeds(np.random.default_rng(seed), len(vectors))
    origins = Origins(vectors[None], sample.series[[asset]], *counts, variance[:1], unknown, seeds[None])  # type: ignore[call-arg]
    with sample.scope("Forecasting risk"):
        measures = assess(result._template, origins, horizons, levels, min(_PATHS, _PATH_CELLS // len(horizons)))
    return levels.columns(measures[0], scored=False, summed=len(horizons) > 1)


def normal_scores(result: "AbstractResult", asset: int) -> np.ndarray:
    """At the estimate or the posterior mean."""
    sample, vector = result._sample, result._vectors(asset).mean(axis=0)
    estimated, variance = result._estimation.known(asset), result._band(asset, "predicted")[0]
    with sample.scope("Finding residuals"):
        pit = transforms(result._template, vector, result._series(asset), estimated, variance)
    return as_normal_scores(pit)


def as_normal_scores(pit: np.ndarray) -> np.ndarray:
    """Probability integral transforms as standard normal quantiles, which are finite even at 0 and 1."""
    return ndtri(np.clip(pit, 1e-15, 1 - 1e-15))
