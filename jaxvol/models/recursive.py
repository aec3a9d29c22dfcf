"""The protocol of models whose variance is a function of the past."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxvol.core.arrays import Scalar, Series, cast_like, observed_mean, returns_of, split_missing
from jaxvol.core.distributions.standardised import AbstractErrorLaw
from jaxvol.core.errors import ModelError
from jaxvol.core.parameters import as_parameter
from jaxvol.core.precision import on_host
from jaxvol.models.protocols import AbstractModel


class AbstractRecursive(AbstractModel):
    """A model whose conditional variance is a function of past shocks."""

    errors: eqx.AbstractVar[AbstractErrorLaw]
    burn_in: ClassVar[int] = 1000
    # Whether the state holds hundreds of numbers, which makes every day of padding dear.
    has_long_state: ClassVar[bool] = False

    def search_margin(self) -> ArrayLike:
        """Searches are cheap, and where the clustering is weak there are several maxima."""
        return 30.0

    def alike_at_maxima(self) -> tuple[str, ...]:
        """With tails that are far too thin, a start would look hopeless, or be driven off its own hill."""
        return self.errors.names

    @abc.abstractmethod
    def init(self, shocks: Series) -> Any:
        """The state before the first observation, from the estimation sample's shocks, which may hold NaN."""

    @abc.abstractmethod
    def steady_state(self) -> Any:
        """A typical state, from which a simulation burns in."""

    @abc.abstractmethod
    def predict(self, state: Any) -> Scalar:
        """The variance of the next shock."""

    @abc.abstractmethod
    def update(self, state: Any, shock: Scalar) -> Any:
        """The state after a shock. After NaN it is the expected state."""

    def absorb(self, state: Any, shock: Array) -> Any:
        """`update`, from a shock that still holds any premium for its volatility."""
        if not self.mean.in_mean:
            return self.update(state, shock)
        premium = self.mean.premium_at(self.predict(state))
        return self.update(state, shock - premium if shock.ndim == 0 else shock.at[0].add(-premium))

    def presample(self, shocks: Array) -> Any:
        """`init`, from such shocks. Their mean stands in for the premium."""
        if not self.mean.in_mean:
            return self.init(shocks)
        values, seen = split_missing(returns_of(shocks))
        usual = observed_mean(values, seen)
        return self.init(shocks - usual if shocks.ndim == 1 else shocks.at[:, 0].add(-usual))

    def within(self, state: Any, steps: int) -> Any:
        """As much of a state as the next `steps` variances need."""
        return state

    def variances(self, shocks: Series) -> Series:
        """Each shock's variance. Those after the last that was seen may be anything positive."""
        start = self.within(self.presample(shocks), len(shocks))
        return jax.vmap(self.predict)(jax.lax.scan(lambda own, shock: (self.absorb(own, shock), own), start, shocks)[1])

    def outlook(self, state: Any, steps: int) -> Series | None:
        """The expected variances of the next shocks, or None if they must be simulated. Here the state is linear."""
        nothing = jnp.full(steps, jnp.nan, self.predict(state).dtype)
        return jax.lax.scan(
            lambda own, gap: (self.update(own, gap), self.predict(own)), self.within(state, steps), nothing
        )[1]

    def news_impact(self, shocks: Any, variance: float | None = None) -> np.ndarray:
        """The variance that follows each of `shocks`, from the model's steady state or after a spell at `variance`."""
        values = as_parameter("shocks", shocks)
        if variance is not None and not 0 < as_parameter("variance", variance) < np.inf:
            raise ModelError(f"variance must be above 0, not {variance!r}.")
        with on_host():
            model = cast_like(self, jnp.zeros(()))
            state = model.steady_state() if variance is None else model.init(jnp.full(1, float(variance) ** 0.5))
            found = jax.vmap(lambda shock: model.predict(model.update(state, shock)))(jnp.ravel(values))
            return np.asarray(found).reshape(np.shape(values))
