"""Merging the small batches of concurrent tasks into launches that are wide enough for an accelerator.

An adaptive sampler asks for a hundred or so likelihoods at a time, which leaves most of a device idle. So many tasks
run as threads, and calls that are alike wait to run as one: until they fill a launch, or every task is waiting. There
are tasks enough for two launches, so that some do their work on the host while the others' is on the device.
"""

import functools
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvol.batching.chunks import joined, length_of, run_chunks
from jaxvol.batching.compiling import signature
from jaxvol.batching.placement import current, inheriting
from jaxvol.core.arrays import take


class _Call(NamedTuple):
    """One task's waiting batch: its `units`, the function that launches such units, and the future of its results."""

    units: Any
    run: Callable[[Any], Any]
    answer: Future


class Merger:
    """For a pool of `worker_count` threads. Every launch has `lanes` units a device, whichever tasks meet in it."""

    def __init__(self, worker_count: int, lanes: int):
        self._worker_count = worker_count
        self._lanes = lanes
        self._full = lanes * len(current().devices)
        self._lock = threading.Lock()
        self._waiting: dict[Hashable, list[_Call]] = defaultdict(list)
        self._passed_over: Counter[Hashable] = Counter()

    def run(self, function: Callable[..., Any], items: Any, shared: tuple, unit: int) -> Any:
        """The batch's results. It is cut into units of `unit` items, each with its own copy of `shared`."""
        count = length_of(items)
        leaves, structure = jax.tree.flatten(shared)
        rows = np.minimum(np.arange(-(-count // unit) * unit), count - 1).reshape(-1, unit)
        # Whole numbers bound loops, which stay cheap only if every lane has the same bounds.
        bounds = tuple(leaf if isinstance(leaf, np.integer) else None for leaf in leaves)
        copies = [np.repeat(np.asarray(leaf)[None], len(rows), axis=0) for leaf in leaves]
        units = take(jax.tree.map(np.asarray, items), rows), copies
        merged = functools.partial(
            run_chunks, _over_unit(function, structure), shared=(bounds,), vectorize=True, chunk=self._lanes
        )
        call = _Call(units, inheriting(merged), Future())
        with self._lock:
            self._waiting[function, structure, bounds, signature(take(units, 0))].append(call)
        self._serve()
        return jax.tree.map(lambda leaf: leaf.reshape(rows.size, *leaf.shape[2:])[:count], call.answer.result())

    def leave(self) -> None:
        """One worker has no more work, so the others must not wait for it."""
        with self._lock:
            self._worker_count -= 1
        self._serve()

    def _serve(self) -> None:
        """Run any call that so many tasks have made as to fill a launch, or once everyone waits, the commonest.

        The rest stay, and so the tasks fall into step. A call counts once more each time that it is passed over, so
        that a rare one has its turn.
        """
        with self._lock:
            counts = {key: len(calls) for key, calls in self._waiting.items()}
            everyone_waits = sum(counts.values()) >= self._worker_count
            ready = [key for key, count in counts.items() if everyone_waits or count >= self._full]
            if not ready:
                return
            self._passed_over.update(counts.keys())
            chosen = max(ready, key=lambda key: counts[key] + self._passed_over[key])
            calls = self._waiting.pop(chosen)
            del self._passed_over[chosen]
        try:
            results = calls[0].run(joined([call.units for call in calls]))
            first = 0
        except BaseException as error:
            for call in calls:
                call.answer.set_exception(error)
            return
        for call in calls:
            stop = first + length_of(call.units)
            call.answer.set_result(take(results, slice(first, stop)))
            first = stop


@functools.cache
def _over_unit(function: Callable[..., Any], structure: Any) -> Callable[..., Any]:
    """`function` as a function of one unit: some items, and a copy of the leaves of their shared arguments.

    `structure` is the tree of those arguments. An entry of `bounds` that is not None stands in for that leaf.
    """

    def run_unit(unit: tuple, bounds: tuple) -> Any:
        items, copies = unit
        leaves = [local if bound is None else bound for local, bound in zip(copies, bounds, strict=True)]
        return jax.vmap(lambda item: function(item, *jax.tree.unflatten(structure, leaves)))(items)

    return run_unit
