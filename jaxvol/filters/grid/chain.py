"""A scalar-state model restricted to a grid: a hidden Markov chain, with its forward and backward passes.

Probabilities are the trapezoid rule's weights. Mass that leaves the grid is lost, not put back, so the likelihood is
the integral over the paths that stay on it. No row of the transition may sum to more than one. Without that cap a
grid too coarse for the transition creates mass at every step, and reports a huge false likelihood.

Mass is also lost by underflow. Both losses lower the likelihood, and no check of the weights that are left can see
them. So the forward pass carries a second, generous filter. It gives every node back the most that underflow can have
taken, and adds to the two end nodes for the mass beyond them. Where the two filters agree, nothing that was lost
has come to matter.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxvol.core.arrays import Scalar, Series, dot, running_sum
from jaxvol.core.distributions.scalar import AbstractDistribution
from jaxvol.core.loops import scan_first, scan_in_blocks, stops_early
from jaxvol.core.observations import Data, returns_of, split_missing_returns
from jaxvol.core.workarounds.elementary import normal_density
from jaxvol.core.workarounds.in_place import preserved
from jaxvol.filters.grid.arithmetic import LINEAR, LOGARITHMIC, AbstractArithmetic
from jaxvol.filters.grid.layout import GridLayout
from jaxvol.models.protocols import AbstractLatent

Nodes = Float[Array, " node"]
Table = Float[Array, "time node"]

# The square of a divisor must not underflow either, or the gradient of the quotient does.
_DIVISOR_POWER = 0.49
# What the generous filter adds to an end node, as a share of its weight. On the coarsest grid that much leaves the node
# outwards at each step. Any more would make mass grow there without limit.
END_SURPLUS = 0.25


class Forward(NamedTuple):
    """What the filter found at each time.

    Attributes
    ----------
    terms
        The log density of the observation, given the earlier ones.
    predicted
        The state's weights before seeing it, in the chain's arithmetic.
    lost
        How far the generous filter's log-likelihood, up to and with this time, lies from the sum of the terms.
    """

    terms: Series
    predicted: Table
    lost: Series


@dataclasses.dataclass(frozen=True)
class _LastRows:
    """The rows of a table at its `last` time and at the one before, which stand in for the whole."""

    last: Array
    before: Nodes
    final: Nodes

    def __getitem__(self, time: Any) -> Nodes:
        return jnp.where(time == self.last, self.final, self.before)


class Chain:
    """The chain for one model, series and layout. Without feedback one transition matrix serves every step.

    `observed` is the series as the model's method of that name gives it.
    Weights are held in the given `arithmetic`. `fold`, `filtered`, `prior` and `smoothed` give plain probabilities.
    With `days`, the passes may stop after so many, and their tables then hold nothing of use for later times.
    """

    def __init__(
        self,
        source: AbstractLatent,
        observed: Data,
        layout: GridLayout,
        size: int,
        arithmetic: AbstractArithmetic = LINEAR,
        days: Array | None = None,
    ):
        self.source = source
        self.observed = observed
        self.shocks = returns_of(observed)
        self.layout = layout
        self.arithmetic = arithmetic
        self.days = days
        self.form = source.grid_form()
        self.model = self.form.parts[0]
        self.times = jnp.arange(len(observed))
        self.fractions = jnp.linspace(0, 1, size, dtype=observed.dtype)
        self.moving = self.model.has_feedback
        if not self.moving:
            self._set_up_moves()

    def _set_up_moves(self) -> None:
        """Store what every step of a grid that does not move shares: the observation and the transition."""
        arithmetic = self.arithmetic
        nodes = self.nodes(0)
        self._observation = self.model.observation(nodes)
        transition = self.model.transition(nodes[:, None], jnp.full((), jnp.nan, self.observed.dtype))
        matrix = _weights(transition, nodes, arithmetic)
        self._matrix = arithmetic.multiply(matrix, self._cap(arithmetic.sum(matrix))[:, None])

    @property
    def needed(self) -> Scalar:
        """The least `size` that would resolve the layout."""
        return self.layout.needed

    @property
    def recomputes_steps(self) -> bool:
        """Whether a step's arrays are so large that a gradient had better make them again than store them."""
        return self.moving or self.arithmetic is LOGARITHMIC

    def for_model(self, source: AbstractLatent) -> Self:
        """Another model's chain on the same nodes."""
        return type(self)(source, self.observed, self.layout, len(self.fractions), self.arithmetic, self.days)

    def nodes(self, time: Array | int) -> Nodes:
        """The states that the grid holds at `time`."""
        lower = self.layout.lower
        upper = self.layout.upper
        if self.moving:
            lower = lower[time]
            upper = upper[time]
        return lower + (upper - lower) * self.fractions

    def initial(self, time: Array | int) -> Nodes:
        """The model's initial distribution on the grid of `time`."""
        arithmetic = self.arithmetic
        nodes = self.nodes(time)
        first = self.model.first_arrival(nodes, self.shocks[time])
        weights = _weights(first, nodes, arithmetic)
        total = arithmetic.weight(_aliasing(first, nodes)) if self.model.is_simultaneous else arithmetic.sum(weights)
        return arithmetic.multiply(weights, self._cap(total))

    def emission(self, time: Array) -> tuple[Nodes, Array]:
        """The observation's density at each node, over its largest value, and the log of that value."""
        value, seen = split_missing_returns(self.observed[time])
        observation = self.model.observation(self.nodes(time)) if self.moving else self._observation
        log_density = jnp.where(seen, observation.log_prob(value), 0)
        shift = jax.lax.stop_gradient(log_density.max())
        return self.arithmetic.from_log(preserved(log_density) - shift), shift

    def matrix(self, time: Array) -> tuple[Float[Array, "node node"], ArrayLike]:
        """The transition out of `time`, and the factor for each row that caps its sum."""
        arithmetic = self.arithmetic
        if not self.moving:
            return self._matrix, arithmetic.weight(1.0)
        following = jnp.minimum(time + 1, len(self.shocks) - 1)
        nodes = self.nodes(following)
        arrival = self.model.arrival(self.nodes(time)[:, None], self.shocks[time], nodes, self.shocks[following])
        matrix = _weights(arrival, nodes, arithmetic)
        if self.model.is_simultaneous:
            return matrix, self._cap(arithmetic.weight(_aliasing(arrival, nodes)))
        # As a product the row sums reuse the stored matrix; as a reduction XLA builds it twice.
        ones = jnp.full_like(self.fractions, arithmetic.weight(1.0))
        return matrix, self._cap(arithmetic.matrix_vector(matrix, ones))

    def onward(self, weights: Nodes, time: Array) -> Nodes:
        """The weights at the next time."""
        matrix, cap = self.matrix(time)
        return self.arithmetic.vector_matrix(self.arithmetic.multiply(weights, cap), matrix)

    def back(self, message: Nodes, time: Array) -> Nodes:
        """The expectation at `time` of a function of the next state."""
        matrix, cap = self.matrix(time)
        return self.arithmetic.multiply(self.arithmetic.matrix_vector(matrix, message), cap)

    def ahead(self, nodes: Nodes, probabilities: Nodes, steps: Array) -> tuple[Nodes, Nodes]:
        """The states and their probabilities so many `steps` after these, if the model's `ahead` gives them."""
        states, kernel = self.kernel_ahead(nodes, steps)
        return states, dot(probabilities, kernel)

    def kernel_ahead(self, nodes: Nodes, steps: Array) -> tuple[Nodes, Array]:
        """The state spreads out, so it moves in one jump to a wider grid: its states, and the jump's matrix."""
        distribution: Any = self.model.ahead(nodes, steps)
        centres, spread = distribution
        reach = 8 * spread.max()
        states = jnp.linspace(centres.min() - reach, centres.max() + reach, len(nodes) + 24)
        return states, gaussian_kernel(centres, spread, states)

    def by_regime(self, weights: Array) -> Array:
        """With an axis of regimes before that of the nodes."""
        return weights.reshape(*weights.shape[:-1], -1, len(self.fractions))

    def fold(self, weights: Array) -> Array:
        """The probabilities of the nodes, whatever the regime."""
        probabilities = self.arithmetic.probabilities(weights)
        return probabilities if len(self.form.parts) == 1 else self.by_regime(probabilities).sum(axis=-2)

    def updated(self, predicted: Table, time: Array) -> Nodes:
        """The predicted weights at `time`, times the density of its observation."""
        return self.arithmetic.multiply(predicted[time], self.emission(time)[0])

    def log_inner(self, left: Array, right: Array) -> Array:
        """The logarithm of the sum over the nodes of two weights' product."""
        return self.arithmetic.log(self.arithmetic.sum(self.arithmetic.multiply(left, right)))

    def pick(self, predicted: Table, time: Array, share: Array) -> Any:
        """The model's state at this quantile of the filtered distribution, counted through the regimes."""
        probabilities = self.arithmetic.probabilities(self.updated(predicted, time))
        cell = jnp.sum(jnp.cumsum(probabilities)[:-1] < share, dtype=jnp.int32)
        return self._state_at(cell, time)

    def _state_at(self, cell: Array, time: Array) -> Any:
        """The model's state at one place among the weights."""
        return self.source.state_from_grid(cell // len(self.fractions), self.nodes(time)[cell % len(self.fractions)])

    def forward(self, *, checked: bool = True, history: bool = True, in_blocks: bool = False) -> Forward:
        """The filter. Unless it is `checked` by the generous filter, which doubles its cost, `lost` is 0.

        Without `history`, `predicted` may be read only at the last two of the chain's `days`. With `in_blocks`, a
        gradient stores few days' weights, and makes the others again.
        """
        arithmetic = self.arithmetic
        first = self.initial(0)
        filters = [first, arithmetic.add(first, self._underflow(first))] if checked else [first]
        tabulated = history or not stops_early(self.days)

        def step(carry: tuple, time: Array) -> tuple[tuple, tuple]:
            filters, last_rows = carry
            following, totals, shift = self._filter_step(filters, time)
            following[1:] = jax.lax.stop_gradient(following[1:])
            if tabulated:
                return (following, None), (totals, shift, filters[0])
            return (following, (last_rows[1], filters[0])), (totals, shift, None)

        body = jax.checkpoint(step) if self.recomputes_steps else step
        start = filters, None if tabulated else (first, first)
        if in_blocks and self.days is None:
            last_rows = None
            totals, shifts, predicted = scan_in_blocks(body, start, len(self.times))
        else:
            (_, last_rows), (totals, shifts, predicted) = scan_first(body, start, self.times, self.days)
        if self.days is not None:
            # The loop left the later days' totals at 0.
            totals = [jnp.where(jnp.isnan(self.shocks), arithmetic.weight(1.0), total) for total in totals]
            predicted = predicted if last_rows is None else _LastRows(self.days - 1, *last_rows)
        terms = arithmetic.log(totals[0]) + shifts
        if not checked:
            return Forward(terms, predicted, jnp.zeros_like(terms))
        excess = arithmetic.log(arithmetic.multiply(totals[1], arithmetic.reciprocal(totals[0])))
        return Forward(terms, predicted, jnp.abs(running_sum(jax.lax.stop_gradient(excess))))

    def _filter_step(self, filters: list[Nodes], time: Array) -> tuple[list[Nodes], list[Array], Array]:
        """One day of the filter, and of the generous one if there are two.

        Returns their next predicted weights, the totals that normalised them, and the emission's logarithmic shift.
        """
        arithmetic = self.arithmetic
        one = arithmetic.weight(1.0)
        seen = ~jnp.isnan(self.shocks[time])
        checked = len(filters) > 1
        underflow = self._underflow(filters[0])
        emission, shift = self.emission(time)
        joints = [arithmetic.multiply(weights, emission) for weights in filters]
        totals = [jnp.maximum(arithmetic.sum(joints[0]), arithmetic.smallest(emission, _DIVISOR_POWER))]
        if checked:
            joints[1] = arithmetic.multiply(joints[1], jnp.where(seen, self._end_factors(emission), one))
            totals.append(arithmetic.add(arithmetic.sum(joints[1]), underflow))
        moved = self._all_onward(joints, time)
        if checked:
            moved[1] = arithmetic.add(moved[1], underflow)
        # A gap is not normalised: the next observation accounts for what leaked, and padding adds exactly 0.
        totals = [jnp.where(seen, total, one) for total in totals]
        pairs = zip(moved, totals, strict=True)
        following = [arithmetic.multiply(weights, arithmetic.reciprocal(total)) for weights, total in pairs]
        return following, totals, shift

    def _underflow(self, like: Nodes) -> Scalar:
        """The most that underflow takes from a node in a step: its weight is a sum over all nodes."""
        return jnp.full((), 2 * len(like) * self.arithmetic.smallest(like), like.dtype)

    def _end_factors(self, like: Nodes) -> Nodes:
        """What the generous filter multiplies the weights by: more than 1 at each regime's two end nodes."""
        size = len(self.fractions)
        is_end = np.isin(np.arange(len(like)) % size, [0, size - 1])
        return jnp.asarray(self.arithmetic.weight(1.0 + END_SURPLUS * is_end), like.dtype)

    def worst_loss(self, forward: Forward, extra: ArrayLike) -> Scalar:
        """The most that is lost from the whole likelihood, or from the filter wherever `extra` is positive."""
        wanted = jnp.broadcast_to(jnp.asarray(extra) > 0, self.times.shape)
        # A predicted state rests on the day before.
        wanted = (wanted | jnp.roll(wanted, -1)).at[-1].set(True)
        return jnp.max(jnp.nan_to_num(forward.lost, nan=jnp.inf), where=wanted, initial=0)

    def filtered(self, predicted: Table, time: Array) -> Nodes:
        """The state's probabilities given the observations up to `time`, from the forward pass."""
        return self.fold(self.updated(predicted, time))

    def prior(self, predicted: Table, time: Array) -> Nodes:
        """The same given the earlier observations. A simultaneous model's forward weights have seen more."""
        if not self.model.is_simultaneous:
            return self.fold(predicted[time])
        nodes = self.nodes(time)
        before = jnp.maximum(time - 1, 0)
        moves = _weights(self.model.transition(self.nodes(before)[:, None], self.shocks[before]), nodes, LINEAR)
        first = _weights(self.model.initial(), nodes, LINEAR)
        return LINEAR.probabilities(jnp.where(time > 0, dot(self.filtered(predicted, before), moves), first))

    def smoothed(self, predicted: Table) -> Table:
        """The state's probabilities at each time, given all the observations."""
        return self.fold(self.arithmetic.multiply(predicted, self.backward()))

    def distributions(self, forward: Forward, *, smooth: bool) -> tuple[Table, Table, Table, Table | None]:
        """For every time: evenly spaced states, and their predicted, filtered and perhaps smoothed probabilities."""
        prior = jax.vmap(self.prior, (None, 0))(forward.predicted, self.times)
        filtered = jax.vmap(self.filtered, (None, 0))(forward.predicted, self.times)
        smoothed = self.smoothed(forward.predicted) if smooth else None
        return jax.vmap(self.nodes)(self.times), prior, filtered, smoothed

    def backward(self) -> Table:
        """At each time and node, the density of that observation and all later ones, to within a constant."""
        arithmetic = self.arithmetic
        one = arithmetic.weight(1.0)
        final = jnp.max(jnp.where(jnp.isnan(self.shocks), 0, self.times))

        def step(later: Nodes, time: Array) -> tuple[Nodes, Nodes]:
            message = arithmetic.multiply(self.emission(time)[0], jnp.where(time < final, self.back(later, time), one))
            largest = jnp.maximum(message.max(), arithmetic.smallest(message))
            message = arithmetic.multiply(message, arithmetic.reciprocal(largest))
            return message, message

        return scan_first(step, jnp.full_like(self.initial(0), one), self.times, self.days, reverse=True)[1]

    def _all_onward(self, filters: list[Nodes], time: Array) -> list[Nodes]:
        """Move each filter's weights on to the next time."""
        # One product builds a moving grid's matrix only once. With a stored matrix, separate products are faster.
        if self.moving and len(filters) > 1:
            return list(jax.vmap(self.onward, (0, None))(jnp.stack(filters), time))
        return [self.onward(weights, time) for weights in filters]

    def _cap(self, total: ArrayLike) -> Array:
        """The factor that brings a sum of weights down to one, if it is more."""
        return self.arithmetic.reciprocal(jnp.maximum(total, self.arithmetic.weight(1.0)))


def gaussian_kernel(centres: Array, spread: Array, states: Array) -> Array:
    """Gaussian transition probabilities `(centre, state)` with standard deviation `spread`. Each row sums to 1."""
    return jax.nn.softmax(-0.5 * ((states - centres[:, None]) / jnp.reshape(spread, (-1, 1))) ** 2)


def _weights(distribution: AbstractDistribution, nodes: Nodes, arithmetic: AbstractArithmetic) -> Array:
    """The trapezoid rule's weights for a distribution: its density at the nodes, times their spacing."""
    spacing = (nodes[-1] - nodes[0]) / (len(nodes) - 1)
    return arithmetic.multiply(arithmetic.density(distribution, nodes), arithmetic.weight(spacing))


def _aliasing(distribution: AbstractDistribution, nodes: Nodes) -> Scalar:
    """The most that the trapezoid rule can make of a normal this narrow: the cap for rows that need not sum to 1."""
    step = (nodes[1] - nodes[0]) * jax.lax.rsqrt(jnp.min(distribution.variance()))
    return step * jnp.sum(normal_density(step * jnp.arange(-8, 9, dtype=nodes.dtype)))
