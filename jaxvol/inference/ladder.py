"""Running a job on the grid for each item of a batch, with the nodes and the arithmetic that each item needs."""

import abc
import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import Series, take
from jaxvol.core.loops import is_wide
from jaxvol.core.precision import precision, working_dtype
from jaxvol.filters.arithmetic import LINEAR, LOGARITHMIC
from jaxvol.filters.chain import Chain, Forward
from jaxvol.filters.grid import MOST_NODES, WIDENINGS, Grid, allowed_loss
from jaxvol.filters.layout import Layout
from jaxvol.models.base import AbstractModel

# From a batch's results and what each one's likelihood may have lost, to those that matter enough to be run again.
Matters = Callable[[Any, np.ndarray], np.ndarray]

_RUNGS = (64, 128, 384, MOST_NODES)
_ADAPTIVE_RUNGS = (24, 32, 40, 48, 64, 128, 384, MOST_NODES)
_STRAY_NODES = 128
# A further size is compiled only if it saves a batch this much work, in rough nanoseconds.
_WORTH_COMPILING = 2e8


class AbstractGridJob(eqx.Module):
    """Something to compute on a grid for each item of a batch. Its fields hold what the items share."""

    model: eqx.AbstractVar[AbstractModel]

    @abc.abstractmethod
    def problem(self, item: Any, grid: Grid) -> tuple[Any, Series, ArrayLike]:
        """The item's parameter vector, its returns, and the `extra` span of its layout."""

    @abc.abstractmethod
    def solve(self, item: Any, chain: Chain, forward: Forward) -> Any:
        """The item's result, from its chain and that chain's forward pass."""

    def tables(self) -> int:
        """About how many `(time, node)` arrays `solve` holds at once. With none, it sees only the last two days."""
        return 0

    def for_layout(self, items: Any) -> tuple["AbstractGridJob", Any]:
        """A job and items that have the same layouts. Jobs that give one kind share its compiled program."""
        return self, items


class WorkLimitError(Exception):
    """A ladder was asked for more work than its limit allows."""


class _Attempt(eqx.Module):
    """One way to run a batch. Only `widening` can change without compiling."""

    widening: float = 1.0
    rough: bool = eqx.field(default=False, static=True)
    logarithmic: bool = eqx.field(default=False, static=True)
    checked: bool = eqx.field(default=True, static=True)


class _Outcome(NamedTuple):
    """For each item: its result, whether it had its nodes, what its pass lost, and whether that is harmless."""

    results: Any
    resolved: np.ndarray
    lost: np.ndarray
    intact: np.ndarray


