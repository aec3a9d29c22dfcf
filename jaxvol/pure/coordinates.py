"""A univariate model's unconstrained coordinates, as an array for each of its arrays of parameters."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.core.arrays import cast_like
from jaxvol.core.constraints import REAL, Constraint
from jaxvol.core.errors import ModelError
from jaxvol.core.parameters import array_name, unknown_parameter
from jaxvol.inference.space import Space
from jaxvol.models.protocols import AbstractModel


def array_shapes(model: AbstractModel) -> dict[str, tuple[int, ...]]:
    return {parameter.name: np.shape(parameter.array) for parameter in model.parameter_arrays()}


def check_shapes(model: Any, free: Mapping[str, Array], shapes: Mapping[str, tuple[int, ...]]) -> None:
    """Refuse an array of coordinates whose name or shape is not among `shapes`."""
    for name, values in free.items():
        if name not in shapes:
            raise unknown_parameter(type(model).__name__, name, shapes)
        if values.shape != shapes[name]:
            raise ModelError(
                f"{name} must have the shape {shapes[name]}, not {values.shape}. For many models use vmap."
            )


def coordinates(model: AbstractModel, names: tuple[str, ...]) -> dict[str, Array]:
    """The unconstrained form of the arrays with these names."""
    vector = model.to_vector()
    position = _position(_space(cast_like(model, vector), names), vector)
    free = {}
    start = 0
    for name, shape in array_shapes(model).items():
        if name in names:
            free[name] = position[start : start + math.prod(shape)].reshape(shape)
            start += math.prod(shape)
    return free


@jax.jit
def at_coordinates(model: AbstractModel, free: dict[str, Array]) -> AbstractModel:
    """The inverse of `coordinates`."""
    space = _space(model, tuple(free))
    position = jnp.concatenate([free[name].ravel() for name in array_shapes(model) if name in free])
    position = short_of_rounding(position, [space.ranges[index] for index in space.free])
    return space.model_at(position, jnp.ones((), position.dtype))[0]


def short_of_rounding(position: Array, ranges: list[Constraint]) -> Array:
    """The coordinates, clipped where a bounded parameter would round to an end of its range, or overflow."""
    precision = jnp.finfo(position.dtype)

    def reach(bounds: Any) -> float:
        if bounds == REAL:
            return math.inf
        is_positive = getattr(bounds, "lower", None) == 0 and bounds.upper == math.inf
        return math.log(precision.max) / 3 if is_positive else -math.log(precision.eps) - 1.5

    reaches = np.array(list(map(reach, ranges)), position.dtype)
    return jnp.clip(position, -reaches, reaches)


@jax.jit
def _position(space: Space, vector: Array) -> Array:
    return space.position_of(vector, jnp.ones((), vector.dtype), keeps_edges=True)


def _space(model: AbstractModel, names: tuple[str, ...]) -> Space:
    """The samplers' maps, with no priors, for the arrays with these names."""
    entries = list(model.entries())
    free = tuple(index for index, entry in enumerate(entries) if array_name(entry.name) in names)
    return Space(model, (None,) * len(free), free, tuple(entry.constraint for entry in entries))
