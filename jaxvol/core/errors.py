"""The errors and the warning that jaxvol raises, and the argument checks that share their wording."""

import numbers
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path


class DataError(ValueError):
    """The data cannot be used. The message names the cause and the row or column.

    Examples
    --------
    >>> try:
    ...     jv.fit("garch", [0.5, -1.0])
    ... except jv.DataError as error:
    ...     print(error)
    The series is too short: it has 2 returns, and estimation needs at least 20.
    """


class ModelError(ValueError):
    """A model, parameter, prior or option is impossible, or does not go with the others.

    Examples
    --------
    >>> try:
    ...     jv.SV(phi=1.5)
    ... except jv.ModelError as error:
    ...     print(error)
    phi must be strictly between -1 and 1, not 1.5.
    """


class ConvergenceWarning(UserWarning):
    """A result was produced but should not be trusted as it stands. Its `.notes` say the same.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=jv.ConvergenceWarning):
    ...     fit = jv.fit("garch", jv.datasets.sp500().returns.iloc[-500:])
    """


class SlowRunWarning(ConvergenceWarning):
    """Work that is about to start may take hours. Unlike the others it comes first, and is in no result's notes."""


def whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    """Return `value` as an int, or say why it cannot be the option `name`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise ModelError(f"{name} can be at most {most:,}, not {int(value):,}.")
    return int(value)


def share(name: str, value: object) -> float:
    """Return `value` as a float from 0 to 1, or say why it cannot be the option `name`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        raise ModelError(f"{name} must be a number from 0 to 1, not {value!r}.")
    return float(value)


def flag(name: str, value: object) -> bool:
    """Return `value` as a bool, or say why it cannot be the option `name`. Text such as "no" would count as true."""
    if str(value) not in ("True", "False") or isinstance(value, str):
        raise ModelError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def one_of(name: str, value: object, choices: Iterable[str]) -> str:
    """Return `value` if it is among `choices`, or list them."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def warn(message: str, category: type[ConvergenceWarning] = ConvergenceWarning) -> None:
    """Raise a `ConvergenceWarning` that points at the caller's own line, however deep in jaxvol it arises."""
    package = str(Path(__file__).parents[1])
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)
