"""Running one JAX function over many items: assets, windows or parameter vectors.

Work is cut into chunks of one shape, so a batch of any size reuses one compiled program.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.core.errors import ModelError

_CHUNK_BYTES = 2**26


def resolve_dtype(dtype: Any) -> np.dtype:
    """The working precision: as asked, or else float64, except on a TPU, which has none in hardware."""
    if dtype is None:
        return np.dtype("float32" if jax.default_backend() == "tpu" else "float64")
    with contextlib.suppress(TypeError):
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    raise ModelError(f"dtype must be 'float32' or 'float64', not {dtype!r}.")


@contextlib.contextmanager
def precision(dtype: Any) -> Iterator[None]:
    """Work in `dtype` inside the block, leaving the process's own JAX setting alone."""
    with jax.enable_x64(bool(resolve_dtype(dtype) == np.float64)):
        yield


def epsilon() -> float:
    """The rounding unit of the precision now in force."""
    return float(np.finfo(jax.dtypes.canonicalize_dtype(np.float64)).eps)


def bucket(length: int) -> int:
    """The padded length for a series: at most a quarter longer, and shared by many lengths."""
    step = max(128, 2 ** (length.bit_length() - 3))
    return -(-length // step) * step


def pad(values: np.ndarray, length: int) -> np.ndarray:
    """Extend the last axis with NaN, which every filter skips."""
    padded = np.full((*values.shape[:-1], length), np.nan)
    padded[..., : values.shape[-1]] = values
    return padded


def draw_seeds(rng: np.random.Generator, count: int) -> np.ndarray:
    """A seed for each item of a batch, so that its random numbers do not depend on its chunk."""
    return rng.integers(2**32, size=(count, 2), dtype=np.uint32)


def key_from(seed: Any) -> jax.Array:
    return jax.random.wrap_key_data(jnp.asarray(seed, jnp.uint32), impl="threefry2x32")


def run_batch(
    function: Callable[..., Any],
    items: Any,
    *shared: Any,
    vectorize: bool,
    chunk: int = 32,
    item_bytes: int = 0,
) -> Any:
    """Apply `function(item, *shared)` along the first axis of `items`, and return NumPy arrays.

    `function` must be defined at module level, since its identity keys the compiled program. On a CPU
    `vectorize` chooses `vmap`, which suits wide steps, over a loop, which suits scalar recursions and
    searches whose length varies; chunks are spread over the cores. An accelerator always gets `vmap`.
    `item_bytes` is the working memory of one item, and shrinks the chunk when it is large.
    """
    count = len(jax.tree.leaves(items)[0])
    on_cpu = jax.default_backend() == "cpu"
    chunk = chunk if on_cpu else 32 * chunk
    while chunk > 1 and chunk * item_bytes > _CHUNK_BYTES:
        chunk //= 2
    if count == 1 and vectorize:
        chunk = 1
    wide = epsilon() < 1e-10

    def run(first: int) -> Any:
        rows = np.minimum(np.arange(first, first + chunk), count - 1)
        used = min(chunk, count - first)
        part = jax.tree.map(lambda leaf: np.asarray(leaf)[rows], items)
        with jax.enable_x64(wide):  # the setting belongs to the thread
            result = _run_chunk(function, vectorize or not on_cpu, part, np.int32(used), shared)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:used], result)

    firsts = range(0, count, chunk)
    results = list((_threads().map if on_cpu and len(firsts) > 1 else map)(run, firsts))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *results)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run_chunk(function: Callable[..., Any], vectorize: bool, items: Any, used: Any, shared: Any) -> Any:
    if vectorize:
        return jax.vmap(lambda item: function(item, *shared))(items)
    one = jax.jit(lambda index: function(jax.tree.map(lambda leaf: leaf[index], items), *shared))
    size = len(jax.tree.leaves(items)[0])
    empty = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), jax.eval_shape(one, used))

    def store(index: Any, results: Any) -> Any:
        return jax.tree.map(lambda rows, row: rows.at[index].set(row), results, one(index))

    return jax.lax.fori_loop(np.int32(0), used, store, empty)


@functools.cache
def _threads() -> ThreadPoolExecutor:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ThreadPoolExecutor(cores, thread_name_prefix="jaxvol")
