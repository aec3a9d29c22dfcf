"""The grid's chain for a model whose state is a regime and a real number."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxvol.core.arrays import Series
from jaxvol.filters.chain import Chain, Nodes
from jaxvol.filters.layout import Layout
from jaxvol.models.base import AbstractLatent


class RegimeChain(Chain):
    """The weights hold one regime's nodes after another's. The regime moves first, then the real state within it."""

    def __init__(self, source: AbstractLatent, shocks: Series, layout: Layout, size: int):
        super().__init__(source, shocks, layout, size)
        self.parts = [Chain(part, shocks, layout, size) for part in self.form.parts]

    def initial(self, time: Array | int) -> Nodes:
        return jnp.concatenate(
            [share * part.initial(time) for share, part in zip(self.form.first, self.parts, strict=True)]
        )

    def emission(self, time: Array) -> tuple[Nodes, Array]:
        density, shift = super().emission(time)
        return jnp.tile(density, len(self.parts)), shift

    def onward(self, weights: Nodes, time: Array) -> Nodes:
        mixed = [_mix(column, self.by_regime(weights)) for column in self.form.chances.T]
        return jnp.concatenate([part.onward(own, time) for part, own in zip(self.parts, mixed, strict=True)])

    def back(self, message: Nodes, time: Array) -> Nodes:
        moved = [part.back(own, time) for part, own in zip(self.parts, self.by_regime(message), strict=True)]
        return jnp.concatenate([_mix(row, moved) for row in self.form.chances])


def _mix(chances: Array, rows: Array | list[Array]) -> Array:
    terms = [chance * row for chance, row in zip(chances, rows, strict=True)]
    return sum(terms[1:], terms[0])
