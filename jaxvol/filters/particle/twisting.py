"""Steering particles by all the returns, past and future (Guarniero, Johansen and Lee, 2017).

A linear Gaussian stand-in for the model is fitted about the most likely path. A backward pass through it says how well
each state would explain the later returns. Particles are drawn towards such states, and their weights undo it. So a
poor stand-in costs precision, and never bias.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import Scalar, Series, gradient_only, observed_mean, prepend, split_missing, take
from jaxvol.core.observations import off_zero
from jaxvol.core.workarounds.elementary import log, logsumexp
from jaxvol.core.workarounds.threefry import paired_normals
from jaxvol.filters.particle.resampling import resample

# The least information that each search step credits to a return. The first step uses log squares instead.
_FLOORS = (-1.0, 0.1, 0.0)
# The mean and variance of a normal's log square, after the offset that keeps a tiny return from counting for much.
_OFFSET = 0.02
_LOG_SQUARE = (-0.94, 2.4)
# The days between two chances to resample.
_BLOCK = 16
# Resampling by the twisting function favours no particle over another by more than this, as a logarithm.
_MOST_TWIST = 50.0
# Up to so many terms or noises are written out, so that XLA fuses them. With more, it would repeat work in each row of
# the state, and take long to compile.
_MOST_UNROLLED = 4


class TwistingFunction(NamedTuple):
    """The function `slope . d - d' curvature d / 2` of a state's offset `d` from the reference path."""

    slope: Array
    curvature: Array

    def at(self, offset: Array) -> Scalar:
        return _sum(offset * (self.slope - 0.5 * _apply(self.curvature, offset)))


class TwistedProposal(NamedTuple):
    """Each noise in turn is normal, with mean `centre - gain . d` and sd `scale`, where `d` is the offset so far."""

    centre: Array
    gain: Array
    scale: Array


class TwistingStep(NamedTuple):
    """The plan for one time, or for a stack of times.

    Attributes
    ----------
    reference
        The state about which the model is linearised.
    proposal
        The proposal for the noise that leads into this state.
    twist
        The approximate log density of the later returns, as a function of this state.
    """

    reference: Array
    proposal: TwistedProposal
    twist: TwistingFunction


def _sum(terms: Any) -> Any:
    """The sum along the first axis, written out term by term if it is short."""
    if len(terms) > _MOST_UNROLLED:
        return terms.sum(axis=0)
    return sum(list(terms)[1:], terms[0])


