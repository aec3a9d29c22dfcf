"""The working precision, scoped so that the process's own JAX settings are left alone."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxvol.core.errors import ModelError
from jaxvol.core.workarounds.forking import refuse_if_forked


def resolve_dtype(dtype: Any, platform: str) -> np.dtype:
    """The working precision: as asked, or else float64, except on a TPU, which has none in hardware."""
    if dtype is None:
        return np.dtype("float32" if platform == "tpu" else "float64")
    with contextlib.suppress(TypeError):
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    raise ModelError(f"dtype must be 'float32' or 'float64', not {dtype!r}.")


@contextlib.contextmanager
def precision(dtype: Any) -> Iterator[None]:
    """Work in `dtype` inside the block. Products get all its bits, in users' models and in libraries too."""
    refuse_if_forked()
    with jax.enable_x64(bool(np.dtype(dtype) == np.float64)), jax.default_matmul_precision("highest"):
        yield


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """For small sums that want float64 whatever the device has: do them on the CPU.

    If JAX was started without its CPU backend a GPU does them, since it has float64 too. A TPU has none.
    """
    with precision("float64"):
        if cpus := cpu_devices():
            with jax.default_device(cpus[0]):
                yield
        elif jax.default_backend() == "tpu":
            raise ModelError(f"jaxvol needs the CPU beside a TPU, for a few sums in float64. {cpu_remedy()}")
        else:
            yield


def cpu_devices() -> list[Any]:
    """This process's CPU devices. There are none if `JAX_PLATFORMS` lists only an accelerator."""
    try:
        return jax.local_devices(backend="cpu")
    except RuntimeError:
        return []


def cpu_remedy() -> str:
    """What to tell a user who needs the CPU backend and has none."""
    listed = jax.config.jax_platforms  # type: ignore[attr-defined]
    return f"JAX_PLATFORMS leaves the CPU out. Set it to '{listed},cpu' before Python starts, or unset it."


def working_dtype() -> np.dtype:
    """The precision now in force."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def epsilon() -> float:
    """Its rounding unit."""
    return float(np.finfo(working_dtype()).eps)
