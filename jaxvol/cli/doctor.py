"""`jaxvol doctor`."""

import shutil

import typer

from jaxvol.cli import options as opt


def doctor(
    dtype: opt.Dtype = None,
    devices: opt.Devices = None,
    memory: opt.Memory = None,
    as_json: opt.Json = False,
    out: opt.Out = None,
) -> None:
    """Show devices, versions and precision, and check each core kernel. Exits with 1 if one is wrong."""
    import pandas as pd

    from jaxvol.batching.placement import resolve_placement
    from jaxvol.cli.display import Output
    from jaxvol.core.precision import resolve_dtype
    from jaxvol.doctor import examining

    output = Output(as_json, out, None)
    placement = resolve_placement(opt.hardware(dtype, devices, memory)["devices"], memory).alone()
    working = resolve_dtype(dtype, placement.platform)
    listed = pd.DataFrame(examining.list_devices(placement))
    checks = pd.DataFrame(examining.examine(placement, working))
    versions = examining.versions()
    notes = [] if placement.accelerated else ["The device in use is the CPU, so there is nothing to time it against."]
    if not placement.accelerated and devices is None and shutil.which("nvidia-smi"):
        notes.append("An NVIDIA driver is installed, but JAX does not use it. Install jaxvol's cuda extra.")
    if placement.platform == "gpu" and dtype is None:
        notes.append("Most GPUs are far faster in float32. Compare with --dtype float32.")
    failed = checks["kernel"][~checks["passed"]].tolist()
    document = {"ok": not failed, "versions": versions, "platform": placement.platform, "dtype": working.name}
    tables = {
        "Versions": pd.DataFrame([versions]),
        "Devices": listed,
        f"Known answers in {working.name} on {placement.platform}; first_ms includes compiling": checks,
    }
    footer = f"Wrong on this device: {', '.join(failed)}." if failed else f"All {len(checks)} checks passed."
    output.deliver(document | {"devices": listed, "checks": checks, "notes": notes}, tables, checks, footer)
    if failed:
        raise typer.Exit(1)
