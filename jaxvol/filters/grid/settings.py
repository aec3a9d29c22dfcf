"""What decides a grid, apart from the model and the data: its nodes, spacing and width."""

import dataclasses
import math
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxvol.core.arrays import Scalar, cast_like, is_traced
from jaxvol.core.errors import ModelError, whole_number
from jaxvol.core.observations import Data, off_zero
from jaxvol.filters.grid.arithmetic import LINEAR, AbstractArithmetic
from jaxvol.filters.grid.chain import END_SURPLUS, Chain
from jaxvol.filters.grid.layout import GridLayout, lay_out, spanning
from jaxvol.filters.grid.regime_chain import RegimeChain
from jaxvol.filters.grid.scale_chain import ScaleChain
from jaxvol.filters.grid.scale_layout import lay_out_scales
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.models.protocols import AbstractLatent, AbstractModel, GridForm, grid_scales, has_grid

MOST_NODES = 1024
_TRACED_NODES = 128
# How much wider each further layout is, once a pass has lost mass.
WIDENINGS = (1.5, 3.0, 6.0)
_HARMLESS_LOSS = 1e-3


class AbstractGrid(AbstractFilter):
    """A grid's settings, and the chain that they give. The runner needs no more, and `Grid` is built on both."""

    stops_early: ClassVar[bool] = True
    is_exact: ClassVar[bool] = True
    nodes: int | None = eqx.field(default=None, static=True)
    spacing: float = 1.0
    width: float = 6.0

    def __check_init__(self) -> None:
        if self.nodes is not None:
            whole_number("nodes", self.nodes, 8, MOST_NODES)
        if not is_traced(self) and not (0 < self.spacing <= 2 and 2 <= self.width <= 50):
            raise ModelError(
                f"A grid needs spacing in (0, 2] and width in [2, 50], not {self.spacing} and {self.width}."
            )

    @property
    def size(self) -> int:
        return self.nodes or _TRACED_NODES

    def size_for(self, model: AbstractModel) -> int:
        """The number of nodes for this model. The slower of two time scales takes smaller steps, and so needs more."""
        return self.nodes or _TRACED_NODES * grid_scales(model)

    def with_nodes(self, nodes: int | None) -> Self:
        return dataclasses.replace(self, nodes=nodes)

    def refined(self) -> Self:
        """A finer and wider grid, against which this one is checked."""
        nodes = None if self.nodes is None else min(2 * self.nodes, MOST_NODES)
        return dataclasses.replace(self, nodes=nodes, spacing=self.spacing * 0.75, width=self.width * 1.4)

    def accepts(self, model: AbstractModel) -> bool:
        return has_grid(model)

    def pads_cheaply(self, model: AbstractModel) -> bool:
        return grid_scales(model) == 1  # two scales' tables of every day would be too large

    def chain(
        self,
        model: AbstractModel,
        y: Data,
        extra: ArrayLike = 0.0,
        layout: GridLayout | None = None,
        *,
        widening: ArrayLike = 1.0,
        arithmetic: AbstractArithmetic = LINEAR,
        days: Array | None = None,
    ) -> Chain:
        """The model on this grid. `extra` spans the predicted state too, by so many standard deviations.

        `days` says that no later row of `y` is observed or wanted. The chain then has no reverse-mode gradient.
        """
        assert isinstance(model, AbstractLatent)
        y = model.named_series(y)
        model = cast_like(model, y)
        shocks = off_zero(model.observed(y))
        if layout is None:
            layout = _layout(model.grid_form(), shocks, cast_like((self.spacing, self.width, extra, widening), y), days)
        size = self.size_for(model)
        if model.grid_scales > 1:
            return ScaleChain(model, shocks, layout, size, arithmetic, days)
        return (Chain if model.grid_regimes == 1 else RegimeChain)(model, shocks, layout, size, arithmetic, days)


def _layout(form: GridForm, shocks: Data, settings: tuple, days: Array | None) -> GridLayout:
    """The layout for a model of this form. `settings` are the spacing, the width, `extra` and the widening."""
    spacing, width, extra, widening = settings
    if form.fast is not None:
        return lay_out_scales(form, shocks, spacing, width, extra, widening, days)
    return spanning([lay_out(part, shocks, spacing, width, extra, widening, days) for part in form.parts])


def allowed_loss(grid: AbstractGrid, chain: Chain) -> Scalar:
    """How much a sound forward pass may lose: a harmless amount, and what a normal state has at the grid's ends."""
    count = jnp.sum(~jnp.isnan(chain.shocks)).astype(chain.shocks.dtype)
    at_ends = 2 * grid.spacing * jnp.exp(-(grid.width**2) / 2) / math.sqrt(2 * math.pi)
    return END_SURPLUS * (_HARMLESS_LOSS * jnp.maximum(count / 1000, 1) + at_ends * jnp.maximum(count, 100))
