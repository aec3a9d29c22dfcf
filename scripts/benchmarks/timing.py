"""Timing a job for the benchmark, warm or as a whole process."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import peers

from jaxvol.batching.compiling import forget_programs


class Row(NamedTuple):
    """A job's cost (lower is better), and a function that measures the peer's and describes it."""

    job: str
    cost: float
    figure: str
    first: float | None
    peer: str
    measure: Callable[[], tuple[float, str]]


def timed(function: Callable[[], Any], repeats: int = 3) -> tuple[Any, float, float]:
    """The result, the seconds of a first call with nothing compiled, and the median of the warm ones."""
    forget_programs()
    jax.clear_caches()
    seconds = []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - began)
    return result, seconds[0], statistics.median(seconds[1:])


def environment_with(cache: Path | None) -> dict[str, str]:
    """The environment of a process that keeps its compiled programs in this folder, or nowhere."""
    return os.environ | {"JAXVOL_CACHE_DIR": str(cache or ""), "JAX_ENABLE_COMPILATION_CACHE": "0"}


def whole_process(arguments: list[str]) -> tuple[float, float]:
    """The seconds and peak gigabytes of a new Python process, with no compilation cache."""
    # Through a small middle process, because a child's peak starts from its parent's size.
    report = "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True, capture_output=True); "
    report += "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    began = time.perf_counter()
    command = [sys.executable, "-c", report, sys.executable, *arguments]
    peak = int(subprocess.run(command, env=environment_with(None), capture_output=True, check=True).stdout)
    return time.perf_counter() - began, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def print_rows(rows: Iterable[Row]) -> None:
    """Run the jobs and their peers, with no compilation cache, and print a Markdown table."""
    os.environ["JAXVOL_CACHE_DIR"] = ""
    print(f"JAX {jax.__version__} on {jax.default_backend()}, {os.cpu_count()} cores\n")
    print("| Job | jaxvol | First call | Peer | Peer's figure | Ratio |\n| --- | --- | --- | --- | --- | --- |")
    for row in rows:
        try:
            cost, figure = row.measure()
            ratio = f"{cost / row.cost:.1f}x" if cost < 20 * row.cost else f"{cost / row.cost:,.0f}x"
        except peers.Absent:
            figure, ratio = "skipped: not installed", ""
        first = "" if row.first is None else f"{row.first:.1f} s"
        print(f"| {row.job} | {row.figure} | {first} | {row.peer} | {figure} | {ratio} |", flush=True)
