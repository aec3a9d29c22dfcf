"""Maximising many likelihoods, each from several starts, steered from the host.

A lane is one search: a problem and a start. One small program takes any lanes through some rounds, and the host drops
those that have finished before the next launch. Every start is evaluated, and the highest is searched from. The other
starts then copy from its optimum the parameters that differ little between maxima, and those that are nearly as high
are searched from too.

A problem may instead follow a leader, which is a very similar one. It is then searched from each of the leader's high
maxima, with the curvature learnt there, and from its own starts only if that goes wrong.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import take
from jaxvol.core.loops import for_accelerator, short_while
from jaxvol.core.observations import Data
from jaxvol.core.precision import working_dtype
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.inference.optimise import search
from jaxvol.inference.optimise.curvature import AbstractCurvature
from jaxvol.inference.optimise.objective import (
    SAME_HEIGHT,
    aimed_gradient,
    curvature_for,
    has_converged,
    inherited,
    is_promising,
    is_sharp,
    loss_of,
    merit,
)
from jaxvol.inference.optimise.search import Search
from jaxvol.inference.space import Space
from jaxvol.inference.target import Target

# A CPU takes its lanes one after another, so none waits. An accelerator takes all of a launch's rounds for all lanes.
_ROUNDS_A_LAUNCH = 200
_ACCELERATOR_ROUNDS_A_LAUNCH = 4
# The rounds for which one stage of an accelerator's search holds up the next.
_PATIENCE = 24
_DAYS_A_CHUNK = 2**16
# A search that comes this near to an earlier one's converged end, in every coordinate, would only end there too.
_SAME_HILL = 0.05
# A follower is searched from its leader's maxima that are within this of the best, moved this far off any boundary.
_FOLLOWED_MARGIN = 6.0
_OFF_ENDS = 0.02
# If it ends farther than this from the leader in any coordinate, the likelihood has changed its shape.
_STRAYED = 0.3


class Problems(NamedTuple):
    """Every leaf has a row a problem. The rows differ in their data, and may in fixed values and a filter's weights."""

    space: Space
    likelihood: AbstractFilter
    y: Data


class Maxima(NamedTuple):
    """Where each search ended.

    Attributes
    ----------
    position, vector
        The coordinates, and all the parameters on their natural scale.
    value, converged
        The log-likelihood, and whether it is finite and its gradient small.
    is_sharp
        Whether the gradient is also near the one that was aimed for.
    margin
        The model's `search_margin` there.
    needed
        The number of nodes that a grid needs there.
    """

    position: np.ndarray
    vector: np.ndarray
    value: np.ndarray
    converged: np.ndarray
    is_sharp: np.ndarray
    margin: np.ndarray
    needed: np.ndarray


def maximise_each(
    problems: Problems, starts: np.ndarray, *, days: int | None = None, leaders: np.ndarray | None = None
) -> Maxima:
    """The best maximum of each problem, from `starts` shaped `(problem, start, free)`. `days` is as in `loss_of`.

    `leaders` gives the row that each problem follows, which for a leader is its own. By default none follows.
    """
    rows = np.arange(len(starts))
    leaders = rows if leaders is None else leaders
    leads = leaders == rows
    # A follower has a spare lane for each of its leader's. The last is for searching again.
    lanes = _Lanes(problems, starts, days, spare=1 if leads.all() else 1 + starts.shape[1])
    led = _from_starts(lanes, leads)
    if not leads.all():
        lanes.follow(leaders, _high_maxima(lanes, led, leads)[leaders] & ~leads[:, None])
        best = lanes.keep_best()
        strayed = np.abs(best.position - led.position[leaders]).max(axis=1, initial=0) > _STRAYED
        _from_starts(lanes, ~leads & (strayed | ~best.converged))
    if working_dtype() == np.float32:
        lanes.search_again(lanes.keep_best())
    return lanes.finish()


def _high_maxima(lanes: "_Lanes", best: Maxima, chosen: np.ndarray) -> np.ndarray:
    """Which own lanes of the chosen problems ended on distinct maxima that may become the best for a follower."""
    rows = np.flatnonzero(chosen)
    ends = take(lanes.ends, np.s_[rows, : lanes.own])
    high = ends.converged & (ends.value > best.value[rows, None] - _FOLLOWED_MARGIN)
    same = np.all(np.abs(ends.position[:, :, None] - ends.position[:, None]) < _SAME_HILL, axis=-1)
    same |= np.abs(ends.value[:, :, None] - ends.value[:, None]) < 1e-5  # its mirror image in the coordinates
    followed = np.zeros((len(chosen), lanes.own), bool)
    followed[rows] = high & ~np.tril(same & high[:, None], -1).any(axis=-1)
    return followed


