"""Count what decides an accelerator's speed, by running its programs on the CPU, and print Markdown tables.

Nothing here times a device. The capacity plan that follows the counts is arithmetic, on the assumptions that it prints.
"""

import argparse
import contextlib
import functools
import gc
import math
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.extend import core

import jaxvol as jv
from jaxvol.batching import chunks, placement, running
from jaxvol.batching.compiling import Program, signature
from jaxvol.core.arrays import is_traced
from jaxvol.inference.mcmc.runner import Round
from jaxvol.inference.optimise import batched

WINDOW, STEPS, CHAINS, SWEEPS = 500, 250, 1024, 40
# A data-centre GPU, in round figures: seconds a kernel that the host launches, and bytes a second of its memory.
LATENCY, KERNELS_A_STEP, BANDWIDTH = 8e-6, 4, 1e12
KERNELS_A_LAUNCH = 20
PLAN_ASSETS = 1000
JOB_NAMES = ["garch-float64", "garch-float32", "sv", "chains"]
COUNTS = [
    "Job",
    "Evaluations in sequence",
    "In all, over the CPU form's",
    "Loop steps in sequence",
    "Longest loop",
    "Launches",
    "Padding",
    "GB read",
    "Host",
    "The CPU form's whole time",
]


class Cost(NamedTuple):
    """One launch of a program.

    `steps` is the passes of its loops, one after another, and `longest` those of any one loop. `bytes` is what its
    products and reductions read, and what its loops store. `open_loops` counts those whose end depends on the data.
    """

    steps: int
    longest: int
    bytes: int
    open_loops: int


def cost_of(jaxpr: Any) -> Cost:
    steps = longest = size = open_loops = 0
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        length = equation.params.get("length", 1) if name == "scan" else 1
        passes = math.ceil(length / (equation.params["unroll"] or length)) if name == "scan" else 1
        if name == "dot_general" or name.startswith(("reduce_", "cum", "concatenate")):
            size += sum(one.aval.size * one.aval.dtype.itemsize for one in equation.invars)
        if name == "scan":
            size += sum(one.aval.size * one.aval.dtype.itemsize for one in equation.outvars if one.aval.ndim)
        open_loops += name == "while"
        inner = [cost_of(one) for one in core.jaxprs_in_params(equation.params)]
        steps += length * sum(one.steps for one in inner) + passes * (passes > 1)
        longest = max([longest, passes, *(one.longest for one in inner)])
        size += length * sum(one.bytes for one in inner)
        open_loops += sum(one.open_loops for one in inner)
    return Cost(steps, longest, size, open_loops)


def _is_round(node: Any) -> bool:
    return isinstance(node, Round)


@contextlib.contextmanager
def counting() -> Iterator[Counter]:
    """The totals of all that is launched inside the block.

    The host's seconds are the processor time of Python's threads, outside launching and compiling.
    """
    total: Counter = Counter()
    costs: dict = {}
    lock = threading.Lock()
    call = Program.__call__
    obtain = Program._obtain
    run = threading.Thread.run
    launch = batched._Lanes._launch
    evaluate = chunks.run_chunks
    start_values = batched._Lanes.start_values

    def add(**counts: float) -> None:
        with lock:
            total.update(counts)

    def untimed_obtain(program: Program, *arguments: Any) -> Any:
        began = time.thread_time()
        executable = obtain(program, *arguments)
        gc.collect()  # or the host would be charged later for what tracing left behind
        add(host=began - time.thread_time())
        return executable

    def counted_call(program: Program, *arguments: Any) -> Any:
        if is_traced(arguments):
            return call(program, *arguments)
        program.executable(*arguments)
        began = time.thread_time()
        key = program, signature(arguments)
        if key not in costs:
            costs[key] = cost_of(program.jitted.trace(*arguments).jaxpr.jaxpr)
            gc.collect()
        cost = costs[key]
        result = jax.block_until_ready(call(program, *arguments))
        if len(arguments) == 3 and np.ndim(arguments[1]) == 1:  # a chunk of items, of which so many are real
            add(slots=cost.bytes, filled=cost.bytes * int(arguments[1].sum()) / chunks.length_of(arguments[0]))
        # A chain's two outer loops take their counts from the launch's arguments.
        rounds = [one for one in jax.tree.leaves(arguments, is_leaf=_is_round) if _is_round(one)]
        sweeps = int(rounds[0].draws * rounds[0].thin) if rounds else 1
        add(launches=1, steps=sweeps * (cost.steps + bool(rounds)), bytes=sweeps * cost.bytes)
        add(open=cost.open_loops - 2 * len(rounds), host=began - time.thread_time())
        total["longest"] = max(total["longest"], cost.longest)
        return result

    def counted_run(thread: threading.Thread) -> None:
        run(thread)
        add(host=time.thread_time())

    def counted_launch(lanes: Any, chosen: np.ndarray) -> None:
        before = lanes._searches.rounds[chosen].sum()
        launch(lanes, chosen)
        if placement.current().accelerated:
            add(sequence=batched._rounds_a_launch(), evaluations=batched._rounds_a_launch() * int(chosen.sum()))
        else:
            add(evaluations=int(lanes._searches.rounds[chosen].sum() - before))

    def counted_starts(lanes: Any, chosen: np.ndarray) -> np.ndarray:
        add(sequence=1, evaluations=int(chosen.sum()))
        return start_values(lanes, chosen)

    def on_one_thread(*arguments: Any, **options: Any) -> Any:
        return evaluate(*arguments, **options | {"spread": False})

    began = time.thread_time()
    with (
        mock.patch.multiple(Program, __call__=counted_call, _obtain=untimed_obtain),
        mock.patch.object(threading.Thread, "run", counted_run),
        mock.patch.multiple(batched._Lanes, _launch=counted_launch, start_values=counted_starts),
        mock.patch.object(running, "run_chunks", on_one_thread),
        mock.patch("jaxvol.batching.merging.run_chunks", on_one_thread),
    ):
        yield total
    add(host=time.thread_time() - began)


