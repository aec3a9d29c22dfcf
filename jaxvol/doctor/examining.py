"""What JAX sees, and whether each kernel gives its known answer there, and how fast."""

import contextlib
import math
import platform
import time
from collections.abc import Iterator
from importlib import metadata
from typing import Any

import jax
import numpy as np

from jaxvol.batching.job import job
from jaxvol.batching.machine import cores
from jaxvol.batching.placement import Placement, device_memory, resolve_placement
from jaxvol.core.precision import cpu_devices
from jaxvol.core.version import VERSION
from jaxvol.doctor.kernels import Kernel, kernels

_LIBRARIES = ("jax", "jaxlib", "equinox", "optax", "blackjax", "numpy", "scipy", "pandas")
_PLUGINS = ("jax-cuda12-plugin", "jax-cuda13-plugin", "libtpu")


def versions() -> dict[str, str]:
    basics = {"jaxvol": VERSION, "python": platform.python_version()}
    found = basics | {name: metadata.version(name) for name in _LIBRARIES}
    for name in _PLUGINS:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def list_devices(placement: Placement) -> list[dict[str, Any]]:
    kinds = {"cpu": f"{platform.machine()}, {cores()} core(s)"}
    return [
        {
            "device": f"{device.platform}:{device.id}",
            "kind": kinds.get(device.platform, device.device_kind),
            "memory_gb": device_memory(device) / 1e9,
            "budget_gb": placement.budget / 1e9,
        }
        for device in placement.devices
    ]


def cpu_beside(placement: Placement) -> Placement | None:
    """The CPU to time an accelerator against. None if `placement` is the CPU, or if JAX has no CPU backend."""
    if not placement.accelerated or not cpu_devices():
        return None
    return resolve_placement(cpu_devices())


def examine(placement: Placement, dtype: np.dtype) -> Iterator[dict[str, Any]]:
    """A row a kernel. An accelerator's has the CPU's time too, in the same precision, if JAX has a CPU backend."""
    cpu = cpu_beside(placement)
    for kernel in kernels():
        limit = kernel.limits[dtype.name == "float32"]
        failure = None
        try:
            error, first, warm = _measure(kernel, placement, dtype)
        except jax.errors.JaxRuntimeError as raised:
            error = math.nan
            first = math.nan
            warm = math.nan
            failure = str(raised).partition("\n")[0]
        row = {"kernel": kernel.name, "items": kernel.items, "passed": error <= limit, "error": error, "limit": limit}
        row |= {"first_ms": 1e3 * first, "ms": 1e3 * warm}
        if cpu is not None:
            slow = _measure(kernel, cpu, dtype)[2]
            row |= {"cpu_ms": 1e3 * slow, "speedup": slow / warm}
        yield row if failure is None else row | {"failure": failure}


def _measure(kernel: Kernel, placement: Placement, dtype: np.dtype) -> tuple[float, float, float]:
    """The error, the seconds of the first call, and the least of two more."""
    seconds = []
    with job(placement, dtype, dict):
        for _ in range(3):
            began = time.perf_counter()
            found = kernel.run()
            seconds.append(time.perf_counter() - began)
    return kernel.error(found.astype(float)), seconds[0], min(seconds[1:])
