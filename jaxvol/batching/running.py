"""The two ways to spread work: a compiled function over items, and tasks that are steered from the host."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxvol.batching.chunks import joined, length_of, power_of_two, run_chunks
from jaxvol.batching.compiling import Effort
from jaxvol.batching.hosts import exchange
from jaxvol.batching.journal import current_journal, writing_to
from jaxvol.batching.machine import cores
from jaxvol.batching.placement import current, placed
from jaxvol.batching.workers import current_workers, work_through
from jaxvol.core.arrays import take

# A progress callback, which takes the amount of work just finished.
Advance = Callable[[float], None]

# Beyond this a CPU's chunk falls out of its caches.
_CPU_CHUNK_BYTES = 2**26
# In units of a CPU's chunk: the most that an accelerator takes at once, and a task's share of a merged launch.
_WIDEST = 1024
_UNIT = 4
_LANES = 32
_MOST_THREADS = 256
_TASKS_A_ROUND = 8


def run_batch(
    function: Callable[..., Any],
    items: Any,
    *shared: Any,
    vectorize: bool,
    chunk: int = 32,
    item_bytes: int = 0,
    effort: Effort = "quick",
) -> Any:
    """Apply `function(item, *shared)` along the first axis of `items`, on every device, and return NumPy arrays.

    `function` must be defined at module level, since its identity keys the compiled program. `vectorize` and `chunk`
    are what suits a CPU: `vmap` for wide steps, a loop for scalar recursions and searches whose length varies. An
    accelerator always gets `vmap`, and far larger chunks. `item_bytes` is a guess at one item's working memory, which
    saves compiling a chunk that is plainly too large. `effort` is as in `Program`.
    """
    placement = current()
    workers = current_workers()
    count = length_of(items)
    if placement.accelerated and workers is not None and workers.merger is not None and count <= _LANES * chunk:
        return workers.merger.run(function, items, shared, 1 if count == chunk == 1 else _UNIT * chunk)
    processes = jax.process_count() if placement.shared else 1
    if placement.accelerated:
        share = power_of_two(-(-count // (processes * len(placement.devices))))
        vectorize = True
        chunk = min(max(share, chunk), _WIDEST * chunk)
        room = placement.budget
    else:
        room = min(placement.budget, _CPU_CHUNK_BYTES)
    if count == 1 and vectorize:
        chunk = 1
    # A chunk is padded with copies of an item, which for a very long series would cost more than the work.
    item_bytes = max(item_bytes, sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(items)) // max(count, 1))
    while chunk > 1 and chunk * item_bytes > room:
        chunk //= 2
    if processes == 1 or count == 1:
        spread = workers is None or len(workers.busy) < cores()
        return run_chunks(function, items, shared, vectorize, chunk, spread=spread, effort=effort)

    # Whole chunks where possible, so that an item has the same neighbours on any number of processes.
    rows = np.arange(count)
    whole = chunk if vectorize and count > chunk else 1
    shares = np.split(rows, whole * -(-count * np.arange(1, processes) // (whole * processes)))
    structures = []

    def own_part() -> list[np.ndarray]:
        share = shares[jax.process_index()]
        found = run_chunks(
            function, take(items, share if len(share) else rows[:1]), shared, vectorize, chunk, effort=effort
        )
        structures.append(jax.tree.structure(found))
        return jax.tree.leaves(take(found, slice(len(share))))

    leaves = joined(exchange(own_part))
    return jax.tree.unflatten(structures[0], leaves)


def side_by_side(work: Callable[[Any], Any], parts: Sequence[Any]) -> list[Any]:
    """The result of `work` for each of a job's independent parts, such as its models.

    On a CPU they overlap, so that one compiles while another runs. The processes of a shared job must make their calls
    in one order, and an accelerator is filled by one part, so there they take turns.
    """
    placement = current()
    if placement.shared or placement.accelerated or min(cores(), len(parts)) < 2:
        return [work(part) for part in parts]
    results = {}

    def run(number: int) -> None:
        results[number] = work(parts[number])

    work_through(run, range(len(parts)), cores(), None)
    return [results[number] for number in range(len(parts))]


def run_tasks(
    work: Callable[[int, Advance], Any], sizes: Sequence[float], advance: Advance, *, names: Sequence[str] | None = None
) -> list[Any]:
    """The result of `work(number, advance)` for each task, whose progress comes to its entry in `sizes`.

    Tasks must not depend on one another, and must return what `pack` takes. They are dealt among the processes, run
    side by side within each, and are saved to any checkpoint as they finish. Their keys in the current section are
    their `names`, or else their numbers.
    """
    placement = current()
    journal = current_journal()
    count = len(sizes)
    keys = range(count) if names is None else names
    results = [journal.load(key) for key in keys]
    left = [number for number, result in enumerate(results) if result is None]
    advance(sum(sizes) - sum(sizes[number] for number in left))

    def record(number: int, result: Any) -> None:
        results[number] = result
        journal.save({keys[number]: result}, replacing=keys[number])

    def run(number: int) -> None:
        with writing_to(journal.part(keys[number])):
            result = work(number, advance)
        record(number, result)

    processes = jax.process_count() if placement.shared else 1
    if count == 1 or count < processes:
        for number in left:
            run(number)
        return results

    worker_count = cores()
    lanes = None
    if placement.accelerated:
        lanes = min(_LANES, power_of_two(-(-count // (processes * len(placement.devices)))))
        worker_count = min(2 * lanes * len(placement.devices), _MOST_THREADS)

    def run_own(numbers: list[int]) -> list[Any]:
        with placed(placement.alone()):
            work_through(run, numbers, worker_count, lanes)
        return [results[number] for number in numbers]

    if processes == 1:
        run_own(left)
        return results
    rank = jax.process_index()
    size = processes * _TASKS_A_ROUND * max(exchange(lambda: worker_count))
    for first in range(0, len(left), size):
        hands = [left[first : first + size][process::processes] for process in range(processes)]
        for process, found in enumerate(exchange(lambda hands=hands: run_own(hands[rank]))):  # type: ignore[misc]
            if process == rank:  # this process recorded its own tasks as they ended
                continue
            for number, result in zip(hands[process], found, strict=True):
                record(number, result)
                advance(sizes[number])
    return results
