"""Equinox modules, such as neural networks, as parts of a model. Their arrays are parameters.

A model's leaves must all be numbers, so that it passes through `jit` and `vmap`. A network's leaves include its
activation functions, and those are moved into its pytree structure.
"""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial

from jaxvol.core.arrays import is_traced
from jaxvol.core.errors import ModelError


def holds_modules(value: Any) -> bool:
    """Whether this is an equinox module, or a container of nothing else."""
    parts = jax.tree.leaves(value, is_leaf=lambda part: isinstance(part, eqx.Module))
    return bool(parts) and all(isinstance(part, eqx.Module) for part in parts)


def named_leaves(field: str, tree: Any, leaf_class: type) -> Iterator[tuple[str, Any]]:
    """Each leaf with its path from the `field`, as in `net.layers.0.weight`. An instance of `leaf_class` is a leaf."""
    for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=lambda part: isinstance(part, leaf_class)):
        steps = [jax.tree_util.keystr((step,), simple=True) for step in path]
        yield ".".join([field, *steps]), leaf


def as_part(field: str, tree: Any, leaf_class: type) -> Any:
    """The modules with their functions made static and their arrays in NumPy float64, as other parameters are held."""
    structure = jax.tree.structure(tree, is_leaf=lambda part: isinstance(part, leaf_class))
    leaves = [
        leaf if isinstance(leaf, leaf_class) else _held(name, leaf)
        for name, leaf in named_leaves(field, tree, leaf_class)
    ]
    return jax.tree.unflatten(structure, leaves)


def with_static_functions(tree: Any) -> Any:
    """Any pytree, with each leaf that is a function moved into its structure."""
    return jax.tree.map(lambda leaf: Partial(leaf) if callable(leaf) else leaf, tree)


def _held(name: str, leaf: Any) -> Any:
    """A module's leaf as a model stores it: a function made static, or an array of floats."""
    if callable(leaf):
        return Partial(leaf)
    if not eqx.is_inexact_array(leaf):
        raise ModelError(
            f"{name} is neither an array of floats nor a function, so it cannot be estimated. "
            "Declare it as a constant, with equinox.field(static=True)."
        )
    return leaf if is_traced(leaf) else np.array(leaf, np.float64)
