"""Results as JSON values and arrays, and back. Only the classes in `formats`, or the caller's, are ever built."""

import dataclasses
import datetime
import functools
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
from jaxvol.priors.scalar import FromFunction
from jaxvol.results import Comparison, tables
from jaxvol.results.formats import SAVED
from jaxvol.results.formats.networks import FUNCTIONS, LAYERS

_LAYOUTS = {layout.name: layout for layout in SAVED}
_LAYER_NAMES = {layer: name for name, layer in LAYERS.items()}
_USERS = "own."


def attributes(kind: Any) -> list[str]:
    """The attributes that make up an instance, as the code has them today."""
    if kind is PathStore:
        return ["every", "kept", "paths", "sums", "_count"]
    if kind is Comparison:
        return Comparison._metadata
    if issubclass(kind, tuple):
        return list(kind._fields)  # type: ignore[attr-defined]
    return [field.name for field in dataclasses.fields(kind)]


def _users_layout(kind: type) -> Layout:
    """A class of the user's goes by its own name and its attributes'."""
    return Layout(_USERS + kind.__name__, kind, fields="")


def _absent(value: Any) -> Any:
    raise ModelError("This needs a prior that was given as a function, and a saved result holds no code.")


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
        return _encode_instance(value, _users_layout(kind))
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
    if layout.kind is Comparison:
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
    return _USERS + name


def _users(name: str, classes: Mapping[str, Any]) -> Any:
    """The class or function that the user passed under this name."""
    if name.removeprefix(_USERS) not in classes:
        raise MissingClass(name.removeprefix(_USERS))
    return classes[name.removeprefix(_USERS)]


def decode(node: Any, classes: Mapping[str, Any], placement: Placement) -> Any:
    """A node that is not as `encode` writes it raises whatever it happens to, for the caller to report.

    `classes` are the user's, by name.
    """
    inner = functools.partial(decode, classes=classes, placement=placement)
    if isinstance(node, list):
        return list(map(inner, node))
    if not isinstance(node, dict):
        return node
    name = node["type"]
    if name == "function":
        saved_as = node["value"]
        return Partial(_users(saved_as, classes) if saved_as.startswith(_USERS) else FUNCTIONS[saved_as])
    if "fields" not in node:
        plain: dict[str, Any] = {"float": float, "dtype": np.dtype, "tuple": tuple, "mapping": dict}
        plain |= {"scalar": lambda array: array[()], "placement": lambda _: placement}
        return (plain.get(name) or functools.partial(tables.assemble, name))(inner(node["value"]))
    if name.startswith(_USERS):
        layout = _users_layout(_users(name, classes))
    elif name in LAYERS:
        layout = Layout(name, LAYERS[name], fields="")
    else:
        layout = _LAYOUTS[name]
    saved = {key: inner(item) for key, item in node["fields"].items()}
    return _build(layout, saved if layout.convert is None else layout.convert(saved))


class MissingClass(Exception):
    """The file holds an instance of one of the user's own classes."""


def _build(layout: Layout, saved: dict[str, Any]) -> Any:
    """An instance from its saved fields, without running its constructor. One that the file lacks gets its default."""
    kind: Any = layout.kind
    if kind is FromFunction:
        return FromFunction(_absent)
    table = saved.pop("table") if kind is Comparison else None
    attribute_of = {layout.saved_name(name): name for name in attributes(kind)}
    values = {attribute_of[name]: value for name, value in saved.items()}
    if issubclass(kind, tuple):
        return kind(**values)
    built = Comparison(table) if kind is Comparison else object.__new__(kind)
    for name in attributes(kind):
        object.__setattr__(built, name, values[name] if name in values else _default(kind, name))
    return built


def _default(kind: Any, attribute: str) -> Any:
    field = kind.__dataclass_fields__[attribute]
    return field.default_factory() if field.default is dataclasses.MISSING else field.default
