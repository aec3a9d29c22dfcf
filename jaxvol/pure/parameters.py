"""`unconstrain` and `constrain`: between a model and arrays that an optimiser or a sampler may move freely."""

from collections.abc import Iterable, Mapping
from typing import Any

from jaxtyping import Array

from jaxvol.core.arrays import as_float
from jaxvol.core.errors import ModelError
from jaxvol.core.parameters import is_part_of, unknown_parameter
from jaxvol.pure.coordinates import array_shapes, at_coordinates, check_shapes, coordinates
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
