"""Regressors in the variance of a GARCH-type model."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxvol import priors
from jaxvol.core.arrays import Scalar, Series, as_float, split_missing
from jaxvol.core.constraints import POSITIVE, REAL
from jaxvol.core.distributions.standardised import AbstractErrorLaw
from jaxvol.core.errors import ModelError
from jaxvol.core.observations import Observations, from_columns
from jaxvol.core.parameters import Entry, parameter
from jaxvol.models import parts
from jaxvol.models.garch.egarch import EGARCH
from jaxvol.models.garch.power import AbstractPower
from jaxvol.models.garch.standard import GARCH
from jaxvol.models.means import AbstractMean
from jaxvol.models.recursive import AbstractRecursive


class DrivenState(NamedTuple):
    """The inner model's state, and the regressors' means in the estimation sample."""

    inner: Any
    usual: Array


class GARCHX(AbstractRecursive):
    """A `model` of the GARCH family, whose `omega` gains `xi[1] x_1 + ... + xi[k] x_k`.

    The regressors are those of the day before, so a one-step forecast knows them. Where they are unknown they take
    their means in the estimation sample. Except in EGARCH, neither they nor `xi` may be negative.

    Parameters
    ----------
    model
        The model whose intercept the regressors move. By default, `jv.GARCH()`.
    regressors
        How many there are. By default, as many as `xi` has values, or 1. The verbs take them as `x=`.
    xi
        The weight of each.

    Examples
    --------
    >>> jv.GARCHX(jv.GJR(), regressors=2).names[-2:]
    ('xi[1]', 'xi[2]')
    """

    model: Any
    xi: Float[Array, " regressor"] = parameter(REAL, vector=True)
    takes_gaps: ClassVar[bool] = True

    def __init__(self, model: AbstractRecursive | None = None, regressors: int | None = None, *, xi: Any = None):
        self.model = GARCH() if model is None else model
        if not isinstance(self.model, AbstractPower | EGARCH) or "omega" not in self.model.names:
            raise ModelError(f"GARCHX takes a model of the GARCH family other than EWMA and FIGARCH, not {model!r}.")
        self.xi = parts.lags("xi", xi, "regressors", regressors, least=1, total=0.01)

    @property  # type: ignore[misc]
    def mean(self) -> AbstractMean:  # type: ignore[override]
        return self.model.mean

    @property  # type: ignore[misc]
    def errors(self) -> AbstractErrorLaw:  # type: ignore[override]
        return self.model.errors

    @property
    def variance_regressors(self) -> int:
        return self.xi.shape[-1]

    @property
    def takes_negative_regressors(self) -> bool:
        return isinstance(self.model, EGARCH)

    def entries(self) -> Iterator[Entry]:
        for entry in super().entries():
            yield (
                entry._replace(constraint=POSITIVE)
                if entry.name.startswith("xi") and not self.takes_negative_regressors
                else entry
            )

    def limits(self, name: str, known: Mapping[str, Any]) -> tuple[Any, Any]:
        return self.model.limits(name, known)

    def _at(self, x: Array) -> Any:
        return eqx.tree_at(lambda model: model.omega, self.model, self.model.omega + jnp.sum(self.xi * x))

    def _named(self, shocks: Any, axes: int) -> Observations:
        """Shocks with so many axes may also come alone, or as an array with the regressors in further columns."""
        if isinstance(shocks, Observations):
            return shocks
        shocks = as_float(shocks)
        return self.with_unknowns(shocks) if shocks.ndim == axes else from_columns(shocks, self.variance_regressors)

    def init(self, shocks: Any) -> DrivenState:
        days = self._named(shocks, axes=1)
        usual = _means(days.regressors)
        return DrivenState(self._at(usual).init(days.returns), usual)

    def steady_state(self) -> DrivenState:
        return DrivenState(self.model.steady_state(), jnp.zeros_like(self.xi))

    def predict(self, state: DrivenState) -> Scalar:
        return self.model.predict(state.inner)

    def update(self, state: DrivenState, shock: Any) -> DrivenState:
        day = self._named(shock, axes=0)
        regressors = jnp.where(jnp.isnan(day.regressors), state.usual, day.regressors)
        return state._replace(inner=self._at(regressors).update(state.inner, day.returns))

    def expected_variances(self, state: DrivenState, steps: int) -> Series | None:
        return self._at(state.usual).expected_variances(state.inner, steps)

    def rescale(self, factor: Scalar) -> "GARCHX":
        xi = self.xi if self.takes_negative_regressors else self.xi * factor**self.model.power
        return eqx.tree_at(lambda one: (one.model, one.xi), self, (self.model.rescale(factor), xi))

    def starts(self, y: Any) -> list["GARCHX"]:
        """The regressors begin with half of `omega`, and then with nearly none of it."""
        y = self.named_series(y)
        sizes = self.variance_regressors * _means(jnp.abs(y.regressors[:, self.mean.regressors :]))
        shares = (0.0,) if self.takes_negative_regressors else (0.5, 0.01)
        starts = []
        for model in self.model.starts(y):
            for share in shares:
                inner = eqx.tree_at(lambda one: one.omega, model, model.omega * (1 - share))
                xi = share * model.omega / sizes
                starts.append(eqx.tree_at(lambda one: (one.model, one.xi), self, (inner, xi)))
        return starts

    def default_priors(self) -> dict[str, Any]:
        prior = priors.Normal(0.0, 100.0) if self.takes_negative_regressors else priors.LogNormal(0.0, 10.0)
        return self.model.default_priors() | parts.each(self, xi=prior)


def _means(x: Array) -> Array:
    values, seen = split_missing(x)
    return values.sum(axis=0) / jnp.maximum(seen.sum(axis=0), 1).astype(x.dtype)
