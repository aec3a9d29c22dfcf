"""Parameters whose range depends on others'. Taken in order, each lies a fraction of the way along its own range."""

from collections.abc import Container, Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxvol.core.constraints import Limited
from jaxvol.core.workarounds.elementary import log


def limited(model: Any) -> list[str]:
    """The names of the model's `Limited` parameters, in order."""
    return [entry.name for entry in model.entries() if isinstance(entry.constraint, Limited)]


def place(model: Any, fractions: Mapping[str, Any], unknown: Container[str] = ()) -> tuple[dict[str, Array], Any]:
    """The limited parameters' values, and the log-Jacobian of the map to them from `fractions`.

    Each one named in `fractions` lies that share of the way along its range. The others keep the model's values, and
    narrow those ranges unless they are `unknown`.
    """
    known = {name: model.params[name] for name in limited(model) if name not in fractions and name not in unknown}
    log_slope: Any = 0.0
    for name in (name for name in limited(model) if name in fractions):
        lower, width = _range(model, name, known)
        known[name] = lower + fractions[name] * width
        log_slope = log_slope + log(width)
    return known, log_slope


def locate(model: Any, free: Any = None, unknown: Container[str] = ()) -> tuple[dict[str, Array], Any]:
    """The inverse of `place` for the `free` names, by default all. A value outside its range is first moved inside."""
    names = [name for name in limited(model) if free is None or name in free]
    known = {name: model.params[name] for name in limited(model) if name not in names and name not in unknown}
    fractions = {}
    log_slope: Any = 0.0
    for name in names:
        lower, width = _range(model, name, known)
        fraction = (model.params[name] - lower) / width
        fractions[name] = jnp.where(fraction > 1.001, 0.9, jnp.where(fraction < -0.001, 0.1, fraction))
        known[name] = lower + fractions[name] * width
        log_slope = log_slope + log(width)
    return fractions, log_slope


def is_within(model: Any) -> Any:
    """Whether every limited parameter lies in its range, to rounding."""
    known: dict[str, Any] = {}
    inside = True
    for name in limited(model):
        lower, upper = model.limits(name, dict(known))
        known[name] = model.params[name]
        inside &= (known[name] >= lower - 1e-6) & (known[name] <= upper + 1e-6)
    return inside


def _range(model: Any, name: str, known: Mapping[str, Any]) -> tuple[Any, Array]:
    """The lower end and the width of a parameter's range, given the `known` values of other limited ones."""
    lower, upper = model.limits(name, known)
    return lower, jnp.maximum(upper - lower, 1e-12)
