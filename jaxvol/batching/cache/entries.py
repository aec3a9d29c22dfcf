"""A compiled program as bytes, and back."""

import io
import pickle
import zlib
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import serialize_executable


class _Empty(eqx.Module):
    """Its pytree structure holds only equinox's own marks, which equinox tells apart by identity."""


_STATIC_PART = jax.tree.structure(_Empty()).node_data()[1]  # type: ignore[attr-defined]
_MARKS = jax.tree.leaves(_STATIC_PART, is_leaf=lambda part: not isinstance(part, tuple))


class _Pickler(pickle.Pickler):
    def persistent_id(self, value: Any) -> int | None:
        return next((place for place, mark in enumerate(_MARKS) if value is mark), None)


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, place: int) -> Any:
        return _MARKS[place]


def packed(compiled: Any, *, with_outputs: bool) -> bytes | None:
    """None for a program that cannot leave this process. `with_outputs` adds the pytree structure of its result."""
    try:
        code, _, outputs = serialize_executable.serialize(compiled)
        if b"python_cpu_callback" in code or b"python_gpu_callback" in code:
            return None
        structure = io.BytesIO()
        _Pickler(structure).dump(outputs if with_outputs else None)
        if with_outputs and _structure(structure.getvalue()) != outputs:
            return None
        return zlib.compress(pickle.dumps((code, structure.getvalue())), 1)
    except Exception:  # each backend, and pickle, has errors of its own for what it cannot write
        return None


def unpacked(content: bytes, arguments: tuple, outputs: Any, devices: Sequence[Any]) -> Any:
    """The program for such `arguments`, or None if it cannot be loaded. `outputs` is needed unless it was packed."""
    try:
        code, structure = pickle.loads(zlib.decompress(content))
        if b"lapack_" in code:
            _load_lapack()
        inputs = jax.tree.structure((arguments, {}))
        outputs = _structure(structure) if outputs is None else outputs
        return serialize_executable.deserialize_and_load(code, inputs, outputs, devices[0].client, devices)
    except Exception:  # whatever is wrong with it, compiling again mends it
        return None


def _structure(pickled: bytes) -> Any:
    return _Unpickler(io.BytesIO(pickled)).load()


def _load_lapack() -> None:
    """JAX looks up LAPACK's routines when it first lowers a call of one. Before that, calling one would crash."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
