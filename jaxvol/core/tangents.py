"""A helper for derivative rules that build a Jacobian."""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array


def perturbed_places(tangents: Any) -> list[int]:
    """Which leaves are being differentiated, given the tangents of a rule that takes symbolic zeros."""
    leaves = jax.tree.leaves(tangents)
    return [
        place
        for place, tangent in enumerate(leaves)
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    ]


def as_vector(tree: Any, places: list[int]) -> tuple[Array, Callable[[Array], Any]]:
    """The leaves at these places as one vector, and the function that gives the whole tree for another such vector."""
    leaves, structure = jax.tree.flatten(tree)
    vector, as_leaves = ravel_pytree([leaves[place] for place in places])

    def tree_at(vector: Array) -> Any:
        moved = dict(zip(places, as_leaves(vector), strict=True))
        return jax.tree.unflatten(structure, [moved.get(place, leaf) for place, leaf in enumerate(leaves)])

    return vector, tree_at
