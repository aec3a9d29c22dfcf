"""Packages whose public names are imported when they are first used, so that a call loads only the code it needs."""

import ast
import contextlib
import gc
import importlib
import importlib.util
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any


def lazy_exports(package: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """The `__getattr__` and `__dir__` of a package that imports its public names under `if TYPE_CHECKING:`.

    Those imports are read from its source, so editors and the running program follow one list.
    """
    module = sys.modules[package]
    homes = _homes(Path(str(module.__file__)).read_text(encoding="utf-8"))

    def get(name: str) -> Any:
        with collection_paused():
            if homes.get(name, package) != package:
                value = getattr(importlib.import_module(homes[name]), name)
            elif name.isidentifier() and name[0] != "_" and importlib.util.find_spec(f"{package}.{name}"):
                value = importlib.import_module(f"{package}.{name}")
            else:
                raise AttributeError(f"module {package!r} has no attribute {name!r}")
        setattr(module, name, value)
        return value

    def names() -> list[str]:
        return sorted({*homes, *(name for name in vars(module) if name.startswith("__"))})

    return get, names


@contextlib.contextmanager
def collection_paused() -> Iterator[None]:
    """Importing makes a great many objects and little garbage, so looking for it meanwhile only costs time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _homes(source: str) -> dict[str, str]:
    """The module that each name comes from."""
    guarded = [statement for block in ast.parse(source).body if isinstance(block, ast.If) for statement in block.body]
    imports = [statement for statement in guarded if isinstance(statement, ast.ImportFrom)]
    return {alias.name: str(statement.module) for statement in imports for alias in statement.names}
