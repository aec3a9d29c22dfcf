"""Variance forecasts and predictive log densities at known parameters.

Throughout, `horizons` rises and begins with 1, and `targets` holds the returns that followed, NaN where unknown.
Under a mean with memory it must skip no horizon, and only the first has a log score.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import Series, StaticSize, cast_like, repeated, take
from jaxvol.core.loops import scan_first
from jaxvol.core.observations import Data
from jaxvol.core.padding import is_capacity, pad, padded_horizons
from jaxvol.core.seeds import draw_seeds, key_from
from jaxvol.core.workarounds.elementary import logsumexp
from jaxvol.filters.grid.accuracy import Likelihoods
from jaxvol.filters.grid.chain import Chain, Forward
from jaxvol.filters.grid.filter import Grid
from jaxvol.filters.grid.runner import AbstractGridJob, GridRunner
from jaxvol.filters.grid.settings import AbstractGrid
from jaxvol.filters.grid.sizes import AMPLE_NODES
from jaxvol.filters.particle.proposals import Bootstrap
from jaxvol.filters.recursion import in_sample, next_density, shock_density, state_after
from jaxvol.forecasting.on_grid import VarianceForecast, look_ahead
from jaxvol.forecasting.particles import look_ahead_by_particles
from jaxvol.models.protocols import AbstractModel, has_grid
from jaxvol.models.recursive import AbstractRecursive
from jaxvol.models.simulation import recursive_step, run_recursion, step_keys

# The state after the origin is spanned by this many standard deviations, enough to score a 20-sigma return.
REACH = 10.0
_PATHS = 2000
_MOST_DRAWS = 2**24
_FEWEST_RECENT_DAYS = 64
_TRIAL_DRAWS = 24
_RECENT_REACH = 7.0
_RECENT_GRID = Grid(spacing=1.25)
# The relative error allowed at the worst draw. That of their mean is less, and its Monte Carlo error some thousandths.
_FORGOTTEN = 1e-3


class ForecastInputs(NamedTuple):
    """A forecast from `y[:known]`, NaN after that, with parameters that were estimated on `y[:estimated]`."""

    vector: Any
    y: Any
    estimated: Any
    known: Any
    targets: Any


def forecast_batch(
    model: AbstractModel, inputs: ForecastInputs, horizons: np.ndarray, *, seed: int = 0, particles: int = 8192
) -> tuple[VarianceForecast, np.ndarray]:
    """Forecasts `(row, horizon)` for a batch of `inputs`, and whether the grid resolved each row.

    A model with no grid counts as resolved. `particles` is then the size of each row's particle filter, or for a
    recursive model with no closed form, about the number of simulated paths.
    """
    if has_grid(model):
        days = int(inputs.known.max()) + 1
        (_, forecast), resolved = GridRunner(Grid())(GridForecasts(model, horizons), inputs, length=days)
        return forecast, resolved
    count = len(inputs.y)
    items = inputs, draw_seeds(np.random.default_rng(seed), count)
    if isinstance(model, AbstractRecursive):
        simulated = len(horizons) > 1 and bool(np.isfinite(inputs.targets[:, 1:]).any())
        words = np.array([0, seed], np.uint32) if simulated else None
        steps = StaticSize(horizons[-1])
        paths = _path_count(particles, steps.value)
        forecast = run_batch(_recursive, items, model, horizons, steps, paths, words, vectorize=False, chunk=128)
    else:
        method = Bootstrap(particles)
        days_ahead = np.arange(horizons[-1])
        forecast = run_batch(_by_particles, items, method, model, horizons, days_ahead, vectorize=False, chunk=4)
    return forecast, np.ones(count, bool)


def expected_variances(
    model: AbstractModel, vectors: np.ndarray, y: Data, estimated: int, known: int, horizon: int
) -> tuple[np.ndarray, np.ndarray]:
    """The variances `(vector, horizon)` that follow one series, and whether the grid resolved each vector's."""
    count = len(vectors)
    particles = 32_768 if count == 1 else 256
    recursive = isinstance(model, AbstractRecursive)
    horizons = padded_horizons(horizon, cheaply=recursive or has_grid(model))
    resolved = np.ones(count, bool)
    if has_grid(model):
        variances, resolved = _variances_on_grid(model, vectors, y, known, horizons, horizon)
    elif recursive:
        items = vectors, draw_seeds(np.random.default_rng(0), count)
        shared = model, y, estimated, known, horizons, np.int32(horizon), _path_count(particles, len(horizons))
        variances = run_batch(_recursive_variances, items, *shared, vectorize=False, chunk=128)
    else:
        series = repeated(y, count)
        unknown = np.broadcast_to(np.nan, (count, len(horizons)))
        inputs = ForecastInputs(vectors, series, np.full(count, estimated), np.full(count, known), unknown)
        variances = forecast_batch(model, inputs, horizons, particles=particles)[0].variance
    return variances[:, :horizon].astype(float), resolved


