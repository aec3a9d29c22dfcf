"""Maximising many likelihoods, each from several starts, steered from the host.

A lane is one search: a problem and a start. One small program takes any lanes through some rounds, and the host drops
those that have finished before the next launch. Every start is evaluated, the highest is searched from, and then any
others that are nearly as high as that search ended, once they have inherited from it what differs little between
maxima. A problem's answer depends on no other problem.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import take
from jaxvol.core.loops import is_wide, short_while
from jaxvol.core.precision import working_dtype
from jaxvol.filters.base import AbstractFilter
from jaxvol.inference.optimise import search
from jaxvol.inference.optimise.curvature import AbstractCurvature
from jaxvol.inference.optimise.objective import (
    curvature_for,
    gradient_aim,
    has_converged,
    inherited,
    is_promising,
    loss_of,
    merit,
)
from jaxvol.inference.optimise.search import Point, Search
from jaxvol.inference.space import Space
from jaxvol.inference.target import Target

# A CPU takes its lanes one after another, so none waits. An accelerator takes all of a launch's rounds for all lanes.
_ROUNDS_A_LAUNCH = 200
_WIDE_ROUNDS_A_LAUNCH = 8
_DAYS_A_CHUNK = 2**16
# A search that comes this near to an earlier one's converged end, in every coordinate, would only end there too.
_SAME_HILL = 0.01


class Problems(NamedTuple):
    """Every leaf has a row a problem. The rows differ in their data, and may in fixed values and a filter's weights."""

    space: Space
    likelihood: AbstractFilter
    y: np.ndarray


class Maxima(NamedTuple):
    """Where each search ended.

    Attributes
    ----------
    position, vector
        The coordinates, and all the parameters on their natural scale.
    value, converged
        The log-likelihood, and whether it is finite and its gradient small.
    margin
        The model's `search_margin` there.
    needed
        The number of nodes that a grid needs there.
    """

    position: np.ndarray
    vector: np.ndarray
    value: np.ndarray
    converged: np.ndarray
    margin: np.ndarray
    needed: np.ndarray


def maximise_each(problems: Problems, starts: np.ndarray, *, days: int | None = None) -> Maxima:
    """The best maximum of each problem, from `starts` shaped `(problem, start, free)`. `days` is as in `loss_of`."""
    lanes = _Lanes(problems, starts, days)
    distinct = ~np.tril((starts[:, :, None] == starts[:, None]).all(axis=-1), -1).any(axis=-1)
    lanes.advance(distinct, rounds=0)
    searched = np.arange(starts.shape[1]) == lanes.values().argmax(axis=1, keepdims=True)
    lanes.finish(searched)
    best = lanes.keep_best(searched)

    heirs = distinct & ~searched & best.converged[:, None]
    coordinates = inherited(problems.space)
    if coordinates.any() and heirs.any():
        lanes.move_starts(heirs, np.where(coordinates, best.position[:, None], starts))
        lanes.advance(heirs, rounds=0)

    start_values = lanes.values()
    while True:
        margin = np.max(lanes.ends.margin, axis=1, where=searched, initial=0, keepdims=True)
        wanted = ~searched & is_promising(start_values, best.value[:, None], best.converged[:, None], margin)
        if not wanted.any():
            break
        lanes.finish(wanted)
        searched |= wanted
        best = lanes.keep_best(searched)
    return best


class _Lanes:
    """The searches and where each has got to, as arrays that begin `(problem, start)`."""

    def __init__(self, problems: Problems, starts: np.ndarray, days: int | None):
        self._problems = problems
        self._days = None if days is None else np.int32(days)
        self._shape = starts.shape[:2]
        blank = _blank_search(starts.shape[2], working_dtype(), curvature_for(problems.likelihood))
        self.searches: Any = jax.tree.map(lambda leaf: np.zeros(self._shape + leaf.shape, leaf.dtype), blank)
        self.searches.point.position[:] = starts
        self._known_ends = np.full_like(self.searches.point.position[:, 0], np.nan)
        self._evaluated = np.zeros(self._shape, bool)
        self.ends: Any = None

    def advance(self, chosen: np.ndarray, rounds: int) -> None:
        """With no rounds, only the value at the start is worked out, and not its gradient."""
        self._evaluated |= chosen
        rows = np.nonzero(chosen)[0]
        items = take(self._problems, rows), take(self.searches, chosen), self._known_ends[rows]
        chunk = max(_DAYS_A_CHUNK // self._problems.y.shape[1], 1)
        searches, ends = run_batch(_advance, items, np.int32(rounds), self._days, vectorize=False, chunk=chunk)
        if self.ends is None:
            self.ends = jax.tree.map(lambda leaf: np.zeros(self._shape + leaf.shape[1:], leaf.dtype), ends)
        for old, new in zip(*map(jax.tree.leaves, ((self.searches, self.ends), (searches, ends))), strict=True):
            old[chosen] = new

    def finish(self, chosen: np.ndarray) -> None:
        while (going := chosen & ~self.searches.finished).any():
            self.advance(going, _rounds_a_launch())

    def move_starts(self, chosen: np.ndarray, starts: np.ndarray) -> None:
        self.searches.point.position[chosen] = starts[chosen]

    def values(self) -> np.ndarray:
        """The log-likelihoods, and minus infinity where there is none."""
        return np.where(self._evaluated & np.isfinite(self.ends.value), self.ends.value, -np.inf)

    def keep_best(self, searched: np.ndarray) -> Maxima:
        """Each problem's best end. Later searches stop if they come to it."""
        merits = np.where(searched, merit(self.values(), self.ends.converged), -np.inf)
        best = take(self.ends, (np.arange(len(merits)), merits.argmax(axis=1)))
        self._known_ends[:] = np.where(best.converged[:, None], best.position, np.nan)
        return best


def _rounds_a_launch() -> int:
    return _WIDE_ROUNDS_A_LAUNCH if is_wide() else _ROUNDS_A_LAUNCH


@functools.cache
def _blank_search(size: int, dtype: np.dtype, curvature: AbstractCurvature) -> Search:
    return jax.eval_shape(search.init, jax.ShapeDtypeStruct((size,), dtype), curvature)


def _advance(item: tuple[Problems, Search, Array], rounds: Array, days: Array | None) -> tuple[Search, Maxima]:
    """Take one lane through up to so many rounds."""
    problem, state, known_end = item
    target = Target(*problem)
    evaluate = loss_of(target, days)
    aim = gradient_aim(target)
    last_round = state.rounds + rounds

    def step(state: Search) -> Search:
        state = search.step(state, evaluate, curvature_for(target.likelihood), aim)
        arrived = jnp.all(jnp.abs(state.point.position - known_end) < _SAME_HILL)
        return state._replace(finished=state.finished | arrived)

    most = _rounds_a_launch()
    state = short_while(lambda state: ~state.finished & (state.rounds < last_round), step, state, most, unroll=1)
    point = state.point

    def start_value() -> Point:
        value, needed = target.evaluate(point.position, days)
        return Point(point.position, -value / target.count, jnp.full_like(point.gradient, jnp.inf), needed)

    point = jax.lax.cond(rounds == 0, start_value, lambda: point)
    model, _ = target.unpack(point.position)
    margin = jnp.asarray(model.search_margin(), point.loss.dtype)
    converged = has_converged(point, target)
    return state, Maxima(point.position, model.to_vector(), -point.loss * target.count, converged, margin, point.aux)  # type: ignore[arg-type]
