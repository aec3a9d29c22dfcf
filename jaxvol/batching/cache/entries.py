"""A compiled program as bytes, and back."""

import pickle
import zlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable


def packed(compiled: Any, *, with_outputs: bool) -> bytes | None:
    """None for a program that cannot leave this process. `with_outputs` adds the pytree structure of its result."""
    try:
        code, _, outputs = serialize_executable.serialize(compiled)
        if b"python_cpu_callback" in code or b"python_gpu_callback" in code:
            return None
        return zlib.compress(pickle.dumps((code, outputs if with_outputs else None)), 1)
    except Exception:  # each backend, and pickle, has errors of its own for what it cannot write
        return None


def unpacked(content: bytes, arguments: tuple, outputs: Any, devices: Sequence[Any]) -> Any:
    """The program for such `arguments`, or None if it cannot be loaded. `outputs` is needed unless it was packed."""
    try:
        code, saved_outputs = pickle.loads(zlib.decompress(content))
        if b"lapack_" in code:
            _load_lapack()
        inputs = jax.tree.structure((arguments, {}))
        outputs = saved_outputs if outputs is None else outputs
        return serialize_executable.deserialize_and_load(code, inputs, outputs, devices[0].client, devices)
    except Exception:  # whatever is wrong with it, compiling again mends it
        return None


def _load_lapack() -> None:
    """JAX looks up LAPACK's routines when it first lowers a call of one. Before that, calling one would crash."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
