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
    """For small sums that want float64 whatever the device has: do them on the CPU."""
    with precision("float64"), jax.default_device(jax.local_devices(backend="cpu")[0]):
        yield


def working_dtype() -> np.dtype:
    """The precision now in force."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def epsilon() -> float:
    """Its rounding unit."""
    return float(np.finfo(working_dtype()).eps)
