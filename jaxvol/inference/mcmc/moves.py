"""Small exact Markov moves on a few unconstrained numbers, from which sweeps are composed."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import Scalar, dot, select
from jaxvol.core.workarounds.elementary import log

LogDensity = Callable[[Array], Scalar]

_SLICE_WIDTH = 4.0
_SLICE_TRIES = 30


def accept(key: PRNGKeyArray, log_ratio: Array) -> Array:
    """The Metropolis decision for each element. NaN rejects."""
    return log(jax.random.uniform(key, log_ratio.shape, log_ratio.dtype)) < log_ratio


def random_walk(
    key: PRNGKeyArray, log_density: LogDensity, start: Array, root: Array, steps: int
) -> tuple[Array, Scalar]:
    """Several Gaussian random-walk Metropolis steps, which together are still reversible, and the share accepted."""
    jump_key, accept_key = jax.random.split(key)
    jumps = dot(jax.random.normal(jump_key, (steps + 1, len(start)), start.dtype), root.T)
    thresholds = log(jax.random.uniform(accept_key, (steps + 1,), start.dtype))

    def step(held: tuple[Array, Scalar], now: tuple[Array, Scalar]) -> tuple[tuple[Array, Scalar], Array]:
        current, current_value = held
        jump, log_uniform = now
        proposal = current + jump
        value = log_density(proposal)
        moved = log_uniform < value - current_value
        return select(moved, (proposal, value), held), moved

    # The first step goes nowhere and only evaluates the start, so that the density is compiled once.
    first = start, jnp.full((), -jnp.inf, start.dtype)
    (position, _), moved = jax.lax.scan(step, first, (jumps.at[0].set(0), thresholds))
    return position, moved[1:].mean(dtype=start.dtype)


def slice_each(key: PRNGKeyArray, log_density: LogDensity, start: Array) -> Array:
    """Update each coordinate by slice sampling with shrinkage (Neal, 2003). It needs no tuning."""
    size = len(start)
    uniforms = jax.random.uniform(key, (size, _SLICE_TRIES + 2), start.dtype)

    def update(index: Array, held: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
        position, value = held
        thresholds = uniforms[index]
        level = value + log(thresholds[-1])
        lower = position[index] - _SLICE_WIDTH * thresholds[-2]

        def shrink(carry: tuple) -> tuple:
            lower, upper, _, _, count = carry
            point = lower + (upper - lower) * thresholds[count]
            below = point < position[index]
            reached = log_density(position.at[index].set(point))
            return jnp.where(below, point, lower), jnp.where(below, upper, point), point, reached, count + 1

        def is_off_slice(carry: tuple) -> Array:
            *_, reached, count = carry
            return ~(reached > level) & (count < _SLICE_TRIES)

        first = lower, lower + _SLICE_WIDTH, position[index], jnp.full_like(value, -jnp.inf), 0
        *_, point, reached, _ = jax.lax.while_loop(is_off_slice, shrink, first)
        return select(reached > level, (position.at[index].set(point), reached), held)

    return jax.lax.fori_loop(0, size, update, (start, log_density(start)))[0]


def newton_step(key: PRNGKeyArray, log_density: LogDensity, start: Array) -> Array:
    """Metropolis-Hastings from the local Gaussian fit. If the density is Gaussian, this is an exact draw."""
    draw_key, accept_key = jax.random.split(key)
    normal = jax.random.normal(draw_key, start.shape, start.dtype)

    def gradient(at: Array) -> tuple[Array, tuple[Scalar, Array]]:
        value, slope = jax.value_and_grad(log_density)(at)
        return slope, (value, slope)

    def look(at: Array, _: None) -> tuple[Array, tuple]:
        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(at)
        curvatures, axes = jnp.linalg.eigh(-hessian)
        curvatures = jnp.maximum(jnp.abs(curvatures), 1e-6)
        centre = at + dot(axes, dot(axes.T, slope) / curvatures)
        return centre + dot(axes, normal * jax.lax.rsqrt(curvatures)), (at, value, centre, curvatures, axes)

    # The first pass fits at the start and proposes; the second fits at the proposal.
    points, values, centres, curvatures, axes = jax.lax.scan(look, start, length=2)[1]
    offsets = jax.vmap(dot)(points[::-1] - centres, axes)
    log_proposals = 0.5 * jnp.sum(log(curvatures) - curvatures * offsets**2, axis=1)
    return jnp.where(accept(accept_key, values[1] + log_proposals[1] - values[0] - log_proposals[0]), points[1], start)
