"""The grid's chain for a model whose state is a regime and a real number."""

import functools

import jax.numpy as jnp
from jaxtyping import Array

from jaxvol.core.observations import Data
from jaxvol.filters.grid.arithmetic import LINEAR, AbstractArithmetic
from jaxvol.filters.grid.chain import Chain, Nodes
from jaxvol.filters.grid.layout import GridLayout
from jaxvol.models.protocols import AbstractLatent


class RegimeChain(Chain):
    """The weights hold one regime's nodes after another's. The regime moves first, then the real state within it."""

    def __init__(
        self,
        source: AbstractLatent,
        observed: Data,
        layout: GridLayout,
        size: int,
        arithmetic: AbstractArithmetic = LINEAR,
        days: Array | None = None,
    ):
        super().__init__(source, observed, layout, size, arithmetic, days)
        self.parts = [Chain(part, observed, layout, size, arithmetic) for part in self.form.parts]

    def initial(self, time: Array | int) -> Nodes:
        regimes = zip(self.form.first, self.parts, strict=True)
        return jnp.concatenate([self._scaled(part.initial(time), chance) for chance, part in regimes])

    def emission(self, time: Array) -> tuple[Nodes, Array]:
        density, shift = super().emission(time)
        return jnp.tile(density, len(self.parts)), shift

    def onward(self, weights: Nodes, time: Array) -> Nodes:
        mixed = [self._mix(column, self.by_regime(weights)) for column in self.form.chances.T]
        return jnp.concatenate([part.onward(row, time) for part, row in zip(self.parts, mixed, strict=True)])

    def back(self, message: Nodes, time: Array) -> Nodes:
        moved = [part.back(row, time) for part, row in zip(self.parts, self.by_regime(message), strict=True)]
        return jnp.concatenate([self._mix(row, moved) for row in self.form.chances])

    def _scaled(self, weights: Nodes, chance: Array) -> Nodes:
        return self.arithmetic.multiply(weights, self.arithmetic.weight(chance))

    def _mix(self, chances: Array, rows: Array | list[Array]) -> Array:
        terms = [self._scaled(row, chance) for chance, row in zip(chances, rows, strict=True)]
        return functools.reduce(self.arithmetic.add, terms)
