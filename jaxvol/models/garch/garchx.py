"""Regressors in the variance of a GARCH-type model."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxvol import priors
from jaxvol.core.arrays import Scalar, Series, returns_of, shock_of, split_missing
from jaxvol.core.constraints import POSITIVE, REAL
from jaxvol.core.distributions.standardised import AbstractErrorLaw
from jaxvol.core.errors import ModelError
from jaxvol.core.parameters import Entry, parameter
from jaxvol.models import parts
from jaxvol.models.garch.egarch import EGARCH
from jaxvol.models.garch.power import AbstractPower
from jaxvol.models.garch.standard import GARCH
from jaxvol.models.means import AbstractMean
from jaxvol.models.recursive import AbstractRecursive


class Pushed(NamedTuple):
    """The inner model's state, and the regressors' means in the estimation sample."""

    inner: Any
    usual: Array


class GARCHX(AbstractRecursive):
    """A `model` of the GARCH family, whose `omega` gains `xi[1] x_1 + ... + xi[k] x_k`.

    The regressors are those of the day before, so a one-step forecast knows them. Where they are unknown they take
    their means in the estimation sample. Except in EGARCH, neither they nor `xi` may be negative.
    """

    model: Any
    xi: Float[Array, " regressor"] = parameter(REAL, vector=True)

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
    def side_columns(self) -> int:
        return self.xi.shape[-1]

    @property
    def side_regressors(self) -> int:
        return self.side_columns

    @property
    def is_signed(self) -> bool:
        return isinstance(self.model, EGARCH)

    def entries(self) -> Iterator[Entry]:
        for entry in super().entries():
            yield entry._replace(constraint=POSITIVE) if entry.name.startswith("xi") and not self.is_signed else entry

    def limits(self, name: str, known: Mapping[str, Any]) -> tuple[Any, Any]:
        return self.model.limits(name, known)

    def _at(self, x: Array) -> Any:
        return eqx.tree_at(lambda model: model.omega, self.model, self.model.omega + jnp.sum(self.xi * x))

    def init(self, shocks: Array) -> Pushed:
        usual = jnp.zeros_like(self.xi) if shocks.ndim == 1 else _means(shocks[:, 1:])
        return Pushed(self._at(usual).init(returns_of(shocks)), usual)

    def steady_state(self) -> Pushed:
        return Pushed(self.model.steady_state(), jnp.zeros_like(self.xi))

    def predict(self, state: Pushed) -> Scalar:
        return self.model.predict(state.inner)

    def update(self, state: Pushed, shock: Array) -> Pushed:
        x = state.usual if shock.ndim == 0 else jnp.where(jnp.isnan(shock[1:]), state.usual, shock[1:])
        return state._replace(inner=self._at(x).update(state.inner, shock_of(shock)))

    def outlook(self, state: Pushed, steps: int) -> Series | None:
        return self._at(state.usual).outlook(state.inner, steps)

    def rescale(self, factor: Scalar) -> "GARCHX":
        xi = self.xi if self.is_signed else self.xi * factor**self.model.power
        return eqx.tree_at(lambda one: (one.model, one.xi), self, (self.model.rescale(factor), xi))

    def starts(self, y: Array) -> list["GARCHX"]:
        """The regressors begin with half of `omega`, and then with nearly none of it."""
        sizes, found = self.side_columns * _means(jnp.abs(y[:, -self.side_columns :])), []
        for model in self.model.starts(y):
            for share in (0.0,) if self.is_signed else (0.5, 0.01):
                changed = (
                    eqx.tree_at(lambda one: one.omega, model, model.omega * (1 - share)),
                    share * model.omega / sizes,
                )
                found.append(eqx.tree_at(lambda one: (one.model, one.xi), self, changed))
        return found

    def default_priors(self) -> dict[str, Any]:
        prior = priors.Normal(0.0, 100.0) if self.is_signed else priors.LogNormal(0.0, 10.0)
        return self.model.default_priors() | parts.each(self, xi=prior)


def _means(x: Array) -> Array:
    values, seen = split_missing(x)
    return values.sum(axis=0) / jnp.maximum(seen.sum(axis=0), 1).astype(x.dtype)
