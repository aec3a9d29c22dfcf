"""The cores and memory that this process may use: the machine's, or fewer if a container or a scheduler limits them.

Linux sets such limits by control groups, in a tree of folders. A limit on any group above the process's own holds too.
Version 2 has one tree, and version 1 a tree for each controller.
"""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

from jaxvol.core.errors import ModelError

UNKNOWN_MEMORY = 2**33
_MEMBERSHIP = Path("/proc/self/cgroup")
_TREES = Path("/sys/fs/cgroup")


def cores() -> int:
    """The cores that this process may keep busy."""
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(visible, _cpu_quota() or visible)


@functools.cache
def host_memory() -> int:
    """The bytes that this process may hold."""
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for group in _groups("memory"):
        limits += _numbers(group / "memory.max") + _numbers(group / "memory.limit_in_bytes")
    return min(limits, default=UNKNOWN_MEMORY)


def check_memory(needed: int, what: str, remedy: str) -> None:
    """Refuse work that must hold more bytes than there are."""
    if needed > host_memory():
        raise ModelError(
            f"{what} would take {needed / 1e9:,.0f} GB, and the limit is this machine's {host_memory() / 1e9:,.1f} GB. "
            f"{remedy}"
        )


@functools.cache
def _cpu_quota() -> int | None:
    """The tightest quota of processor time, as a number of cores rounded up, or None if there is none."""
    quotas = []
    for group in _groups("cpu"):
        version_2 = _numbers(group / "cpu.max")
        version_1 = _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        for limit in (version_2, version_1):
            if len(limit) == 2:
                allowed, period = limit
                quotas.append(math.ceil(allowed / period))
    return min(quotas, default=None)


def _groups(controller: str) -> Iterator[Path]:
    """The folders whose limits may apply. Some do not exist, as a container often sees its own group as the root."""
    yield _TREES
    yield _TREES / controller
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            for ancestor in (group, *group.parents):
                yield _TREES / controllers / ancestor


def _numbers(path: Path) -> list[int]:
    """The positive numbers in a file. The absence of a limit is written as `max` or -1."""
    return [int(word) for word in _text(path).split() if word.isdecimal() and int(word) > 0]


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except (OSError, ValueError):
        return ""
