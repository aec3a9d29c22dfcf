"""Samplers that update one log variance at a time.

Given the even times the odd ones are independent, and the reverse, so a sweep is two vectorised half-steps.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import Series, take
from jaxvol.core.errors import ModelError
from jaxvol.core.workarounds.elementary import expm1, log, log1p
from jaxvol.filters.banded import later
from jaxvol.inference.gibbs.sv.conditionals import GibbsPosition, Shocks, couplings, innovations, log_terms, to_arrival
from jaxvol.inference.gibbs.sv.sweep import AbstractGibbs
from jaxvol.inference.mcmc.moves import accept
from jaxvol.inference.mcmc.protocol import Plan
from jaxvol.inference.target import Target
from jaxvol.models.protocols import AbstractModel
from jaxvol.models.sv.standard import SV

_MOST_ROUNDS = 50


class Sites(NamedTuple):
    """The log variances that one half-step updates.

    Attributes
    ----------
    state
        Their current values.
    mean, variance
        Each one's normal distribution given its neighbours.
    square
        The day's squared shock.
    seen
        1 if the day is observed, and otherwise 0.
    """

    state: Series
    mean: Series
    variance: Series
    square: Series
    seen: Series

    def log_density(self, at: Series) -> Series:
        """The full conditional without leverage."""
        return -0.5 * ((at - self.mean) ** 2 / self.variance + self.seen * at + self.square * jnp.exp(-at))


class AbstractSiteSampler(AbstractGibbs):
    """A sweep whose path block visits the odd and the even times."""

    @abc.abstractmethod
    def update(self, key: PRNGKeyArray, sites: Sites, log_density: Callable[[Series], Series]) -> tuple[Series, Array]:
        """New values and each one's acceptance. `log_density` is their full conditional, leverage included."""

    def plan(self, model: AbstractModel) -> Plan:
        return Plan(warmup=5000, thin=50)

    def move_path(self, key: PRNGKeyArray, position: GibbsPosition, target: Target, root: Array) -> tuple:
        model = position.model
        path = position.path
        shocks = Shocks.at(position, target.y)
        accepted = jnp.zeros((), path.dtype)
        for first, own_key in enumerate(jax.random.split(key)):
            half = slice(first, None, 2)

            def with_leverage(values: Series, path: Series = path, half: slice = half) -> Series:
                observed, arrived = log_terms(model, path.at[half].set(values), shocks)
                return (observed + arrived + later(arrived))[half]

            sites = _sites(model, path, shocks, half)
            values, moved = self.update(own_key, sites, sites.log_density if model.rho is None else with_leverage)
            path = path.at[half].set(values)
            accepted = accepted + moved.sum(dtype=path.dtype)
        return position._replace(path=path), accepted / len(path), 1.0


class SingleMove(AbstractSiteSampler):
    """Kim, Shephard and Chib's (1998) rejection sampler, from a tangent bound on `exp(-h)`.

    The bound holds at any point. It is taken near the conditional mode, so that an outlier does not stall the sweep.

    Parameters
    ----------
    interweave
        Whether each sweep also draws the parameters given the standardised path.

    Examples
    --------
    >>> jv.inference.SingleMove().accepts(jv.SV())
    True
    """

    interweave: bool = eqx.field(default=False, static=True)

    def update(self, key: PRNGKeyArray, sites: Sites, log_density: Callable[[Series], Series]) -> tuple[Series, Array]:
        point = sites.mean
        for _ in range(2):
            point = _expansion(sites, point, order=2)[0]
        centre = _expansion(sites, point, order=1)[0]
        height = sites.square * jnp.exp(-point) / 2

        def propose(key: PRNGKeyArray) -> tuple[Series, Series]:
            values = centre + jnp.sqrt(sites.variance) * jax.random.normal(key, point.shape, point.dtype)
            return values, -height * (jnp.exp(point - values) - 1 + values - point)

        return _reject(key, propose, sites.state)


class JPR(AbstractSiteSampler):
    """Jacquier, Polson and Rossi's (1994) accept-reject Metropolis step, from an inverse gamma on the variance.

    Parameters
    ----------
    interweave
        Whether each sweep also draws the parameters given the standardised path.

    Examples
    --------
    >>> jv.inference.JPR(interweave=True).accepts(jv.SV())
    True
    """

    interweave: bool = eqx.field(default=False, static=True)

    def update(self, key: PRNGKeyArray, sites: Sites, log_density: Callable[[Series], Series]) -> tuple[Series, Array]:
        reject_key, accept_key = jax.random.split(key)
        # The inverse gamma with the neighbours' log-normal mean and variance, times the likelihood.
        matched = 2 + 1 / expm1(sites.variance)
        shape = matched + sites.seen / 2
        log_rate = log((matched - 1) * jnp.exp(sites.mean + sites.variance / 2) + sites.square / 2)
        mode = log_rate - log(shape)

        def excess(values: Series) -> Series:
            """The log of the target over the envelope, which is 1.1 times the target at its own mode."""
            envelope = -shape * (values - mode + expm1(mode - values))
            return log_density(values) - log_density(mode) - envelope - 0.0953

        def propose(key: PRNGKeyArray) -> tuple[Series, Series]:
            # Marsaglia and Tsang's gamma draw is itself a rejection step, so the two share a loop.
            normal = jax.random.normal(key, mode.shape, mode.dtype)
            peak = shape - 1 / 3
            log_cube = 3 * log1p(normal * jax.lax.rsqrt(9 * peak))
            values = log_rate - log(peak) - log_cube
            return values, normal**2 / 2 + peak * (log_cube - expm1(log_cube)) + jnp.minimum(excess(values), 0)

        values, found = _reject(reject_key, propose, sites.state)
        moved = found & accept(accept_key, jnp.maximum(excess(values), 0) - jnp.maximum(excess(sites.state), 0))
        return jnp.where(moved, values, sites.state), moved


