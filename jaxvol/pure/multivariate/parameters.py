"""`unconstrain` and `constrain` for a multivariate model.

A block's coordinates are a flat array. The parameters of any margins have an axis of series, and each series' are
transformed as its univariate model's are. A block with a ceiling is moved as its share of that.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.core.arrays import cast_like
from jaxvol.core.constraints import REAL, Constraint
from jaxvol.core.parameters import array_name, unknown_parameter
from jaxvol.inference.multivariate.space import BlockSpace
from jaxvol.models.multivariate.margins import AbstractMargins
from jaxvol.pure.coordinates import array_shapes, at_coordinates, check_shapes, coordinates, short_of_rounding


def unconstrain_jointly(model: Any, fixed: list[str]) -> dict[str, Array]:
    shapes = _shapes(model)
    for name in fixed:
        if name not in shapes and name not in model.moment_blocks:
            raise unknown_parameter(type(model).__name__, name, shapes)
    names = shapes.keys() - set(fixed)
    like = jnp.asarray(jax.tree.leaves(model.params)[0])
    space = _space(model, names)
    shares = {name: model.value(name) / ceiling for name, ceiling in model.ceilings().items()}
    free = space.by_block(space.position_of(cast_like(model.with_values(shares), like)).astype(like.dtype))
    margins = {name: inner for name, inner in _margin_arrays(model).items() if name in names}
    if margins:
        by_series = cast_like(model, like).each(lambda margin: coordinates(margin, tuple(margins.values())))
        free |= {name: by_series[inner] for name, inner in margins.items()}
    return free


def constrain_jointly(model: Any, free: dict[str, Array]) -> Any:
    check_shapes(model, free, _shapes(model))
    return _constrained(cast_like(model, next(iter(free.values()))), free) if free else model


@jax.jit
def _constrained(model: Any, free: dict[str, Array]) -> Any:
    like = next(iter(free.values()))
    space = _space(model, free)
    ranges: list[Constraint] = []
    for _, block, listed in space.parts():
        # A matrix's range is that of its diagonal.
        is_bounded = np.ones(listed.shape, bool) if block.form == "entries" else np.eye(len(listed), dtype=bool)
        ranges += [block.bounds if bounded else REAL for bounded in is_bounded[listed]]
    position = jnp.concatenate([like.ravel()[:0], *(free[name] for name in space.names)])
    model, _ = space.model_at(short_of_rounding(position, ranges))
    ceilings = {name: ceiling for name, ceiling in model.ceilings().items() if name in free}
    model = model.with_values({name: model.value(name) * ceiling for name, ceiling in ceilings.items()})

    of_margins = {inner: free[name] for name, inner in _margin_arrays(model).items() if name in free}
    if not of_margins:
        return model
    vectors = model.each(lambda margin, free: at_coordinates(margin, free).to_vector(), of_margins)
    return model.with_values(dict(zip(model.margin_names, vectors.T, strict=True)))


def _space(model: Any, names: Any) -> BlockSpace:
    """The transform of those of these blocks that belong to no margin."""
    of_margins = model.margin_names if isinstance(model, AbstractMargins) else []
    return BlockSpace.of(model, [name for name in model.blocks() if name not in names or name in of_margins], 1.0)


def _margin_arrays(model: Any) -> dict[str, str]:
    """For each of the margin's arrays, its name here and its name in the margin."""
    if not isinstance(model, AbstractMargins):
        return {}
    return dict(zip(map(array_name, model.margin_names), map(array_name, model.margin.names), strict=True))


def _shapes(model: Any) -> dict[str, tuple[int, ...]]:
    """The shape of each array of coordinates."""
    space = _space(model, model.blocks().keys() - set(model.moment_blocks))
    shapes: dict[str, tuple[int, ...]] = {name: (int(listed.sum()),) for name, _, listed in space.parts()}
    for name, inner in _margin_arrays(model).items():
        shapes[name] = len(model.value(model.margin_names[0])), *array_shapes(model.margin)[inner]
    return shapes
