"""Running the chains of a univariate model, and keeping their parameters and what is wanted of their paths."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvol.batching.journal import Stages
from jaxvol.core.arrays import StaticSize, take
from jaxvol.core.loops import for_accelerator
from jaxvol.core.seeds import key_from
from jaxvol.inference.mcmc.protocol import AbstractSampler, ChainSizes
from jaxvol.inference.mcmc.runner import (
    AbstractRecorder,
    AbstractStorage,
    Carried,
    Recorded,
    Round,
    Span,
    init_chains,
    run_rounds,
    spans_between,
)
from jaxvol.inference.mcmc.storage import PathLog, PathStore
from jaxvol.inference.target import Target

# A round is limited in draws, in the cells of the paths that it keeps, and in steps times returns, of which an
# accelerator is given more.
_ROUND_DRAWS = 250
_ROUND_CELLS = 2**22
_ROUND_WORK = 2**24
_ACCELERATOR_ROUND_WORK = 2**30


class PathChains(NamedTuple):
    """Draws `(chain, draw, parameter)`, each statistic's mean over the steps behind a draw, and any paths."""

    vectors: np.ndarray
    stats: dict[str, np.ndarray]
    paths: PathStore | None


def sample_one_asset(
    sampler: AbstractSampler,
    target: Target,
    seed: np.ndarray,
    sizes: ChainSizes,
    paths: str | int,
    advance: Callable[[float], None],
) -> PathChains:
    """Warm the chains up, together if the sampler can, and then draw. `paths` says which to keep, as in `sample`."""
    seed = np.asarray(seed, np.uint32)
    store = PathStore(paths, sizes.chains, sizes.draws, len(target.y))

    def warm_together(_: int, states: Any) -> tuple[Any, bool]:
        key = jax.random.fold_in(key_from(seed), sizes.chains)
        warmed = sampler.warm_together(key, states, target, sizes.warmup)
        return (states, False) if warmed is None else (jax.tree.map(np.asarray, warmed), True)

    opening = Stages(warm_together, init_chains(sampler, target, seed, sizes.chains), 1, name="joint-warmup")
    (is_warm,) = opening
    advance(is_warm * sizes.warmup / sizes.steps)
    storage = _PathStorage(store, sizes, len(target.y), is_warm=is_warm)
    run_rounds(sampler, target, seed, sizes, Carried(opening.state), storage, advance)
    return storage.chains()


class PathRecorder(AbstractRecorder):
    """Records each draw's parameters as its row, and adds any path to a `PathLog`.

    `slots` gives each draw's place among the round's kept paths, or one past the last if its path is not kept.
    `capacity` is the number of those places.
    """

    slots: Any
    capacity: StaticSize

    def open(self, sums: None, sampler: Any, target: Any, state: Any) -> PathLog | None:
        _, path = jax.eval_shape(sampler.read, state, target)
        return None if path is None else PathLog.empty(self.capacity.value, len(path), path.dtype)

    def record(self, log: Any, sampler: Any, target: Any, state: Any, now: Round, draw: Any) -> tuple[Any, Any]:
        vector, path = sampler.read(state, target)
        return None if path is None else log.add(path, self.slots[draw], first=draw == 0), vector

    def close(self, log: Any, sampler: Any, target: Any, state: Any) -> tuple[None, PathLog | None]:
        return None, log


class _PathStorage(AbstractStorage):
    def __init__(self, store: PathStore, sizes: ChainSizes, length: int, *, is_warm: bool):
        cells = sizes.chains * length
        self._store = store
        self._capacity = int(np.clip(_ROUND_CELLS // cells, 1, _ROUND_DRAWS))
        self._tables: list[tuple] = []
        self._has_paths = False
        self.most_draws = _ROUND_DRAWS
        self.adapting = sizes.warmup

        steps = (_ACCELERATOR_ROUND_WORK if for_accelerator() else _ROUND_WORK) // cells
        draws = min(steps // sizes.thin, self._capacity * store.every)
        self.spans = [] if is_warm else spans_between(-sizes.warmup, 0, int(np.clip(steps, 1, _ROUND_DRAWS)))
        self.spans += spans_between(0, sizes.draws, int(np.clip(draws, 1, _ROUND_DRAWS)))

    def _kept(self, span: Span) -> np.ndarray:
        """The places in a round of the draws whose paths are kept."""
        return self._store.kept[self._store.rows(*span)] - span.first

    def recorder(self, span: Span, carried: Carried) -> tuple[PathRecorder, None]:
        kept = self._kept(span)
        slots = np.full(_ROUND_DRAWS, self._capacity, np.int32)
        slots[kept] = np.arange(len(kept))
        return PathRecorder(slots, StaticSize(self._capacity)), None

    def condensed(self, span: Span, recorded: Recorded) -> list[Any]:
        table = take((recorded.rows, recorded.statistics), np.s_[:, : span.count])
        log = recorded.paths
        return [table, None if log is None else log.condensed(span.count, len(self._kept(span)))]

    def add(self, span: Span, condensed: list[Any]) -> None:
        table, paths = condensed
        self._tables.append(tuple(table))
        if paths is not None:
            self._has_paths = True
            self._store.add(*span, *paths)

    def chains(self) -> PathChains:
        vectors, stats = jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *self._tables)
        return PathChains(vectors, stats, self._store if self._has_paths else None)
