"""A stretch's whole pool in one launch, of which only each window's summary and a few draws come back.

An accelerator tries this first on a stretch that holds no shock. It has none of the host's remedies, such as larger
grids for stray draws, so a stretch for which anything goes wrong is left to the host.
"""

import contextlib
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import take
from jaxvol.core.observations import Data
from jaxvol.core.precision import precision
from jaxvol.core.seeds import draw_seeds, key_from
from jaxvol.core.workarounds.elementary import log
from jaxvol.forecasting.backtest.pool_check import NEIGHBOURS, Probes, probes_of_each_kind
from jaxvol.forecasting.backtest.pool_summary import PoolSummary
from jaxvol.forecasting.backtest.sweep import Stretch, Sweep
from jaxvol.inference.importance.in_one_launch import adaptive_pool
from jaxvol.inference.importance.pareto import pareto_k
from jaxvol.inference.importance.sampler import SAMPLING_GRID
from jaxvol.inference.space import Space
from jaxvol.inference.target import Target

# Draws that the grid does not resolve have too low a likelihood, so they may hold only this share of the weight.
_MOST_UNRESOLVED = 1e-3
_SIZE_STEP = 64


class Schedule(eqx.Module):
    """The grid's `nodes`, and the `rounds` of `size` draws."""

    nodes: int = eqx.field(static=True)
    rounds: int = eqx.field(static=True)
    size: int = eqx.field(static=True)


def schedules(ess: int) -> list[Schedule]:
    """What to try in turn, for `ess` effective draws in every window. Most stretches need only the first."""
    size = _SIZE_STEP * math.ceil(max(0.6 * ess, 128) / _SIZE_STEP)
    return [Schedule(64, 10, size), Schedule(128, 20, size)]


class DevicePool(NamedTuple):
    """Each window's `summary`, the draws at which to check it, and whether the grid `resolved` its weight."""

    summary: PoolSummary
    probes: Probes
    resolved: Any


def pool_on_device(
    space: Space,
    sweep: Sweep,
    reference: Data,
    schedule: Schedule,
    rng: np.random.Generator,
    *,
    in_float32: bool,
) -> DevicePool:
    """The pool of the sweep's stretch, padded windows and all. `reference` is the first window's series."""
    item = jax.tree.map(lambda leaf: leaf[None], (sweep.stretch, reference, draw_seeds(rng, 1)[0]))
    with precision("float32") if in_float32 else contextlib.nullcontext():
        return take(run_batch(_pool, item, space, sweep.horizons, schedule, vectorize=True, chunk=1), 0)


@jax.default_matmul_precision("highest")
def _pool(item: tuple[Stretch, Data, Array], space: Space, horizons: Array, schedule: Schedule) -> DevicePool:
    stretch, reference, seed = item
    grid = SAMPLING_GRID.with_nodes(schedule.nodes)
    sweep = Sweep(space.model, horizons, stretch)

    def evaluate(vector: Array) -> tuple[Array, tuple]:
        _, y, extra = sweep.problem(vector, grid)
        chain = grid.chain(space.model.from_vector(vector), y, extra)
        loglik, forecast = sweep.solve(vector, chain, chain.forward(checked=False))
        return loglik, (forecast, chain.layout.needed <= schedule.nodes)

    pool_key, blind_key, weighted_key = jax.random.split(key_from(seed), 3)
    pool = adaptive_pool(pool_key, Target(space, grid, reference), evaluate, schedule.rounds, schedule.size)
    forecast, resolved = pool.results
    summary = PoolSummary.of(pool.weights, pareto_k(pool.weights), pool.vectors, forecast)

    # The host takes as many of these as its check wants, which is most for a stretch of two groups.
    blind, weighted = probes_of_each_kind(groups=2)
    group_weights = pool.weights.reshape(len(pool.weights), -1, NEIGHBOURS).mean(axis=2).T
    eligible = jnp.broadcast_to(resolved, group_weights.shape).astype(group_weights.dtype)
    draws = jnp.hstack([_picked(blind_key, eligible, blind), _picked(weighted_key, group_weights, weighted)])
    probes = Probes.at(draws, pool.vectors, pool.loglik, forecast.log_variance, pool.log_factors, NEIGHBOURS, blind)
    return DevicePool(summary, probes, ~resolved @ pool.weights <= _MOST_UNRESOLVED)


def _picked(key: Array, weights: Array, count: int) -> Array:
    """For each row of `weights`, so many of its columns, drawn with replacement."""
    return jax.random.categorical(key, log(weights)[:, None], shape=(len(weights), count))
