"""`jaxvol doctor`."""

import shutil
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxvol.cli import options as opt
from jaxvol.core.errors import ModelError

if TYPE_CHECKING:
    from jaxvol.batching.placement import Placement
    from jaxvol.cli.display import Output

_LARGEST_SIZE = 1000

Benchmark = Annotated[
    bool, typer.Option("--benchmark", help="In place of the checks, time three typical jobs here and on the CPU.")
]
Size = Annotated[float | None, typer.Option(help="Make the benchmark's jobs so many times as large. By default 1.")]


def doctor(
    dtype: opt.Dtype = None,
    devices: opt.Devices = None,
    memory: opt.Memory = None,
    as_json: opt.Json = False,
    out: opt.Out = None,
    benchmark: Benchmark = False,
    size: Size = None,
) -> None:
    """Show devices, versions and precision, and check each core kernel and function. Exits with 1 if one is wrong."""
    if size is not None and not benchmark:
        raise ModelError("--size is the size of the benchmark. Add --benchmark.")
    if size is not None and not 0 < size <= _LARGEST_SIZE:
        raise ModelError(f"--size must be above 0 and at most {_LARGEST_SIZE:,}, not {size:g}.")

    from jaxvol.batching.placement import resolve_placement
    from jaxvol.cli.display import Output
    from jaxvol.core.precision import resolve_dtype
    from jaxvol.doctor import examining

    output = Output(as_json, out, None)
    placement = resolve_placement(opt.hardware(dtype, devices, memory)["devices"], memory).alone()
    setting: dict[str, Any] = {
        "versions": examining.versions(),
        "platform": placement.platform,
        "dtype": resolve_dtype(dtype, placement.platform).name,
        "devices": examining.list_devices(placement),
        "notes": _notes(placement, dtype, devices),
    }
    if benchmark:
        # The CPU works in a TPU's default precision too. Elsewhere no dtype is named unless the user named one.
        named = setting["dtype"] if placement.platform == "tpu" else dtype
        _benchmark(output, placement, setting, named, size or 1)
    else:
        _check(output, placement, setting)


def _notes(placement: "Placement", dtype: str | None, devices: str | None) -> list[str]:
    from jaxvol.core.precision import cpu_devices, cpu_remedy

    notes = []
    if not placement.accelerated:
        notes.append("The device in use is the CPU, so there is nothing to time it against.")
    elif not cpu_devices() and placement.platform == "tpu":
        raise ModelError(f"jaxvol needs the CPU beside a TPU. {cpu_remedy()}")
    elif not cpu_devices():
        notes.append(f"There is no CPU to time the device against. {cpu_remedy()}")
    if not placement.accelerated and devices is None and shutil.which("nvidia-smi"):
        notes.append("An NVIDIA driver is installed, but JAX does not use it. Install jaxvol's cuda extra.")
    if placement.platform == "gpu" and dtype is None:
        notes.append("Most GPUs are far faster in float32. Compare with --dtype float32.")
    return notes


def _check(output: "Output", placement: "Placement", setting: dict[str, Any]) -> None:
    """Run the known answers and the elementary functions, and show them under the `setting`."""
    import numpy as np
    import pandas as pd

    from jaxvol.doctor import examining
    from jaxvol.doctor.functions import examine_functions, verdict

    checks = pd.DataFrame(examining.examine(placement, np.dtype(setting["dtype"])))
    functions = examine_functions(placement)
    failed = checks["kernel"][~checks["passed"]].tolist()
    failed += [row["function"] for row in functions if not row["passed"]]
    tables = {
        "Versions": pd.DataFrame([setting["versions"]]),
        "Devices": pd.DataFrame(setting["devices"]),
        "Elementary functions in float32: the largest error, in units in the last place": pd.DataFrame(functions),
        f"Known answers in {setting['dtype']} on {placement.platform}; first_ms includes compiling": checks,
    }
    outcome = f"Wrong on this device: {', '.join(failed)}." if failed else f"All {len(checks)} checks passed."
    document = {"ok": not failed} | setting | {"checks": checks, "functions": functions}
    output.deliver(document, tables, checks, f"{verdict(functions)} {outcome}")
    if failed:
        raise typer.Exit(1)


def _benchmark(
    output: "Output", placement: "Placement", setting: dict[str, Any], dtype: str | None, size: float
) -> None:
    """Time the jobs, and print them with the `setting` as Markdown."""
    import pandas as pd

    from jaxvol.cli.display import print_line
    from jaxvol.doctor import benchmark, examining, jobs

    cpu = examining.cpu_beside(placement)
    rows = [benchmark.compare(job, placement, cpu, dtype) for job in jobs.jobs(size)]
    devices = setting["devices"] + ([] if cpu is None else examining.list_devices(cpu))
    if not output.as_json:
        lines = [
            "- Versions: " + ", ".join(f"{name} {version}" for name, version in setting["versions"].items()),
            "- Devices: " + "; ".join(f"{device['device']} ({device['kind']})" for device in devices),
            f"- Precision: {setting['dtype']}",
            "- A first call includes compiling, or loading from the cache.",
        ]
        if cpu is not None:
            lines.append("- Differences are relative, and in the last two jobs include Monte Carlo error.")
        for line in [*lines, "", *benchmark.markdown(rows, placement.platform)]:
            print_line(line)
    output.deliver(setting | {"devices": devices, "size": size, "benchmark": rows}, {}, pd.DataFrame(rows))
