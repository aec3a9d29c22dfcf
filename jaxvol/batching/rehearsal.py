"""Compiling the programs that a job will need later, on a spare core, while it gets on with its first ones.

A rehearsal runs the host's code of the later work. Its batches are compiled but not launched, and come back as ones.
"""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxvol.batching.compiling import Executable
from jaxvol.batching.machine import cores
from jaxvol.batching.placement import current, inheriting, placed

_CALLED_OFF: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("rehearsal", default=None)


class _CalledOffError(Exception):
    """The real work has ended, so the rehearsal compiles nothing more."""


@contextlib.contextmanager
def rehearsing(*later_work: Callable[[], Any]) -> Iterator[None]:
    """Rehearse `later_work`, which must change nothing, during the block. No thread outlives the block."""
    if cores() < 2 or current().accelerated or not later_work:
        yield
        return
    called_off = threading.Event()

    @inheriting
    def rehearse() -> None:
        _CALLED_OFF.set(called_off)
        # Any real fault shows when the work itself is done.
        with contextlib.suppress(Exception), np.errstate(all="ignore"), placed(current().alone()):
            for work in later_work:
                work()

    thread = threading.Thread(target=rehearse, name="jaxvol-rehearsal")
    thread.start()
    try:
        yield
    finally:
        called_off.set()
        thread.join()


def is_rehearsal() -> bool:
    """Whether this thread only compiles. It raises if the rehearsal should stop."""
    called_off = _CALLED_OFF.get()
    if called_off is not None and called_off.is_set():
        raise _CalledOffError
    return called_off is not None


def stand_ins(executable: Executable, count: int) -> Any:
    """Ones in the shapes of a batch's results."""
    return jax.tree.map(lambda leaf: np.ones((count, *leaf.shape[1:]), leaf.dtype), executable.call.out_info)
