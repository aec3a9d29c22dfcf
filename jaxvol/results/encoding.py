"""Results as JSON values and arrays. `decoding` reads them back."""

import dataclasses
import datetime
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.tree_util import Partial

from jaxvol.batching.layouts import Layout, layout_of
from jaxvol.batching.placement import Placement
from jaxvol.core.errors import ModelError
from jaxvol.inference.mcmc.storage import PathStore
from jaxvol.results import tables
from jaxvol.results.networks import FUNCTIONS, LAYERS

_LAYER_NAMES = {layer: name for name, layer in LAYERS.items()}
USERS = "own."


def attributes(kind: Any) -> list[str]:
    """The attributes that make up an instance, as the code has them today."""
    if kind is PathStore:
        return ["every", "kept", "paths", "sums", "_count"]
    if issubclass(kind, pd.DataFrame):
        return kind._metadata
    if issubclass(kind, tuple):
        return list(kind._fields)  # type: ignore[attr-defined]
    return [field.name for field in dataclasses.fields(kind)]


def users_layout(kind: type) -> Layout:
    """A class of the user's goes by its own name and its attributes'."""
    return Layout(USERS + kind.__name__, kind, fields="")


def encode(value: Any) -> Any:
    kind = type(value)
    if kind in (type(None), bool, int, str) or (kind is float and math.isfinite(value)):
        return value
    if kind is list:
        return list(map(encode, value))
    if layout := layout_of(kind):
        return _encode_instance(value, layout)
    if kind in _LAYER_NAMES:
        return _encode_instance(value, Layout(_LAYER_NAMES[kind], kind, fields=""))
    if hasattr(kind, "_fields") or (dataclasses.is_dataclass(kind) and kind is not Placement):
        return _encode_instance(value, users_layout(kind))
    if isinstance(value, np.ndarray | jax.Array) and value.dtype != object:
        return np.asarray(value)
    name, content = _plain(value)
    return {"type": name, "value": content}


def _encode_instance(instance: Any, layout: Layout) -> dict[str, Any]:
    kept = [name for name in attributes(layout.kind) if name not in layout.transient]
    fields = {layout.saved_name(name): getattr(instance, name) for name in kept}
    if layout.store is not None:
        fields = layout.store(fields)
    fields = {name: encode(value) for name, value in fields.items()}
    if issubclass(layout.kind, pd.DataFrame):
        fields["table"] = encode(pd.DataFrame(instance))
    return {"type": layout.name, "fields": fields}


def _plain(value: Any) -> tuple[str, Any]:
    if isinstance(value, Placement):
        return "placement", None
    if isinstance(value, Partial) and not value.args and not value.keywords:
        return "function", _function_name(value.func)
    if isinstance(value, np.generic):
        return "scalar", np.asarray(value)
    if isinstance(value, float):
        return "float", repr(value)
    if isinstance(value, np.dtype):
        return "dtype", value.name
    if isinstance(value, tuple):
        return "tuple", encode(list(value))
    if isinstance(value, Mapping):
        return "mapping", [encode(list(pair)) for pair in value.items()]
    if isinstance(value, np.ndarray | pd.Index | pd.DataFrame | datetime.date | pd.Period) or value is pd.NaT:
        name, content = tables.dismantle(value)
        return name, encode(content)
    raise ModelError(f"A result that holds a {type(value).__name__} cannot be saved: the file takes no code.")


def _function_name(function: Any) -> str:
    """A network's activation. One of the user's own goes by its name, as a class does."""
    for name, known in FUNCTIONS.items():
        if function == known:
            return name
    name = getattr(function, "__name__", "")
    if not name.isidentifier():
        raise ModelError(
            "A result cannot be saved with a function that has no name, such as a lambda: the file takes no code. "
            "Define it with def, and pass it to jv.load among the classes."
        )
    return USERS + name
