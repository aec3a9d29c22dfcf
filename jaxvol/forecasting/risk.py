"""Value at risk, expected shortfall and quantiles, from the predictive distribution mixed over parameter vectors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import StaticSize, cast_like, take
from jaxvol.core.observations import Data, returns_of
from jaxvol.core.precision import on_host
from jaxvol.forecasting.levels import Levels
from jaxvol.forecasting.resampling import next_returns, resampled_paths, with_residuals_tails
from jaxvol.forecasting.risk_measures import from_density, from_draws, monte_carlo_errors
from jaxvol.forecasting.scenarios import Case, Origins, scenarios
from jaxvol.models.protocols import AbstractModel
from jaxvol.models.recursive import AbstractRecursive


class Assessment(NamedTuple):
    """The next day's measures `(row, measure)`, and any later horizons' returns and sums `(row, horizon, 2, path)`."""

    first: np.ndarray
    drawn: np.ndarray | None

    def measures(self, levels: Levels, actual: np.ndarray) -> np.ndarray:
        """`(row, horizon, 2, measure)`, of the day's and the cumulative return. The measures are stacked."""
        first = np.repeat(self.first[:, None, None], 2, axis=2)
        if self.drawn is None:
            return first
        return np.concatenate([first, from_draws(self.drawn, levels.all, actual[:, 1:]).stacked()], axis=1)

    def errors(self, levels: Levels) -> np.ndarray:
        """The Monte Carlo standard errors of `measures`. The next day's are 0."""
        first = np.zeros((len(self.first), 1, 2, self.first.shape[1]))
        return first if self.drawn is None else np.hstack([first, monte_carlo_errors(self.drawn, levels.all)])


def assess(
    model: AbstractModel, origins: Origins, horizons: np.ndarray, levels: Levels, paths: int, tails: str = "model"
) -> Assessment:
    """The next return's risk from its distribution, and the later ones' as simulated `paths`.

    `tails` says whose errors those have, as in `Fit.forecast`.
    """
    if tails == "model":
        return _by_model(model, origins, horizons[1:], levels, paths)
    following = next_returns(model, origins, tails)
    first = np.array(
        [one.measures(levels.all, actual) for one, actual in zip(following, origins.actual[:, 0, 0], strict=True)]
    )
    if len(horizons) == 1:
        return Assessment(first, None)
    if tails == "historical" or isinstance(model, AbstractRecursive):
        return Assessment(first, resampled_paths(model, origins, following, horizons[1:], paths, tails))
    drawn = _by_model(model, origins, np.arange(1, horizons[-1] + 1), levels, paths).drawn
    assert drawn is not None
    means = expected_returns(model, origins.vectors.mean(axis=1), origins.y, origins.known, int(horizons[-1]))
    return Assessment(first, with_residuals_tails(drawn, following, means)[:, horizons[1:] - 1])


def _by_model(model: AbstractModel, origins: Origins, simulated: np.ndarray, levels: Levels, paths: int) -> Assessment:
    """Under the model's own errors. The `paths` to the `simulated` horizons are shared among a row's vectors."""
    rows, draws = origins.vectors.shape[:2]
    centre = centres(model, origins.vectors.mean(axis=1))
    scale = scales(origins.variance, np.nanstd(returns_of(origins.y), axis=1))
    shared = origins.y, origins.estimated, origins.known[:, None], centre[:, None], scale[:, None]
    vectors, seeds = (values.reshape(rows * draws, -1) for values in (origins.vectors, origins.seeds))
    cases = Case._make([vectors, *take(shared, np.arange(rows).repeat(draws)), seeds])
    densities, drawn = scenarios(
        model, cases, simulated, -(-paths // draws), max(256, 8192 // draws), origins.regressors
    )
    mixed = np.logaddexp.reduce(densities.reshape(rows, draws, -1).astype(float), axis=1) - np.log(draws)
    first = from_density(mixed, centre, scale, levels.all, origins.actual[:, 0, 0]).stacked()
    if drawn is None:
        return Assessment(first, None)
    by_vector = np.moveaxis(drawn.reshape(rows, draws, *drawn.shape[1:]), 1, 3)
    return Assessment(first, by_vector.reshape(rows, len(simulated), 2, -1))


def expected_returns(model: AbstractModel, vectors: np.ndarray, y: Data, known: np.ndarray, steps: int) -> np.ndarray:
    """The means `(row, day)` of the next returns, without any premium, and with any regressors at 0."""
    return run_batch(_expected_returns, (vectors, y, known), model, StaticSize(steps), vectorize=False, chunk=128)


def _expected_returns(item: tuple, model: AbstractModel, steps: StaticSize) -> Any:
    vector, y, known = item
    return cast_like(model.from_vector(vector), y).mean.after(y, known).returns(jnp.zeros(steps.value, y.dtype))


def shifted(measures: np.ndarray, means: np.ndarray, horizons: np.ndarray) -> np.ndarray:
    """The `measures` `(row, horizon, 2, measure)`, if so much `(row, day)` is added to each return."""
    moved = measures.copy()
    moved[..., :-2] += daily_and_summed(means, horizons)[..., None]
    return moved


def daily_and_summed(values: np.ndarray, horizons: np.ndarray) -> np.ndarray:
    """From values `(row, day)`, those at the horizons and their sums so far, `(row, horizon, 2)`."""
    return np.stack([values, np.cumsum(values, axis=1)], axis=-1)[:, horizons - 1]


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
