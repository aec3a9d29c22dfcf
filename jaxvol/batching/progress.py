"""A line on standard error that says what a long call is doing, and is rubbed out when the call ends."""

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Callable, Iterator

from jaxvol.batching.compiling import is_compiling

# A call that ends sooner shows nothing, unless it was asked to.
QUIET_SECONDS = 2.0
_SECONDS_BETWEEN_DRAWINGS = 0.25
_BAR_WIDTH = 20


class _Status:
    """How far a call has got. `step` is what a verb inside it is doing, as in a report."""

    def __init__(self, description: str, total: float | None):
        self.description = description
        self.step: str | None = None
        self._total = total
        self._done = 0.0
        self._began = time.monotonic()
        self._lock = threading.Lock()

    def advance(self, amount: float) -> None:
        with self._lock:
            self._done += amount

    def line(self) -> str:
        minutes, seconds = divmod(int(time.monotonic() - self._began), 60)
        words = [self.description if self.step is None else f"{self.description}: {self.step.lower()}"]
        if self._total:
            share = min(self._done / self._total, 1)
            words.append(f"[{'#' * int(share * _BAR_WIDTH):.<{_BAR_WIDTH}}] {share:4.0%}")
        words.append(f"{minutes}:{seconds:02}")
        if is_compiling():
            words.append("(compiling)")
        return " ".join(words)


_CURRENT: contextvars.ContextVar[_Status | None] = contextvars.ContextVar("progress", default=None)


@contextlib.contextmanager
def progress_bar(shown: bool | None, description: str, total: float | None = None) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances the bar towards `total`.

    With `shown` None the line appears after a few seconds, in a terminal or a notebook. Inside another call's bar
    this one only names its step, so that the outermost call decides what is shown.
    """
    outer = _CURRENT.get()
    if outer is not None:
        step_before = outer.step
        outer.step = description
        try:
            yield lambda amount: None
        finally:
            outer.step = step_before
        return

    status = _Status(description, total)
    token = _CURRENT.set(status)
    wanted = _is_watched() if shown is None else shown
    try:
        with _drawing(status, delay=0 if shown else QUIET_SECONDS) if wanted else contextlib.nullcontext():
            yield status.advance
    finally:
        _CURRENT.reset(token)


def _is_watched() -> bool:
    """Whether standard error goes to a terminal, or to the cell of a notebook."""
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return True
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is none, or it is closed
        return False


@contextlib.contextmanager
def _drawing(status: _Status, delay: float) -> Iterator[None]:
    ended = threading.Event()

    def draw() -> None:
        time_to_end = delay and ended.wait(delay)
        widest = 0
        shown = ""
        while not time_to_end:
            if (line := status.line()) != shown:
                widest = max(widest, len(line))
                _write(line.ljust(widest))
                shown = line
            time_to_end = ended.wait(_SECONDS_BETWEEN_DRAWINGS)
        if widest:
            _write(" " * widest + "\r")

    # A notebook finds the cell that a thread writes to in its context.
    thread = threading.Thread(target=contextvars.copy_context().run, args=[draw], name="jaxvol-progress", daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


def _write(text: str) -> None:
    """A carriage return is the one movement of the cursor that terminals and notebooks both know."""
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sys.stderr.write(f"\r{text}")
        sys.stderr.flush()
