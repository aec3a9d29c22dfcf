"""Timing the typical jobs on a device and on the CPU, and writing that up as Markdown for a bug report."""

import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxvol.batching.placement import Placement
from jaxvol.doctor.jobs import Job


class Timing(NamedTuple):
    """A job's answers, and the seconds that its first and its second call took."""

    answers: np.ndarray
    first: float
    warm: float

    @property
    def failures(self) -> int:
        return int(np.sum(~np.isfinite(self.answers)))


def compare(job: Job, placement: Placement, cpu: Placement | None, dtype: str | None) -> dict[str, Any]:
    """The job's row: its seconds and failed windows by `placement`.

    With a `cpu` it has the same for that, and the relative differences between the answers that both gave.
    """
    timing = _timed(job, placement, dtype)
    row = {"job": job.name, "size": job.description}
    figures: dict[str, Any] = {"first_s": timing.first, "warm_s": timing.warm, "failed": timing.failures}
    if cpu is None:
        return row | figures
    reference = _timed(job, cpu, dtype)
    differences = np.abs(timing.answers / reference.answers - 1)
    differences = differences[np.isfinite(differences)]
    figures |= {"cpu_first_s": reference.first, "cpu_warm_s": reference.warm, "cpu_failed": reference.failures}
    figures["speedup"] = reference.warm / timing.warm
    figures["median_difference"] = np.median(differences) if len(differences) else np.nan
    figures["largest_difference"] = np.max(differences) if len(differences) else np.nan
    return row | figures


def markdown(rows: Sequence[Mapping[str, Any]], platform: str) -> list[str]:
    """The lines of a table of `compare`'s rows, whose first timings were made on `platform`."""
    device = platform.upper()
    columns = {
        "job": ("Job", "{}"),
        "size": ("Size", "{}"),
        "first_s": (f"{device} first (s)", "{:.2f}"),
        "warm_s": (f"{device} warm (s)", "{:.2f}"),
        "failed": (f"{device} failed", "{}"),
        "cpu_first_s": ("CPU first (s)", "{:.2f}"),
        "cpu_warm_s": ("CPU warm (s)", "{:.2f}"),
        "cpu_failed": ("CPU failed", "{}"),
        "speedup": ("Warm speedup", "{:.2f}"),
        "median_difference": ("Median difference", "{:.1e}"),
        "largest_difference": ("Largest difference", "{:.1e}"),
    }
    table = [[columns[name][0] for name in rows[0]], ["---" for _ in rows[0]]]
    for row in rows:
        table.append([columns[name][1].format(value) for name, value in row.items()])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["| " + " | ".join(map(str.ljust, cells, widths)) + " |" for cells in table]


def _timed(job: Job, placement: Placement, dtype: str | None) -> Timing:
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        answers = job.run(dtype=dtype, devices=list(placement.devices), memory=placement.memory)
        seconds.append(time.perf_counter() - began)
    return Timing(answers, first=seconds[0], warm=seconds[1])