def _variances_on_grid(
    model: AbstractModel, vectors: np.ndarray, y: Data, known: int, horizons: np.ndarray, horizon: int
) -> tuple[np.ndarray, np.ndarray]:
    """`expected_variances` by the grid filter.

    A filter forgets its start, so a large set of draws is filtered over the most recent days alone. The number of days
    doubles until, at a trial sample of the draws, the forecasts match those from the whole series on a finer grid.
    """

    def after(days: int, vectors: np.ndarray, reach: float, runner: GridRunner) -> tuple[np.ndarray, np.ndarray]:
        """The forecasts from filtering only the last `days`, and whether each was resolved."""
        recent = pad(y[known - days : known], len(y))
        job = _GridVariances(model, Likelihoods(model, recent, days, reach), horizons, np.int32(horizon))
        variances, resolved = runner(job, vectors, length=days + 1)
        return variances[:, :horizon], resolved

    days = _FEWEST_RECENT_DAYS
    if len(vectors) > 4 * _TRIAL_DRAWS and 2 * days <= known:
        # The draws that forget most slowly are likely to be extreme in some parameter.
        spread = np.linspace(0, len(vectors) - 1, _TRIAL_DRAWS).astype(int)
        trial = vectors[np.r_[vectors.argmin(axis=0), vectors.argmax(axis=0), spread][:_TRIAL_DRAWS]]
        whole, sound = after(known, trial, REACH, GridRunner(Grid(), one_program=True, most_nodes=AMPLE_NODES))
        while sound.mean() > 0.5 and 2 * days <= known:
            recent, _ = after(days, trial[sound], _RECENT_REACH, GridRunner(_RECENT_GRID))
            if np.allclose(recent, whole[sound], rtol=_FORGOTTEN, atol=0):
                return after(days, vectors, _RECENT_REACH, GridRunner(_RECENT_GRID))
            days *= 2
    return after(known, vectors, REACH, GridRunner(Grid(), one_program=len(vectors) == 1 and is_capacity(len(y))))


class _GridVariances(AbstractGridJob):
    """For each parameter vector, the variances at the first `count` of the `horizons` after a series' origin."""

    model: AbstractModel
    series: Likelihoods
    horizons: Any
    count: Any

    def problem(self, item: Array, grid: AbstractGrid) -> tuple[Any, Data, Array]:
        return self.series.problem(item, grid)

    def for_layout(self, items: Any) -> tuple[AbstractGridJob, Any]:
        return self.series, items

    def solve(self, item: Array, chain: Chain, forward: Forward) -> Array:
        origins = jnp.asarray(self.series.origin)[None]
        unknown = jnp.full((1, len(self.horizons)), jnp.nan, item.dtype)
        forecast = look_ahead(chain, self.series.y, forward.predicted, origins, self.horizons, unknown, self.count)
        return forecast.variance[0]


class GridForecasts(AbstractGridJob):
    """For each forecast's inputs, the log-likelihood of its estimation sample, and the forecast itself."""

    model: AbstractModel
    horizons: Any

    def problem(self, item: ForecastInputs, grid: AbstractGrid) -> tuple[Any, Data, Array]:
        times = jnp.arange(len(item.y))
        return item.vector, item.y, jnp.where(times == item.known, REACH, (times == item.estimated) * grid.width)

    def solve(self, item: ForecastInputs, chain: Chain, forward: Forward) -> tuple[Array, VarianceForecast]:
        forecast = look_ahead(chain, item.y, forward.predicted, item.known[None], self.horizons, item.targets[None])
        return jnp.sum(forward.terms, where=chain.times < item.estimated), take(forecast, 0)

    def tables(self) -> int:
        return 1


