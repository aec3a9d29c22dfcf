"""Nested lists, mappings, numbers, text and arrays as bytes: NumPy's npz with one JSON member, and no pickle."""

import io
import json
from typing import Any

import jax
import numpy as np


def pack(tree: Any) -> bytes:
    """Tuples become lists. Mappings must have text for keys."""
    arrays: dict[str, Any] = {}

    def stand_in(value: Any) -> dict[str, str]:
        name = str(len(arrays))
        arrays[name] = np.asarray(value)
        # Before NumPy 2.2 `savez` has no `allow_pickle`, and would store it as one more array.
        if arrays[name].dtype.hasobject:
            raise TypeError(f"A {type(value).__name__} that holds objects cannot be packed without pickle.")
        return {"$array" if isinstance(value, np.ndarray | jax.Array) else "$scalar": name}

    outline = json.dumps(tree, default=stand_in).encode()
    buffer = io.BytesIO()
    np.savez(buffer, outline=np.frombuffer(outline, np.uint8), **arrays)
    return buffer.getvalue()


def unpack(content: bytes) -> Any:
    """The inverse of `pack`. Every member's checksum is verified as it is read."""
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:

        def restore(entry: dict[str, Any]) -> Any:
            if "$scalar" in entry:
                return arrays[entry["$scalar"]][()]
            return arrays[entry["$array"]] if "$array" in entry else entry

        return json.loads(arrays["outline"].tobytes(), object_hook=restore)
