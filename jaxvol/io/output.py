"""Writing tables safely: whole or not at all, and with users' text kept as text."""

import datetime
import json
import math
import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError
from jaxvol.io.market import label


def write_atomically(path: Path, content: bytes) -> None:
    """Replace `path` in one step, so that a failure leaves what was there."""
    path = Path(os.path.realpath(path))
    temporary = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        temporary.write_bytes(content)
        if path.exists():
            temporary.chmod(path.stat().st_mode)
        os.replace(temporary, path)
    except OSError as error:
        raise DataError(f"Cannot write {str(path)!r}: {error.strerror}.") from None
    finally:
        temporary.unlink(missing_ok=True)


def to_csv(table: pd.DataFrame) -> str:
    """CSV in which no cell is a formula: a spreadsheet would run text that begins with `=`, `+`, `-` or `@`."""

    def inert(cell: Any) -> Any:
        formula = isinstance(cell, str) and (cell.lstrip().startswith(tuple("=+-@")) or cell.startswith(tuple("\t\r")))
        return f"'{cell}" if formula else cell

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
