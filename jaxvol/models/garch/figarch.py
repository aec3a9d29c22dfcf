"""Fractionally integrated GARCH."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxvol import priors
from jaxvol.core.arrays import Scalar, Series, prepend, split_missing
from jaxvol.core.constraints import LIMITED, POSITIVE
from jaxvol.core.distributions.standardised import AbstractErrorLaw
from jaxvol.core.errors import whole_number
from jaxvol.core.observations import Data
from jaxvol.core.parameters import as_parameter, parameter
from jaxvol.models import parts
from jaxvol.models.garch.startup import AbstractStarted
from jaxvol.models.means import AbstractMean
from jaxvol.models.recursive import AbstractRecursive


class LongState(NamedTuple):
    """What the past shocks have added to each coming variance, and each lag's weight."""

    pending: Series
    weights: Series


class FIGARCH(AbstractStarted):
    """Baillie, Bollerslev and Mikkelsen's FIGARCH(1, d, 1), whose weights fall as a power of the lag.

        v_t = omega / (1 - beta) + (1 - (1 - phi L) (1 - L)^d / (1 - beta L)) u_t^2

    The sum is cut after `truncation` lags. The weights are kept from being negative by `0 <= d <= 1`,
    `0 <= phi <= (1 - d) / 2` and `0 <= beta <= d + phi`.

    Parameters
    ----------
    omega
        The intercept of the recursion.
    d
        The order of fractional integration.
    phi
        The coefficient of the short-run autoregression in the squared shocks.
    beta
        The weight of yesterday's variance.
    truncation
        The number of lags that are kept.
    errors
        The distribution of the standardised shocks. By default, `jv.Normal()`.
    mean
        The conditional mean of the return. By default, `jv.ZeroMean()`.

    Examples
    --------
    >>> jv.FIGARCH(d=0.45).names
    ('omega', 'd', 'phi', 'beta')
    """

    mean: AbstractMean
    omega: Array = parameter(POSITIVE)
    d: Array = parameter(LIMITED)
    phi: Array = parameter(LIMITED)
    beta: Array = parameter(LIMITED)
    errors: AbstractErrorLaw
    truncation: int = eqx.field(static=True, kw_only=True)
    takes_gaps: ClassVar[bool] = True
    has_long_state: ClassVar[bool] = True

    def __init__(
        self,
        *,
        omega: ArrayLike = 0.05,
        d: ArrayLike = 0.4,
        phi: ArrayLike = 0.2,
        beta: ArrayLike = 0.5,
        truncation: int = 1000,
        errors: AbstractErrorLaw | None = None,
        mean: AbstractMean | None = None,
    ):
        self.mean = parts.mean_part(mean)
        self.errors = parts.unit_error_law(errors)
        self.omega = as_parameter("omega", omega)
        self.d = as_parameter("d", d)
        self.phi = as_parameter("phi", phi)
        self.beta = as_parameter("beta", beta)
        self.truncation = whole_number("truncation", truncation, 2, 10_000)

    def limits(self, name: str, known: Mapping[str, Any]) -> tuple[Any, Any]:
        beta = known.get("beta", 0.0)
        if name == "d":
            least = beta - known["phi"] if "phi" in known else 2 * beta - 1
            return jnp.maximum(least, 0), 1 - 2 * known.get("phi", 0.0)
        if name == "phi" and "d" not in known:
            return 0.0, jnp.minimum(1 - beta, 0.5)
        if name == "phi":
            return jnp.maximum(beta - known["d"], 0), (1 - known["d"]) / 2
        d = known.get("d", 1 - 2 * known.get("phi", 0.0))
        return 0.0, d + known.get("phi", (1 - d) / 2)

    def weights(self) -> Series:
        """The ARCH(infinity) weights of the squared shocks at lags 1 to `truncation`."""
        lags = jnp.arange(2, self.truncation + 1, dtype=self.d.dtype)

        def step(last: tuple[Scalar, Scalar], lag: Scalar) -> tuple[tuple[Scalar, Scalar], Scalar]:
            last_term, last_weight = last  # a term is minus this lag's coefficient in (1 - L)^d
            term = last_term * (lag - 1 - self.d) / lag
            weight = self.beta * last_weight + term - self.phi * last_term
            return (term, weight), weight

        first = self.d + self.phi - self.beta
        return prepend(first, jax.lax.scan(step, (self.d, first), lags)[1])

    @property
    def _intercept(self) -> Scalar:
        return self.omega / (1 - self.beta)

    def init(self, shocks: Series) -> LongState:
        return _state_at(self.startup_variance(shocks), self.weights())

    @property
    def is_linear(self) -> bool:
        return True

    def steady_state(self) -> LongState:
        weights = self.weights()
        return _state_at(self._intercept / jnp.maximum(1 - weights.sum(), 1e-3), weights)

    def within(self, state: LongState, steps: int) -> LongState:
        return LongState(state.pending[:steps], state.weights[:steps])

    def predict(self, state: LongState) -> Scalar:
        return self._intercept + state.pending[0]

    def update(self, state: LongState, shock: Scalar) -> LongState:
        value, seen = split_missing(shock)
        square = jnp.where(seen, value**2, self.predict(state))
        return state._replace(pending=jnp.pad(state.pending[1:], (0, 1)) + square * state.weights)

    def variances(self, shocks: Series) -> Series:
        """A convolution, by FFT. After a gap a variance depends on earlier ones, and the recursion must run."""
        if self.mean.in_mean:
            return super().variances(shocks)
        values, seen = split_missing(shocks)
        count = len(shocks)

        def convolved() -> Series:
            pending, weights = self.within(self.init(shocks), count)
            size = 2 ** (2 * count - 1).bit_length()
            sums = jnp.fft.irfft(jnp.fft.rfft(values**2, size) * jnp.fft.rfft(jnp.pad(weights, (1, 0)), size), size)
            return self._intercept + jnp.pad(pending, (0, count - len(pending))) + jnp.maximum(sums[:count], 0)

        # Without the checkpoint, room for the recursion's history would be cleared at every gradient.
        stepped = jax.checkpoint(lambda: AbstractRecursive.variances(self, shocks))
        return jax.lax.cond(jnp.any(seen[1:] & ~seen[:-1]), stepped, convolved)

    def rescale(self, factor: Scalar) -> "FIGARCH":
        changed = self.mean.rescale(factor), self.omega * factor**2
        return eqx.tree_at(lambda model: (model.mean, model.omega), self, changed)

    def starts(self, y: Data) -> list["FIGARCH"]:
        found = []
        for d, phi, beta, room in (
            (0.4, 0.2, 0.5, 0.04),
            (0.1, 0.1, 0.1, 0.45),
            (0.9, 0.03, 0.88, 0.003),
            (0.1, 0.4, 0.35, 0.3),
        ):
            model, level = parts.started(self, y, d=d, phi=phi, beta=beta)
            found.append(eqx.tree_at(lambda one: one.omega, model, level * room))
        return found

    def default_priors(self) -> dict[str, Any]:
        specific = {"omega": priors.LogNormal(0.0, 10.0), "weights": priors.Dirichlet()}
        return self.mean.default_priors() | parts.error_priors() | specific


def _state_at(level: Scalar, weights: Series) -> LongState:
    """The state after a long run of squared shocks that all equal `level`."""
    return LongState(level * jnp.cumsum(weights[::-1])[::-1], weights)
