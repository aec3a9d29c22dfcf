"""Running a job on the grid for each item of a batch, with the nodes and the arithmetic that each item needs."""

import abc
import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxvol.batching.chunks import length_of
from jaxvol.batching.compiling import Effort
from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import Series, StaticSize, take
from jaxvol.core.loops import for_accelerator
from jaxvol.core.observations import Data
from jaxvol.core.precision import precision, working_dtype
from jaxvol.filters.grid import sizes as grid_sizes
from jaxvol.filters.grid.arithmetic import LINEAR, LOGARITHMIC
from jaxvol.filters.grid.chain import Chain, Forward
from jaxvol.filters.grid.layout import GridLayout
from jaxvol.filters.grid.negligible import could_have_weight, have_weight
from jaxvol.filters.grid.scale_chain import usual_fast_size
from jaxvol.filters.grid.settings import MOST_NODES, WIDENINGS, AbstractGrid, allowed_loss
from jaxvol.filters.grid.sizes import AMPLE_NODES
from jaxvol.models.protocols import AbstractModel, grid_scales

# From a batch's results to each item's log share of the importance weight, `(item, window)`.
WeighResults = Callable[[Any], np.ndarray]


class AbstractGridJob(eqx.Module):
    """Something to compute on a grid for each item of a batch. Its fields hold what the items share."""

    model: eqx.AbstractVar[AbstractModel]

    @abc.abstractmethod
    def problem(self, item: Any, grid: AbstractGrid) -> tuple[Any, Data, ArrayLike]:
        """The item's parameter vector, its returns, and the `extra` span of its layout.

        `extra` is a number or has one a day. Where it is positive, the grid also spans that many standard deviations of
        the predicted state, as filtered values and forecasts need. With 0 it serves only the likelihood.
        """

    @abc.abstractmethod
    def solve(self, item: Any, chain: Chain, forward: Forward) -> Any:
        """The item's result, from its chain and that chain's forward pass."""

    def tables(self) -> int:
        """About how many `(time, node)` arrays `solve` holds at once. With none, it sees only the last two days."""
        return 0

    def copies(self) -> int:
        """How many versions of each array `solve` carries. Every derivative is one more."""
        return 1

    def for_layout(self, items: Any) -> tuple["AbstractGridJob", Any]:
        """A job and items that have the same layouts. Jobs that give one kind share its compiled program."""
        return self, items


class WorkLimitError(Exception):
    """A `GridRunner` was asked for more work than its limit allows."""


class _Attempt(eqx.Module):
    """One way to run a batch. Only `widening` can change without compiling.

    `widening` multiplies the grid's span, `in_float32` lowers the precision, `logarithmic` holds the weights as
    logarithms, and `checked` looks for probability mass that the forward pass lost.
    """

    widening: float = 1.0
    in_float32: bool = eqx.field(default=False, static=True)
    logarithmic: bool = eqx.field(default=False, static=True)
    checked: bool = eqx.field(default=True, static=True)


class _Outcome(NamedTuple):
    """For each item: its result, whether it had enough nodes, the mass it lost, and whether that is harmless."""

    results: Any
    resolved: np.ndarray
    lost: np.ndarray
    intact: np.ndarray