def counted(job: Callable[[], Any], *, accelerated: bool) -> Counter:
    with mock.patch.object(placement, "_is_accelerator", lambda platform: accelerated), counting() as total:
        job()
    return total


def seconds(job: Callable[[], Any]) -> float:
    began = time.perf_counter()
    job()
    return time.perf_counter() - began


class Job(NamedTuple):
    """A job to count, and how many `copies` of it the capacity plan asks for."""

    title: str
    run: Callable[[], Any]
    copies: float


def jobs_on(returns: np.ndarray, garch_assets: int, sv_assets: int) -> dict[str, Job]:
    def backtest(model: str, assets: int, dtype: str | None) -> Job:
        panel = returns[:, :assets]
        title = ", ".join(filter(None, [f"`{model}`", f"{panel.shape[1]} assets", dtype]))
        run = functools.partial(jv.backtest, model, panel, window=WINDOW, steps=STEPS, dtype=dtype)
        return Job(title, run, PLAN_ASSETS / panel.shape[1])

    sizes = {"chains": CHAINS, "warmup": SWEEPS // 2, "draws": SWEEPS // 2, "thin": 1}
    chains = functools.partial(jv.sample, "sv", returns[-WINDOW:, 0], method="mixture", dtype="float32", **sizes)
    return {
        "garch-float64": backtest("garch-t", garch_assets, "float64"),
        "garch-float32": backtest("garch-t", garch_assets, "float32"),
        "sv": backtest("sv", sv_assets, None),
        "chains": Job(f"{CHAINS:,} `mixture` chains, {SWEEPS} sweeps", chains, 1),
    }


def rows_of(job: Job) -> tuple[list[str], list[str]]:
    """The job's cells in the table of counts, and in the capacity plan."""
    on_cpu = counted(job.run, accelerated=False)
    whole = seconds(job.run)
    found = counted(job.run, accelerated=True)
    searches = found["evaluations"] > 0
    counts = [
        job.title,
        f"{found['sequence']:,}" if searches else "",
        f"{found['evaluations'] / on_cpu['evaluations']:.2f}" if searches else "",
        f"{found['steps']:,}" + (" and open loops" if found["open"] else ""),
        f"{found['longest']:,}",
        f"{found['launches']:,}",
        f"{1 - found['filled'] / found['slots']:.0%}",
        f"{found['bytes'] / 1e9:,.1f}",
        f"{found['host']:.2f} s",
        f"{whole:.2f} s",
    ]
    waiting = (found["steps"] * KERNELS_A_STEP + found["launches"] * KERNELS_A_LAUNCH) * LATENCY
    traffic = job.copies * found["bytes"] / BANDWIDTH
    parts = waiting, traffic, job.copies * found["host"], job.copies * whole
    return counts, [job.title, *(f"{part:,.1f} s" for part in parts)]


def print_row(cells: list[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def print_heading(cells: list[str]) -> None:
    print_row(cells)
    print_row(["---"] * len(cells))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="daily prices of many assets, 751 or more; by default 32 are simulated")
    parser.add_argument("--garch-assets", type=int, default=32)
    parser.add_argument("--sv-assets", type=int, default=8)
    parser.add_argument("--only", nargs="+", choices=JOB_NAMES, default=JOB_NAMES)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    if given.file:
        returns = jv.read(given.file).returns.iloc[-WINDOW - STEPS :].to_numpy()
    else:
        returns = jv.simulate(jv.SV(phi=0.95, sigma=0.25, nu=8.0), WINDOW + STEPS, paths=32).returns
    jobs = jobs_on(returns, given.garch_assets, given.sv_assets)

    print_heading(COUNTS)
    plan = []
    for name in given.only:
        counts, planned = rows_of(jobs[name])
        print_row(counts)
        plan.append(planned)
    print(
        f"\nThe backtests scaled to {PLAN_ASSETS:,} assets, at {LATENCY * 1e6:.0f} microseconds a kernel, "
        f"{KERNELS_A_STEP} kernels a loop step and {BANDWIDTH / 1e12:.0f} TB/s:\n"
    )
    print_heading(["Job", "Latency, a full launch", "Memory traffic", "Host", "This CPU"])
    for planned in plan:
        print_row(planned)


if __name__ == "__main__":
    main()
