"""The names by which files know a class and its fields, which stay the same when the code's own names change.

`results/formats/classes.py` declares them. Saved results and the fingerprints of checkpoints both look them up here.
"""

import dataclasses
import importlib
from collections.abc import Callable, Mapping
from typing import Any


@dataclasses.dataclass(frozen=True)
class Layout:
    """How instances of the class `kind` appear in a file.

    Attributes
    ----------
    name
        The class's name in files, such as `"priors.Beta"`.
    fields
        The names of its fields in files, separated by spaces. Each is an attribute's, less any leading underscore.
    renamed
        For an attribute that has been renamed since it was first saved, its name in files.
    transient
        Attributes that are never saved, such as caches. They need a default.
    convert
        Takes the fields that any earlier release saved, and returns today's. It is needed when a field is dropped or
        changes its meaning, and not when one is added with a default.
    store
        The other way: takes today's fields, and returns them in the form that files have.
    """

    name: str
    kind: type
    fields: str
    renamed: Mapping[str, str] = dataclasses.field(default_factory=dict)
    transient: tuple[str, ...] = ()
    convert: Callable[[dict[str, Any]], dict[str, Any]] | None = None
    store: Callable[[dict[str, Any]], dict[str, Any]] | None = None

    def saved_name(self, attribute: str) -> str:
        return self.renamed.get(attribute, attribute.lstrip("_"))


_DECLARED: dict[type, Layout] = {}


def declare(*layouts: Layout) -> None:
    _DECLARED.update({layout.kind: layout for layout in layouts})


def layout_of(kind: type) -> Layout | None:
    """None for a class that was not declared, such as a user's own."""
    # The table names every class of every layer, so it is loaded only when a file needs it.
    importlib.import_module("jaxvol.results.formats")
    return _DECLARED.get(kind)