def _from_starts(lanes: "_Lanes", chosen: np.ndarray) -> Maxima:
    """Search the chosen problems from their own starts. The other rows of the result mean nothing."""
    starts = lanes.starts
    given = starts[chosen, : lanes.own]
    distinct = np.zeros(starts.shape[:2], bool)
    distinct[chosen, : lanes.own] = ~np.tril((given[:, :, None] == given[:, None]).all(axis=-1), -1).any(axis=-1)
    if lanes.all_at_once or not chosen.any():
        lanes.search(distinct)
        return lanes.keep_best()
    start_values = lanes.start_values(distinct)
    lanes.search(distinct & (np.arange(starts.shape[1]) == start_values.argmax(axis=1, keepdims=True)))
    best = lanes.keep_best()

    inheriting = distinct & ~lanes.searched & best.converged[:, None]
    coordinates = inherited(lanes.space)
    if coordinates.any() and inheriting.any():
        lanes.move_starts(inheriting, np.where(coordinates, best.position[:, None], starts))
        start_values = np.where(inheriting, lanes.start_values(inheriting), start_values)

    while True:
        margin = np.max(lanes.ends.margin, axis=1, where=lanes.searched, initial=0, keepdims=True)
        wanted = ~lanes.searched & is_promising(start_values, best.value[:, None], best.converged[:, None], margin)
        if not wanted.any():
            return best
        lanes.search(wanted)
        best = lanes.keep_best()


