"""Models that are built on one univariate GARCH for each of several series, and estimated in two steps."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.core.arrays import is_traced
from jaxvol.core.errors import ModelError
from jaxvol.core.parameters import as_parameter, unknown_parameter
from jaxvol.models.garch.standard import GARCH
from jaxvol.models.means import ConstantMean, ZeroMean
from jaxvol.models.multivariate.blocks import Block
from jaxvol.models.multivariate.protocols import changed
from jaxvol.models.multivariate.recursive import AbstractTailed
from jaxvol.models.recursive import AbstractRecursive


def _margin(given: Any) -> AbstractRecursive:
    if not isinstance(given, AbstractRecursive | None):
        raise ModelError(f"margin must be a model of the GARCH family, such as jv.GJR(), not {given!r}.")
    if given is not None and (given.side_columns or not isinstance(given.mean, ZeroMean | ConstantMean)):
        raise ModelError(f"A margin takes no regressors, and its mean is zero or constant. This is {given!r}.")
    if given is not None and given.has_regimes:
        raise ModelError(
            "A margin's shock must have one variance, given the past, and a switching model's has several."
        )
    return GARCH() if given is None else given


class AbstractMargins(AbstractTailed):
    """`margin` is the model of each series. Its parameters are blocks here, with `margin_nu` for its own `nu`.

    `margins` gives some of them a value for each series.
    """

    margin: AbstractRecursive = eqx.field(default=None, converter=_margin)
    margins: dict[str, Array] | None = eqx.field(default=None, kw_only=True, repr=False)
    series_axis: ClassVar[str] = "a"

    def __post_init__(self) -> None:
        margin = _margin(self.margin)
        if isinstance(margin.mean, ConstantMean) and not self.autoregression:
            self.mean = margin.mean
        self.margin = changed(margin, mean=ZeroMean())
        defaults = dict(zip(self.margin_names, self.margin.params.values(), strict=True))
        unknown = (self.margins or {}).keys() - defaults.keys()
        if unknown:
            raise unknown_parameter("The margin", next(iter(unknown)), defaults)
        self.margins = {name: as_parameter(name, value) for name, value in (defaults | (self.margins or {})).items()}

    @abc.abstractmethod
    def components(self, shocks: Array) -> Array:
        """The series that the margins describe, as columns."""

    @property
    def margin_names(self) -> list[str]:
        return ["margin_nu" if name == "nu" else name for name in self.margin.names]

    def margin_blocks(self) -> dict[str, Block]:
        return dict.fromkeys(self.margin_names, Block(self.series_axis, 0.0))

    def redundant(self, held: Any) -> int:
        """The margins' own error distribution serves only their estimation."""
        pairs = zip(self.margin_names, self.margin.names, strict=True)
        return sum(
            np.size(self.value(name)) for name, inner in pairs if inner in self.margin.errors.names and name not in held
        )

    def remarks(self) -> list[str]:
        if self.margin.errors.names and not self.errors.names:
            return ["The margin's error law serves only its estimates. For heavy-tailed risk, give this model errors=."]
        return []

    def value(self, name: str) -> Any:
        return self.margins[name] if self.margins and name in self.margins else super().value(name)

    def with_values(self, values: Mapping[str, Any]) -> Self:
        assert self.margins is not None
        margins = {name: values.get(name, value) for name, value in self.margins.items()}
        return changed(
            super().with_values({name: values[name] for name in values.keys() - margins.keys()}), margins=margins
        )

    def check(self) -> None:
        for vector in np.unique(self._vectors(), axis=0):
            self.margin.from_vector(vector).check()

    def _vectors(self) -> Any:
        """Each series' univariate parameter vector, `(series, parameter)`."""
        columns = [self.value(name) for name in self.margin_names]
        return (jnp if is_traced(columns) else np).stack(columns, axis=-1)

    def each(self, function: Any, *arguments: Any) -> Any:
        """`function(margin, *arguments)` for every series, which is the arguments' first axis."""
        return jax.vmap(lambda vector, *rows: function(self.margin.from_vector(vector), *rows))(
            self._vectors(), *arguments
        )

    def margin_variances(self, series: Array) -> Array:
        """The conditional variances of these series, both `(time, series)`."""

        def one(item: tuple[Array, Array]) -> Array:
            return self.margin.from_vector(item[0]).variances(item[1])

        return jax.lax.map(one, (self._vectors(), series.T)).T

    def margin_forecasts(self, states: Any, steps: int) -> Array | None:
        """The expected variances, `(step, series)`, or None if they must be simulated."""
        found = self.each(lambda margin, state: margin.expected_variances(state, steps), states)
        return None if found is None else found.T

    def predicted(self, states: Any) -> Array:
        """Each series' conditional variance, given its margin's state."""
        return self.each(type(self.margin).predict, states)

    def updated(self, states: Any, series: Array) -> Any:
        """The margins' next states, after one day's value of each series."""
        return self.each(type(self.margin).advance, states, series)

    def init(self, shocks: Array) -> Any:
        return self.each(type(self.margin).presample, self.components(shocks).T)

    def steady_state(self) -> Any:
        return self.each(type(self.margin).steady_state)
