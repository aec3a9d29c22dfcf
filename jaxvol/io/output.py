"""Writing tables safely: whole or not at all, and with users' text kept as text."""

import contextlib
import datetime
import json
import math
import os
import unicodedata
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError
from jaxvol.io.market import label


def check_writable(path: Any) -> Path:
    """For use before long work, so that a bad path wastes none."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in str(path):
        raise DataError(f"Expected the path of a file, not {path!r}.")
    path = Path(os.path.expanduser(path))
    target = Path(os.path.realpath(path))
    if not os.path.isdir(target.parent) or (os.path.exists(path) and not os.path.isfile(path)):
        raise DataError(f"Cannot write {str(path)!r}: its folder must exist, and it must be an ordinary file.")
    # Only an attempt tells: permissions say nothing of a read-only mount, or of a name that is too long.
    try:
        with contextlib.suppress(FileNotFoundError):
            target.stat()
        trial = _temporary_beside(target)
        trial.touch(exist_ok=False)
        trial.unlink()
    except OSError as error:
        raise DataError(f"Cannot write {str(path)!r}: {error.strerror}. Choose another folder or name.") from None
    return path


def _temporary_beside(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}.part")


def write_atomically(path: Any, content: bytes) -> None:
    """Replace `path` in one step, so that a failure leaves what was there."""
    path = Path(os.path.realpath(check_writable(path)))
    temporary = _temporary_beside(path)
    try:
        with temporary.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            temporary.chmod(path.stat().st_mode)
        os.replace(temporary, path)
    except OSError as error:
        raise DataError(f"Cannot write {str(path)!r}: {error.strerror}.") from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def printable(text: str) -> str:
    """Text with its control characters spelled out, as `\\x1b`, so that no terminal obeys them."""
    if text.isprintable():
        return text
    return "".join(
        char if char.isprintable() or unicodedata.category(char) == "Zs" else repr(char)[1:-1] for char in text
    )


def to_csv(table: pd.DataFrame) -> str:
    """CSV with no control character and no formula: a spreadsheet would run text that begins with one of `=+-@`."""

    def inert(cell: Any) -> Any:
        if not isinstance(cell, str):
            return cell
        formula = cell.lstrip().startswith(tuple("=+-@")) or cell.startswith(tuple("\t\r"))
        return f"'{printable(cell)}" if formula else printable(cell)

    safe = table.apply(lambda column: column if column.dtype.kind in "fiubM" else column.astype(object).map(inert))
    return safe.rename(columns=inert).to_csv(index=False, lineterminator="\n")


def to_json(value: Any) -> str:
    """Strict JSON: tables become lists of records, and NaN becomes null."""
    return json.dumps(_plain(value), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return _plain(value.to_dict("records"))
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    if value is pd.NaT or value is pd.NA:
        return None
    if isinstance(value, datetime.date):
        return label(value)
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
