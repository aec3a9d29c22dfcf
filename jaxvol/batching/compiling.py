"""Functions that are compiled once for each shape of arguments, and kept in memory and on disk.

Every program that the verbs launch is a `Program`. Code that is only ever traced uses plain `jax.jit`.
"""

import contextlib
import functools
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from jaxvol.batching.cache import entries, keys, store
from jaxvol.batching.memory_maps import MapWatch
from jaxvol.core.arrays import is_traced
from jaxvol.core.loops import for_accelerator
from jaxvol.core.precision import working_dtype
from jaxvol.core.workarounds.elementary import compensates
from jaxvol.core.workarounds.kept_jaxprs import release_kept_jaxprs

# How hard XLA works on a program for a CPU. A `quick` one compiles in half the time of a `thorough` one, and runs about
# a quarter slower. A `brief` one takes a third of that time again, and runs about five times slower.
Effort = Literal["brief", "quick", "thorough"]

_THOROUGH = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 2,
    "xla_cpu_prefer_vector_width": 512,
    # This pass makes two or three kernels of every sum of more than 32 numbers.
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
_QUICK = _THOROUGH | {"xla_cpu_use_fusion_emitters": False}  # XLA 0.12 lacks this one
_CPU_OPTIONS: dict[Effort, dict[str, Any]] = {
    "brief": _QUICK | {"xla_backend_optimization_level": 0},
    "quick": _QUICK,
    "thorough": _THOROUGH,
}
_UNKNOWN_OPTIONS: set[str] = set()

_PROGRAMS: "weakref.WeakSet[Program]" = weakref.WeakSet()
_COMPILING_THREADS: set[int] = set()


class Executable(NamedTuple):
    """A program for one shape of arguments, and the bytes that a call holds on each device, by the compiler's count."""

    call: jax.stages.Compiled
    size: int


class Program:
    """Like `jax.jit(function)`, but a later process loads it from disk, and most often without tracing.

    Parameters
    ----------
    function
        A function of pytrees of arrays. Anything static is a static field, or is wrapped in `jax.tree_util.Partial`.
    effort
        `"brief"` if it will run for only milliseconds, and `"thorough"` if it is where a long job spends its time.
    devices
        Those that it is sharded over, with the `shardings` of its arguments. By default, the default device.
    recipe
        For a function that is made at run time: the module-level functions and plain values that decide it.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        effort: Effort = "quick",
        devices: Sequence[Any] | None = None,
        shardings: Any = None,
        recipe: Any = None,
    ):
        placing = {} if shardings is None else {"in_shardings": shardings}
        # Without its unused arguments, a program's text would not say which of them it reads.
        self.jitted: Any = jax.jit(function, keep_unused=True, **placing)
        self._effort = effort
        self._devices = devices
        self._recipe = function if recipe is None else recipe
        self._executables: dict[Hashable, Executable] = {}
        self._locks: dict[Hashable, threading.Lock] = {}
        _PROGRAMS.add(self)

    def __call__(self, *arguments: Any) -> Any:
        if is_traced(arguments) or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return self.jitted(*arguments)
        return self.executable(*arguments).call(*arguments)

    def executable(self, *arguments: Any) -> Executable:
        """The compiled program for arguments of these shapes.

        Threads that want the same one wait for a single compilation. Different ones compile side by side.
        """
        key = signature(arguments), keys.jax_settings()
        found = self._executables.get(key)
        if found is None:
            with self._locks.setdefault(key, threading.Lock()):
                found = self._executables.get(key) or self._obtain(key, arguments)
                self._executables[key] = found
        return found

    def forget(self) -> None:
        self._executables.clear()
        self._locks.clear()
        self.jitted.clear_cache()  # a lowering holds what was compiled from it

    def _obtain(self, key: Hashable, arguments: tuple) -> Executable:
        make_room()
        compiled = self._loaded_or_compiled(key, arguments)
        sizes = compiled.memory_analysis()
        size = sum(getattr(sizes, f"{part}_size_in_bytes", 0) for part in ("argument", "output", "temp"))
        return Executable(compiled, size)

    def _loaded_or_compiled(self, key: Hashable, arguments: tuple) -> Any:
        """Load the program from the cache on disk, or else compile it and store it there.

        It is looked up by the library's source if possible, which needs no tracing, and otherwise by its traced text.
        """
        devices = self._devices or (_default_device(),)
        options = _CPU_OPTIONS[self._effort] if devices[0].platform == "cpu" else {}
        folder = store.private_folder()
        if folder is None:
            with _compiling():
                return _compile(self.jitted.lower(*arguments), options)

        lowered = None
        name = keys.key_by_source((self._recipe, key, tuple(options.items())), devices)
        by_source = name is not None
        if name is None:
            with _compiling():
                lowered = self.jitted.lower(*arguments)
            name = keys.key_by_text(lowered.as_text(), (options, _shapes(arguments)), devices)
        if content := store.read(folder, name):
            loaded = entries.unpacked(content, arguments, lowered and lowered.out_tree, devices)
            if loaded is not None:
                return loaded
        with _compiling():
            compiled = _compile(lowered or self.jitted.lower(*arguments), options)
        if content := entries.packed(compiled, with_outputs=by_source):
            store.write(folder, name, content)
        return compiled


# As decorators.
brief_program = functools.partial(Program, effort="brief")
thorough_program = functools.partial(Program, effort="thorough")


def signature(tree: Any) -> tuple:
    """What decides the program that is compiled for these arguments."""
    return jax.tree.structure(tree), _shapes(tree), working_dtype(), for_accelerator(), compensates()


def is_compiling() -> bool:
    """Whether any thread is tracing or compiling a program now."""
    return bool(_COMPILING_THREADS)


def forget_programs() -> None:
    """Free the programs in memory. One that is running lives until it ends, and any that is needed is loaded again."""
    for program in list(_PROGRAMS):
        program.forget()
    release_kept_jaxprs()


# JAX compiles small operations by itself too, and only it can find those. It frees the user's programs with them, so it
# is asked only if freeing ours was not enough.
make_room = MapWatch([forget_programs, jax.clear_caches]).make_room


def _shapes(tree: Any) -> tuple:
    return tuple(map(_shape, jax.tree.leaves(tree)))


def _shape(leaf: Any) -> Any:
    """A Python number, like a weakly typed array, takes the dtype of whatever it meets."""
    if not hasattr(leaf, "dtype"):
        return type(leaf)
    dtype = leaf.dtype if isinstance(leaf.dtype, np.dtype) else str(leaf.dtype)  # or that of random keys
    return leaf.shape, dtype, getattr(leaf, "weak_type", False)


def _default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    _COMPILING_THREADS.add(threading.get_ident())
    try:
        yield
    finally:
        _COMPILING_THREADS.discard(threading.get_ident())


def _compile(lowered: Any, options: dict[str, Any]) -> Any:
    """Compile with those of the options that this XLA knows."""
    known = {name: value for name, value in options.items() if name not in _UNKNOWN_OPTIONS}
    try:
        return lowered.compile(known)
    except jax.errors.JaxRuntimeError as error:
        refused = {name for name in known if name in str(error)}
        if not refused:
            raise
        _UNKNOWN_OPTIONS.update(refused)
        return _compile(lowered, options)