class GridRunner:
    """Lays out every item's grid, then runs the items in groups of one size, from a short list of compiled sizes.

    An item whose forward pass loses mass is run again: at full precision if it was in float32, and then in logarithms
    on wider and wider grids.

    Parameters
    ----------
    grid
        The spacing and width, and the number of nodes if that is fixed.
    opened
        For a sampler: the adaptive sizes that its job has compiled, as in `sizes.py`. New ones are marked in it.
        Without it, and on an accelerator, which gains more from fewer launches, the sizes are the fixed ones.
    one_program
        The batch is so small that compiling is most of its cost. A grid that does not move then gets at least
        `AMPLE_NODES`, so that one program serves nearly any data.
    one_size
        Every item gets the size of the most demanding, up to `AMPLE_NODES`, so that the batch compiles one program.
    long_job
        There are so many batches that they repay XLA's thorough compiling.
    float32_first
        Try float32 first, which is about twice as fast, for a caller that checks the outcome at full precision.
    checked
        False saves the look for lost mass, for a caller that knows the data to hold no shock.
    most_nodes
        An item that needs more gets this many, and is not sound. The wider grids may have thrice that.
    most_work
        The sum of `step_cost` over all steps of all calls, past which a call raises `WorkLimitError` before it runs.
    """

    def __init__(
        self,
        grid: AbstractGrid,
        *,
        opened: np.ndarray | None = None,
        one_program: bool = False,
        one_size: bool = False,
        long_job: bool = False,
        float32_first: bool = False,
        checked: bool = True,
        most_nodes: int = MOST_NODES,
        most_work: float = math.inf,
    ):
        self.grid = grid
        self.opened = opened
        self.one_program = one_program
        self.one_size = one_size
        self.long_job = long_job
        self.float32_first = float32_first
        self.checked = checked
        self.most_nodes = most_nodes
        self.work_left = most_work

    def __call__(
        self, job: AbstractGridJob, items: Any, *, length: int, weigh: WeighResults | None = None
    ) -> tuple[Any, np.ndarray]:
        """The results, and whether each is sound: it had its nodes, and lost no mass.

        The series may be padded. Only their first `length` days are observed or wanted. A sampler gives `weigh`, and
        nothing dear is then done for draws that have no weight.
        """
        first, *later = self._attempts(job.model)
        outcome = self._run_sparing_strays(job, items, length, first, weigh)
        for attempt in later:
            again = outcome.resolved & ~outcome.intact
            if weigh is not None and again.any():
                harmless = again & ~could_have_weight(weigh(outcome.results), np.where(again, outcome.lost, 0))
                outcome = outcome._replace(intact=outcome.intact | harmless)
                again &= ~harmless
            if not again.any():
                break
            most = grid_sizes.nodes_when_widened(self.most_nodes) if attempt.widening > 1 else self.most_nodes
            outcome = _replaced(outcome, again, self._run(job, items, length, attempt, most, again))
        return outcome.results, outcome.resolved & outcome.intact

    def _run_sparing_strays(
        self, job: AbstractGridJob, items: Any, length: int, attempt: _Attempt, weigh: WeighResults | None
    ) -> _Outcome:
        """A sampler's draws get at most `AMPLE_NODES`, until those that need more turn out to have weight.

        Too few nodes give too low a likelihood. But a posterior that reaches past that size has weight just beyond it
        too, where the grid is nearly right. The next size is then the limit from there on, and is raised likewise.
        """
        opened = self.opened
        if weigh is None or opened is None:
            return self._run(job, items, length, attempt, self.most_nodes)
        limit = min(grid_sizes.largest_open(opened), self.most_nodes)
        outcome = self._run(job, items, length, attempt, limit)
        while limit < self.most_nodes and not self.grid.nodes:
            strays = ~outcome.resolved
            if not strays.any() or not have_weight(weigh(outcome.results), strays):
                break
            limit = min(grid_sizes.open_larger(opened, limit), self.most_nodes)
            outcome = _replaced(outcome, strays, self._run(job, items, length, attempt, limit, strays))
        return outcome

    def _attempts(self, model: AbstractModel) -> list[_Attempt]:
        """The ways to run an item, cheapest first. Each is tried only if the one before lost mass."""
        float32_first = self.float32_first and working_dtype() == np.float64
        attempts = [_Attempt(in_float32=float32_first, checked=self.checked)]
        if float32_first:
            attempts.append(_Attempt())
        if grid_scales(model) > 1:
            # Logarithms cost a hundred times as much here, and more often the grid was only too narrow.
            attempts.append(_Attempt(WIDENINGS[0]))
        return attempts + [_Attempt(widening, logarithmic=True) for widening in WIDENINGS]

    def _run(
        self, job: AbstractGridJob, batch: Any, length: int, attempt: _Attempt, most_nodes: int, chosen: Any = None
    ) -> _Outcome:
        """One attempt at a batch, or at its `chosen` items.

        It lays out every item's grid, solves the items in groups of one size, and restores their order.
        """
        items = batch if chosen is None else take(batch, chosen)
        grid = self.grid.with_nodes(None)
        days = np.int32(length)
        with precision("float32") if attempt.in_float32 else contextlib.nullcontext():
            layouts = _layouts(job, items, grid, attempt.widening, days, of_many=length_of(batch) > 1)
            moving = layouts.lower.ndim > 1
            needed = np.stack([axis.needed for axis in (layouts, layouts.fast) if axis is not None], axis=1)
            sizes = self._sizes(needed, length * (1 + job.tables()), attempt, most_nodes, moving=moving)
            self.work_left -= length * grid_sizes.step_cost(*sizes.T, exponentials=moving or attempt.logarithmic).sum()
            if self.work_left < 0:
                raise WorkLimitError
            parts = []
            shapes, groups = np.unique(sizes, axis=0, return_inverse=True)
            for number, shape in enumerate(shapes.tolist()):
                size = shape[0]
                rows = np.flatnonzero(groups == number)
                chunk = 1 if attempt.logarithmic else max(grid_sizes.chunk_for(*shape) // job.copies(), 1)
                sized = layouts if layouts.fast is None else layouts._replace(fast_size=StaticSize(shape[1]))
                # A batch of one item has a program of its own, which is not worth compiling for a group of one.
                is_lone = len(rows) == 1 and len(sizes) > 1 and chunk > 1
                repeats = 2 if is_lone else 1
                group = take((items, sized), rows.repeat(repeats))
                memory = 8 * (math.prod(shape) * length * job.tables() + 4 * size**2)
                settings = job, grid.with_nodes(size), attempt, days
                effort = self._effort(size, attempt, moving=moving)
                solved = run_batch(
                    _solve, group, *settings, vectorize=True, chunk=chunk, item_bytes=memory, effort=effort
                )
                parts.append(take(solved, slice(len(rows))))
        order = np.argsort(np.argsort(groups.ravel(), kind="stable"))
        results, lost, intact = jax.tree.map(lambda *leaves: np.concatenate(leaves)[order], *parts)
        return _Outcome(results, np.all(needed <= sizes, axis=1), lost, intact)

    def _effort(self, size: int, attempt: _Attempt, *, moving: bool) -> Effort:
        """A long job's time goes on small grids in float32. A moving grid's exponentials would gain nothing."""
        is_usual = size < AMPLE_NODES and working_dtype() == np.float32 and not attempt.logarithmic
        return "thorough" if self.long_job and is_usual and not moving else "quick"

    def _sizes(self, needed: np.ndarray, steps: int, attempt: _Attempt, most_nodes: int, *, moving: bool) -> np.ndarray:
        """The number of nodes that each item gets, `(item, axis)` as `needed` is. Each time scale has an axis."""
        axes = needed.shape[1]
        if self.grid.nodes:
            return np.tile([self.grid.nodes, usual_fast_size(self.grid.nodes)][:axes], (len(needed), 1))
        needed = np.nan_to_num(needed, nan=0.0)
        if self.opened is not None:
            # A sampler's stray draw that no grid could resolve is not worth the largest one.
            needed = np.where(needed > 2 * MOST_NODES, AMPLE_NODES, needed)
        if axes > 1:
            return grid_sizes.scale_sizes(needed, most_nodes, one_size=self.one_size or self.one_program)
        return self._sizes_on_one_axis(needed[:, 0], steps, attempt, most_nodes, moving=moving)[:, None]

    def _sizes_on_one_axis(
        self, needed: np.ndarray, steps: int, attempt: _Attempt, most_nodes: int, *, moving: bool
    ) -> np.ndarray:
        if self.one_program and not moving and not attempt.logarithmic:
            needed = np.maximum(needed, AMPLE_NODES)
        if self.one_size:
            needed = np.maximum(needed, min(needed.max(), AMPLE_NODES))
        needed = np.minimum(needed, most_nodes)
        if self.opened is None or for_accelerator() or attempt.logarithmic:
            return grid_sizes.fixed_sizes(needed)
        return grid_sizes.adaptive_sizes(needed, steps, self.opened, moving=moving)


def _replaced(outcome: _Outcome, rows: np.ndarray, better: _Outcome) -> _Outcome:
    """`outcome`, with its `rows` overwritten by those of a later attempt."""

    def replace(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        merged = old.astype(np.result_type(old, new))
        merged[rows] = new
        return merged

    return jax.tree.map(replace, outcome, better)


def _layouts(
    job: AbstractGridJob, items: Any, grid: AbstractGrid, widening: float, days: np.int32, *, of_many: bool
) -> GridLayout:
    """Each item's grid: its ends, and the number of nodes that it needs.

    One item that is picked out `of_many` is laid out by their program.
    """
    if length_of(items) == 1 and of_many:
        twice = take(items, np.zeros(2, int))
        return take(_layouts(job, twice, grid, widening, days, of_many=True), slice(1))
    if length_of(items) == 1:
        # A layout is slow to compile and a problem is not, so all jobs on one item share the layout's program.
        items = run_batch(_problem, items, job, grid, vectorize=True, effort="brief")
        job = _Problems(job.model)
    else:
        job, items = job.for_layout(items)
    return run_batch(_lay_out, items, job, grid, widening, days, vectorize=True, chunk=32, item_bytes=100 * int(days))


class _Problems(AbstractGridJob):
    """Its items are problems as they stand. It is only ever laid out."""

    model: AbstractModel

    def problem(self, item: Any, grid: AbstractGrid) -> tuple[Any, Data, ArrayLike]:
        return item

    def solve(self, item: Any, chain: Chain, forward: Forward) -> None:
        return None


def _problem(item: Any, job: AbstractGridJob, grid: AbstractGrid) -> tuple[Any, Data, Series]:
    vector, y, extra = job.problem(item, grid)
    return vector, y, jnp.broadcast_to(jnp.asarray(extra, y.dtype), len(y))


def _lay_out(item: Any, job: AbstractGridJob, grid: AbstractGrid, widening: ArrayLike, days: Array) -> GridLayout:
    vector, y, extra = job.problem(item, grid)
    return grid.chain(job.model.from_vector(vector), y, extra, widening=widening, days=days).layout


def _solve(
    pair: tuple[Any, GridLayout], job: AbstractGridJob, grid: AbstractGrid, attempt: _Attempt, days: Array
) -> tuple:
    """Filter one item on its layout. Returns the job's result, the worst loss of mass, and whether it is allowed."""
    item, layout = pair
    vector, y, extra = job.problem(item, grid)
    arithmetic = LOGARITHMIC if attempt.logarithmic else LINEAR
    chain = grid.chain(job.model.from_vector(vector), y, layout=layout, arithmetic=arithmetic, days=days)
    forward = chain.forward(checked=attempt.checked, history=job.tables() > 0)
    lost = chain.worst_loss(forward, extra)
    return job.solve(item, chain, forward), lost, lost <= allowed_loss(grid, chain)
