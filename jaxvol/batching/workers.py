"""Running tasks side by side on threads, so that one's work on the host overlaps another's on the device."""

import contextvars
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import NamedTuple

from jaxvol.batching.merging import Merger
from jaxvol.batching.placement import inheriting


class WorkerPool(NamedTuple):
    """What a task's batches need to know: whether to give up, where to be merged, and which threads still have work.

    `outer` is the pool of the task that started this one's, if any.
    """

    stopping: threading.Event
    merger: Merger | None
    busy: set[int]
    outer: "WorkerPool | None"

    def should_stop(self) -> bool:
        return self.stopping.is_set() or (self.outer is not None and self.outer.should_stop())


class Stopped(BaseException):
    """Ends a task because another failed, or the user pressed Ctrl-C."""


_CURRENT: contextvars.ContextVar[WorkerPool | None] = contextvars.ContextVar("pool", default=None)


def current_workers() -> WorkerPool | None:
    """The pool of the task that is running, if there is one. It raises if that task should stop."""
    workers = _CURRENT.get()
    if workers is not None and workers.should_stop():
        raise Stopped
    return workers


def work_through(work: Callable[[int], None], numbers: Sequence[int], worker_count: int, lanes: int | None) -> None:
    """Call `work` on each number, on `worker_count` threads. With `lanes`, their batches are merged."""
    worker_count = min(worker_count, len(numbers))
    if not worker_count:
        return
    merger = None if lanes is None else Merger(worker_count, lanes)
    workers = WorkerPool(stopping=threading.Event(), merger=merger, busy=set(), outer=current_workers())
    queue = iter(numbers)
    lock = threading.Lock()

    def take_next() -> int | None:
        with lock:
            return None if workers.should_stop() else next(queue, None)

    @inheriting
    def worker() -> None:
        _CURRENT.set(workers)
        workers.busy.add(threading.get_ident())
        try:
            for number in iter(take_next, None):
                work(number)  # type: ignore[arg-type]
        except Stopped:
            pass
        except BaseException:
            workers.stopping.set()
            raise
        finally:
            workers.busy.discard(threading.get_ident())
            if workers.merger is not None:
                workers.merger.leave()

    with ThreadPoolExecutor(worker_count, thread_name_prefix="jaxvol-task") as threads:
        futures = []
        try:
            for _ in range(worker_count):
                futures.append(threads.submit(worker))
            # A wait with no time limit cannot be interrupted on Windows.
            while wait(futures, timeout=0.5).not_done:
                pass
        finally:
            workers.stopping.set()
            if workers.merger is not None:
                # The workers that did start must not wait for any that never did.
                for _ in range(worker_count - len(futures)):
                    workers.merger.leave()
    for future in futures:
        future.result()
    current_workers()  # if an outer pool has stopped this one, work is missing and the caller must stop too
