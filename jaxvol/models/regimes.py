"""The Markov chain of a switching model's regimes.

Its parameters are the array `switch`: the chance of moving from each regime to each other one, row by row.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvol.core.arrays import dot

_RAREST = 1e-6


def transition_matrix(switch: Array, regimes: int) -> Float[Array, "regime regime"]:
    """With a row for each regime that may be left."""
    identity = np.eye(regimes, dtype=bool)
    moves = jnp.zeros(identity.shape, switch.dtype).at[np.nonzero(~identity)].set(switch)
    return moves + jnp.diag(1 - moves.sum(axis=1))


def stationary_shares(chances: Float[Array, "regime regime"]) -> Float[Array, " regime"]:
    """The stationary distribution, from a very high power of the transition matrix."""

    def square(_: Any, matrix: Array) -> Array:
        matrix = dot(matrix, matrix)
        return matrix / matrix.sum(axis=1, keepdims=True)

    return jax.lax.fori_loop(0, 26, square, chances + jnp.eye(len(chances), dtype=chances.dtype))[0]


def switch_limits(name: str, known: Mapping[str, Any], names: Sequence[str], regimes: int) -> tuple[Any, Any]:
    """A switching probability's range, given the `known` ones, so that its row sums to less than 1."""
    switches = [candidate for candidate in names if candidate.startswith("switch")]
    others = regimes - 1
    row = switches[switches.index(name) // others * others :][:others]
    return _RAREST, 1 - _RAREST - sum(known.get(other, _RAREST) for other in row if other != name)
