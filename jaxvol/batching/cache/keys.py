"""The name of a compiled program on disk: a hash of everything that can change it.

A program made of the library's own code is known without tracing it, by the source files, the libraries' versions,
JAX's settings, and the classes, static fields and shapes of its arguments. A user's model or prior may read any global
or file, so nothing short of running it says what it computes. Such a program is traced, and known by its text.
Both kinds of key include the compiler and the hardware.
"""

import dataclasses
import enum
import functools
import hashlib
import importlib.metadata
import os
import platform
import sys
import types
from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxvol.core.version import IMPORTED_AT

_PACKAGE = Path(__file__).parents[2]
# Those whose code is traced, or whose numbers become a program's constants.
_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "scipy", "optax", "blackjax")
_KNOWN_CODE = {"jaxvol", *_LIBRARIES}
# These may define functions in the library's modules and classes too, but none of them is traced.
_HOST_CODE = {"pandas", "matplotlib", "typer", "rich", "jaxtyping", *sys.stdlib_module_names}
_COMPILER_VARIABLES = ("XLA_FLAGS", "LIBTPU_INIT_ARGS")
_PROCESSOR_FIELDS = ("vendor_id", "model name", "flags", "Features", "CPU implementer", "CPU part")


class _UnknownCodeError(Exception):
    """The program depends on something whose behaviour its name does not settle."""


def jax_settings() -> tuple[Hashable, ...]:
    """JAX's configuration as this thread sees it, less the options for its own cache and logs."""
    return tuple(item for item in jax.config.values.items() if _affects_programs(item[0]))


def key_by_source(program: Any, devices: Sequence[Any]) -> str | None:
    """The key of a `program` that is described by plain values, classes and functions. None if it must be traced."""
    source = _source_digest()
    if source is None or _is_patched():
        return None
    try:
        return _hashed(source, _versions(), _described(program), _compiler(devices))
    except (_UnknownCodeError, RecursionError, ValueError):  # a closure may hold itself, or an empty cell
        return None


def key_by_text(text: str, options: Any, devices: Sequence[Any]) -> str:
    """The key of a traced program, whose `text` holds all of its constants."""
    return _hashed(text, options, repr(jax_settings()), _compiler(devices))


@functools.cache
def _affects_programs(setting: str) -> bool:
    return not any(word in setting for word in ("_cache", "_log_", "_logging"))


def _hashed(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _described(value: Any) -> Any:
    """Nested tuples of text that are equal, from one process to the next, only for things that behave alike."""
    if value is None or type(value) in (bool, int, float, str):
        return repr(value)
    if isinstance(value, np.generic):
        return value.dtype.str, value.tobytes().hex()
    if isinstance(value, np.dtype):
        return str(value)
    if isinstance(value, jax.Device):
        return value.platform, value.id
    if isinstance(value, type):
        return _name(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _described(value.node_data()), _described(value.children())
    if isinstance(value, types.FunctionType):
        captured = [cell.cell_contents for cell in value.__closure__ or ()]
        place = value.__code__.co_firstlineno, value.__code__.co_code.hex()  # lambdas share one name
        return _name(value), place, _described(captured), _described(value.__defaults__)
    kind = _name(type(value))
    if isinstance(value, tuple | list):
        return kind, *map(_described, value)
    if isinstance(value, enum.Enum):
        return kind, value.name
    if dataclasses.is_dataclass(value):
        return kind, *(_described(getattr(value, field.name)) for field in dataclasses.fields(value))
    if type(value).__module__.startswith("equinox.") and not getattr(value, "__dict__", None):
        return kind  # equinox's mark for an absent field
    raise _UnknownCodeError


def _name(thing: Any) -> str:
    """The full name of a class or function, which must be the library's, a dependency's or Python's own."""
    # `functools.wraps` lends a function another's module, but not its globals.
    module = thing.__globals__.get("__name__", "") if isinstance(thing, types.FunctionType) else thing.__module__
    if _root(module) not in _KNOWN_CODE and module != "builtins":
        raise _UnknownCodeError
    if isinstance(thing, type) and module != "builtins":
        # A class that a user makes at run time can claim any module.
        found = functools.reduce(lambda owner, name: getattr(owner, name, None), _path(thing), sys.modules.get(module))
        if found is not thing:
            raise _UnknownCodeError
    return f"{module}.{thing.__qualname__}"


def _path(kind: type) -> list[str]:
    return kind.__qualname__.split(".")


def _root(module: str) -> str:
    return module.partition(".")[0]


def _is_patched() -> bool:
    """Whether one of the library's functions or methods has been replaced by a user's."""
    for member in _members():
        function = getattr(member, "fget", member) if isinstance(member, property) else member
        if isinstance(function, types.FunctionType):
            home = _root(function.__globals__.get("__name__", ""))
            if home not in _KNOWN_CODE and home not in _HOST_CODE and not home.startswith("namedtuple_"):
                return True
    return False


def _members() -> Iterator[Any]:
    """Everything that the library's loaded modules hold, and everything that their classes do."""
    for name, module in sys.modules.copy().items():
        if _root(name) == "jaxvol" and module is not None:
            for member in list(vars(module).values()):
                yield member
                if isinstance(member, type) and member.__module__ == name:
                    yield from list(vars(member).values())


def _source_digest() -> str | None:
    """A hash of the library's files, or None if they cannot be read or may not be the code that this process runs."""
    try:
        paths = _source_files()
        if not paths or any(path.stat().st_ctime >= IMPORTED_AT for path in paths):
            return None
        return _files_digest()
    except OSError:
        return None


@functools.cache
def _source_files() -> tuple[Path, ...]:
    """A file that is added later matters only through one of these that has changed."""
    return tuple(sorted(_PACKAGE.rglob("*.py")))


@functools.cache
def _files_digest() -> str:
    return _hashed(*((path.relative_to(_PACKAGE).as_posix(), path.read_bytes()) for path in _source_files()))


def _versions() -> tuple[str, ...]:
    """A loaded library's own version, which an upgrade under a running process does not change."""
    loaded = (getattr(sys.modules.get(name), "__version__", None) for name in _LIBRARIES[:4])
    return sys.version, *map(str, loaded), *map(_installed_version, _LIBRARIES[4:])


@functools.cache
def _installed_version(name: str) -> str:
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        raise _UnknownCodeError from None


def _compiler(devices: Sequence[Any]) -> tuple:
    """The compiler, its flags and the hardware that it compiles for."""
    hardware = [(device.platform, device.id, device.device_kind, device.client.platform_version) for device in devices]
    flags = [os.environ.get(name) for name in _COMPILER_VARIABLES]
    return jax.__version__, jaxlib.__version__, flags, hardware, jax.process_count(), _processor()


@functools.cache
def _processor() -> tuple:
    """The processor's kind and instruction sets, since a home folder may be shared among unlike machines."""
    # XLA splits a large operation by the number of cores that it sees.
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        with open("/proc/cpuinfo") as file:
            first = file.read(2**14).partition("\n\n")[0].splitlines()
    except OSError:
        # Other systems do not list the instruction sets, so each machine keeps to its own entries.
        return platform.machine(), platform.processor(), platform.node(), visible
    return platform.machine(), [line for line in first if line.partition(":")[0].strip() in _PROCESSOR_FIELDS], visible
