"""Giving every item of a batch as many grid nodes as it needs, from a short ladder of compiled sizes."""

import abc
import contextlib
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import Series, returns_of, take
from jaxvol.core.loops import is_wide
from jaxvol.core.precision import precision
from jaxvol.filters.chain import Chain
from jaxvol.filters.grid import MOST_NODES, Grid
from jaxvol.filters.layout import Layout
from jaxvol.models.base import AbstractModel

_RUNGS = (64, 128, 384, MOST_NODES)
_ADAPTIVE_RUNGS = (24, 32, 40, 48, 64, 128, 384, MOST_NODES)
# A further size is compiled only if it saves a batch this much work, in rough nanoseconds.
_WORTH_COMPILING = 2e8


class AbstractGridJob(eqx.Module):
    """Something to compute on a grid for each item of a batch. Its fields hold what the items share."""

    model: eqx.AbstractVar[AbstractModel]

    @abc.abstractmethod
    def problem(self, item: Any, grid: Grid) -> tuple[Any, Series, ArrayLike]:
        """The item's parameter vector, its returns, and the `extra` span of its layout."""

    @abc.abstractmethod
    def solve(self, item: Any, chain: Chain) -> Any:
        """The item's result."""

    def tables(self) -> int:
        """About how many `(time, node)` arrays `solve` holds at once."""
        return 0


class Ladder:
    """Lays out every item's grid, then runs the items in groups of one size.

    By default an item's size depends on that item alone, so its result does too. An `adaptive` ladder picks the sizes
    that make each batch cheapest on a CPU, and marks them in `opened`, which is what a sampler wants. An accelerator
    keeps the few fixed sizes, since it gains more from fewer launches. A `rough` ladder works in float32, which is
    about twice as fast, for a caller that checks the outcome at full precision.
    """

    def __init__(self, grid: Grid, *, adaptive: bool = False, rough: bool = False, opened: np.ndarray | None = None):
        self.grid, self.adaptive, self.rough = grid, adaptive, rough
        self.opened = self.nothing_opened() if opened is None else opened

    @staticmethod
    def nothing_opened() -> np.ndarray:
        return np.zeros(len(_ADAPTIVE_RUNGS), bool)

    def __call__(self, job: AbstractGridJob, items: Any, *, length: int) -> tuple[Any, np.ndarray]:
        """The results for series of `length` steps, and whether each had the nodes that it needed."""
        with precision("float32") if self.rough else contextlib.nullcontext():
            return self._run(job, items, length)

    def _run(self, job: AbstractGridJob, items: Any, length: int) -> tuple[Any, np.ndarray]:
        grid = self.grid.with_nodes(None)
        layouts = run_batch(_lay_out, items, job, grid, vectorize=True, chunk=64, item_bytes=100 * length)
        needed = np.minimum(np.nan_to_num(layouts.needed, nan=0.0), MOST_NODES)
        if self.grid.nodes:
            rungs, needed = np.array([self.grid.nodes]), np.minimum(needed, self.grid.nodes)
        elif self.adaptive and not is_wide():
            rungs = self._cheapest(needed, length * (1 + job.tables()), moving=layouts.lower.ndim > 1)
        else:
            rungs = np.array(_RUNGS)
        sizes = rungs[np.searchsorted(rungs, needed)]
        parts = []
        for size in np.unique(sizes).tolist():
            group, memory = take((items, layouts), sizes == size), 8 * size * (length * job.tables() + 4 * size)
            sized = grid.with_nodes(size)
            parts.append(run_batch(_solve, group, job, sized, vectorize=True, chunk=_chunk(size), item_bytes=memory))
        order = np.argsort(np.argsort(sizes, kind="stable"))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[order], *parts), layouts.needed <= sizes

    def _cheapest(self, needed: np.ndarray, steps: int, *, moving: bool) -> np.ndarray:
        """The sizes that cover `needed` at the least cost, by dynamic programming over the largest size used."""
        plans: list[tuple[float, int, list[int]]] = [(0.0, 0, [])]
        for size, opened in zip(_ADAPTIVE_RUNGS, self.opened, strict=True):
            covered, chunk = int(np.sum(needed <= size)), _chunk(size)
            each = steps * (5 * size + (5 if moving else 0.15) * size**2)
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


def suits_float32(y: np.ndarray) -> bool:
    """Whether these returns are few enough, and near enough to unit size, for a rough ladder to be worth trying."""
    return len(y) <= 20_000 and bool(1e-6 < np.nanmax(np.abs(returns_of(y))) < 1e6)


def _chunk(size: int) -> int:
    return 32 if size <= 64 else 4 if size <= 128 else 1


def _lay_out(item: Any, job: AbstractGridJob, grid: Grid) -> Layout:
    vector, y, extra = job.problem(item, grid)
    return grid.chain(job.model.from_vector(vector), y, extra).layout


def _solve(pair: tuple[Any, Layout], job: AbstractGridJob, grid: Grid) -> Any:
    item, layout = pair
    vector, y, _ = job.problem(item, grid)
    return job.solve(item, grid.chain(job.model.from_vector(vector), y, layout=layout))
