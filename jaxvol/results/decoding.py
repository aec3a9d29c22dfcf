"""Results from what `encoding` made of them. Only the classes in `formats`, or the caller's, are ever built."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax.tree_util import Partial

from jaxvol.batching.layouts import Layout
from jaxvol.batching.placement import Placement
from jaxvol.core.errors import ModelError
from jaxvol.priors.scalar import FromFunction
from jaxvol.results import Comparison, tables
from jaxvol.results.encoding import USERS, attributes, users_layout
from jaxvol.results.formats import SAVED
from jaxvol.results.networks import FUNCTIONS, LAYERS

_LAYOUTS = {layout.name: layout for layout in SAVED}


def _users(name: str, classes: Mapping[str, Any]) -> Any:
    """The class or function that the user passed under this name."""
    if name.removeprefix(USERS) not in classes:
        raise MissingClass(name.removeprefix(USERS))
    return classes[name.removeprefix(USERS)]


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
        return Partial(_users(saved_as, classes) if saved_as.startswith(USERS) else FUNCTIONS[saved_as])
    if "fields" not in node:
        plain: dict[str, Any] = {"float": float, "dtype": np.dtype, "tuple": tuple, "mapping": dict}
        plain |= {"scalar": lambda array: array[()], "placement": lambda _: placement}
        return (plain.get(name) or functools.partial(tables.assemble, name))(inner(node["value"]))
    if name.startswith(USERS):
        layout = users_layout(_users(name, classes))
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


def _absent(value: Any) -> Any:
    raise ModelError("This needs a prior that was given as a function, and a saved result holds no code.")
