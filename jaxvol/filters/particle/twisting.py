"""Steering particles by all the returns, past and future (Guarniero, Johansen and Lee, 2017).

A linear Gaussian stand-in for the model is fitted about the most likely path. A backward pass through it says how well
each state would explain the later returns. Particles are drawn towards such states, and their weights undo it. So a
poor stand-in costs precision, and never bias.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import Scalar, Series, observed_mean, prepend, split_missing, take
from jaxvol.core.observations import off_zero
from jaxvol.core.workarounds.threefry import paired_normals
from jaxvol.filters.particle.resampling import resample

# The least information that each search step credits to a return. The first step uses log squares instead.
_FLOORS = (-1.0, 0.1, 0.0)
# The mean and variance of a normal's log square, after the offset that keeps a tiny return from counting for much.
_OFFSET = 0.02
_LOG_SQUARE = (-0.94, 2.4)
_BLOCK = 16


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
    """The sum along the first axis, written out term by term so that XLA fuses it with its neighbours."""
    return sum(list(terms)[1:], terms[0])


def _apply(matrix: Array, other: Array) -> Array:
    """`matrix @ other`, written out for small matrices."""
    return _sum([jnp.multiply.outer(column, row) for column, row in zip(matrix.T, other, strict=True)])


def _twisted_proposal(root: Array, twist: TwistingFunction) -> tuple[TwistedProposal, TwistingFunction]:
    """The proposal for a move `loc + root @ noise` under the twisting function `twist`, and that function of `loc`.

    The standard normal noises are integrated out one at a time, the last first.
    """
    found = []
    for column in root.T[::-1]:
        cross = _apply(twist.curvature, column)
        variance = 1 / (1 + _sum(cross * column))
        centre = variance * _sum(twist.slope * column)
        gain = variance * cross
        found.append(TwistedProposal(centre, gain, jnp.sqrt(variance)))
        twist = TwistingFunction(twist.slope - centre * cross, twist.curvature - gain[:, None] * cross)
    return jax.tree.map(lambda *rows: jnp.stack(rows), *found[::-1]), twist


def _arrive(distribution: Any, plan: TwistingStep, normals: Array) -> tuple[Array, Scalar]:
    """The state for these standard normals, and the log of the distribution's density over the proposal's."""
    offset = distribution.loc - plan.reference
    log_ratio = jnp.zeros((), normals.dtype)
    for column, centre, gain, scale, normal in zip(distribution.root.T, *plan.proposal, normals, strict=True):
        noise = centre - _sum(gain * offset) + scale * normal
        offset = offset + noise * column
        log_ratio = log_ratio + 0.5 * (normal**2 - noise**2) + jnp.log(scale)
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
    gaps = jnp.log(values**2 + _OFFSET * observed_mean(values**2, seen)) - mean - level
    slopes = jnp.where(seen, gaps, 0)[:, None] * loading
    return TwistingFunction(slopes / variance, seen[:, None, None] * (loading[:, None] * loading) / variance)


def _plan(
    model: Any, shocks: Series, reference: Array, quadratics: TwistingFunction
) -> tuple[TwistingStep, TwistingStep]:
    """The backward pass about the path `reference`, given each day's quadratic in `quadratics`.

    Returns the plan for the first time, and the stacked plans for the rest.
    """

    def linearised(before: Array, previous: Scalar, state: Array) -> tuple[Array, Array, Array]:
        distribution = model.transition(before, previous)
        return (
            distribution.loc - state,
            jax.jacfwd(lambda state: model.transition(state, previous).loc)(before),
            distribution.root,
        )

    def step(later: TwistingFunction, now: tuple) -> tuple[TwistingFunction, tuple[TwistedProposal, TwistingFunction]]:
        quadratic, (miss, move, root) = now
        proposal, (slope, curvature) = _twisted_proposal(root, jax.tree.map(jnp.add, quadratic, later))
        earlier = TwistingFunction(
            _apply(move.T, slope - _apply(curvature, miss)), _apply(move.T, _apply(curvature, move))
        )
        return earlier, (proposal, later)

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


def twisted(
    key: PRNGKeyArray, model: Any, shocks: Series, count: int, scheme: str, threshold: float
) -> tuple[Series, Array]:
    """Terms that sum to the log of an unbiased likelihood, and `count` equally likely paths `(time, path, state)`.

    The gradient follows each particle's noise and ancestry, and so estimates the score (Scibior and Wood, 2021).
    """
    length = len(shocks)
    blocks = max(-(-(len(shocks) - 1) // _BLOCK), 1)
    shocks = jnp.pad(off_zero(shocks), (0, 1 + blocks * _BLOCK - length), constant_values=jnp.nan)
    reference = _likeliest(*jax.lax.stop_gradient((model, shocks)))
    first, rest = _plan(model, shocks, reference, _quadratics(model, reference, shocks, 0.0))
    keys = jax.random.split(key, (blocks + 1, 2))
    places = jnp.arange(count, dtype=jnp.int32)

    def particle(distribution: Any, plan: TwistingStep, shock: Scalar, normals: Array) -> tuple[Array, Scalar]:
        state, log_ratio = _arrive(distribution, plan, normals)
        value, seen = split_missing(shock)
        return state, log_ratio + jnp.where(seen, model.observation(state).log_prob(value), 0)

    def pulls(plan: TwistingStep, states: Array) -> Array:
        return jax.vmap(plan.twist.at, 1)(states - plan.reference[:, None])

    def step(held: tuple[Array, Array], now: tuple) -> tuple[tuple[Array, Array], Array]:
        states, log_weights = held
        previous, plan, shock, normals = now

        def move(before: Array, draws: Array) -> tuple[Array, Scalar]:
            return particle(model.transition(before, previous), plan, shock, draws)

        states, gains = jax.vmap(move, 1, (1, 0))(states, normals)
        return (states, log_weights + gains), states

    def block(held: tuple[Array, Array], now: tuple) -> tuple[tuple[Array, Array], tuple]:
        """Move the particles through `_BLOCK` days, then twist their weights and resample if the ESS is low."""
        (pick_key, noise_key), previous, plans, block_shocks = now
        normals = jnp.moveaxis(
            paired_normals(noise_key, (count, *plans.proposal.centre.shape), block_shocks.dtype), 0, -1
        )
        (states, log_weights), kept = jax.lax.scan(step, held, (previous, plans, block_shocks, normals))
        pulled = pulls(take(plans, -1), states)
        log_weights = jnp.nan_to_num(log_weights + pulled, nan=-1e30, neginf=-1e30)
        total = logsumexp(log_weights)
        weights = jax.lax.stop_gradient(jnp.exp(log_weights - total))
        thin = jnp.sum(weights**2) * (threshold * count) >= 1
        parents = jnp.where(thin, resample(pick_key, weights, count, scheme), places)
        carried = (log_weights - total)[parents]
        carried = jnp.where(thin, carried - jax.lax.stop_gradient(carried) - math.log(count), carried)
        return (states[:, parents], carried - pulled[parents]), (total, kept, parents)

    def trace(chosen: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        """Follow the chosen particles' ancestry back through one block, and collect their states in it."""
        states, parents = now
        return parents[chosen], states[..., parents[chosen]]

    normals = paired_normals(keys[0, 0], (count, len(first.proposal.centre)), shocks.dtype)
    states, gains = jax.vmap(lambda noise: particle(model.initial(), first, shocks[0], noise), 0, (1, 0))(normals)
    rows = jax.tree.map(lambda leaf: leaf.reshape(blocks, _BLOCK, *leaf.shape[1:]), (shocks[:-1], rest, shocks[1:]))
    (_, last), (totals, kept, parents) = jax.lax.scan(block, (states, gains - math.log(count)), (keys[1:], *rows))
    chosen, paths = jax.lax.scan(
        trace, resample(keys[0, 1], jax.lax.stop_gradient(jnp.exp(last))), (kept, parents), reverse=True
    )
    paths = prepend(states[:, chosen], paths.reshape(-1, *states.shape))[:length]
    return jnp.zeros(length, shocks.dtype).at[: blocks * _BLOCK : _BLOCK].set(totals), paths.mT
