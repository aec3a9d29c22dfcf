"""SV whose level follows a Markov chain."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxvol import priors
from jaxvol.core.arrays import Scalar
from jaxvol.core.constraints import CORRELATION, REAL, SCALE, Limited
from jaxvol.core.distributions.compound import Categorical, Joint
from jaxvol.core.distributions.scalar import AbstractDistribution
from jaxvol.core.distributions.standardised import AbstractErrorLaw
from jaxvol.core.errors import whole_number
from jaxvol.core.observations import Data
from jaxvol.core.parameters import parameter
from jaxvol.models import parts
from jaxvol.models.means import AbstractMean
from jaxvol.models.protocols import AbstractLatent, GridForm
from jaxvol.models.regimes import stationary_shares, switch_limits, transition_matrix
from jaxvol.models.sv.standard import SV


class SwitchingSV(AbstractLatent):
    """`SV` whose log variance reverts to the level `m` of the day's regime: `h_t = m + phi (h_{t-1} - m) + sigma n_t`.

    The state is `(regime, h)`. Results have `.regimes()`.

    Parameters
    ----------
    regimes
        The number of regimes. By default, as many as the other arguments imply, or 2.
    mu
        The lowest level.
    gap
        How much higher each next level is.
    phi
        The persistence of the log variance, between -1 and 1.
    sigma
        The standard deviation of the log variance's innovations.
    switch
        The daily chances of changing regime: the transition matrix row by row, without its diagonal.
    rho
        The correlation of an error's Gaussian part with an innovation. Giving it implies lagged leverage.
    errors
        The distribution of the errors. By default, `jv.Normal()`.
    leverage
        As in `SV`.
    mean
        The conditional mean of the return. By default, `jv.ZeroMean()`.

    Examples
    --------
    >>> jv.SwitchingSV(3).grid_regimes
    3
    """

    mean: AbstractMean
    mu: Array = parameter(REAL)
    gap: Float[Array, " higher"] = parameter(SCALE, vector=True)
    phi: Array = parameter(CORRELATION)
    sigma: Array = parameter(SCALE)
    switch: Float[Array, " pair"] = parameter(Limited(0.0, 1.0), vector=True)
    errors: AbstractErrorLaw = eqx.field(kw_only=True)
    rho: Array | None = parameter(CORRELATION)
    leverage: str | None = eqx.field(static=True, kw_only=True)

    def __init__(
        self,
        regimes: int | None = None,
        *,
        mu: ArrayLike = -0.7,
        gap: Any = None,
        phi: ArrayLike = 0.85,
        sigma: ArrayLike = 0.25,
        switch: Any = None,
        rho: ArrayLike | None = None,
        errors: AbstractErrorLaw | None = None,
        leverage: str | None = None,
        mean: AbstractMean | None = None,
    ):
        count = whole_number("regimes", (2 if gap is None else np.size(gap) + 1) if regimes is None else regimes, 2, 5)
        self.mean = parts.mean_part(mean)
        self.errors = parts.error_law(errors, None)
        self.mu, self.phi, self.sigma = parts.numbers(mu=mu, phi=phi, sigma=sigma)
        self.gap = parts.lags("gap", gap, "regimes - 1", count - 1, least=1, total=0.7 * count)
        self.switch = parts.lags(
            "switch", switch, "regimes (regimes - 1)", count * (count - 1), least=2, total=0.01 * count
        )
        self.leverage, self.rho = parts.leverage_part(leverage, rho, self.errors, ("lagged",))

    @property
    def grid_regimes(self) -> int:
        return self.gap.shape[-1] + 1

    def levels(self) -> Array:
        """Each regime's level, the lowest first."""
        return self.mu + jnp.pad(jnp.cumsum(self.gap), (1, 0))

    def chances(self) -> Array:
        """The regimes' transition matrix, with a row for each that may be left."""
        return transition_matrix(self.switch, self.grid_regimes)

    def _shares(self) -> Array:
        return stationary_shares(self.chances())

    def limits(self, name: str, known: Mapping[str, Any]) -> tuple[Any, Any]:
        return switch_limits(name, known, self.names, self.grid_regimes)

    def _within(self, regime: Any) -> SV:
        """The plain `SV` that holds within one regime."""
        plain = SV(errors=self.errors, leverage=self.leverage, mean=self.mean)
        values = self.levels()[regime], self.phi, self.sigma, self.rho
        return eqx.tree_at(
            lambda one: (one.mu, one.phi, one.sigma, one.rho), plain, values, is_leaf=lambda leaf: leaf is None
        )

    def grid_form(self) -> GridForm:
        return GridForm(tuple(map(self._within, range(self.grid_regimes))), self._shares(), self.chances())

    def state_from_grid(self, regime: Array, value: Array) -> tuple[Array, Array]:
        return regime, value

    def initial(self) -> Joint:
        return Joint(Categorical(self._shares()), lambda regime: self._within(regime).initial())

    def transition(self, state: Any, previous: Array) -> Joint:
        next_regime = Categorical(self.chances()[state[0]])
        return Joint(next_regime, lambda regime: self._within(regime).transition(state[1], previous))

    def observation(self, state: Any) -> AbstractDistribution:
        return self._within(0).observation(state[1])

    def rescale(self, factor: Scalar) -> "SwitchingSV":
        return parts.releveled(self, factor)

    def starts(self, y: Data) -> list["SwitchingSV"]:
        mu, variance = parts.rough_state(self, y)
        found = []
        for phi, between, leave in (0.8, 0.6, 0.01), (0.92, 0.4, 0.003), (0.5, 0.8, 0.03), (0.96, 0.2, 0.01):
            span = 2 * jnp.sqrt(between * variance)
            sigma = jnp.sqrt((1 - between) * variance * (1 - phi**2))
            values = {"mu": mu - span / 2, "gap": span, "phi": phi, "sigma": sigma, "switch": leave * self.grid_regimes}
            found.append(parts.started(self, y, rho=0.0, **values)[0])
        return found

    def default_priors(self) -> dict[str, Any]:
        specific = parts.each(
            self, gap=priors.Gamma(6.0, 4.0), switch=priors.Beta(2.0, 200.0 * (self.grid_regimes - 1))
        )
        return parts.latent_priors(self) | specific | {"phi": priors.Beta(5.0, 1.5)}

    def spreads(self, count: ArrayLike) -> dict[str, Array]:
        return self._within(0).spreads(count)
