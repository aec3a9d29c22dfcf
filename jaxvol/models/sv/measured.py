"""What the models share that add a second observed series to an SV model."""

import abc
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxvol.core.distributions.scalar import AbstractDistribution
from jaxvol.models.means import AbstractMean
from jaxvol.models.protocols import AbstractLatent, AbstractScalarState, GridForm


class AbstractMeasuredSV(AbstractLatent):
    """Another latent `model`, with the same state and the same returns. A subclass adds a measure in `observation`."""

    model: eqx.AbstractVar[Any]

    @abc.abstractmethod
    def _measured(self, part: AbstractScalarState) -> AbstractScalarState:
        """A part of the inner model's `grid_form`, with the same measure."""

    @property  # type: ignore[misc]
    def mean(self) -> AbstractMean:  # type: ignore[override]
        return self.model.mean

    def initial(self) -> AbstractDistribution:
        return self.model.initial()

    def transition(self, state: Any, previous: Array) -> AbstractDistribution:
        shock = previous if jnp.ndim(previous) == 0 else previous[0]  # it may come with its measure
        return self.model.transition(state, shock)

    @property
    def grid_regimes(self) -> int:
        return self.model.grid_regimes

    @property
    def grid_scales(self) -> int:
        return self.model.grid_scales

    def grid_form(self) -> GridForm:
        form = self.model.grid_form()
        return form._replace(parts=tuple(map(self._measured, form.parts)))

    def state_from_grid(self, regime: Array, value: Array) -> Any:
        return self.model.state_from_grid(regime, value)

    def limits(self, name: str, known: Mapping[str, Any]) -> tuple[Any, Any]:
        return self.model.limits(name, known)

    def premium_at(self, variance: Any) -> Any:
        return self.model.premium_at(variance)

    def spreads(self, count: ArrayLike) -> dict[str, Array]:
        return self.model.spreads(count)


class AbstractMeasuredPart(AbstractMeasuredSV, AbstractScalarState):
    """The same, about one scalar state of a grid."""

    def _measured(self, part: AbstractScalarState) -> AbstractScalarState:
        return self

    @property
    def has_feedback(self) -> bool:
        return self.model.has_feedback

    def ahead(self, state: Array, steps: Array) -> tuple[Array, Array]:
        return self.model.ahead(state, steps)
