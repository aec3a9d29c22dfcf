"""The compiled program that runs a chunk of items on each device, and the memory that it takes."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxvol.batching.compiling import Effort, Program
from jaxvol.core.arrays import take


@functools.cache
def program(function: Callable[..., Any], vectorize: bool, devices: tuple[Any, ...], effort: Effort) -> Program:
    """A function of `(items, used, shared)`: each device takes an equal run of `items`, of which its `used` are real.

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
    settings: dict[str, Any] = {"effort": effort, "devices": devices, "recipe": (function, vectorize)}
    if len(devices) == 1:
        return Program(run_chunk, **settings)
    mesh = Mesh(np.array(devices), ("items",))
    specs = PartitionSpec("items"), PartitionSpec("items"), PartitionSpec()
    # With no collectives there is nothing for the check to catch, and it would make every scan declare its carry.
    sharded = jax.shard_map(run_chunk, mesh=mesh, in_specs=specs, out_specs=specs[0], check_vma=False)
    return Program(sharded, shardings=tuple(NamedSharding(mesh, spec) for spec in specs), **settings)


def footprint(chunk_program: Program, *arguments: Any) -> int:
    """The bytes that a call holds on each device. The call reuses that compilation."""
    return chunk_program.executable(*arguments).size


class Gate:
    """Lets calls run side by side while their memory fits the budget. One that is too large runs alone."""

    def __init__(self) -> None:
        self._held = 0
        self._changed = threading.Condition()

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