class RandomWalk(AbstractSiteSampler):
    """Random-walk Metropolis, with steps of `scale` standard deviations of a log variance given its neighbours.

    Parameters
    ----------
    scale
        The size of a step, in standard deviations of a log variance given its neighbours.
    interweave
        Whether each sweep also draws the parameters given the standardised path.

    Examples
    --------
    >>> jv.inference.RandomWalk(scale=2.0).accepts(jv.SV())
    True
    """

    scale: float = eqx.field(default=2.4, static=True)
    interweave: bool = eqx.field(default=False, static=True)

    def __check_init__(self) -> None:
        if not 0 < self.scale < 100:
            raise ModelError(f"scale must lie between 0 and 100, not {self.scale}.")

    @property
    def is_general(self) -> bool:
        return True

    def plan(self, model: AbstractModel) -> Plan:
        return Plan(warmup=15_000, thin=150)

    def update(self, key: PRNGKeyArray, sites: Sites, log_density: Callable[[Series], Series]) -> tuple[Series, Array]:
        draw_key, accept_key = jax.random.split(key)
        normal = jax.random.normal(draw_key, sites.state.shape, sites.state.dtype)
        values = sites.state + self.scale * jnp.sqrt(sites.variance) * normal
        moved = accept(accept_key, log_density(values) - log_density(sites.state))
        return jnp.where(moved, values, sites.state), moved


class Independence(AbstractSiteSampler):
    """Independence Metropolis, from a Taylor expansion of `order` 1 or 2 about the mean given the neighbours.

    Parameters
    ----------
    order
        The order of the expansion, 1 or 2.
    interweave
        Whether each sweep also draws the parameters given the standardised path.

    Examples
    --------
    >>> jv.inference.Independence(order=1).accepts(jv.SV())
    True
    """

    order: int = eqx.field(default=2, static=True)
    interweave: bool = eqx.field(default=False, static=True)

    def __check_init__(self) -> None:
        if self.order not in (1, 2):
            raise ModelError(f"order must be 1 or 2, not {self.order!r}.")

    @property
    def is_general(self) -> bool:
        return True

    def update(self, key: PRNGKeyArray, sites: Sites, log_density: Callable[[Series], Series]) -> tuple[Series, Array]:
        draw_key, accept_key = jax.random.split(key)
        centre, variance = _expansion(sites, sites.mean, self.order)
        values = centre + jnp.sqrt(variance) * jax.random.normal(draw_key, centre.shape, centre.dtype)

        def log_weight(at: Series) -> Series:
            return log_density(at) + 0.5 * (at - centre) ** 2 / variance

        moved = accept(accept_key, log_weight(values) - log_weight(sites.state))
        return jnp.where(moved, values, sites.state), moved


def _sites(model: SV, path: Series, shocks: Shocks, half: slice) -> Sites:
    """The `Sites` of the days in `half`.

    Without leverage the variance is `sigma^2 / (1 + phi^2)`, except at the ends, which have one neighbour each.
    """

    def conditional(at: Series, seen: Array) -> tuple[Series, Series]:
        slopes, variances = couplings(model, seen)
        residuals = innovations(model, at)
        if model.rho is not None:
            residuals -= slopes * to_arrival(model, shocks.values * jnp.exp(-at / 2))
        scores = residuals / variances
        precision = 1 / variances + model.phi**2 * later(1 / variances)
        return at + model.sigma * (model.phi * later(scores) - scores) / precision, model.sigma**2 / precision

    mean, variance = conditional(path, jnp.zeros_like(shocks.seen))
    if model.rho is not None:
        # This is only a proposal. It holds a site's own error at a point that depends on the other sites alone.
        mean, variance = conditional(path.at[half].set(mean[half]), shocks.seen)
    return take(Sites(path, mean, variance, shocks.values**2, shocks.seen.astype(path.dtype)), half)


def _expansion(sites: Sites, point: Series, order: int) -> tuple[Series, Series]:
    """The mean and variance of the normal approximation from expanding `exp(-h)` about `point` to `order`."""
    height = sites.square * jnp.exp(-point) / 2
    variance = 1 / (1 / sites.variance + height) if order == 2 else sites.variance
    return point + variance * (height - sites.seen / 2 + (sites.mean - point) / sites.variance), variance


def _reject(key: PRNGKeyArray, propose: Callable, state: Series) -> tuple[Series, Array]:
    """Rejection sampling at every site at once. Returns the values, and which sites accepted one.

    `propose` maps a key to candidates and their log acceptance probabilities. A site that never accepts keeps its
    value, which is still exact.
    """

    def attempt(carry: tuple) -> tuple:
        held, found, count = carry
        draw_key, accept_key = jax.random.split(jax.random.fold_in(key, count))
        values, log_chance = propose(draw_key)
        taken = ~found & accept(accept_key, log_chance)
        return jnp.where(taken, values, held), found | taken, count + 1

    first = state, jnp.zeros(state.shape, bool), 0
    return jax.lax.while_loop(lambda carry: ~carry[1].all() & (carry[2] < _MOST_ROUNDS), attempt, first)[:2]
