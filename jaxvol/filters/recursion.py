"""The exact likelihood of a recursive model."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxvol.core.arrays import Scalar, Series, cast_like, select, split_missing, take
from jaxvol.core.distributions.measured import measures_log_prob
from jaxvol.core.logarithms import saves_logs, sum_of_logs
from jaxvol.core.loops import for_accelerator, short_while
from jaxvol.core.observations import Data, returns_of
from jaxvol.core.workarounds.elementary import inverse_root, log, logsumexp
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.models.protocols import AbstractModel
from jaxvol.models.recursive import AbstractRecursive


class Recursion(AbstractFilter):
    """Run a GARCH-type model's own recursion.

    Examples
    --------
    >>> jv.filters.Recursion().terms(jv.GARCH(), jnp.array([0.5, -1.0, 2.0])).shape
    (3,)
    """

    is_exact: ClassVar[bool] = True

    def accepts(self, model: AbstractModel) -> bool:
        return isinstance(model, AbstractRecursive)

    def pads_cheaply(self, model: AbstractModel) -> bool:
        return isinstance(model, AbstractRecursive) and not model.has_long_state

    def runs_in_parallel(self, model: AbstractModel) -> bool:
        return isinstance(model, AbstractRecursive) and model.runs_in_parallel

    def terms(self, model: AbstractModel, y: Data) -> Series:
        assert isinstance(model, AbstractRecursive)
        y = model.named_series(y)
        model = cast_like(model, y)
        days = model.observed(y)
        if model.measures or model.has_regimes:
            return terms_at(model, days, model.states(days))
        shocks, seen = split_missing(returns_of(days))
        return jnp.where(seen, shock_density(model, shocks, model.variances(days)), 0)

    def evaluate(self, model: AbstractModel, y: Data, days: Array | None = None) -> tuple[Scalar, Scalar]:
        """A search spends its time here, and most of that on logarithms, which `sum_of_logs` saves."""
        assert isinstance(model, AbstractRecursive)
        y = model.named_series(y)
        if model.measures or model.has_regimes or model.mean.in_mean or not saves_logs(y):
            return super().evaluate(model, y, days)
        model = cast_like(model, y)
        observed = model.observed(y)
        shocks, seen = split_missing(returns_of(observed))
        variances = model.variances(observed)
        unit = jax.lax.stop_gradient(variances[0])
        ratios = jnp.where(seen, variances, unit) / unit
        log_variances = sum_of_logs(ratios) + seen.sum().astype(unit.dtype) * log(unit)
        loglik = model.errors.total_log_prob(shocks * jax.lax.rsqrt(ratios * unit), seen) - log_variances / 2
        return loglik, jnp.zeros_like(loglik)


def terms_at(model: AbstractRecursive, days: Any, states: Any) -> Series:
    """Each day's log density, given the state before it. `days` is as the model's `observed` gives them."""
    shocks, seen = split_missing(returns_of(days))
    measures = days.measures if model.measures else {}
    densities = jax.vmap(_joint_density, (None, 0, 0, 0))(model, states, shocks, measures)
    return jnp.where(seen, densities, 0) if model.scores_returns else densities


def _joint_density(model: AbstractRecursive, state: Any, shock: Array, measures: dict[str, Array]) -> Array:
    """The log density of one day's shock and of its further measures, such as realised variance."""
    distributions = model.measure_distributions(state, shock - model.mean.premium_at(model.predict(state)))
    of_shock = next_density(model, state, shock) if model.scores_returns else 0
    return jnp.where(model.is_scored(state), of_shock + measures_log_prob(distributions, measures), 0)


def next_density(model: AbstractRecursive, state: Any, shock: Array) -> Array:
    """The log density of the shock that follows a state, or of each of an array of them."""
    if not model.has_regimes:
        return shock_density(model, shock, model.predict(state))
    probabilities, variances = model.regimes(state)
    return logsumexp(log(probabilities) + shock_density(model, shock[..., None], variances), axis=-1)


def shock_density(model: AbstractRecursive, shock: Array, variance: Array) -> Array:
    """The log density of a shock with a known variance."""
    shock = shock - model.mean.premium_at(variance) if model.mean.in_mean else shock
    return model.errors.log_prob(shock * inverse_root(variance)) - 0.5 * log(variance)


def recursive_states(model: AbstractRecursive, y: Data, estimation: Array) -> Any:
    """The state before each return. The presample values come from the first `estimation` of them."""
    shocks = model.observed(y)
    first = _presample(model, shocks, estimation)
    return model.run(first, shocks)[1]


def state_after(model: AbstractRecursive, y: Data, estimation: Array, known: Array) -> Any:
    """The state after the first `known` returns, with presample values from the first `estimation` of them.

    On a CPU it keeps no earlier state, and stops before the padding.
    """
    shocks = model.observed(y)
    first = _presample(model, shocks, estimation)
    if not model.has_loop or (for_accelerator() and model.runs_in_parallel):
        last, earlier = model.run(first, shocks)
        return select(known < len(shocks), take(earlier, known), last)

    def step(held: tuple[Any, Array]) -> tuple[Any, Array]:
        state, time = held
        return model.absorb(state, shocks[time]), time + 1

    start = first, jnp.zeros_like(known)
    return short_while(lambda held: held[1] < known, step, start, len(shocks), unroll=1)[0]


def _presample(model: AbstractRecursive, shocks: Data, estimation: Array) -> Any:
    """The state before the first return, from the first `estimation` shocks alone."""
    return model.presample(in_sample(shocks, estimation))


def in_sample(days: Data, estimation: Array) -> Data:
    """The first `estimation` days, with NaN after them."""
    is_early = jnp.arange(len(days)) < estimation
    return jax.tree.map(lambda values: jnp.where(is_early, values.T, jnp.nan).T, days)