def _by_particles(
    item: tuple, method: Bootstrap, model: AbstractModel, horizons: Array, steps: Array
) -> VarianceForecast:
    """One forecast by a particle filter, for an item `(inputs, seed)`."""
    inputs, seed = item
    vector, y, _, known, targets = inputs
    key = key_from(seed)
    _, forecasts = look_ahead_by_particles(
        method, model.from_vector(vector), key, y, known[None], horizons, steps, targets[None]
    )
    return VarianceForecast(*take(forecasts, 0))


def _simulated(
    model: AbstractRecursive, state: Any, key: Array, steps: int, count: int, wanted: Array | None
) -> Series:
    """The expected variance on each of `steps` days after `state`, as the mean over `count` simulated paths.

    With `wanted`, only the first so many days are worked out.
    """

    def step(states: Any, key: Array) -> tuple[Any, Array]:
        errors = model.errors.sample(key, (count,), model.predict(state).dtype)
        states, _ = jax.vmap(recursive_step, (None, 0, 0, 0))(model, states, errors, step_keys(model, key, count))
        return states, jax.vmap(model.predict)(states).mean()

    states = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *jnp.shape(leaf))), state)
    _, later = scan_first(step, states, jax.random.split(key, steps - 1), None if wanted is None else wanted - 1)
    return jnp.append(model.predict(state), later)


def _path_count(particles: int, steps: int) -> StaticSize:
    """The number of paths to simulate."""
    return StaticSize(max(min(particles, _MOST_DRAWS // steps), 64))


def shock_variances(
    model: AbstractRecursive,
    state: Any,
    sample: Data,
    key: Array,
    steps: int,
    paths: int,
    wanted: Array | None = None,
) -> Series:
    """The expected variances of the next shocks: in closed form if the model has one, and else by simulation.

    `sample` has the data on which the model was estimated, and NaN after them.
    """
    if steps == 1:
        return model.predict(state)[None]
    if model.forecasts_directly:
        return model.direct_variances(state, model.observed(sample), steps, wanted)
    exact = model.expected_variances(state, steps)
    return _simulated(model, state, key, steps, paths, wanted) if exact is None else exact


def _recursive_variances(
    item: tuple[Array, Array],
    model: AbstractRecursive,
    y: Data,
    estimated: Array,
    known: Array,
    horizons: Array,
    wanted: Array,
    paths: StaticSize,
) -> Series:
    """The expected variances by horizon for one item `(vector, seed)`."""
    vector, seed = item
    model = cast_like(model.from_vector(vector), y)
    state = state_after(model, y, estimated, known)
    sample = in_sample(y, estimated)
    of_shocks = shock_variances(model, state, sample, key_from(seed), len(horizons), paths.value, wanted)
    return model.mean.after(y, known).carried(of_shocks)


def _recursive(
    item: tuple, model: AbstractRecursive, horizons: Array, steps: StaticSize, paths: StaticSize, seed: Any
) -> VarianceForecast:
    """One forecast of a recursive model, for an item `(inputs, seed)`. `steps` is the last horizon.

    The argument `seed` is shared by all items, and drives the paths behind the log scores. If it is None, each target
    is scored at its expected variance, which is exact for the first horizon.
    """
    inputs: ForecastInputs = item[0]
    model = cast_like(model.from_vector(inputs.vector), inputs.y)
    state = state_after(model, inputs.y, inputs.estimated, inputs.known)
    sample = in_sample(inputs.y, inputs.estimated)
    expected = shock_variances(model, state, sample, key_from(item[1]), steps.value, paths.value)
    mean = model.mean.after(inputs.y, inputs.known)
    variance = mean.carried(expected)[horizons - 1]
    shocks = mean.shocks(inputs.targets)
    first_score = next_density(model, state, shocks[0])
    if seed is None:
        return VarianceForecast(variance, shock_density(model, shocks, variance).at[0].set(first_score))
    # Past one step the variance is random, and the predictive distribution is a mixture over simulated paths.
    errors = model.errors.sample(key_from(seed), (_PATHS, steps.value), inputs.y.dtype)
    keys = jax.random.split(key_from(seed), _PATHS)
    drawn = jax.vmap(run_recursion, (None, None, 0, 0))(model, state, errors, keys)[0][:, horizons - 1]
    scores = logsumexp(shock_density(model, shocks, drawn), axis=0) - np.log(_PATHS).item()
    return VarianceForecast(variance, scores.at[0].set(first_score))
