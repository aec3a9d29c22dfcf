"""The compiled program that runs a chunk of items on each device, and the memory that it takes."""

import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxvol.batching.memory_maps import MapWatch
from jaxvol.core.arrays import take
from jaxvol.core.loops import is_wide
from jaxvol.core.precision import working_dtype

_FOOTPRINTS: dict[Hashable, int] = {}
_MEASURING: dict[Hashable, threading.Lock] = {}


@functools.cache
def program(function: Callable[..., Any], vectorize: bool, devices: tuple[Any, ...]) -> Any:
    """A jitted `(items, used, shared)`: each device takes an equal run of `items`, of which its `used` are real.

    No device sees another's items, so the program has no communication at all.
    """

    def run_chunk(items: Any, used: Any, shared: Any) -> Any:
        if vectorize:
            return jax.vmap(lambda item: function(item, *shared))(items)
        one = jax.jit(lambda index: function(take(items, index), *shared))
        size = len(jax.tree.leaves(items)[0])
        empty = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), jax.eval_shape(one, used[0]))

        def store(index: Any, results: Any) -> Any:
            return jax.tree.map(lambda rows, row: rows.at[index].set(row), results, one(index))

        return jax.lax.fori_loop(np.int32(0), used[0], store, empty)

    run_chunk.__name__ = getattr(function, "__name__", "batch")
    if len(devices) == 1:
        return jax.jit(run_chunk)
    mesh, specs = Mesh(np.array(devices), ("items",)), (PartitionSpec("items"), PartitionSpec("items"), PartitionSpec())
    # With no collectives there is nothing for the check to catch, and it would make every scan declare its carry.
    sharded = jax.shard_map(run_chunk, mesh=mesh, in_specs=specs, out_specs=specs[0], check_vma=False)
    return jax.jit(sharded, in_shardings=tuple(NamedSharding(mesh, spec) for spec in specs))


def signature(tree: Any) -> tuple:
    """What decides the program that is compiled for these arguments."""
    leaves, structure = jax.tree.flatten(tree)
    shapes = tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
    return structure, shapes, working_dtype(), is_wide()


def footprint(jitted: Any, *arguments: Any) -> int:
    """The bytes that a call holds on each device, by the compiler's own count. The call reuses that compilation."""
    key = jitted, signature(arguments)
    with _MEASURING.setdefault(key, threading.Lock()):
        size = _FOOTPRINTS.get(key)
        if size is None:
            make_room()
            sizes = jitted.lower(*arguments).compile().memory_analysis()
            parts = ("argument", "output", "temp")
            size = sum(getattr(sizes, f"{part}_size_in_bytes", 0) for part in parts)
            _FOOTPRINTS[key] = size
        return size


def forget_programs() -> None:
    """Free the batches' programs. One that is running lives until it ends, and any that is needed is compiled again."""
    program.cache_clear()
    _FOOTPRINTS.clear()
    _MEASURING.clear()


# Smaller functions are compiled all over the library, and only JAX can find them. It frees the user's programs with
# them, so it is asked only if freeing the batches' was not enough.
make_room = MapWatch([forget_programs, jax.clear_caches]).make_room


class Gate:
    """Lets calls run side by side while their memory fits the budget. One that is too large runs alone."""

    def __init__(self) -> None:
        self._held, self._changed = 0, threading.Condition()

    @contextlib.contextmanager
    def holding(self, size: int, budget: int) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(lambda: not self._held or self._held + size <= budget)
            self._held += size
        try:
            yield
        finally:
            with self._changed:
                self._held -= size
                self._changed.notify_all()
