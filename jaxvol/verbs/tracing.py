"""Telling a user who calls a verb under `jit`, `grad` or `vmap` what to call instead."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

from jaxvol.core.arrays import is_traced
from jaxvol.core.errors import ModelError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def refusing_tracers(instead: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """A decorator for a verb that needs its arguments' values. `instead` names the pure functions that do its job."""

    def decorated(verb: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(verb)
        def checked(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
            if any(map(_holds_tracer, (*arguments, options))):
                raise ModelError(
                    f"jv.{verb.__name__} needs plain values, and was given a tracer of jax.jit, grad or vmap. "
                    f"Inside those, use {instead}."
                )
            return verb(*arguments, **options)

        return checked

    return decorated


def _holds_tracer(value: Any) -> bool:
    """JAX would sort a mapping's keys, which names of mixed types do not allow."""
    return any(map(_holds_tracer, value.values())) if isinstance(value, Mapping) else is_traced(value)
