"""Arguments under `jit`, `grad` or `vmap`: reading them, or telling the user what to call instead."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxvol.core.arrays import as_float, is_traced
from jaxvol.core.errors import DataError, ModelError
from jaxvol.io.panel import Panel, as_panel

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def traced_returns(y: Any, dtype: Any = None) -> tuple[Array, Panel | None]:
    """Returns in JAX with time first, and their panel unless they were in JAX already, and so have no labels."""
    panel = None if is_traced(y) or isinstance(y, jax.Array) else as_panel(y)
    values = as_float(y if panel is None else panel.values.T)
    if values.ndim not in (1, 2) or not values.size:
        raise DataError(f"Expected a series, or a table with time first, not an array of shape {values.shape}.")
    return values if dtype is None else values.astype(dtype), panel


def traced_table(y: Any, dtype: Any = None) -> Float[Array, "time asset"]:
    """The returns of a multivariate model, in JAX."""
    values, _ = traced_returns(y, dtype)
    if values.ndim != 2:
        raise DataError(f"Expected a table with time first, not an array of shape {values.shape}.")
    return values


def has_refused_gap(model: Any, values: Float[Array, "time asset"]) -> Bool[Array, ""]:
    """Whether some day lacks only some assets' returns, and the multivariate model cannot take such a day."""
    missing = jnp.isnan(values)
    is_ragged = missing.any(axis=1) & ~missing.all(axis=1)
    return is_ragged.any() & (not model.takes_gaps)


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