class _Lanes:
    """The searches and where each has got to, as arrays that begin `(problem, start)`.

    A problem's `own` lanes are for its starts, and the spare ones for searches that begin from an earlier end.
    """

    def __init__(self, problems: Problems, starts: np.ndarray, days: int | None, *, spare: int):
        self.space = problems.space
        self.own = starts.shape[1]
        self.starts = starts = np.pad(starts, [(0, 0), (0, spare), (0, 0)], mode="edge")
        self._problems = problems
        self._days = None if days is None else np.int32(days)
        self._chunk = max(_DAYS_A_CHUNK // problems.y.shape[1], 1)
        self._shape = starts.shape[:2]
        curvature = curvature_for(problems.likelihood, problems.space)
        # Where rounds are worth saving by Hessians, they are worth saving by searching from every start side by side.
        self.all_at_once = curvature.needs_hessian
        blank = _blank_search(starts.shape[2], working_dtype(), curvature)
        self._searches: Any = jax.tree.map(lambda leaf: np.zeros(self._shape + leaf.shape, leaf.dtype), blank)
        self._searches.point.position[:] = starts
        self._known_ends = np.full_like(self._searches.point.position[:, 0], np.nan)
        self.searched = np.zeros(self._shape, bool)
        self.ends: Any = None

    def start_values(self, chosen: np.ndarray) -> np.ndarray:
        """The log-likelihoods at the chosen starts, and minus infinity elsewhere or where there is none."""
        rows = chosen.any(axis=1)
        items = take((self._problems, self._searches.point.position[:, : self.own], chosen[:, : self.own]), rows)
        values = np.full(self._shape, -np.inf)
        values[rows, : self.own] = run_batch(_start_values, items, self._days, vectorize=False, chunk=self._chunk)
        return np.where(np.isfinite(values), values, -np.inf)

    def follow(self, leaders: np.ndarray, chosen: np.ndarray) -> None:
        """Search in the chosen spare lanes, each from where its leader's own lane of that number ended."""
        rows, lanes = np.nonzero(chosen)
        followed = leaders[rows], lanes
        following = rows, self.own + lanes
        for memory in jax.tree.leaves(self._searches.memory):
            memory[following] = memory[followed]
        self._searches.point.position[following] = self.space.off_ends(self.ends.position[followed], _OFF_ENDS)
        self.search(np.pad(chosen, [(0, 0), (self.own, 1)]))

    def search_again(self, best: Maxima) -> None:
        """Search once more wherever float32 may have stopped short: where the best end stalled, or is on a boundary.

        The gradient vanishes on a boundary whether or not that is a maximum, so the search begins just inside it.
        """
        near = np.any(self.space.off_ends(best.position, _OFF_ENDS / 2) != best.position, axis=1)
        near |= best.converged & ~best.is_sharp
        self._searches.point.position[near, -1] = self.space.off_ends(best.position[near], _OFF_ENDS)
        self.search(near[:, None] & (np.arange(self._shape[1]) == self._shape[1] - 1))

    def move_starts(self, chosen: np.ndarray, starts: np.ndarray) -> None:
        self._searches.point.position[chosen] = starts[chosen]

    def search(self, chosen: np.ndarray) -> None:
        """Take the chosen lanes to their ends. If `all_at_once`, the slowest are left to go on beside later ones."""
        self.searched |= chosen
        launches = itertools.count()
        while (chosen & ~self._searches.finished).any():
            if self.all_at_once and next(launches) * _rounds_a_launch() >= _PATIENCE:
                return
            self._launch(self.searched & ~self._searches.finished)

    def finish(self) -> Maxima:
        """Each problem's best end, once every lane has ended or has long been behind a maximum that is known."""
        while True:
            best = self.keep_best()
            behind = best.converged[:, None] & (self.ends.value < best.value[:, None])
            self._searches.finished[behind & (self._searches.rounds >= 2 * _PATIENCE)] = True
            going = self.searched & ~self._searches.finished
            if not going.any():
                return best
            self._launch(going)

    def keep_best(self) -> Maxima:
        """Each problem's best end. Later searches stop if they come to it."""
        has_value = self.searched & np.isfinite(self.ends.value)
        merits = np.where(has_value, merit(self.ends.value, self.ends.converged, self.ends.is_sharp), -np.inf)
        # Float32 cannot tell a maximum just inside a boundary from that boundary by its height. The gradient vanishes
        # on any boundary, so the end of the search from inside is the one to believe.
        merits[:, -1] += SAME_HEIGHT * self.ends.is_sharp[:, -1]
        choice = np.where(has_value.any(axis=1), merits.argmax(axis=1), self.searched.argmax(axis=1))
        best = take(self.ends, (np.arange(len(merits)), choice))
        self._known_ends[:] = np.where(best.converged[:, None], best.position, np.nan)
        return best

    def _launch(self, chosen: np.ndarray) -> None:
        """Advance the chosen lanes by one launch of the compiled program, and store their states and ends."""
        rows, lanes = np.nonzero(chosen)
        # A spare lane may begin near a known end, and must still go its own way.
        known_ends = np.where(lanes[:, None] < self.own, self._known_ends[rows], np.nan).astype(self._known_ends.dtype)
        items = take(self._problems, rows), take(self._searches, chosen), known_ends
        searches, ends = run_batch(_advance, items, self._days, vectorize=False, chunk=self._chunk)
        if self.ends is None:
            self.ends = jax.tree.map(lambda leaf: np.zeros(self._shape + leaf.shape[1:], leaf.dtype), ends)
        stored = jax.tree.leaves((self._searches, self.ends))
        advanced = jax.tree.leaves((searches, ends))
        for old, new in zip(stored, advanced, strict=True):
            old[chosen] = new


def _rounds_a_launch() -> int:
    return _ACCELERATOR_ROUNDS_A_LAUNCH if for_accelerator() else _ROUNDS_A_LAUNCH


@functools.cache
def _blank_search(size: int, dtype: np.dtype, curvature: AbstractCurvature) -> Search:
    """The shapes and dtypes of a `Search` over `size` coordinates."""
    return jax.eval_shape(search.init, jax.ShapeDtypeStruct((size,), dtype), curvature)


def _start_values(item: tuple[Problems, Array, Array], days: Array | None) -> Array:
    """One problem's log-likelihood at each of its starts that is wanted, and NaN at the others."""
    problem, starts, wanted = item
    target = Target(*problem)
    unwanted = jnp.full((), jnp.nan, starts.dtype)

    def value(start: tuple[Array, Array]) -> Array:
        position, is_wanted = start
        return jax.lax.cond(is_wanted, lambda: target.evaluate(position, days)[0], lambda: unwanted)

    return jax.vmap(value)((starts, wanted)) if for_accelerator() else jax.lax.map(value, (starts, wanted))


def _advance(item: tuple[Problems, Search, Array], days: Array | None) -> tuple[Search, Maxima]:
    """Take one lane through the rounds of one launch."""
    problem, state, known_end = item
    target = Target(*problem)
    evaluate = loss_of(target, days)
    aim = aimed_gradient(target.count)
    curvature = curvature_for(target.likelihood, target.space)

    def step(state: Search) -> Search:
        state = search.step(state, evaluate, curvature, aim)
        arrived = jnp.all(jnp.abs(state.point.position - known_end) < _SAME_HILL)
        # Every lane of an accelerator waits for the slowest, which is on a ridge with next to nothing to gain.
        will_do = curvature.needs_hessian & (state.rounds >= _PATIENCE) & has_converged(state.point, target)
        return state._replace(finished=state.finished | arrived | will_do)

    state = short_while(lambda state: ~state.finished, step, state, _rounds_a_launch(), unroll=1)
    point = state.point
    model, _ = target.unpack(point.position)
    margin = jnp.asarray(model.search_margin(), point.loss.dtype)
    converged = has_converged(point, target)
    end: Any = point.position, model.to_vector(), -point.loss * target.count, converged, is_sharp(point, target)
    return state, Maxima._make([*end, margin, point.aux])
