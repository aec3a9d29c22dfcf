"""Describing a job's data and settings in plain values that stay the same from one run, and release, to the next."""

import dataclasses
import hashlib
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.batching.layouts import Layout, layout_of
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
    if isinstance(value, tuple) and (layout := layout_of(type(value))):
        return _describe_record(value, layout)
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _describe_instance(value)
    return _behaviour(getattr(value, "log_prob", value))


def _describe_record(record: Any, layout: Layout) -> list[Any]:
    """A named tuple's values in their declared order, less those at the end that are at their defaults."""
    places = {name: place for place, name in enumerate(layout.fields.split())}
    attributes = sorted(record._fields, key=lambda attribute: places.get(layout.saved_name(attribute), len(places)))
    defaults = record._field_defaults
    values = [describe(getattr(record, attribute)) for attribute in attributes]
    for attribute in reversed(attributes):
        if attribute not in defaults or values[-1] != describe(defaults[attribute]):
            break
        values.pop()
    return values


def _describe_instance(instance: Any) -> dict[str, Any]:
    """The library's classes go by their frozen names, less the group before the dot, and a user's by their own."""
    layout = layout_of(type(instance))
    description = {"class": type(instance).__name__ if layout is None else layout.name.rpartition(".")[2]}
    for field in dataclasses.fields(instance):
        value = describe(getattr(instance, field.name))
        if field.default is dataclasses.MISSING or value != describe(field.default):
            description[field.name if layout is None else layout.saved_name(field.name)] = value
    return description


def _behaviour(function: Any) -> Any:
    """A user's function is known by its values at a few points, or failing that by its name."""
    try:
        with on_host(), np.errstate(all="ignore"):
            return [f"{float(function(jnp.asarray(point))):.6g}" for point in _PROBES]
    except Exception:
        return getattr(function, "__qualname__", type(function).__name__)
