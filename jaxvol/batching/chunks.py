"""Cutting a batch into chunks of one shape, and running them on this process's devices and cores."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxvol.batching.compiling import Effort
from jaxvol.batching.machine import cores
from jaxvol.batching.placement import current, inheriting, placed
from jaxvol.batching.programs import Gate, footprint, program
from jaxvol.batching.rehearsal import is_rehearsal, stand_ins
from jaxvol.core.arrays import take
from jaxvol.core.precision import precision, working_dtype

_GATE = Gate()


def length_of(items: Any) -> int:
    """The number of items in a batch, which is any pytree whose arrays share their first axis."""
    return len(jax.tree.leaves(items)[0])


def joined(parts: list[Any]) -> Any:
    """Batches end to end."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def power_of_two(least: int) -> int:
    """The smallest power of two that is at least `least`."""
    return 1 << (least - 1).bit_length()


def run_chunks(
    function: Callable[..., Any],
    items: Any,
    shared: tuple,
    vectorize: bool,
    chunk: int,
    *,
    spread: bool = True,
    effort: Effort = "quick",
) -> Any:
    """Run the items `chunk` to a device at a time, or fewer if those would not fit the memory budget.

    Chunks are padded with copies of the last item. A loop skips its padding, so a small batch is spread thinly, to
    give every device and core a share. Without `spread`, the chunks run in turn on the calling thread.
    """
    placement = current()
    count = length_of(items)
    items = jax.tree.map(np.asarray, items)
    devices = placement.devices
    budget = placement.budget
    if chunk == 1 and not vectorize:
        # These are chains on a CPU, whose devices share its cores. XLA rounds a sharded program a little differently,
        # which a chain would magnify, so they keep to the one-device program and threads fill the cores.
        devices = devices[:1]

    def stride() -> int:
        """How many real items a device takes in one launch."""
        return chunk if vectorize else min(chunk, -(-count // max(len(devices), cores())))

    def arguments(first: int) -> tuple:
        """For the launch that starts at item `first`: its padded items, each device's count of real ones, `shared`."""
        starts = first + stride() * np.arange(len(devices))
        rows = np.minimum(starts[:, None] + np.arange(chunk), count - 1).ravel()
        return take(items, rows), np.clip(count - starts, 0, stride()).astype(np.int32), shared

    compiled = program(function, vectorize, devices, effort)
    with precision(working_dtype()), placed(placement):
        if is_rehearsal():
            return stand_ins(compiled.executable(*arguments(0)), count)
        while (size := footprint(compiled, *arguments(0))) > budget and chunk > 1:
            chunk = max(1, chunk // power_of_two(-(-size // budget)))

    @inheriting
    def launch(first: int) -> Any:
        """Run one launch once there is memory for it, and drop the padding from its results."""
        real = np.flatnonzero(np.tile(np.arange(chunk) < stride(), len(devices)))[: count - first]
        rows = slice(len(real)) if real[-1] < len(real) else real
        with _GATE.holding(size, budget):
            return jax.tree.map(lambda leaf: np.asarray(leaf)[rows], compiled(*arguments(first)))

    firsts = range(0, count, stride() * len(devices))
    # Each part is copied out and freed as it comes, so the results are never held twice.
    whole = None
    each = _threads(os.getpid(), cores()).map if len(firsts) > 1 and spread else map
    for first, part in zip(firsts, each(launch, firsts), strict=True):
        if whole is None:
            whole = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), part)
        for into, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            into[first : first + len(leaf)] = leaf
    return whole


@functools.cache
def _threads(process: int, count: int) -> ThreadPoolExecutor:
    """XLA runs a small scan on one core, so the cores are filled with a chunk each. Threads do not survive a fork."""
    return ThreadPoolExecutor(count, thread_name_prefix="jaxvol")
