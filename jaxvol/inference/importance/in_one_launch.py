"""The adaptive importance sampler of `pool.py` as one program, for an accelerator.

A `Pool` is steered from the host, which sees every weight between rounds and stops as soon as it can. Beside a fast
device that steering is most of the time. Here the rounds are fixed, and the weights never leave the device.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxvol.core import matrices
from jaxvol.core.workarounds.elementary import log, log1p, logsumexp
from jaxvol.inference.importance.proposals import elite_count, elite_weights, moments
from jaxvol.inference.target import Target

_FREEDOM = 6


class WeightedPool(NamedTuple):
    """Draws, a row each, and their normalised `weights`, `(draw, window)`.

    `log_factors`, of that shape too, is a log weight less its log-likelihood. `results` are the evaluator's.
    """

    vectors: Array
    loglik: Array
    log_factors: Array
    weights: Array
    results: Any


class _Student(NamedTuple):
    """As `proposals.Proposal`, with `_FREEDOM` degrees. Its density leaves out a constant that all of these share."""

    centre: Float[Array, " free"]
    root: Float[Array, "free free"]

    def offsets(self, key: PRNGKeyArray, count: int) -> Array:
        normals = jax.random.normal(key, (count, len(self.centre) + _FREEDOM), self.centre.dtype)
        scales = jax.lax.rsqrt(jnp.mean(normals[:, :_FREEDOM] ** 2, axis=1, keepdims=True))
        return scales * normals[:, _FREEDOM:] @ self.root.T

    def log_density(self, positions: Array, spreads: Array) -> Array:
        white = matrices.solve_lower(self.root, ((positions - self.centre) / spreads).T)
        kernel = -(_FREEDOM + len(self.centre)) / 2 * log1p(jnp.sum(white**2, axis=0) / _FREEDOM)
        return kernel - matrices.log_det(self.root) / 2 - log(spreads).sum(axis=1)


class _Rows(NamedTuple):
    """What is known of the draws. Those of the rounds to come have no prior density."""

    positions: Array
    spreads: Array
    log_prior: Array
    loglik: Array


def adaptive_pool(
    key: PRNGKeyArray, target: Target, evaluate: Callable[[Array], tuple[Array, Any]], rounds: int, size: int
) -> WeightedPool:
    """`rounds` of `size` draws. Each round's proposal is fitted to the window with the fewest effective draws.

    `evaluate` gives a parameter vector's log-likelihood in each window, and any other results.
    """
    starts = target.starts()
    scatter = starts - starts.mean(axis=0)
    first = _student(starts.mean(axis=0), scatter.T @ scatter / len(starts) + 0.36 * matrices.identity_like(scatter))

    def describe(position: Array) -> tuple[Array, Array, Array]:
        model, log_prior = target.unpack(position)
        spreads = target.space.spreads(model, target.count)
        spreads = jnp.where(jnp.isfinite(spreads) & (spreads > 0), spreads, 1)
        return spreads, model.to_vector(), _or_minus_infinity(log_prior)

    def log_ratios(rows: _Rows, proposals: _Student, count: Array | int) -> Array:
        """Each draw's log prior less the log density of the mixture of the first `count` proposals."""
        parts = jax.vmap(lambda proposal: proposal.log_density(rows.positions, rows.spreads))(proposals)
        return rows.log_prior - logsumexp(parts, axis=0, where=jnp.arange(rounds)[:, None] < count)

    def one_round(state: tuple[_Rows, _Student], step: tuple[Array, PRNGKeyArray]) -> tuple[tuple, tuple]:
        rows, proposals = state
        number, key = step
        proposal = jax.tree.map(lambda leaf: leaf[number], proposals)
        offsets = proposal.offsets(key, size)
        positions = proposal.centre + offsets * jax.vmap(describe)(proposal.centre + offsets)[0]
        spreads, vectors, log_prior = jax.vmap(describe)(positions)
        loglik, results = jax.vmap(evaluate)(vectors)

        def stored(table: Array, values: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(table, values, number * size, axis=0)

        rows = jax.tree.map(stored, rows, _Rows(positions, spreads, log_prior, _or_minus_infinity(loglik)))
        following = _refitted(rows, rows.loglik + log_ratios(rows, proposals, number + 1)[:, None])
        proposals = jax.tree.map(lambda table, new: table.at[number + 1].set(new, mode="drop"), proposals, following)
        return (rows, proposals), (vectors, results)

    windows = jax.eval_shape(lambda: evaluate(describe(starts[0])[1])[0]).shape[0]
    ones = jnp.ones((rounds * size, starts.shape[1]), starts.dtype)
    blank = _Rows(0 * ones, ones, -jnp.inf * ones[:, 0], jnp.zeros((rounds * size, windows), starts.dtype))
    proposals = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (rounds, *leaf.shape)), first)
    steps = jnp.arange(rounds), jax.random.split(key, rounds)
    (rows, proposals), by_round = jax.lax.scan(one_round, (blank, proposals), steps)
    vectors, results = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), by_round)
    log_factors = log_ratios(rows, proposals, rounds)[:, None]
    log_factors -= logsumexp(rows.loglik + log_factors, axis=0)
    return WeightedPool(vectors, rows.loglik, log_factors, jnp.exp(rows.loglik + log_factors), results)


def _refitted(rows: _Rows, log_weights: Array) -> _Student:
    """The proposal for the window with the fewest effective draws, as `Pool.proposal_for` makes it."""
    weights = jax.nn.softmax(log_weights, axis=0)
    sizes = 1 / jnp.sum(weights**2, axis=0)
    worst = sizes.argmin()
    few = elite_count(rows.positions.shape[1])
    heaviest = jax.lax.top_k(log_weights[:, worst], few)[1][::-1]
    levelled = jnp.zeros_like(rows.log_prior).at[heaviest].set(elite_weights(few).astype(weights.dtype))
    has_shape = sizes[worst] >= few
    centre, scale = moments(rows.positions, rows.spreads, jnp.where(has_shape, weights[:, worst], levelled))
    shift = (rows.positions[heaviest[-1]] - centre) / rows.spreads[heaviest[-1]]
    return _student(centre, scale + jnp.where(has_shape, 0, jnp.outer(shift, shift)))


def _student(centre: Array, scale: Array) -> _Student:
    return _Student(centre, matrices.cholesky(scale + jnp.diag(1e-5 * jnp.diag(scale) + 1e-14)))


def _or_minus_infinity(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, -jnp.inf)
