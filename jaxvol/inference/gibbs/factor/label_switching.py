"""Signs and order of factors, which the likelihood does not tell apart. Each draw is matched to one reference."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.core.arrays import dot
from jaxvol.inference.multivariate.space import BlockSpace


def _symmetries(space: BlockSpace) -> tuple[bool, bool]:
    """Whether the posterior is the same under a change of signs, and under a change of order."""
    model = space.model
    signs = "loadings" in space.free and not getattr(model, "has_units", False)
    held = [name for name, block in model.blocks().items() if "f" in block.axes and name not in space.free]
    return signs, signs and getattr(model, "identification", None) == "none" and not held


def reference(space: BlockSpace, loadings: np.ndarray) -> np.ndarray:
    """One draw's loadings, with the largest factor first if the order is open, and signs that are easy to read."""
    ordered = _symmetries(space)[1]
    loadings = loadings[:, np.argsort(-np.sum(loadings**2, axis=0))] if ordered else loadings
    leaders = loadings.sum(axis=0) if getattr(space.model, "identification", None) == "none" else np.diag(loadings)
    return loadings * np.where(leaders < 0, -1, 1).astype(loadings.dtype)


def aligned(space: BlockSpace, model: Any, states: Any, aim: Array | None) -> tuple[Any, Any]:
    """One draw's model and states, with the factors' signs and order matched to the reference loadings `aim`.

    Only symmetries of the posterior are used. The order is matched greedily, by the loadings' absolute inner products.
    """
    flipped, ordered = _symmetries(space)
    if not flipped or aim is None:
        return model, states
    overlaps = dot(aim.T, model.loadings)
    order = jnp.arange(aim.shape[1])

    def match(_: Any, held: tuple[Array, Array]) -> tuple[Array, Array]:
        assignment, scores = held  # a row or column that is already matched scores -1
        row, column = jnp.unravel_index(scores.argmax(), overlaps.shape)
        return assignment.at[row].set(column), scores.at[row].set(-1).at[:, column].set(-1)

    if ordered:
        order = jax.lax.fori_loop(0, len(order), match, (order, jnp.abs(overlaps)))[0]
    # A prior that favours one sign has already chosen.
    open_sign = getattr(space.priors["loadings"], "loc", 0) == 0
    signs = jnp.where((overlaps[jnp.arange(len(order)), order] < 0) & open_sign, -1, 1).astype(aim.dtype)
    values = model.params
    for name, block in model.blocks().items():
        for place, axis in enumerate(block.axes):
            if ordered and axis == "f":
                values[name] = jnp.take(values[name], order, axis=place)
    return model.with_values(values | {"loadings": values["loadings"] * signs}), model.relabelled(states, order, signs)
