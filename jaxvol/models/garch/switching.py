"""Markov-switching GARCH."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvol import priors
from jaxvol.core.arrays import Scalar, Series, split_missing
from jaxvol.core.constraints import LIMITED, POSITIVE, Limited
from jaxvol.core.distributions.standardised import AbstractErrorLaw
from jaxvol.core.errors import ModelError, whole_number
from jaxvol.core.matrices import product
from jaxvol.core.observations import Data
from jaxvol.core.parameters import array_name, parameter
from jaxvol.core.workarounds.elementary import log
from jaxvol.models import parts
from jaxvol.models.means import AbstractMean
from jaxvol.models.recursive import AbstractRecursive, Regimes
from jaxvol.models.regimes import stationary_shares, switch_limits, transition_matrix

# For the calmest and the wildest regime: the variance over the sample's, alpha and beta. Then the chance of leaving.
_STARTS = [
    ((0.5, 2.0), (0.03, 0.1), (0.9, 0.8), 0.01),
    ((0.3, 2.5), (0.02, 0.15), (0.95, 0.8), 0.3),
    ((0.6, 1.5), (0.01, 0.05), (0.5, 0.93), 0.003),
    ((0.7, 4.0), (0.08, 0.01), (0.88, 0.98), 0.1),
]


class SwitchingState(NamedTuple):
    """The next day's `regimes`, and their transition matrix."""

    regimes: Regimes
    chances: Float[Array, "regime regime"]


