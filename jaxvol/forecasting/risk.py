"""Value at risk, expected shortfall and quantiles, from the predictive distribution mixed over parameter vectors."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp

from jaxvol.core.arrays import take
from jaxvol.core.observations import Data, returns_of
from jaxvol.core.precision import on_host
from jaxvol.forecasting.levels import Levels
from jaxvol.forecasting.risk_measures import from_density, from_draws
from jaxvol.forecasting.scenarios import Case, scenarios
from jaxvol.models.protocols import AbstractModel


class Origins(NamedTuple):
    """The inputs of a batch of risk forecasts, with a row for each.

    Attributes
    ----------
    vectors
        Equally likely parameter vectors, `(row, draw, parameter)`.
    y
        The series, `(row, time)`.
    estimated, known
        How many of its returns the parameters were estimated on, and how many are known at the origin.
    variance
        The next day's forecast variance, which sets the scale on which the density is tabulated.
    actual
        The outcomes `(row, horizon, 2)`: the day's return, and the cumulative return up to it.
    seeds
        The words of a random key for each vector.
    """

    vectors: np.ndarray
    y: Data
    estimated: np.ndarray
    known: np.ndarray
    variance: np.ndarray
    actual: np.ndarray
    seeds: np.ndarray


def assess(model: AbstractModel, origins: Origins, horizons: np.ndarray, levels: Levels, paths: int) -> np.ndarray:
    """Risk measures `(row, horizon, 2, measure)`, of the day's return and of the cumulative return.

    The last axis is that of `RiskMeasures.stacked`. Horizon 1 comes from the predictive density, and the rest
    from `paths` simulated paths, shared among a row's parameter vectors.
    """
    rows, draws = origins.vectors.shape[:2]
    centre = centres(model, origins.vectors.mean(axis=1))
    scale = scales(origins.variance, np.nanstd(returns_of(origins.y), axis=1))
    shared = origins.y, origins.estimated, origins.known[:, None], centre[:, None], scale[:, None]
    vectors, seeds = (values.reshape(rows * draws, -1) for values in (origins.vectors, origins.seeds))
    cases = Case._make([vectors, *take(shared, np.arange(rows).repeat(draws)), seeds])
    densities, drawn = scenarios(model, cases, horizons[1:], paths // draws, max(256, 8192 // draws))
    mixed = logsumexp(densities.reshape(rows, draws, -1).astype(float), axis=1) - np.log(draws)
    first = from_density(mixed, centre, scale, levels.all, origins.actual[:, 0, 0]).stacked()
    first = np.repeat(first[:, None, None], 2, axis=2)
    if drawn is None:
        return first
    drawn = np.moveaxis(drawn.reshape(rows, draws, *drawn.shape[1:]), 1, 3).reshape(rows, len(horizons) - 1, 2, -1)
    return np.concatenate([first, from_draws(drawn, levels.all, origins.actual[:, 1:]).stacked()], axis=1)


def transforms(model: AbstractModel, vector: np.ndarray, y: Any, estimated: int, variance: np.ndarray) -> Any:
    """The probability integral transform of each of the first `len(variance)` returns, given the earlier ones.

    The very first is NaN. `variance` only sets the scale on which each day's predictive density is tabulated.
    """
    with on_host():
        shocks = np.asarray(model.from_vector(vector).mean.shocks(y))
    count = len(variance)
    known = np.clip(np.arange(len(y)), 1, max(count - 1, 1))
    scale = scales(variance[np.minimum(known, count - 1)], np.nanstd(shocks))
    case = Case(vector, y, np.array(estimated), known, np.full(len(y), np.nan), scale, np.zeros(2, np.uint32))
    densities = scenarios(model, jax.tree.map(lambda leaf: leaf[None], case), np.zeros(0, int), 0, 2048)[0][0]
    pit = np.full(count, np.nan)
    if count <= 1:
        return pit
    chunks = -(-count // 256)
    for rows in np.array_split(np.arange(1, count), chunks):
        distribution = densities[rows].astype(float), np.zeros(len(rows)), scale[rows]
        pit[rows] = from_density(*distribution, np.zeros(0), shocks[rows]).pit
    return pit


def centres(model: AbstractModel, vectors: np.ndarray) -> np.ndarray:
    """Where to centre the table of each vector's density."""
    return np.zeros(len(vectors)) + model.from_vector(vectors.astype(float)).mean.params.get("const", 0.0)


def scales(variance: np.ndarray, usual: Any) -> np.ndarray:
    """The scale on which to tabulate a density: a quarter of the lesser of `sqrt(variance)` and the `usual` SD.

    Too small a scale costs nothing, and heavy tails can make the variance far larger than the bulk.
    """
    return 0.25 * np.fmin(np.sqrt(variance), np.where(usual > 0, usual, np.nan))
