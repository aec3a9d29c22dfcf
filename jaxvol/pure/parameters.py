"""`unconstrain` and `constrain`: between a model and arrays that an optimiser or a sampler may move freely."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.core.arrays import as_float, cast_like
from jaxvol.core.constraints import REAL, Constraint
from jaxvol.core.errors import ModelError
from jaxvol.core.parameters import array_name, is_part_of, unknown_parameter
from jaxvol.inference.space import Space
from jaxvol.models.protocols import AbstractModel
from jaxvol.verbs.checks import check_model
from jaxvol.verbs.multivariate.dispatch import joint_model


def unconstrain(model: Any, *, fixed: Iterable[str] = ()) -> dict[str, Array]:
    """A model's parameters as arrays that may take any real values.

    A positive parameter becomes its logarithm, and a bounded one its logit. Weights that must sum to less than one,
    such as `alpha` and `beta`, each become the logit of their share of what the earlier ones left. A value on the edge
    of its range, such as `alpha = 0`, is so far out that a gradient hardly moves it: start from one inside.

    Parameters
    ----------
    model
        A model, or a short name such as `"garch-t"`. A multivariate one must know its number of assets.
    fixed
        The names of arrays or networks to leave out. `constrain` keeps the model's own values for those.

    Returns
    -------
    dict
        An array for each array of parameters, by its name.

    Examples
    --------
    >>> sorted(jv.pure.unconstrain(jv.GARCH(errors=jv.StudentT()), fixed=["nu"]))
    ['alpha', 'beta', 'omega']
    """
    fixed = [fixed] if isinstance(fixed, str) else list(fixed)
    if joint := joint_model(model):
        from jaxvol.pure.multivariate.parameters import unconstrain_jointly

        return unconstrain_jointly(joint.sized(), fixed)
    model = check_model(model)
    arrays = list(array_shapes(model))
    for name in fixed:
        if not any(is_part_of(array, name) for array in arrays):
            raise unknown_parameter(type(model).__name__, name, arrays)
    return coordinates(model, tuple(array for array in arrays if not any(is_part_of(array, name) for name in fixed)))


def constrain(model: Any, free: Mapping[str, Any]) -> Any:
    """The model for unconstrained arrays. Whatever their values, it is a valid one.

    Parameters
    ----------
    model
        The model that was given to `unconstrain`. It supplies the structure, and any parameters that `free` lacks.
    free
        Arrays with the names and shapes that `unconstrain` gives.

    Returns
    -------
    Model
        A copy of `model`, in the dtype of `free`.

    Examples
    --------
    >>> model = jv.SV()
    >>> free = jv.pure.unconstrain(model)
    >>> round(float(jv.pure.constrain(model, free | {"sigma": jnp.log(0.5)}).sigma), 4)
    0.5
    """
    if not isinstance(free, Mapping):
        raise ModelError(f"free must be a mapping of arrays, as pure.unconstrain gives, not a {type(free).__name__}.")
    free = {name: as_float(values) for name, values in free.items()}
    if joint := joint_model(model):
        from jaxvol.pure.multivariate.parameters import constrain_jointly

        return constrain_jointly(joint.sized(), free)
    model = check_model(model)
    check_shapes(model, free, array_shapes(model))
    return at_coordinates(model, free) if free else model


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
