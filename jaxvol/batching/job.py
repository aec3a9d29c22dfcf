"""The scope in which a verb's numerics run."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxvol.batching.checkpoint import Checkpoint
from jaxvol.batching.compiling import make_room
from jaxvol.batching.fingerprint import describe
from jaxvol.batching.hosts import exchange, from_first
from jaxvol.batching.journal import Journal, writing_to
from jaxvol.batching.placement import Placement, placed
from jaxvol.batching.progress import progress_bar
from jaxvol.core.precision import precision
from jaxvol.core.workarounds.forking import refuse_if_forked


@contextlib.contextmanager
def job(
    placement: Placement, dtype: np.dtype, settings: Callable[[], Mapping[str, Any]], checkpoint: Any = None
) -> Iterator[None]:
    """Work by `placement` in `dtype`, resuming from and saving to any `checkpoint`.

    `settings` gives all that decides the results. Processes share the work only if they agree on it.
    """
    refuse_if_forked()
    make_room()
    identity = {}
    files = []
    if checkpoint is not None or placement.shared:
        kind = "accelerator" if placement.accelerated else "cpu"
        identity = describe({**settings(), "dtype": dtype.name, "device": kind})
    if placement.shared:
        description = [identity, checkpoint is None]
        if not all(other == description for other in exchange(lambda: description)):
            placement = placement.alone()

    def open_file() -> None:
        files.append(Checkpoint(checkpoint, identity))

    try:
        if checkpoint is not None and placement.shared:
            from_first(open_file)
        elif checkpoint is not None:
            open_file()
        journal = None if checkpoint is None else Journal(next(iter(files), None))
        with precision(dtype), placed(placement), writing_to(journal):
            yield
    finally:
        for file in files:
            file.close()


@contextlib.contextmanager
def later_job(placement: Placement, dtype: np.dtype, description: str) -> Iterator[None]:
    """Where a result does its later work: as its verb did, but without the other processes, which may not ask.

    If that takes long, a terminal or a notebook is shown the `description`.
    """
    with job(placement.alone(), dtype, dict), later_progress(placement, description):
        yield


def later_progress(
    placement: Placement, description: str, total: float | None = None
) -> contextlib.AbstractContextManager[Callable[[float], None]]:
    """A progress bar for a result's method, which stays silent if the verb was told to."""
    return progress_bar(False if placement.quiet else None, description, total)
