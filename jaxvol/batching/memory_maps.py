"""Freeing compiled programs before a Linux process runs out of memory maps.

Each compiled kernel takes a few maps, and a fit some hundreds. The kernel allows 65,530 by default, and XLA crashes
when it cannot have another.
"""

import gc
import math
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path

# Counting takes up to tens of milliseconds, and compiling for this many seconds adds only some hundreds of maps.
_SECONDS_BETWEEN_COUNTS = 1.0
_CROWDED_SHARE = 0.7


def maps_in_use() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def maps_allowed() -> int:
    return int(Path("/proc/sys/vm/max_map_count").read_text())


class MapWatch:
    """Calls the `releases`, in order, until the process is no longer short of maps."""

    def __init__(self, releases: Sequence[Callable[[], None]]):
        self._releases = releases
        self._lock = threading.Lock()
        self._counted_at = -math.inf
        self._left_by_last_release = 0

    def make_room(self) -> None:
        """Call this before compiling. It does nothing on a system that has no such limit."""
        with self._lock:
            if time.monotonic() - self._counted_at < _SECONDS_BETWEEN_COUNTS:
                return
            try:
                self._release_if_crowded()
            except OSError:
                self._counted_at = math.inf
            else:
                self._counted_at = time.monotonic()

    def _release_if_crowded(self) -> None:
        allowed = maps_allowed()
        crowded = _CROWDED_SHARE * allowed
        # Maps that are not ours stay whatever is freed, and must not make every call compile again.
        halfway = (self._left_by_last_release + allowed) / 2
        if maps_in_use() < max(crowded, halfway):
            return
        for release in self._releases:
            release()
            gc.collect()
            self._left_by_last_release = maps_in_use()
            if self._left_by_last_release < allowed / 2:
                return