def _apply(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`, written out for small matrices."""
    return _sum(matrix.T * vector[:, None])


def _in_turn(step: Callable, carry: Any, rows: Any) -> tuple[Any, Any]:
    """A `lax.scan` over the noises, written out if they are few."""
    count = len(jax.tree.leaves(rows)[0])
    if count > _MOST_UNROLLED:
        return jax.lax.scan(step, carry, rows)
    outputs = []
    for row in range(count):
        carry, output = step(carry, take(rows, row))
        outputs.append(output)
    return carry, jax.tree.map(lambda *leaves: jnp.stack(leaves), *outputs)


def _twisted_proposal(root: Array, twist: TwistingFunction) -> tuple[TwistedProposal, TwistingFunction]:
    """The proposal for a move `loc + root @ noise` under the twisting function `twist`, and that function of `loc`.

    The standard normal noises are integrated out one at a time, the last first.
    """

    def integrate(twist: TwistingFunction, column: Array) -> tuple[TwistingFunction, TwistedProposal]:
        cross = _apply(twist.curvature, column)
        variance = 1 / (1 + _sum(cross * column))
        centre = variance * _sum(twist.slope * column)
        gain = variance * cross
        remaining = TwistingFunction(twist.slope - centre * cross, twist.curvature - gain[:, None] * cross)
        return remaining, TwistedProposal(centre, gain, jnp.sqrt(variance))

    twist, proposals = _in_turn(integrate, twist, root.T[::-1])
    return take(proposals, slice(None, None, -1)), twist


def _arrive(distribution: Any, plan: TwistingStep, normals: Array) -> tuple[Array, Scalar]:
    """The state for these standard normals, and the log of the distribution's density over the proposal's."""

    def add_noise(so_far: tuple[Array, Scalar], row: tuple) -> tuple[tuple[Array, Scalar], None]:
        offset, log_ratio = so_far
        column, (centre, gain, scale), normal = row
        noise = centre - _sum(gain * offset) + scale * normal
        return (offset + noise * column, log_ratio + 0.5 * (normal**2 - noise**2) + log(scale)), None

    start = distribution.loc - plan.reference, jnp.zeros((), normals.dtype)
    (offset, log_ratio), _ = _in_turn(add_noise, start, (distribution.root.T, plan.proposal, normals))
    return plan.reference + offset, log_ratio


def _quadratic(model: Any, state: Array, shock: Scalar, floor: Any) -> TwistingFunction:
    """A quadratic approximation to the observation's log density about `state`. It is 0 if the shock is missing.

    The density is a function of the standardised shock, less the log scale, so it bends along those two's gradients.
    The curvature along that of the log variance is at least `floor`.
    """
    value, seen = split_missing(shock)

    def density(state: Array, value: Scalar) -> Scalar:
        return model.observation(state).log_prob(value)

    def standardised(state: Array) -> Scalar:
        distribution = model.observation(state)
        return (value - distribution.mean()) * jax.lax.rsqrt(distribution.variance())

    still = jax.lax.stop_gradient(state)
    loading = jax.grad(model.log_variance)(still)
    unit = loading / _sum(loading**2)
    slope, bend = jax.jvp(jax.grad(lambda state: density(state, value)), (state,), (unit,))
    information = -_sum(bend * unit)
    curvature = 0.0
    if model.leverage == "contemporaneous":
        lean = jax.grad(standardised)(still)
        weight = -jax.grad(jax.grad(density, 1), 1)(still, value) * model.observation(still).variance()
        information = information - weight * _sum(lean * unit) ** 2
        curvature = weight * lean[:, None] * lean
    curvature += jnp.maximum(jnp.nan_to_num(information), floor) * loading[:, None] * loading
    return TwistingFunction(jnp.where(seen, slope, 0), jnp.where(seen, jax.lax.stop_gradient(curvature), 0))


_quadratics = jax.vmap(_quadratic, (None, 0, 0, None))


def _rough_quadratics(model: Any, state: Array, shocks: Series) -> TwistingFunction:
    """Each day's quadratic from treating its log squared shock as a Gaussian observation of the log variance.

    That is linear, so one step finds the data's level however far off `mu` is.
    """
    values, seen = split_missing(shocks)
    mean, variance = _LOG_SQUARE
    level, loading = jax.value_and_grad(model.log_variance)(state)
    gaps = log(values**2 + _OFFSET * observed_mean(values**2, seen)) - mean - level
    slopes = jnp.where(seen, gaps, 0)[:, None] * loading
    return TwistingFunction(slopes / variance, seen[:, None, None] * (loading[:, None] * loading) / variance)


def _plan(
    model: Any, shocks: Series, reference: Array, quadratics: TwistingFunction
) -> tuple[TwistingStep, TwistingStep]:
    """The backward pass about the path `reference`, given each day's quadratic in `quadratics`.

    Returns the plan for the first time, and the stacked plans for the rest.
    """

    def linearised(before: Array, previous: Scalar, state: Array) -> tuple[Array, Callable, Array]:
        # The Jacobian stays a function. As a matrix it would hide its zeros, which are most of it.
        loc, pull_back = jax.vjp(lambda state: model.transition(state, previous).loc, before)
        return loc - state, pull_back, model.transition(before, previous).root

    def step(later: TwistingFunction, now: tuple) -> tuple[TwistingFunction, tuple[TwistedProposal, TwistingFunction]]:
        quadratic, (miss, pull_back, root) = now
        proposal, (slope, curvature) = _twisted_proposal(root, jax.tree.map(jnp.add, quadratic, later))
        (slope,) = pull_back(slope - _apply(curvature, miss))
        (curvature,) = jax.vmap(pull_back, in_axes=0, out_axes=0)(curvature)
        (curvature,) = jax.vmap(pull_back, in_axes=1, out_axes=1)(curvature)
        return TwistingFunction(slope, curvature), (proposal, later)

    rows = (
        jax.tree.map(lambda leaf: leaf[1:], quadratics),
        jax.vmap(linearised)(reference[:-1], shocks[:-1], reference[1:]),
    )
    twist, rest = jax.lax.scan(step, jax.tree.map(jnp.zeros_like, take(quadratics, 0)), rows, reverse=True)
    proposal = _twisted_proposal(model.initial().root, jax.tree.map(jnp.add, take(quadratics, 0), twist))[0]
    return TwistingStep(reference[0], proposal, twist), TwistingStep(reference[1:], *rest)


def _likeliest(model: Any, shocks: Series) -> Array:
    """Near the mode of the path, by Newton steps from a rough one."""
    level = jnp.tile(model.initial().loc, (len(shocks), 1))
    rough = _rough_quadratics(model, level[0], shocks)

    def improve(reference: Array, floor: Scalar) -> tuple[Array, None]:
        def step(before: Array, now: tuple[Scalar, TwistingStep]) -> tuple[Array, Array]:
            previous, plan = now
            state = _arrive(model.transition(before, previous), plan, jnp.zeros_like(plan.proposal.centre))[0]
            return state, state

        quadratics = jax.tree.map(partial(jnp.where, floor < 0), rough, _quadratics(model, reference, shocks, floor))
        first, rest = _plan(model, shocks, reference, quadratics)
        state = _arrive(model.initial(), first, jnp.zeros_like(first.proposal.centre))[0]
        return prepend(state, jax.lax.scan(step, state, (shocks[:-1], rest))[1]), None

    return jax.lax.scan(improve, level, jnp.array(_FLOORS, shocks.dtype))[0]


class _WeightedStates(NamedTuple):
    """The particles on one day: their `states` `(state, particle)`, and their log weights."""

    states: Array
    log_weights: Array


class _Days(NamedTuple):
    """The inputs of a day, or of a stack of days: the shock before it, its plan, and its own shock."""

    previous: Array
    plan: TwistingStep
    shock: Array


class _BlockRecord(NamedTuple):
    """What a block of days leaves behind.

    Attributes
    ----------
    term
        Its part of the log-likelihood.
    states
        The particles on each of its days, `(day, state, particle)`, before the resampling at its end.
    parents
        For each particle that goes on, which of those it is a copy of.
    """

    term: Scalar
    states: Array
    parents: Array


def twisted(
    key: PRNGKeyArray, model: Any, shocks: Series, count: int, scheme: str, threshold: float
) -> tuple[Series, Array]:
    """Run the twisted particle filter with `count` particles.

    The days after the first go in blocks. At the end of each, the particles are resampled by `scheme` if their
    effective sample size is below `threshold` times their number.

    Returns terms that sum to the log of an unbiased likelihood, and `count` equally likely paths `(time, path, state)`.
    The gradient follows each particle's noise and ancestry, and so estimates the score (Scibior and Wood, 2021).
    """
    # Missing days fill up the last block.
    length = len(shocks)
    blocks = max(math.ceil((length - 1) / _BLOCK), 1)
    shocks = jnp.pad(off_zero(shocks), (0, 1 + blocks * _BLOCK - length), constant_values=jnp.nan)
    keys = jax.random.split(key, (blocks + 1, 2))
    first_key, path_key = keys[0]

    # Plan every day's proposal, about the most likely path.
    reference = _likeliest(*jax.lax.stop_gradient((model, shocks)))
    first_plan, later_plans = _plan(model, shocks, reference, _quadratics(model, reference, shocks, 0.0))
    later_days = _Days(shocks[:-1], later_plans, shocks[1:])
    by_block = jax.tree.map(lambda leaf: leaf.reshape(blocks, _BLOCK, *leaf.shape[1:]), later_days)

    def run_block(particles: _WeightedStates, block: tuple[Array, _Days]) -> tuple[_WeightedStates, _BlockRecord]:
        (resampling_key, noise_key), days = block
        particles, daily_states = _through_days(noise_key, model, particles, days)
        particles, term, parents = _resample_twisted(resampling_key, particles, take(days.plan, -1), scheme, threshold)
        return particles, _BlockRecord(term, daily_states, parents)

    first = _first_particles(first_key, model, first_plan, shocks[0], count)
    last, records = jax.lax.scan(run_block, first, (keys[1:], by_block))

    terms = jnp.zeros(length, shocks.dtype).at[: blocks * _BLOCK : _BLOCK].set(records.term)
    survivors = resample(path_key, jax.lax.stop_gradient(jnp.exp(last.log_weights)))
    paths = _ancestral_paths(survivors, first.states, records)
    return terms, paths[:length].mT


def _propose(model: Any, distribution: Any, plan: TwistingStep, shock: Scalar, normals: Array) -> tuple[Array, Scalar]:
    """One particle's new state, and the gain in its log weight. `distribution` is the model's own for that state."""
    state, log_ratio = _arrive(distribution, plan, normals)
    value, seen = split_missing(shock)
    return state, log_ratio + jnp.where(seen, model.observation(state).log_prob(value), 0)


def _first_particles(key: PRNGKeyArray, model: Any, plan: TwistingStep, shock: Scalar, count: int) -> _WeightedStates:
    def one(normals: Array) -> tuple[Array, Scalar]:
        return _propose(model, model.initial(), plan, shock, normals)

    normals = paired_normals(key, (count, len(plan.proposal.centre)), shock.dtype)
    states, gains = jax.vmap(one, in_axes=0, out_axes=(1, 0))(normals)
    return _WeightedStates(states, gains - math.log(count))


def _through_days(
    key: PRNGKeyArray, model: Any, particles: _WeightedStates, days: _Days
) -> tuple[_WeightedStates, Array]:
    """Move the particles through a stack of days with no resampling. Also returns their states on each day."""

    def step(particles: _WeightedStates, inputs: tuple[_Days, Array]) -> tuple[_WeightedStates, Array]:
        day, day_normals = inputs

        def one(before: Array, normals: Array) -> tuple[Array, Scalar]:
            return _propose(model, model.transition(before, day.previous), day.plan, day.shock, normals)

        states, gains = jax.vmap(one, in_axes=1, out_axes=(1, 0))(particles.states, day_normals)
        return _WeightedStates(states, particles.log_weights + gains), states

    count = len(particles.log_weights)
    normals = paired_normals(key, (count, *days.plan.proposal.centre.shape), days.shock.dtype)
    return jax.lax.scan(step, particles, (days, jnp.moveaxis(normals, 0, -1)))


def _resample_twisted(
    key: PRNGKeyArray, particles: _WeightedStates, plan: TwistingStep, scheme: str, threshold: float
) -> tuple[_WeightedStates, Scalar, Array]:
    """Resample if need be, by the weights times the twisting function, which is then divided out again.

    Returns the particles, the log of the sum of those twisted weights, and each particle's parent.
    """
    count = len(particles.log_weights)
    log_twists = _bounded(jax.vmap(plan.twist.at, in_axes=1)(particles.states - plan.reference[:, None]))
    log_weights = jnp.nan_to_num(particles.log_weights + log_twists, nan=-1e30, neginf=-1e30)
    log_total = logsumexp(log_weights)
    weights = jax.lax.stop_gradient(jnp.exp(log_weights - log_total))

    is_ess_low = jnp.sum(weights**2) * (threshold * count) >= 1
    parents = jnp.where(is_ess_low, resample(key, weights, count, scheme), jnp.arange(count, dtype=jnp.int32))
    inherited = (log_weights - log_total)[parents]
    # Resampled particles have equal weights, which keep the gradient of their parents'.
    equal = gradient_only(inherited) - math.log(count)
    untwisted = jnp.where(is_ess_low, equal, inherited) - log_twists[parents]
    return _WeightedStates(particles.states[:, parents], untwisted), log_total, parents


def _bounded(log_twists: Array) -> Array:
    """The particles' twists relative to the highest, and no more than `_MOST_TWIST` below it.

    A twist is added to one block's term and taken from the next, so any values leave the likelihood unbiased. But a
    poor stand-in gives huge ones, and the rounding that they leave behind could pass for a very high likelihood.
    """
    finite = jnp.nan_to_num(log_twists, nan=-1e30, neginf=-1e30, posinf=-1e30)
    return jnp.maximum(finite - jax.lax.stop_gradient(finite.max()), -_MOST_TWIST)


def _ancestral_paths(survivors: Array, first_states: Array, records: _BlockRecord) -> Array:
    """The states `(time, state, path)` of the ancestors of these particles of the last day."""

    def back_one_block(descendants: Array, record: _BlockRecord) -> tuple[Array, Array]:
        ancestors = record.parents[descendants]
        return ancestors, record.states[..., ancestors]

    founders, by_block = jax.lax.scan(back_one_block, survivors, records, reverse=True)
    return prepend(first_states[:, founders], by_block.reshape(-1, *first_states.shape))
