"""Running tasks side by side on threads, so that one's work on the host overlaps another's on the device."""

import contextvars
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import NamedTuple

from jaxvol.batching.merging import Merger
from jaxvol.batching.placement import inheriting


class Team(NamedTuple):
    """What a task's batches need to know: whether to give up, where to be merged, and which threads still have work.

    `outer` is the team of the task that started this one's, if any.
    """

    stopping: threading.Event
    merger: Merger | None
    busy: set[int]
    outer: "Team | None"

    def should_stop(self) -> bool:
        return self.stopping.is_set() or (self.outer is not None and self.outer.should_stop())


class Stopped(BaseException):
    """Ends a task because another failed, or the user pressed Ctrl-C."""


_CURRENT: contextvars.ContextVar[Team | None] = contextvars.ContextVar("team", default=None)


def current_team() -> Team | None:
    """The team of the task that is running, if there is one. It raises if that task should stop."""
    team = _CURRENT.get()
    if team is not None and team.should_stop():
        raise Stopped
    return team


def work_through(work: Callable[[int], None], numbers: Sequence[int], members: int, lanes: int | None) -> None:
    """Call `work` on each number, on `members` threads. With `lanes`, their batches are merged."""
    members = min(members, len(numbers))
    if not members:
        return
    team = Team(threading.Event(), None if lanes is None else Merger(members, lanes), set(), current_team())
    queue = iter(numbers)
    lock = threading.Lock()

    def take_next() -> int | None:
        with lock:
            return None if team.should_stop() else next(queue, None)

    @inheriting
    def member() -> None:
        _CURRENT.set(team)
        team.busy.add(threading.get_ident())
        try:
            for number in iter(take_next, None):
                work(number)  # type: ignore[arg-type]
        except Stopped:
            pass
        except BaseException:
            team.stopping.set()
            raise
        finally:
            team.busy.discard(threading.get_ident())
            if team.merger is not None:
                team.merger.leave()

    with ThreadPoolExecutor(members, thread_name_prefix="jaxvol-task") as threads:
        futures = []
        try:
            for _ in range(members):
                futures.append(threads.submit(member))
            # A wait with no time limit cannot be interrupted on Windows.
            while wait(futures, timeout=0.5).not_done:
                pass
        finally:
            team.stopping.set()
            for _ in range(members - len(futures)) if team.merger else ():
                team.merger.leave()  # type: ignore[union-attr]
    for future in futures:
        future.result()
    current_team()  # if an outer team has stopped this one, work is missing and the caller must stop too
