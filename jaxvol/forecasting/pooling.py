"""A rolling study by the posterior predictive, with neighbouring windows sharing one pool of parameter vectors.

For each vector, one forward pass over a stretch of data gives the running log-likelihood `c` and the predicted
state `p`, and one backward pass gives the messages `b`. The window from `a` to `z`, restarted from the initial law
`p0`, then has the log-likelihood

    c_z - c_{a-1} + log(b_a . p0) - log(b_a . p_a)

up to a term that dies geometrically with its length. Short windows and very persistent states break this, so every
window is checked against a direct pass on a finer grid. Windows that fail get a pool of their own, where the
identity is exact.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import logsumexp

from jaxvol.batching.running import Advance
from jaxvol.core.arrays import Series, take
from jaxvol.core.padding import bucket
from jaxvol.filters.chain import Chain
from jaxvol.filters.grid import Grid
from jaxvol.forecasting.ahead import GridAnswers, Question
from jaxvol.forecasting.on_grid import look_ahead
from jaxvol.forecasting.windows import Study, Windows
from jaxvol.inference.accuracy import REFINEMENTS, tolerance
from jaxvol.inference.independent import SAMPLING_GRID, build_target
from jaxvol.inference.ladder import AbstractGridJob, Ladder, suits_float32
from jaxvol.inference.pool import Pool
from jaxvol.inference.proposals import Proposal
from jaxvol.inference.space import Space

_CHECKS_A_WINDOW = 3
_LOGLIK_TOLERANCE = 0.05
_VARIANCE_TOLERANCE = 0.005
_MOST_CELLS = 2048
_FEW_WINDOWS = 16


class PooledStudy:
    """Fills in a study, stretch by stretch, to at least `ess` effective draws in every window."""

    def __init__(self, study: Study, space: Space, *, ess: int, seed: int, rough: bool):
        self.study, self.space, self.ess, self.seed, self.rough = study, space, ess, seed, rough
        # Windows half a window apart still have much the same posterior. Many horizons make a draw large.
        window = int((study.windows.estimated - study.windows.start).max())
        self.size = int(np.clip(2 ** (window // 2).bit_length(), 32, 256))
        while self.size > 8 and self.size * len(study.horizons) > _MOST_CELLS:
            self.size //= 2
        self.length = bucket(int((study.windows.known - study.windows.start).max()) + self.size)

    def run(self, advance: Advance) -> None:
        study = self.study
        rows = np.flatnonzero(study.status == "ok")
        changes = (np.diff(rows) > 1) | (np.diff(study.windows.asset[rows]) != 0) | np.diff(study.drops_zeros[rows])
        runs = np.split(rows, np.flatnonzero(changes) + 1) if len(rows) else []
        stretches = [stretch for run in runs for stretch in np.array_split(run, -(-len(run) // self.size))]

        def solve(rows: np.ndarray, advance: Advance) -> None:
            # A stretch has a ladder of its own, so that its numbers do not depend on which ran before it.
            rough = self.rough and suits_float32(study.series(rows[:1], study.windows.estimated[rows[:1]])[0])
            self._solve(rows, Ladder(SAMPLING_GRID, adaptive=True, rough=rough), None, REFINEMENTS, advance)

        study.fill(stretches, solve, advance)

    def _solve(
        self, rows: np.ndarray, ladder: Ladder, begin: Proposal | None, refinements: int, advance: Advance
    ) -> None:
        study, windows = self.study, take(self.study.windows, rows)
        rng = np.random.default_rng([self.seed, int(windows.asset[0]), int(windows.known[0]), len(rows), refinements])
        pool = self._pool(rows, ladder, begin, rng)
        weights, sizes, outlook = pool.weights, pool.effective_sizes(), pool.draws.kept
        # A draw far out in a proposal's tail has no weight to speak of, and its forecast may overflow.
        used = weights[..., None] > 1e-14
        study.variance[rows] = np.einsum("dw,dwh->wh", weights, np.where(used, outlook.variance, 0))
        study.log_score[rows] = logsumexp(np.where(used, outlook.log_score, -np.inf), b=weights[..., None], axis=0)
        study.vectors[rows], study.ess[rows] = weights.T @ np.nan_to_num(pool.draws.vectors), sizes
        if study.exposure:
            for place, row in enumerate(rows):
                study.exposure.keep(row, pool.draws.vectors, weights[:, place], outlook.variance[:, place, 0])
        accurate = self._check(rows, pool, ladder.grid, rng)
        study.status[rows] = np.where(accurate, np.where(sizes >= self.ess, "ok", "low-ess"), "grid-error")

        failed = study.status[rows] != "ok"
        shared = len(np.unique(windows.estimated)) > 1
        if shared and accurate.all() and failed.sum() > _FEW_WINDOWS:
            # The posterior moves too far for one pool to follow.
            for half in np.array_split(rows, 2):
                self._solve(half, ladder, None, refinements, advance)
        elif shared:
            # Each window had only a few checks, so where many fail the rest are suspect too.
            failed |= np.mean(~accurate) > 0.1
            for estimated in np.unique(windows.estimated[failed]):
                own = np.flatnonzero(windows.estimated == estimated)
                failed[own] = True
                self._solve(rows[own], ladder, None, refinements, advance)
            advance(int(np.sum(~failed)))
        elif not accurate.all() and refinements:
            finer = Ladder(ladder.grid.refined(), adaptive=True)
            self._solve(rows, finer, pool.proposal_for(0), refinements - 1, advance)
        else:
            advance(len(rows))

    def _pool(self, rows: np.ndarray, ladder: Ladder, begin: Proposal | None, rng: np.random.Generator) -> Pool:
        study, model = self.study, self.space.model
        padded = rows[np.minimum(np.arange(1 if len(rows) == 1 else self.size), len(rows) - 1)]
        windows, targets = take(study.windows, padded), study.targets(padded)
        first, last = windows.start[0], windows.known[-1:]
        length = study.length if len(rows) == 1 else max(self.length, bucket(int(last[0] - first) + 1))
        # The last origin's target is included, so that the grid spans what its log score needs.
        y = study.series(rows[:1], last + 1, length)[0]
        local = Windows(windows.asset, *(bound - first for bound in windows[1:]))

        job = _Sweep(model, y, local, study.horizons, targets)

        def evaluate(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
            results, resolved = ladder(job, vectors, length=length)
            loglik, outlook = take(results, np.s_[:, : len(rows)])
            return loglik, resolved, outlook

        reference = study.series(rows[:1], windows.estimated[:1])[0]
        pool = Pool(build_target(self.space, SAMPLING_GRID, reference), evaluate, rng, begin)
        pool.grow(effective=self.ess, most=30 * self.ess + 2048)
        return pool

    def _check(self, rows: np.ndarray, pool: Pool, grid: Grid, rng: np.random.Generator) -> np.ndarray:
        """Whether each window's likelihood and forecast survive a direct pass, at draws from its own posterior."""
        study, checks = self.study, max(_CHECKS_A_WINDOW, -(-16 // len(rows)))
        column = np.repeat(np.arange(len(rows)), checks)
        draw = np.concatenate([rng.choice(len(weights), checks, p=weights) for weights in pool.weights.T])
        _, start, estimated, known = take(study.windows, rows[column])
        series, targets = study.series(rows[column], known), np.full((len(draw), 1), np.nan)
        questions = Question(pool.draws.vectors[draw], series, estimated - start, known - start, targets)
        job = GridAnswers(self.space.model, study.horizons[:1])
        (loglik, outlook), _ = Ladder(grid.refined())(job, questions, length=study.length)
        errors = np.maximum(
            np.abs(loglik - pool.draws.loglik[draw, column]) / tolerance(_LOGLIK_TOLERANCE, estimated - start),
            np.abs(outlook.variance[:, 0] / pool.draws.kept.variance[draw, column, 0] - 1) / _VARIANCE_TOLERANCE,
        )
        resolved = pool.draws.resolved @ pool.weights > 0.995
        return resolved & (errors.reshape(-1, checks).mean(axis=1) <= 1) & np.isfinite(study.variance[rows]).all(axis=1)


class _Sweep(AbstractGridJob):
    """Every window's log-likelihood and outlook, for each parameter vector."""

    model: Any
    y: Any
    windows: Windows
    horizons: Any
    targets: Any

    def problem(self, item: Array, grid: Grid) -> tuple[Array, Series, Array]:
        model, times = self.model.from_vector(item).grid_form().parts[0], jnp.arange(len(self.y))
        step = model.transition(model.initial().mean(), jnp.full((), jnp.nan, item.dtype)).variance() ** 0.5
        # The mean of exp(h) comes from as many standard deviations above the centre as that deviation is large.
        reach = grid.width + jnp.where(times >= self.windows.known[0], jnp.clip(step - 0.5, 0, 6), 0)
        return item, self.y, jnp.where(times <= self.windows.known[-1], reach, 0)

    def solve(self, item: Array, chain: Chain) -> tuple:
        _, start, estimated, known = map(jnp.asarray, self.windows)
        terms, predicted = chain.forward()
        typical = terms.mean()  # centred, so that the running sum loses nothing in float32
        running = jnp.cumsum(terms - typical) - (terms - typical)
        loglik = running[estimated] - running[start] + typical * (estimated - start).astype(terms.dtype)
        if len(start) > 1:
            messages = chain.backward()[start]
            restarted = jnp.sum(messages * jax.vmap(chain.initial)(start), axis=1)
            loglik += jnp.log(restarted) - jnp.log(jnp.sum(messages * predicted[start], axis=1))
        return loglik, look_ahead(chain, self.y, predicted, known, self.horizons, self.targets)

    def tables(self) -> int:
        return 2 * self.model.grid_regimes