class SwitchingGARCH(AbstractRecursive):
    """Haas, Mittnik and Paolella's (2004) model: a hidden Markov chain picks one of several GARCH variances each day.

        u_t = sqrt(v[s_t]_t) e_t
        v[k]_t = omega[k] + alpha[k] u_{t-1}^2 + beta[k] v[k]_{t-1}

    Every regime's recursion runs on every day, so the likelihood is exact. Each begins from the mean squared shock, and
    the chain from its stationary distribution. Results have `.regimes()`.

    Parameters
    ----------
    regimes
        The number of regimes. By default, as many as `omega` has values, or 2.
    omega
        Each regime's intercept.
    alpha
        Each regime's weight on the last squared shock.
    beta
        Each regime's weight on its own last variance. With `alpha` it sums to less than 1.
    switch
        The chance of moving from each regime to each other one, row by row.
    errors
        The distribution of the standardised shocks, in every regime. By default, `jv.Normal()`.
    mean
        The conditional mean of the return. By default, `jv.ZeroMean()`.

    Examples
    --------
    >>> jv.SwitchingGARCH(switch=[0.01, 0.03]).names[-2:]
    ('switch[1]', 'switch[2]')
    """

    mean: AbstractMean
    omega: Float[Array, " regime"] = parameter(POSITIVE, vector=True)
    alpha: Float[Array, " regime"] = parameter(LIMITED, vector=True)
    beta: Float[Array, " regime"] = parameter(LIMITED, vector=True)
    switch: Float[Array, " move"] = parameter(Limited(0.0, 1.0), vector=True)
    errors: AbstractErrorLaw
    takes_gaps: ClassVar[bool] = True
    has_regimes: ClassVar[bool] = True

    def __init__(
        self,
        regimes: int | None = None,
        *,
        omega: Any = None,
        alpha: Any = None,
        beta: Any = None,
        switch: Any = None,
        errors: AbstractErrorLaw | None = None,
        mean: AbstractMean | None = None,
    ):
        if regimes is None:
            regimes = 2 if omega is None else np.size(omega)
        count = whole_number("regimes", regimes, 2, 5)
        self.mean = parts.mean_part(mean)
        if self.mean.in_mean:
            raise ModelError("SwitchingGARCH takes no premium for volatility in its mean. Use jv.ConstantMean().")
        self.errors = parts.unit_error_law(errors)
        omega = np.geomspace(0.03, 0.3, count) if omega is None else omega
        self.omega = parts.lags("omega", omega, "regimes", count, least=2, total=0)
        self.alpha = parts.lags("alpha", alpha, "regimes", count, least=2, total=0.05 * count)
        self.beta = parts.lags("beta", beta, "regimes", count, least=2, total=0.85 * count)
        moves = count * (count - 1)
        self.switch = parts.lags("switch", switch, "regimes (regimes - 1)", moves, least=2, total=0.02 * count)

    def chances(self) -> Array:
        """The regimes' transition matrix, with a row for each that may be left."""
        return transition_matrix(self.switch, len(self.omega))

    def limits(self, name: str, known: Mapping[str, Any]) -> tuple[Any, Any]:
        kind = array_name(name)
        if kind == "switch":
            return switch_limits(name, known, self.names, self.omega.shape[-1])
        partner = name.replace(kind, "beta" if kind == "alpha" else "alpha")
        return 0.0, 1 - known.get(partner, 0.0)

    def init(self, shocks: Series) -> SwitchingState:
        return self._state_at(self.omega + (self.alpha + self.beta) * parts.mean_square(shocks))

    def steady_state(self) -> SwitchingState:
        return self._state_at(self.omega / jnp.maximum(1 - self.alpha - self.beta, 1e-9))

    def _state_at(self, variances: Array) -> SwitchingState:
        chances = self.chances()
        return SwitchingState(Regimes(stationary_shares(chances), variances), chances)

    def regimes(self, state: SwitchingState) -> Regimes:
        return state.regimes

    def predict(self, state: SwitchingState) -> Scalar:
        return jnp.sum(state.regimes.probabilities * state.regimes.variances)

    def update(self, state: SwitchingState, shock: Scalar) -> SwitchingState:
        """Hamilton's filter, and then each regime's recursion."""
        predicted, variances = state.regimes
        value, seen = split_missing(shock)
        log_densities = self.errors.log_prob(value * jax.lax.rsqrt(variances)) - log(variances) / 2
        filtered = jnp.where(seen, jax.nn.softmax(log(predicted) + log_densities), predicted)
        square = jnp.where(seen, value**2, self.predict(state))
        following = self.omega + self.alpha * square + self.beta * variances
        return state._replace(regimes=Regimes(product(state.chances.T, filtered), following))

    def expected_variances(self, state: SwitchingState, steps: int) -> Series:
        """The means of `v[k]`, jointly with the chain's being in regime `j`, follow a linear recursion."""

        def step(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Scalar]:
            probabilities, joint_means = carry
            squares = jnp.diag(joint_means)
            updated = jnp.outer(probabilities, self.omega) + jnp.outer(squares, self.alpha) + joint_means * self.beta
            return (product(state.chances.T, probabilities), product(state.chances.T, updated)), squares.sum()

        probabilities, variances = state.regimes
        return jax.lax.scan(step, (probabilities, jnp.outer(probabilities, variances)), length=steps)[1]

    def rescale(self, factor: Scalar) -> "SwitchingGARCH":
        changed = self.mean.rescale(factor), self.omega * factor**2
        return eqx.tree_at(lambda model: (model.mean, model.omega), self, changed)

    def starts(self, y: Data) -> list["SwitchingGARCH"]:
        count = len(self.omega)
        found = []
        for levels, alphas, betas, leave in _STARTS:
            alpha = np.linspace(*alphas, count)
            beta = np.linspace(*betas, count)
            model, level = parts.started(self, y, alpha=alpha.tolist(), beta=beta.tolist(), switch=leave * count)
            omega = level * jnp.asarray(np.geomspace(*levels, count) * (1 - alpha - beta), level.dtype)
            found.append(eqx.tree_at(lambda one: one.omega, model, omega))
        return found

    def search_margin(self) -> float:
        """The likelihood has many maxima, so every start is searched from."""
        return np.inf

    def default_priors(self) -> dict[str, Any]:
        specific = parts.each(
            self,
            omega=priors.LogNormal(0.0, 10.0),
            alpha=priors.Flat(),
            beta=priors.Flat(),
            switch=priors.Beta(1.0, 10.0),
        )
        return super().default_priors() | specific

    @property
    def has_awkward_posterior(self) -> bool:
        return True
