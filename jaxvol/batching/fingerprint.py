"""Describing a job's data and settings in plain values that stay the same from one run, and release, to the next."""

import dataclasses
import hashlib
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.core.precision import on_host

_PROBES = (-20.0, -3.0, -0.9, -0.3, 0.001, 0.05, 0.3, 0.7, 0.95, 0.999, 1.5, 2.5, 7.0, 40.0)


def digest(*arrays: np.ndarray | None) -> str:
    """A hash of the arrays' shapes, and of their values to eight digits. All NaNs count as the same.

    The last digits are left out because processors differ in them: one file's log returns must hash alike on all.
    """
    summary = hashlib.sha256()
    for array in (np.asarray(array, "<f8") for array in arrays if array is not None):
        summary.update(str(array.shape).encode())
        for row in np.atleast_2d(array):
            bits = np.where(np.isnan(row), np.nan, row).astype("<f8").view("<u8")
            summary.update(((bits + 2**25) >> 26).astype("<u8").tobytes())
    return summary.hexdigest()


def describe(value: Any) -> Any:
    """A setting as JSON values. A field at its default is left out, so a class may gain one without changing this."""
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        return describe(int(float(value))) if float(value).is_integer() else repr(float(value))
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return describe(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: describe(getattr(value, field.name)) for field in dataclasses.fields(value)}
        for field in dataclasses.fields(value):
            if field.default is not dataclasses.MISSING and fields[field.name] == describe(field.default):
                del fields[field.name]
        return {"class": type(value).__name__, **fields}
    return _behaviour(getattr(value, "log_prob", value))


def _behaviour(function: Any) -> Any:
    """A user's function is known by its values at a few points, or failing that by its name."""
    try:
        with on_host(), np.errstate(all="ignore"):
            return [f"{float(function(jnp.asarray(point))):.6g}" for point in _PROBES]
    except Exception:
        return getattr(function, "__qualname__", type(function).__name__)
