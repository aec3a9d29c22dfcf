"""A scalar-state model restricted to a grid: a hidden Markov chain, with its forward and backward passes.

Probabilities are the trapezoid rule's weights. Mass that leaves the grid is lost, not put back, so the likelihood is
the integral over the paths that stay on it. No row of the transition may sum to more than one. Without that cap a
grid too coarse for the transition creates mass at every step, and reports a huge false likelihood.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxvol.core.arrays import Series, dot, returns_of, split_row
from jaxvol.core.distributions import AbstractDistribution
from jaxvol.filters.layout import Layout
from jaxvol.models.base import AbstractLatent

Nodes = Float[Array, " node"]
Table = Float[Array, "time node"]


class Forward(NamedTuple):
    """The log density of each observation given the earlier ones, and the state's weights before seeing it."""

    terms: Series
    predicted: Table


class Chain:
    """The chain for one model, series and layout. Without feedback one transition matrix serves every step."""

    def __init__(self, source: AbstractLatent, shocks: Series, layout: Layout, size: int):
        self.source, self.form, self.shocks, self.layout = source, source.grid_form(), shocks, layout
        model = self.model = self.form.parts[0]
        self.times = jnp.arange(len(shocks))
        self.fractions = jnp.linspace(0, 1, size, dtype=shocks.dtype)
        self.moving = model.has_feedback
        if not self.moving:
            nodes = self.nodes(0)
            self._observation = model.observation(nodes)
            matrix = _weights(model.transition(nodes[:, None], jnp.full((), jnp.nan, shocks.dtype)), nodes)
            self._matrix = matrix / jnp.maximum(matrix.sum(axis=1, keepdims=True), 1)

    def nodes(self, time: Array | int) -> Nodes:
        """The states that the grid holds at `time`."""
        lower, upper, _ = self.layout
        if self.moving:
            lower, upper = lower[time], upper[time]
        return lower + (upper - lower) * self.fractions

    def initial(self, time: Array | int) -> Nodes:
        """The model's initial law on the grid of `time`."""
        nodes = self.nodes(time)
        law = self.model.first_arrival(nodes, self.shocks[time])
        weights = _weights(law, nodes)
        return weights / jnp.maximum(_aliasing(law, nodes) if self.model.is_simultaneous else weights.sum(), 1)

    def emission(self, time: Array) -> tuple[Nodes, Array]:
        """The observation's density at each node, over its largest value, and the log of that value."""
        value, seen = split_row(self.shocks[time])
        law = self.model.observation(self.nodes(time)) if self.moving else self._observation
        log_density = jnp.where(seen, law.log_prob(value), 0)
        shift = jax.lax.stop_gradient(log_density.max())
        return jnp.exp(log_density - shift), shift

    def matrix(self, time: Array) -> tuple[Float[Array, "node node"], Nodes | float]:
        """The transition out of `time`, and the factor for each row that caps its sum."""
        if not self.moving:
            return self._matrix, 1.0
        following = jnp.minimum(time + 1, len(self.shocks) - 1)
        nodes = self.nodes(following)
        law = self.model.arrival(self.nodes(time)[:, None], self.shocks[time], nodes, self.shocks[following])
        matrix = _weights(law, nodes)
        if self.model.is_simultaneous:
            return matrix, 1 / jnp.maximum(_aliasing(law, nodes), 1)
        # As a product the row sums reuse the stored matrix; as a reduction XLA builds it twice.
        return matrix, 1 / jnp.maximum(dot(matrix, jnp.ones_like(self.fractions)), 1)

    def onward(self, weights: Nodes, time: Array) -> Nodes:
        """The weights at the next time."""
        matrix, cap = self.matrix(time)
        return dot(weights * cap, matrix)

    def back(self, message: Nodes, time: Array) -> Nodes:
        """The expectation at `time` of a function of the next state."""
        matrix, cap = self.matrix(time)
        return cap * dot(matrix, message)

    def by_regime(self, weights: Array) -> Array:
        """With an axis of regimes before that of the nodes."""
        return weights.reshape(*weights.shape[:-1], -1, len(self.fractions))

    def fold(self, weights: Array) -> Array:
        """The law on the nodes, whatever the regime."""
        return normalise(weights if len(self.form.parts) == 1 else self.by_regime(weights).sum(axis=-2))

    def pick(self, predicted: Table, time: Array, share: Array) -> Any:
        """The model's state at this quantile of the filtered law, counted through the regimes."""
        cell = jnp.sum(jnp.cumsum(normalise(predicted[time] * self.emission(time)[0]))[:-1] < share, dtype=jnp.int32)
        return self.source.state_from_grid(cell // len(self.fractions), self.nodes(time)[cell % len(self.fractions)])

    def forward(self) -> Forward:
        """The filter. What a caller does not use is never stored."""
        seen = ~jnp.isnan(returns_of(self.shocks))

        def step(predicted: Nodes, time: Array) -> tuple[Nodes, tuple[Array, Array, Nodes]]:
            emission, shift = self.emission(time)
            joint = predicted * emission
            # A gap is not normalised: the next observation accounts for what leaked, and padding adds exactly 0.
            total = jnp.where(seen[time], _positive(joint.sum()), 1)
            return self.onward(joint, time) * (1 / total), (total, shift, predicted)

        # Recomputing a moving grid's matrices is cheaper than storing them for the gradient.
        body = jax.checkpoint(step) if self.moving else step
        totals, shifts, predicted = jax.lax.scan(body, self.initial(0), self.times)[1]
        return Forward(jnp.log(totals) + shifts, predicted)

    def filtered(self, predicted: Table, time: Array) -> Nodes:
        """The state's law given the observations up to `time`, from the forward pass."""
        return self.fold(predicted[time] * self.emission(time)[0])

    def prior(self, predicted: Table, time: Array) -> Nodes:
        """The state's law given the earlier observations. A simultaneous model's forward weights have seen more."""
        if not self.model.is_simultaneous:
            return self.fold(predicted[time])
        nodes, before = self.nodes(time), jnp.maximum(time - 1, 0)
        moves = _weights(self.model.transition(self.nodes(before)[:, None], self.shocks[before]), nodes)
        return normalise(
            jnp.where(time > 0, dot(self.filtered(predicted, before), moves), _weights(self.model.initial(), nodes))
        )

    def backward(self) -> Table:
        """At each time and node, the density of that observation and all later ones, to within a constant."""
        final = jnp.max(jnp.where(jnp.isnan(returns_of(self.shocks)), 0, self.times))

        def step(later: Nodes, time: Array) -> tuple[Nodes, Nodes]:
            message = self.emission(time)[0] * jnp.where(time < final, self.back(later, time), 1)
            message = message * (1 / _positive(message.max()))
            return message, message

        return jax.lax.scan(step, jnp.ones_like(self.initial(0)), self.times, reverse=True)[1]


def normalise(weights: Array) -> Array:
    """Scale the last axis to sum to one."""
    return weights / _positive(weights.sum(axis=-1, keepdims=True))


def _weights(law: AbstractDistribution, nodes: Nodes) -> Array:
    return law.prob(nodes) * ((nodes[-1] - nodes[0]) / (len(nodes) - 1))


def _aliasing(law: AbstractDistribution, nodes: Nodes) -> Array:
    """The most that the trapezoid rule can make of a normal this narrow: the cap for rows that need not sum to 1."""
    step = (nodes[1] - nodes[0]) * jax.lax.rsqrt(jnp.min(law.variance()))
    return step * jnp.sum(jax.scipy.stats.norm.pdf(step * jnp.arange(-8, 9, dtype=nodes.dtype)))


def _positive(value: Array) -> Array:
    # Its square must not underflow either, or the gradient of a quotient does.
    return jnp.maximum(value, float(jnp.finfo(value.dtype).tiny) ** 0.49)
