"""What opening a file may need: room, and a library that is an extra."""

import importlib
from typing import Any

from jaxvol.core.errors import DataError
from jaxvol.io import text


def check_size(name: str, size: int) -> None:
    if size > text.MOST_BYTES:
        raise DataError(f"{name!r} is larger than the limit of {text.MOST_BYTES // 2**20:,} MiB.")


def optional_module(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(f"This file needs {module.partition('.')[0]}. Install it, or jaxvol's {extra} extra.") from None
