"""Passing finished results between the processes of a `jax.distributed` job, outside any compiled loop."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxvol.batching.packing import pack, unpack
from jaxvol.core.errors import DataError, ModelError

_ERRORS = {error.__name__: error for error in (DataError, ModelError)}


def exchange(compute: Callable[[], Any]) -> list[Any]:
    """What `compute` gives on each process, in order. If it fails on one it raises on all, so none is left waiting."""
    failure = None
    try:
        content = pack({"value": compute()})
    except Exception as error:
        failure = error
        content = pack({"kind": type(error).__name__, "message": str(error)})
    answers = [unpack(part) for part in _gather(content)]
    if failure is not None:
        raise failure
    for process, answer in enumerate(answers):
        if "value" not in answer:
            raise _ERRORS.get(answer["kind"], RuntimeError)(f"On process {process}: {answer['message']}")
    return [answer["value"] for answer in answers]


def from_first(compute: Callable[[], Any]) -> Any:
    """What `compute` gives on process 0, which alone calls it."""
    return exchange(compute if jax.process_index() == 0 else lambda: None)[0]


def _gather(content: bytes) -> list[bytes]:
    """Every process's `content`, in the order of the processes. The lengths may differ."""
    sizes = _everyones(np.array([len(content)], np.uint64).view(np.uint32)).view(np.uint64).ravel().tolist()
    # Few lengths, since each is compiled, and in pieces that any device can hold.
    piece = int(np.clip(4 ** -(-max(sizes).bit_length() // 2), 2**12, 2**24))
    pieces = [
        _everyones(np.frombuffer(content[first : first + piece].ljust(piece, b"\0"), np.uint32))
        for first in range(0, max(sizes), piece)
    ]
    return [b"".join(piece[process].tobytes() for piece in pieces)[:size] for process, size in enumerate(sizes)]


def _everyones(values: np.ndarray) -> np.ndarray:
    """Every process's `values`, which must have one shape, stacked along a new first axis."""
    return np.ascontiguousarray(multihost_utils.process_allgather(values))
