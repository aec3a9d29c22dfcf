"""The file that `.save` writes: NumPy's npz with one JSON member, and no pickle."""

from typing import Any

from jaxvol.batching.packing import pack
from jaxvol.core.version import VERSION
from jaxvol.io.output import write_atomically
from jaxvol.results.encoding import encode

FORMAT = 1
KIND = "jaxvol result"


def save(result: Any, path: Any) -> None:
    document = {"kind": KIND, "format": FORMAT, "jaxvol": VERSION, "result": encode(result)}
    write_atomically(path, pack(document))
