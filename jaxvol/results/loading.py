"""Reading a saved result."""

import io
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxvol.batching.packing import unpack
from jaxvol.batching.placement import resolve_placement
from jaxvol.core.errors import DataError, ModelError
from jaxvol.results.base import AbstractResult
from jaxvol.results.combined import Combined
from jaxvol.results.decoding import MissingClass, decode
from jaxvol.results.formats import RESULTS
from jaxvol.results.multivariate.base import AbstractJointResult
from jaxvol.results.saving import FORMAT, KIND


def _path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise DataError(f"Expected the path of a file, not {path!r}.")
    return Path(path).expanduser()


def load(
    path: str | os.PathLike[str], *, classes: Sequence[Any] = (), devices: Any = None, memory: int | str | None = None
) -> Any:
    """Read what a result's `.save` wrote. Nothing in the file is run or imported.

    Parameters
    ----------
    path
        The file.
    classes
        The classes of any model, prior or state of your own, and any activation function that you wrote yourself.
    devices
        As in `fit`, for whatever the result computes from now on.
    memory
        The same.

    Returns
    -------
    result
        Of the kind that was saved.

    Examples
    --------
    >>> jv.fit("garch", jv.datasets.sp500().returns.iloc[-500:]).save("fit.npz")
    >>> jv.load("fit.npz").method
    'ml'
    """
    name = repr(str(_path(path)))
    placement = resolve_placement(devices, memory).alone()
    classes = [classes] if callable(classes) else classes
    if not all(callable(kind) and hasattr(kind, "__name__") for kind in classes):
        raise ModelError("classes takes the classes themselves, as classes=[MyModel].")
    damaged = DataError(f"{name} is damaged, or is not a result that jaxvol saved.")
    try:
        with _path(path).open("rb") as file:
            content = file.read() if file.peek(4)[:4] == b"PK\x03\x04" else b""
    except OSError as error:
        raise DataError(f"Cannot read {name}: {error.strerror}.") from None
    try:
        # Members are stored as they are, so a file that would swell is not one of ours.
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist()) > 100 * len(content):
            raise damaged
        document = unpack(content)
        if document["kind"] != KIND:
            raise damaged
        if (version := document["format"]) <= FORMAT:
            result = decode(document["result"], {kind.__name__: kind for kind in classes}, placement)
            _check(result)
    except MissingClass as error:
        raise ModelError(f"{name} holds a class of your own. Pass it, as classes=[{str(error)[:60]}].") from None
    except Exception as error:  # whatever NumPy, pandas or a class makes of a part that is wrong
        raise damaged from error
    if version > FORMAT:
        raise DataError(f"{name} has format {version}, from a newer jaxvol. This one reads up to {FORMAT}.")
    return result


def _check(result: Any) -> None:
    if not isinstance(result, RESULTS):
        raise TypeError(type(result))
    for member in result.members.values() if isinstance(result, Combined) else ():
        _check(member)
    if isinstance(result, AbstractJointResult) and {result.model.size, result._sample.y.shape[1]} != {
        len(result.assets)
    }:
        raise ValueError("The parts disagree about the number of assets.")
    if isinstance(result, AbstractResult):
        result._template.check()
        rows = [len(value) for name, value in vars(result).items() if name.startswith("_each")]
        if {count for count in rows if count} | {len(result._sample.series)} != {len(result.assets)}:
            raise ValueError("The parts disagree about the number of assets.")
