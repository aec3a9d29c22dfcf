"""Forecasts from the grid filter's weights."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxvol.core.arrays import Series, dot, split_missing
from jaxvol.core.loops import scan_first
from jaxvol.core.observations import Data
from jaxvol.core.workarounds.elementary import logsumexp
from jaxvol.filters.grid.chain import Chain, Table, gaussian_kernel
from jaxvol.models.protocols import AbstractScalarState


class VarianceForecast(NamedTuple):
    """By horizon along the last axis: the expected variance, and the predictive log density of the target."""

    variance: Any
    log_score: Any


def look_ahead(
    chain: Chain,
    y: Data,
    predicted: Table,
    known: Int[Array, " origin"],
    horizons: Any,
    targets: Float[Array, "origin horizon"],
    count: Array | None = None,
) -> VarianceForecast:
    """Variance forecasts and log scores `(origin, horizon)`, from a grid filter that has already run over `y`.

    `predicted` holds its one-step-ahead weights by time. Each origin is given as the number of observations `known`
    there. `horizons` rises from 1, and `targets` holds the returns to be scored, NaN where unknown. With a `count`,
    only the first so many horizons need be worked out.
    """
    model = chain.model
    later_count = None if count is None else count - 1

    def from_origin(time: Array, returns: Array) -> VarianceForecast:
        mean = model.mean.after(y, time)
        nodes, weights = next_state(chain, predicted, time)
        shocks = mean.shocks(returns)

        def later(_: None, target: tuple[Array, Array]) -> tuple[None, VarianceForecast]:
            horizon, shock = target
            return None, integrate(model, *chain.ahead(nodes, weights, horizon - 1), shock)

        forecast = jax.tree.map(lambda one: one[None], integrate(model, nodes, weights, shocks[0]))
        if len(horizons) == 1:
            return forecast
        if len(chain.form.parts) == 1 and model.ahead(nodes, horizons[0]) is not None:
            _, rest = scan_first(later, None, (horizons[1:], shocks[1:]), later_count)
        else:
            regimes = chain.by_regime(chain.arithmetic.probabilities(predicted[time]))
            rest = _step_by_step(chain, nodes, regimes, horizons, shocks, later_count)
        variance, log_score = jax.tree.map(jnp.append, forecast, rest)
        return VarianceForecast(mean.carried(variance), log_score)

    return jax.vmap(from_origin)(known, targets)


def _step_by_step(
    chain: Chain, nodes: Array, weights: Array, horizons: Any, shocks: Series, count: Array | None
) -> VarianceForecast:
    """Forecasts past the first horizon, by moving the weights `(regime, node)` one day at a time.

    This serves models with regimes, or with no closed form for the state several days ahead. The grid has three times
    the nodes, and spans the initial distributions too, as far as its spacing allows.
    """
    parts = chain.form.parts
    chances = chain.form.chances
    size = 3 * len(nodes)
    unknown = jnp.full_like(nodes[0], jnp.nan)
    means, sds = (
        jnp.stack(moments)
        for moments in zip(*((one.initial().mean(), one.initial().variance() ** 0.5) for one in parts), strict=True)
    )
    middle = nodes.mean()
    most = 0.6 * size * jnp.sqrt(parts[0].transition(nodes[0], unknown).variance())
    lower = jnp.minimum(nodes[0], jnp.maximum(jnp.min(means - 10 * sds), middle - most))
    states = jnp.linspace(lower, jnp.maximum(nodes[-1], jnp.minimum(jnp.max(means + 10 * sds), middle + most)), size)

    def moving(start: Array) -> Callable[[Any, Array], Array]:
        """One day's move, as a `fori_loop` body, of weights by regime from the nodes `start` to `states`."""
        distributions = [part.transition(start, unknown) for part in parts]
        kernels = jnp.stack(
            [
                gaussian_kernel(distribution.mean(), jnp.sqrt(distribution.variance()), states)
                for distribution in distributions
            ]
        )
        return lambda _, by_regime: jax.vmap(dot)(by_regime if chances is None else dot(chances.T, by_regime), kernels)

    def reach(carry: tuple[Array, Array], target: tuple[Array, Array]) -> tuple[tuple[Array, Array], VarianceForecast]:
        reached, by_regime = carry
        horizon, shock = target
        if is_daily:  # a loop of unknown length would have no reverse-mode gradient
            by_regime = jnp.where(horizon > reached, move(0, by_regime), by_regime)
        else:
            by_regime = jax.lax.fori_loop(reached, horizon, move, by_regime)
        return (horizon, by_regime), integrate(chain.model, states, by_regime.sum(axis=0), shock)

    move = moving(states)
    is_daily = isinstance(horizons, np.ndarray) and bool(np.all(np.diff(horizons) == 1))
    second_day = horizons[0] + 1, moving(nodes)(0, weights)
    _, forecasts = scan_first(reach, second_day, (horizons[1:], shocks[1:]), count)
    return forecasts


def next_state(chain: Chain, predicted: Table, time: Array) -> tuple[Array, Array]:
    """The nodes and weights of the state behind the return at `time`. For a simultaneous model it is the one before."""
    if chain.model.is_simultaneous:
        return chain.nodes(time - 1), chain.filtered(predicted, time - 1)
    return chain.nodes(time), chain.prior(predicted, time)


def integrate(model: AbstractScalarState, states: Array, weights: Array, shock: Array) -> VarianceForecast:
    """One horizon's forecast, from weights on the target's state, or for a simultaneous model on the state before."""
    value, seen = split_missing(shock)
    if not model.is_simultaneous:
        log_density = model.observation(states).log_prob(value)
    else:
        before = states[:, None]
        unknown = jnp.full_like(value, jnp.nan)
        distribution = model.transition(before, unknown)
        states = distribution.mean() + jnp.sqrt(distribution.variance()) * jnp.linspace(-10, 10, 61, dtype=states.dtype)
        weights = weights[:, None] * (states[:, 1:2] - states[:, :1]) * distribution.prob(states)
        tilt = model.arrival(before, unknown, states, value).log_prob(states) - distribution.log_prob(states)
        log_density = model.observation(states).log_prob(value) + tilt
    variance = jnp.sum(weights * model.observation(states).variance(), where=weights > 0)
    return VarianceForecast(variance, jnp.where(seen, logsumexp(log_density, b=weights), jnp.nan))
