"""A rolling study by the posterior predictive, with neighbouring windows sharing one pool of parameter vectors.

One `Sweep` gives a vector's likelihood in every window of a stretch. Short windows and very persistent states break the
identity behind that, so every window is checked. Those that fail get a pool of their own, where it is exact.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxvol.batching.running import Advance
from jaxvol.core.arrays import take
from jaxvol.core.loops import for_accelerator
from jaxvol.core.observations import Data, returns_of
from jaxvol.core.padding import bucket
from jaxvol.filters.grid.accuracy import REFINEMENTS
from jaxvol.filters.grid.filter import Grid
from jaxvol.filters.grid.runner import GridRunner, WorkLimitError
from jaxvol.filters.grid.settings import MOST_NODES
from jaxvol.filters.grid.shocks import FirstPass, first_pass, is_tame
from jaxvol.filters.grid.sizes import (
    AMPLE_NODES,
    largest_open,
    nodes_when_widened,
    opened_at_first,
    step_cost,
    usual_step_cost,
)
from jaxvol.filters.protocol import Evaluated, Weigh
from jaxvol.forecasting.backtest.pool_check import (
    LOGLIK_TOLERANCE,
    NEIGHBOURS,
    VARIANCE_TOLERANCE,
    Checkers,
    check_windows,
    probes_of,
)
from jaxvol.forecasting.backtest.pool_on_device import pool_on_device, schedules
from jaxvol.forecasting.backtest.pool_summary import PoolSummary
from jaxvol.forecasting.backtest.predictive_density import Densities, Tabulated, mixed_densities, representatives
from jaxvol.forecasting.backtest.risk import representative_draws
from jaxvol.forecasting.backtest.stretches import stretches
from jaxvol.forecasting.backtest.study import Answers, Study, WindowForecasts
from jaxvol.forecasting.backtest.sweep import LogForecast, Stretch, Sweep
from jaxvol.forecasting.risk import centres, scales
from jaxvol.inference.importance.interpolation import Interpolated, LostPilotError, Tolerances, can_interpolate
from jaxvol.inference.importance.log_posterior import LogPosteriors
from jaxvol.inference.importance.pool import Pool
from jaxvol.inference.importance.proposals import Proposal
from jaxvol.inference.importance.sampler import SAMPLING_GRID
from jaxvol.inference.space import Space
from jaxvol.inference.target import build_target
from jaxvol.models.protocols import grid_scales

_MOST_CELLS = 2048
_FEW_WINDOWS = 16
_SHORT_STRETCH = 32
_LONG_STUDY = 2000
# Interpolation gets half of what the check allows, which leaves the other half to the grid.
_INTERPOLATION = Tolerances(LOGLIK_TOLERANCE / 2, LogForecast(VARIANCE_TOLERANCE / 2, LOGLIK_TOLERANCE / 2))
# The effective draws that a pilot finds in each of its windows.
_PILOT_ESS = 100
# A pool may do the work of its greatest number of draws on this many nodes. Most need a tenth of both.
_BUDGET_NODES = 128
_BUDGET_NODES_MOVING = 48


class _Attempt(NamedTuple):
    """Whether to interpolate, how many times to refine the grid, and any proposal to start from."""

    interpolate: bool
    refinements: int = 0
    begin: Proposal | None = None


class PooledStudy:
    """Answers a study by importance sampling, to at least `ess` effective draws in every window.

    A stretch is a run of up to `size` neighbouring windows. Its pool is one set of parameter draws, with a column of
    importance weights for each window. With `float32_first`, the first pass over a stretch may run in float32.
    With `interpolate`, it may be made at only some of the draws.
    """

    def __init__(self, study: Study, space: Space, *, ess: int, seed: int, float32_first: bool, interpolate: bool):
        self.study = study
        self.space = space
        self.ess = ess
        self.seed = seed
        self.float32_first = float32_first
        self.interpolate = interpolate and can_interpolate(space)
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

    def run(self, advance: Advance) -> Answers:
        """Every window's answer. `advance` is told how many are done."""

        def solve(rows: np.ndarray, advance: Advance) -> WindowForecasts:
            # Each stretch starts from the same sizes, so that its numbers do not depend on which ran before it.
            opened = opened_at_first(long_job=self.is_long)
            found = self._on_device(rows, opened) if for_accelerator() else None
            if found is None:
                found = self._solve(rows, self.study.blank(rows), opened, _Attempt(self.interpolate))
            advance(len(rows))
            return found

        return self.study.run(stretches(self.study, self.size), solve, advance)

    def _on_device(self, rows: np.ndarray, opened: np.ndarray) -> WindowForecasts | None:
        """These windows' forecasts from a pool in one launch, or None unless all of them are sound."""
        study = self.study
        stretch, shortcuts = self._stretch(rows, float32_first=self.float32_first)
        # Risk forecasts need every weight on the host, and two scales' grid is too dear to run at every draw.
        if study.risk or grid_scales(self.space.model) > 1 or len(rows) <= NEIGHBOURS or not is_tame(stretch.y):
            return None
        rng = np.random.default_rng([self.seed, int(stretch.windows.asset[0]), int(study.windows.known[rows[0]])])
        sweep = Sweep(self.space.model, study.horizons, stretch)
        for schedule in schedules(self.ess):
            pool = pool_on_device(
                self.space, sweep, self._reference(rows), schedule, rng, in_float32=shortcuts.in_float32
            )
            found = take(pool.summary, slice(len(rows))).entered(study.blank(rows), self.ess)
            if (found.status == "ok").all() and pool.resolved[: len(rows)].all():
                break
        else:
            return None
        checkers = self._checkers(SAMPLING_GRID.refined(), opened)
        try:
            accurate = check_windows(study, self.space.model, rows, pool.probes.for_first(len(rows)), checkers)
        except WorkLimitError:
            return None
        found.interpolated[:] = 0
        return found if accurate.all() else None

    def _solve(
        self, rows: np.ndarray, found: WindowForecasts, opened: np.ndarray, attempt: _Attempt
    ) -> WindowForecasts:
        """Forecast these windows from one pool, and try again for those that fail.

        `found` is what an earlier attempt gave, which stands if the work limit stops this one at once. `opened` marks
        the grid sizes compiled so far. Failed windows of a shared pool get smaller pools. A lone window that fails its
        check is evaluated exactly, and then on finer grids.
        """
        study = self.study
        windows = take(study.windows, rows)
        refinements = attempt.refinements
        rng = np.random.default_rng([self.seed, int(windows.asset[0]), int(windows.known[0]), len(rows), refinements])
        grid = SAMPLING_GRID
        for _ in range(refinements):
            grid = grid.refined()
        stretch, shortcuts = self._stretch(rows, float32_first=self.float32_first and not refinements)
        sweep = Sweep(self.space.model, study.horizons, stretch)
        settings: dict[str, Any] = {"float32_first": shortcuts.in_float32, "checked": shortcuts.checked}
        settings["most_work"] = self._most_work(len(stretch.y))
        runner = GridRunner(grid, opened=opened, long_job=self.is_long, most_nodes=self.most_nodes, **settings)
        shared = len(np.unique(windows.estimated)) > 1
        try:
            pool = self._pool(rows, sweep, runner, attempt, rng)
            exhausted = _exhausts(lambda: pool.converge(effective=self.ess, most=self.most_draws))
            found = self._weighted_means(rows, pool)
            probes = probes_of(pool, together=len(rows) > NEIGHBOURS and is_tame(stretch.y))
            accurate = check_windows(study, self.space.model, rows, probes, self._checkers(grid.refined(), opened))
        except WorkLimitError:
            found.status[:] = "work-limit"
            return found
        accurate &= np.isfinite(found.variance).all(axis=1) & (pool.draws.resolved @ pool.weights > 0.995)
        found.status[~accurate] = "grid-error"

        failed = ~np.isin(found.status, ["ok", "one-draw"])
        again = []
        if exhausted:
            found.status[failed] = "work-limit"
        elif shared:
            again = _smaller_pools(windows.estimated, failed, accurate)
        elif not accurate.all() and refinements < REFINEMENTS:
            finer = refinements + (not pool.draws.interpolated.any())
            afresh = opened_at_first(long_job=self.is_long)
            return self._solve(rows, found, afresh, _Attempt(False, finer, pool.proposal_for(0)))

        answered = found.status == "ok"
        for places in again:
            answered[places] = False
        if study.risk and answered.any():
            self._add_predictive(found, np.flatnonzero(answered), pool, sweep, GridRunner(grid, **settings))
        for places in again:
            found.put(places, self._solve(rows[places], take(found, places), opened, attempt._replace(begin=None)))
        return found

    def _stretch(self, rows: np.ndarray, *, float32_first: bool) -> tuple[Stretch, FirstPass]:
        """These windows as one series, and the shortcuts that a first pass over it may take."""
        study = self.study
        days = int(study.windows.known[rows[-1]] - study.windows.start[rows[0]]) + 1

        def padded_to(size: int) -> Stretch:
            length = study.length if size == 1 else bucket(max(study.longest + size, days))
            return Stretch.of(study, rows, size, length)

        stretch = padded_to(1 if len(rows) == 1 else self.size)
        shortcuts = first_pass(stretch.y, float32_first=float32_first)
        if not shortcuts.in_float32 and 1 < len(rows) <= _SHORT_STRETCH < self.size:
            # Shocks make stretches short and draws dear, which repays a smaller program.
            stretch = padded_to(_SHORT_STRETCH)
        return stretch, shortcuts

    def _pool(
        self, rows: np.ndarray, sweep: Sweep, runner: GridRunner, attempt: _Attempt, rng: np.random.Generator
    ) -> Pool:
        """A pool for these windows, with its first batch of draws. Under interpolation a pilot chooses them."""
        study = self.study
        days = int(study.windows.known[rows[-1]] - study.windows.start[rows[0]]) + 1

        def evaluate(vectors: np.ndarray, weigh: Weigh | None) -> Evaluated:
            shares = None if weigh is None else lambda results: weigh(results[0][:, : len(rows)])
            results, resolved = runner(sweep, vectors, length=days, weigh=shares)
            loglik, forecast = take(results, np.s_[:, : len(rows)])
            return Evaluated(loglik, resolved, forecast)

        target = build_target(self.space, SAMPLING_GRID, self._reference(rows))
        if attempt.interpolate:
            cost = 2 * days * usual_step_cost(self.space.model)  # a pass each way
            posterior = Interpolated(target, evaluate, rng, _INTERPOLATION, cost)
            with contextlib.suppress(LostPilotError):
                pilot = Pool(posterior.for_pilot(), rng, attempt.begin)
                pilot.grow(effective=_PILOT_ESS, most=self.most_draws)
                return Pool(posterior, rng, pilot.covering_batches(self.ess))
        return Pool(LogPosteriors(target, evaluate), rng, attempt.begin)

    def _reference(self, rows: np.ndarray) -> Data:
        """The first window's estimation sample, which sets a pool's coordinates and its starts."""
        return self.study.series(rows[:1], self.study.windows.estimated[rows[:1]])[0]

    def _checkers(self, grid: Grid, opened: np.ndarray) -> Checkers:
        """A draw that is picked blindly is not worth one of the largest grids, unless the pool has needed those."""
        most_nodes = nodes_when_widened(self.most_nodes)

        def runner(most_nodes: int) -> GridRunner:
            sizes = opened_at_first(long_job=True) if self.is_long else None
            return GridRunner(grid, opened=sizes, most_nodes=most_nodes, most_work=self._most_work(self.study.length))

        uses_large_grids = largest_open(opened) > AMPLE_NODES
        return Checkers(runner(most_nodes if uses_large_grids else AMPLE_NODES), runner(most_nodes))

    def _most_work(self, length: int) -> float:
        """The budget of one pool on a series of this `length`, in the units of `step_cost`."""
        cost = step_cost(_BUDGET_NODES_MOVING if self.moving else _BUDGET_NODES, exponentials=self.moving)
        if grid_scales(self.space.model) > 1:
            cost = usual_step_cost(self.space.model)
        return self.most_draws * max(length, bucket(self.study.longest + self.size)) * cost

    def _weighted_means(self, rows: np.ndarray, pool: Pool) -> WindowForecasts:
        """Each window's posterior means and forecasts, and how far its weights can be trusted."""
        summary = PoolSummary.of(pool.weights, pool.pareto_k(), pool.draws.vectors, pool.draws.kept)
        found = summary.entered(self.study.blank(rows), self.ess)
        found.interpolated[:] = pool.draws.interpolated @ pool.weights
        return found

    def _add_predictive(
        self, found: WindowForecasts, places: np.ndarray, pool: Pool, sweep: Sweep, runner: GridRunner
    ) -> None:
        """Give the windows at `places` their predictive densities if they can share that work, and else draws."""
        model = self.space.model
        vectors = pool.draws.vectors
        weights = pool.weights[:, places]
        with np.errstate(over="ignore"):
            variances = np.exp(pool.draws.kept.log_variance[:, places, 0], dtype=float)
        if len(self.study.horizons) > 1 or self.moving or model.mean.has_memory:
            for column, place in enumerate(places):
                found.predictive[place] = representative_draws(vectors, weights[:, column], variances[:, column])
            return

        # The few draws that the grid did not resolve have passed the check by their slight weight.
        weights = weights * pool.draws.resolved[:, None]
        shares = representatives(weights / weights.sum(axis=0), variances, pool.rng)
        centre = centres(model, found.vectors[places[:1]])[0]
        stretch = sweep.stretch
        assert stretch is not None
        usual = np.nanstd(returns_of(stretch.y)[: stretch.windows.known[0]])
        scale = float(scales(found.variance[places, 0].min(), usual))
        job = Densities.about(centre, scale, sweep, stretch.windows.known)
        try:
            log_densities, sound = mixed_densities(runner, job, vectors, shares, places, stretch.days)
        except WorkLimitError:
            found.status[places] = "work-limit"
            return
        found.status[places[~sound]] = "grid-error"
        for place, log_density in zip(places, log_densities, strict=True):
            found.predictive[place] = Tabulated(log_density, centre, scale)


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
