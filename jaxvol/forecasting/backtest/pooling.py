"""A rolling study by the posterior predictive, with neighbouring windows sharing one pool of parameter vectors.

For each vector, one forward pass over a stretch of data gives the running log-likelihood `c` and the predicted
state `p`, and one backward pass gives the messages `b`. The window from `a` to `z`, restarted from the initial
distribution `p0`, then has the log-likelihood

    c_z - c_{a-1} + log(b_a . p0) - log(b_a . p_a)

up to a term that dies geometrically with its length. Short windows and very persistent states break this, so every
window is checked against a direct pass on a finer grid. Windows that fail get a pool of their own, where the
identity is exact.

A vector whose likelihood came out too low has no weight, so a check at the posterior's draws alone would never meet
it. Where there is any shock, each pass therefore bounds the mass that it lost. The direct pass always does, and it also
tries vectors regardless of weight.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import logsumexp

from jaxvol.batching.running import Advance
from jaxvol.core.arrays import running_count, take
from jaxvol.core.observations import Data, returns_of
from jaxvol.core.padding import bucket, pad
from jaxvol.filters.grid.accuracy import REFINEMENTS, tolerance
from jaxvol.filters.grid.chain import Chain, Forward
from jaxvol.filters.grid.filter import Grid
from jaxvol.filters.grid.runner import AbstractGridJob, GridRunner, WorkLimitError
from jaxvol.filters.grid.settings import MOST_NODES, AbstractGrid
from jaxvol.filters.grid.shocks import FirstPass, first_pass
from jaxvol.filters.grid.sizes import (
    AMPLE_NODES,
    large_sizes_are_open,
    nodes_when_widened,
    opened_at_first,
    step_cost,
)
from jaxvol.filters.protocol import Evaluated
from jaxvol.forecasting.backtest.predictive_density import Densities, Tabulated, mixed_densities, representatives
from jaxvol.forecasting.backtest.risk import representative_draws
from jaxvol.forecasting.backtest.stretches import MOST_CONTRAST, stretches
from jaxvol.forecasting.backtest.study import Answers, Study, WindowForecasts
from jaxvol.forecasting.backtest.windows import Windows
from jaxvol.forecasting.on_grid import look_ahead
from jaxvol.forecasting.plausibility import is_carried
from jaxvol.forecasting.risk import centres, scales
from jaxvol.forecasting.variance import ForecastInputs, GridForecasts
from jaxvol.inference.importance.pool import Pool
from jaxvol.inference.importance.proposals import Proposal
from jaxvol.inference.importance.sampler import SAMPLING_GRID
from jaxvol.inference.space import Space
from jaxvol.inference.target import build_target

# Of a window's checks, one in this many is at a draw that is picked regardless of its weight.
_CHECKS_A_WINDOW = 3
_FEWEST_CHECKS = 18
_LOGLIK_TOLERANCE = 0.05
_VARIANCE_TOLERANCE = 0.005
# How far such a draw's weight may be wrong, in units of the mean weight.
_WEIGHT_TOLERANCE = 0.5
_MOST_CELLS = 2048
_FEW_WINDOWS = 16
_SHORT_STRETCH = 32
_LONG_STUDY = 2000
_SETTLING_RETURNS = 4
_MOST_FURTHER = 6.0
# A pool may do the work of its greatest number of draws on this many nodes. Most need a tenth of both.
_BUDGET_NODES = 128
_BUDGET_NODES_MOVING = 48


class PooledStudy:
    """Answers a study by importance sampling, to at least `ess` effective draws in every window.

    A stretch is a run of up to `size` neighbouring windows. Its pool is one set of parameter draws, with a column of
    importance weights for each window. With `float32_first`, the first pass over a stretch may run in float32.
    """

    def __init__(self, study: Study, space: Space, *, ess: int, seed: int, float32_first: bool):
        self.study = study
        self.space = space
        self.ess = ess
        self.seed = seed
        self.float32_first = float32_first
        self.most_draws = 30 * ess + 2048
        self.moving = space.model.grid_form().parts[0].has_feedback  # type: ignore[attr-defined]
        # A moving grid builds a matrix at every step, so a few draws on the largest would cost as much as a whole pool.
        self.most_nodes = AMPLE_NODES if self.moving else MOST_NODES
        self.is_long = len(study.status) >= _LONG_STUDY
        # Windows half a window apart still have much the same posterior. Many horizons make a draw large.
        window = int((study.windows.estimated - study.windows.start).max())
        self.size = int(np.clip(2 ** (window // 2).bit_length(), 32, 256))
        while self.size > 8 and self.size * len(study.horizons) > _MOST_CELLS:
            self.size //= 2
        self.longest = int((study.windows.known - study.windows.start).max())

    def run(self, advance: Advance) -> Answers:
        """Every window's answer. `advance` is told how many are done."""

        def solve(rows: np.ndarray, advance: Advance) -> WindowForecasts:
            # Each stretch starts from the same sizes, so that its numbers do not depend on which ran before it.
            found = self._solve(rows, self.study.blank(rows), opened_at_first(long_job=self.is_long), None, 0)
            advance(len(rows))
            return found

        return self.study.run(stretches(self.study, self.size), solve, advance)

    def _solve(
        self, rows: np.ndarray, found: WindowForecasts, opened: np.ndarray, begin: Proposal | None, refinements: int
    ) -> WindowForecasts:
        """Forecast these windows from one pool, and try again for those that fail.

        `found` is what an earlier attempt gave, which stands if the work limit stops this one at once. `opened` marks
        the grid sizes compiled so far, `begin` is any proposal to start from, and the grid is refined `refinements`
        times. Failed windows of a shared pool get smaller pools. A lone window that fails its check gets a finer grid.
        """
        study = self.study
        windows = take(study.windows, rows)
        rng = np.random.default_rng([self.seed, int(windows.asset[0]), int(windows.known[0]), len(rows), refinements])
        grid = SAMPLING_GRID
        for _ in range(refinements):
            grid = grid.refined()
        sweep, shortcuts = self._sweep(rows, float32_first=self.float32_first and not refinements)
        settings: dict[str, Any] = {"float32_first": shortcuts.in_float32, "checked": shortcuts.checked}
        settings["most_work"] = self._most_work(len(sweep.y))
        runner = GridRunner(grid, opened=opened, long_job=self.is_long, most_nodes=self.most_nodes, **settings)
        try:
            pool = self._pool(rows, sweep, runner, begin, rng)
            exhausted = _exhausts(lambda: pool.converge(effective=self.ess, most=self.most_draws))
            found = self._weighted_means(rows, pool)
            accurate = self._check(rows, pool, grid, opened, rng) & np.isfinite(found.variance).all(axis=1)
        except WorkLimitError:
            found.status[:] = "work-limit"
            return found
        found.status[~accurate] = "grid-error"

        failed = ~np.isin(found.status, ["ok", "one-draw"])
        shared = len(np.unique(windows.estimated)) > 1
        again = []
        if exhausted:
            found.status[failed] = "work-limit"
        elif shared:
            again = _smaller_pools(windows.estimated, failed, accurate)
        elif not accurate.all() and refinements < REFINEMENTS:
            afresh = opened_at_first(long_job=self.is_long)
            return self._solve(rows, found, afresh, pool.proposal_for(0), refinements + 1)

        answered = found.status == "ok"
        for places in again:
            answered[places] = False
        if study.risk and answered.any():
            self._add_predictive(found, np.flatnonzero(answered), pool, sweep, GridRunner(grid, **settings), rng)
        for places in again:
            found.put(places, self._solve(rows[places], take(found, places), opened, None, refinements))
        return found

    def _sweep(self, rows: np.ndarray, *, float32_first: bool) -> tuple["_Sweep", FirstPass]:
        """The grid job that evaluates all these windows at any draw, and the shortcuts that its first pass may take."""
        study = self.study
        y = self._series(rows, self.size)
        shortcuts = first_pass(y, float32_first=float32_first)
        size = 1 if len(rows) == 1 else self.size
        if not shortcuts.in_float32 and 1 < len(rows) <= _SHORT_STRETCH < size:
            # Shocks make stretches short and draws dear, which repays a smaller program.
            size = _SHORT_STRETCH
            y = self._series(rows, size)
        padded = rows[np.minimum(np.arange(size), len(rows) - 1)]
        windows = take(study.windows, padded)
        local = Windows(windows.asset, *(bound - windows.start[0] for bound in windows[1:]))
        return _Sweep(self.space.model, y, local, study.horizons, study.targets(padded)), shortcuts

    def _pool(
        self, rows: np.ndarray, sweep: "_Sweep", runner: GridRunner, begin: Proposal | None, rng: np.random.Generator
    ) -> Pool:
        """A pool for these windows, with its first batch of draws."""
        study = self.study

        def evaluate(vectors: np.ndarray, log_factors: np.ndarray) -> Evaluated:
            def weigh(results: tuple) -> np.ndarray:
                return results[0] + log_factors[:, None]

            results, resolved = runner(sweep, vectors, length=sweep.days, weigh=weigh)
            loglik, forecast = take(results, np.s_[:, : len(rows)])
            return Evaluated(loglik, resolved, forecast)

        reference = study.series(rows[:1], study.windows.estimated[rows[:1]])[0]
        return Pool(build_target(self.space, SAMPLING_GRID, reference), evaluate, rng, begin)

    def _series(self, rows: np.ndarray, size: int) -> Data:
        """The returns from the first window's start to the last one's origin, padded to suit `size` windows."""
        study = self.study
        last = study.windows.known[rows[-1:]]
        count = int(last[0] - study.windows.start[rows[0]])
        length = study.length if len(rows) == 1 else bucket(max(self.longest + size, count + 1))
        y = study.series(rows[:1], last + 1, length)[0]
        # The last origin's target stays, so that the grid spans what its log score needs, unless it is a shock.
        if np.abs(returns_of(y)[count]) > MOST_CONTRAST * np.nanmax(np.abs(returns_of(y)[:count])):
            y = pad(y[:count], length)
        return y

    def _most_work(self, length: int) -> float:
        """The budget of one pool on a series of this `length`, in the units of `step_cost`."""
        cost = step_cost(_BUDGET_NODES_MOVING if self.moving else _BUDGET_NODES, exponentials=self.moving)
        return self.most_draws * max(length, bucket(self.longest + self.size)) * cost

    def _weighted_means(self, rows: np.ndarray, pool: Pool) -> WindowForecasts:
        """Each window's posterior means and forecasts, and how far its weights can be trusted."""
        forecast = pool.draws.kept
        weights = pool.weights
        # A draw far out in a proposal's tail has no weight to speak of, and its forecast may overflow.
        used = weights[..., None] > 1e-14
        variances = np.where(used, forecast.variance, 0)
        found = self.study.blank(rows)
        found.variance[:] = np.einsum("dw,dwh->wh", weights, variances)
        found.log_score[:] = logsumexp(np.where(used, forecast.log_score, -np.inf), b=weights[..., None], axis=0)
        found.vectors[:] = weights.T @ np.nan_to_num(pool.draws.vectors)
        found.ess[:] = pool.effective_sizes()
        found.pareto_k[:] = pool.pareto_k()
        found.status[:] = pool.statuses(self.ess)
        found.status[(found.status == "ok") & is_carried(variances, weights[..., None]).any(axis=1)] = "one-draw"
        return found

    def _add_predictive(
        self,
        found: WindowForecasts,
        places: np.ndarray,
        pool: Pool,
        sweep: "_Sweep",
        runner: GridRunner,
        rng: np.random.Generator,
    ) -> None:
        """Give the windows at `places` their predictive densities if they can share that work, and else draws."""
        model = self.space.model
        vectors = pool.draws.vectors
        weights = pool.weights[:, places]
        variances = pool.draws.kept.variance[:, places, 0]
        if len(self.study.horizons) > 1 or self.moving or model.mean.has_memory:
            for column, place in enumerate(places):
                found.predictive[place] = representative_draws(vectors, weights[:, column], variances[:, column])
            return

        # The few draws that the grid did not resolve have passed the check by their slight weight.
        weights = weights * pool.draws.resolved[:, None]
        shares = representatives(weights / weights.sum(axis=0), variances, rng)
        centre = centres(model, found.vectors[places[:1]])[0]
        usual = np.nanstd(returns_of(sweep.y)[: sweep.windows.known[0]])
        scale = float(scales(found.variance[places, 0].min(), usual))
        job = Densities.about(centre, scale, sweep, sweep.windows.known)
        try:
            log_densities, sound = mixed_densities(runner, job, vectors, shares, places, sweep.days)
        except WorkLimitError:
            found.status[places] = "work-limit"
            return
        found.status[places[~sound]] = "grid-error"
        for place, log_density in zip(places, log_densities, strict=True):
            found.predictive[place] = Tabulated(log_density, centre, scale)

    def _check(
        self, rows: np.ndarray, pool: Pool, grid: Grid, opened: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Whether each window's likelihood and forecast agree with a direct pass over it alone, on a finer grid.

        Most of the draws that are checked are picked by their weight, and must agree on average. The rest are picked
        uniformly ("blindly"), and must not turn out to deserve much more weight than they were given.
        """
        study = self.study
        checks = _CHECKS_A_WINDOW * -(-_FEWEST_CHECKS // (_CHECKS_A_WINDOW * len(rows)))
        draws = np.stack([rng.choice(len(weights), checks, p=weights) for weights in pool.weights.T])
        blind = checks // _CHECKS_A_WINDOW
        eligible = np.flatnonzero(pool.draws.resolved | ~pool.draws.resolved.any())  # all, if none was resolved
        draws[:, :blind] = rng.choice(eligible, (len(rows), blind))
        columns = np.broadcast_to(np.arange(len(rows))[:, None], draws.shape)
        # A draw that is picked blindly is often a stray, which is not worth one of the largest grids.
        most_blind = nodes_when_widened(self.most_nodes) if large_sizes_are_open(opened) else AMPLE_NODES
        blindly = self._direct(rows, pool.draws.vectors[draws[:, :blind]], grid.refined(), most_blind)
        by_weight = self._direct(
            rows, pool.draws.vectors[draws[:, blind:]], grid.refined(), nodes_when_widened(self.most_nodes)
        )
        loglik, variance = np.concatenate([blindly, by_weight], axis=-1)

        counts = (study.windows.estimated - study.windows.start)[rows, None]
        with np.errstate(all="ignore"):  # a draw with no weight may have any likelihood and forecast
            loglik_errors = loglik - pool.draws.loglik[draws, columns]
            variance_errors = variance / pool.draws.kept.variance[draws, columns, 0] - 1
            errors = np.maximum(
                np.abs(loglik_errors) / tolerance(_LOGLIK_TOLERANCE, counts),
                np.abs(variance_errors) / _VARIANCE_TOLERANCE,
            )
            regained = pool.weights_with(draws, loglik) - pool.weights[draws, columns]
        nothing_lost = ~np.any(regained[:, :blind] * len(pool.weights) > _WEIGHT_TOLERANCE, axis=1)
        agree = errors[:, blind:].mean(axis=1) <= 1
        resolved = pool.draws.resolved @ pool.weights > 0.995
        return resolved & agree & nothing_lost

    def _direct(self, rows: np.ndarray, vectors: np.ndarray, grid: Grid, most_nodes: int) -> np.ndarray:
        """The log-likelihoods and next variances at `vectors`, `(row, draw, parameter)`, from each window alone."""
        study = self.study
        shape = vectors.shape[:2]
        rows = rows.repeat(shape[1])
        _, start, estimated, known = take(study.windows, rows)
        targets = np.full((len(rows), 1), np.nan)
        series = study.series(rows, known)
        inputs = ForecastInputs(vectors.reshape(len(rows), -1), series, estimated - start, known - start, targets)
        opened = opened_at_first(long_job=True) if self.is_long else None
        runner = GridRunner(grid, opened=opened, most_nodes=most_nodes, most_work=self._most_work(study.length))
        job = GridForecasts(self.space.model, study.horizons[:1])
        (loglik, forecast), _ = runner(job, inputs, length=int(inputs.known.max()) + 1)
        return np.reshape([loglik, forecast.variance[:, 0]], (2, *shape))


def _smaller_pools(estimated: np.ndarray, failed: np.ndarray, accurate: np.ndarray) -> list[np.ndarray]:
    """The groups of windows to try again, by their places in a shared pool that has `failed` some of them."""
    if accurate.all() and failed.sum() > _FEW_WINDOWS:
        # The posterior moves too far for one pool to follow.
        return np.array_split(np.arange(len(failed)), 2)
    # Each window had only a few checks, so where many fail the rest are suspect too.
    suspect = failed | (np.mean(~accurate) > 0.1)
    return [np.flatnonzero(estimated == end) for end in np.unique(estimated[suspect])]


def _exhausts(work: Callable[[], None]) -> bool:
    """Do as much of the work as its limit allows, and say whether the limit stopped it."""
    try:
        work()
    except WorkLimitError:
        return True
    return False


class _Sweep(AbstractGridJob):
    """Every window's log-likelihood and forecast, for each parameter vector."""

    model: Any
    y: Any
    windows: Windows
    horizons: Any
    targets: Any

    @property
    def days(self) -> int:
        return int(self.windows.known[-1]) + 1

    def problem(self, item: Array, grid: AbstractGrid) -> tuple[Array, Data, Array]:
        model = self.model.from_vector(item).grid_form().parts[0]
        times = jnp.arange(len(self.y))
        step = model.transition(model.initial().mean(), jnp.full((), jnp.nan, item.dtype)).variance() ** 0.5
        # The mean of exp(h) comes from as many standard deviations above the centre as that deviation is large, and
        # a predicted state's is up to twice a step's.
        reach = grid.width + jnp.where(times >= self.windows.known[0], jnp.minimum(2 * step, _MOST_FURTHER), 0)
        # No window ends within the first returns, where a persistent state's prediction is still very wide.
        settled = running_count(~jnp.isnan(returns_of(self.y))) > _SETTLING_RETURNS
        return item, self.y, jnp.where(settled & (times <= self.windows.known[-1]), reach, 0)

    def solve(self, item: Array, chain: Chain, forward: Forward) -> tuple:
        _, start, estimated, known = map(jnp.asarray, self.windows)
        terms, predicted, _ = forward
        typical = terms.mean()  # centred, so that the running sum loses nothing in float32
        running = jnp.cumsum(terms - typical) - (terms - typical)
        loglik = running[estimated] - running[start] + typical * (estimated - start).astype(terms.dtype)
        if len(start) > 1:
            # Restart each window from the initial distribution, by the identity in the module's docstring.
            messages = chain.backward()[start]
            restarted = chain.log_inner(messages, jax.vmap(chain.initial)(start))
            loglik += restarted - chain.log_inner(messages, predicted[start])
        return loglik, look_ahead(chain, self.y, predicted, known, self.horizons, self.targets)

    def tables(self) -> int:
        return 2 * self.model.grid_regimes