class Ladder:
    """Lays out every item's grid, then runs the items in groups of one size, from a short list of compiled sizes.

    An item whose forward pass loses mass is run again: at full precision if it was in float32, and then in logarithms
    on wider and wider grids.

    Parameters
    ----------
    grid
        The spacing and width, and the number of nodes if that is fixed.
    adaptive
        By default an item's size depends on that item alone, so its result does too. An adaptive ladder picks the
        sizes that make each batch cheapest on a CPU, which is what a sampler wants. An accelerator keeps the few
        fixed sizes, since it gains more from fewer launches.
    rough
        Try float32 first, which is about twice as fast, for a caller that checks the outcome at full precision.
    checked
        False saves the look for lost mass, for a caller that knows the data to hold no shock.
    opened
        The adaptive sizes that are compiled already. New ones are marked in it.
    most_nodes
        An item that needs more gets this many, and is not sound. The wider grids in logarithms may have thrice that.
    most_work
        The sum of `step_cost` over all steps of all calls, past which a call raises `WorkLimitError` before it runs.
    """

    def __init__(
        self,
        grid: Grid,
        *,
        adaptive: bool = False,
        rough: bool = False,
        checked: bool = True,
        opened: np.ndarray | None = None,
        most_nodes: int = MOST_NODES,
        most_work: float = math.inf,
    ):
        self.grid = grid
        self.adaptive = adaptive
        self.rough = rough
        self.checked = checked
        self.opened = self.nothing_opened() if opened is None else opened
        self.most_nodes = most_nodes
        self.work_left = most_work

    @staticmethod
    def nothing_opened() -> np.ndarray:
        return np.zeros(len(_ADAPTIVE_RUNGS), bool)

    def __call__(
        self, job: AbstractGridJob, items: Any, *, length: int, matters: Matters | None = None
    ) -> tuple[Any, np.ndarray]:
        """The results, and whether each is sound: it had its nodes, and lost no mass.

        The series may be padded. Only their first `length` days are observed or wanted.
        """
        first, *later = self._attempts()
        outcome = self._run(job, items, length, first)
        for attempt in later:
            again = outcome.resolved & ~outcome.intact
            if matters is not None and again.any():
                harmless = again & ~matters(outcome.results, np.where(again, outcome.lost, 0))
                outcome = outcome._replace(intact=outcome.intact | harmless)
                again &= ~harmless
            if not again.any():
                break
            outcome = _replaced(outcome, again, self._run(job, take(items, again), length, attempt))
        return outcome.results, outcome.resolved & outcome.intact

    def _attempts(self) -> list[_Attempt]:
        rough = self.rough and working_dtype() == np.float64
        attempts = [_Attempt(rough=rough, checked=self.checked)]
        if rough:
            attempts.append(_Attempt())
        return attempts + [_Attempt(widening, logarithmic=True) for widening in WIDENINGS]

    def _run(self, job: AbstractGridJob, items: Any, length: int, attempt: _Attempt) -> _Outcome:
        grid = self.grid.with_nodes(None)
        with precision("float32") if attempt.rough else contextlib.nullcontext():
            days = np.int32(length)
            layout_job, layout_items = job.for_layout(items)
            shared = layout_job, grid, attempt.widening, days
            layouts = run_batch(_lay_out, layout_items, *shared, vectorize=True, chunk=64, item_bytes=100 * length)
            exponentials = attempt.logarithmic or layouts.lower.ndim > 1
            sizes = self._sizes(layouts.needed, length * (1 + job.tables()), attempt, exponentials=exponentials)
            self.work_left -= length * step_cost(sizes, exponentials=exponentials).sum()
            if self.work_left < 0:
                raise WorkLimitError
            parts = []
            for size in np.unique(sizes).tolist():
                group = take((items, layouts), sizes == size)
                memory = 8 * size * (length * job.tables() + 4 * size)
                chunk = 1 if attempt.logarithmic else _chunk(size)
                settings = job, grid.with_nodes(size), attempt, days
                parts.append(run_batch(_solve, group, *settings, vectorize=True, chunk=chunk, item_bytes=memory))
        order = np.argsort(np.argsort(sizes, kind="stable"))
        results, lost, intact = jax.tree.map(lambda *leaves: np.concatenate(leaves)[order], *parts)
        return _Outcome(results, layouts.needed <= sizes, lost, intact)

    def _sizes(self, needed: np.ndarray, steps: int, attempt: _Attempt, *, exponentials: bool) -> np.ndarray:
        """The number of nodes that each item gets."""
        if self.grid.nodes:
            return np.full(len(needed), self.grid.nodes)
        needed = np.nan_to_num(needed, nan=0.0)
        if self.adaptive:
            # A sampler's stray draw that no grid could resolve is not worth the largest one.
            needed = np.where(needed > 2 * MOST_NODES, _STRAY_NODES, needed)
        most = nodes_when_widened(self.most_nodes) if attempt.logarithmic else self.most_nodes
        needed = np.minimum(needed, most)
        if self.adaptive and not is_wide() and not attempt.logarithmic:
            rungs = self._cheapest(needed, steps, exponentials=exponentials)
        else:
            rungs = np.array(_RUNGS)
        return rungs[np.searchsorted(rungs, needed)]

    def _cheapest(self, needed: np.ndarray, steps: int, *, exponentials: bool) -> np.ndarray:
        """The sizes that cover `needed` at the least cost, by dynamic programming over the largest size used."""
        plans: list[tuple[float, int, list[int]]] = [(0.0, 0, [])]
        for size, opened in zip(_ADAPTIVE_RUNGS, self.opened, strict=True):
            covered, chunk = int(np.sum(needed <= size)), _chunk(size)
            each = steps * step_cost(size, exponentials=exponentials)
            opening = 0 if opened else _WORTH_COMPILING
            plans.append(
                min(
                    (cost + opening + -(-(covered - done) // chunk) * chunk * each, covered, [*sizes, size])
                    for cost, done, sizes in plans
                )
            )
        best = min(plan for plan in plans if plan[1] == len(needed))[2]
        self.opened |= np.isin(_ADAPTIVE_RUNGS, best)
        return np.array(best)


def nodes_when_widened(most_nodes: int) -> int:
    """The limit for a wider or finer grid, given that for the first one."""
    return min(3 * most_nodes, MOST_NODES)


def step_cost(size: Any, *, exponentials: bool) -> Any:
    """Rough nanoseconds for one step on `size` nodes, with a stored matrix or with an exponential for each pair."""
    return 5 * size + (5 if exponentials else 0.15) * size**2


def _replaced(outcome: _Outcome, rows: np.ndarray, better: _Outcome) -> _Outcome:
    def replace(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        merged = old.astype(np.result_type(old, new))
        merged[rows] = new
        return merged

    return jax.tree.map(replace, outcome, better)


def _chunk(size: int) -> int:
    return 32 if size <= 64 else 4 if size <= 128 else 1


def _lay_out(item: Any, job: AbstractGridJob, grid: Grid, widening: ArrayLike, days: Array) -> Layout:
    vector, y, extra = job.problem(item, grid)
    return grid.chain(job.model.from_vector(vector), y, extra, widening=widening, days=days).layout


def _solve(pair: tuple[Any, Layout], job: AbstractGridJob, grid: Grid, attempt: _Attempt, days: Array) -> tuple:
    item, layout = pair
    vector, y, extra = job.problem(item, grid)
    arithmetic = LOGARITHMIC if attempt.logarithmic else LINEAR
    chain = grid.chain(job.model.from_vector(vector), y, layout=layout, arithmetic=arithmetic, days=days)
    forward = chain.forward(checked=attempt.checked, history=job.tables() > 0)
    lost = chain.worst_loss(forward, extra)
    return job.solve(item, chain, forward), lost, lost <= allowed_loss(grid, chain)
