"""The block for Dirichlet-process errors. Given each day's component, the series follows plain SV."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import Scalar, select, split_missing
from jaxvol.core.workarounds.elementary import log
from jaxvol.inference.gibbs.sv.conditionals import GibbsPosition, ParameterBlock
from jaxvol.inference.target import Target

_STEPS = 8  # Metropolis steps in each sweep
_MOVED = 3  # the mean number of parameters that a step changes


def sticks_step(key: PRNGKeyArray, position: GibbsPosition, target: Target) -> tuple[GibbsPosition, Scalar]:
    """Move the mixture with the days' components summed out, and then draw those.

    Given the components, the weights could hardly move. Each Metropolis step changes a few of the mixture's parameters,
    by a step of random size, since the data pin some of them down and leave others at their prior.
    """
    model: Any = position.model
    keys = jax.random.split(key, 5)
    values, seen = split_missing(model.mean.shocks(target.y))
    errors = values * jnp.exp(-position.path / 2)
    dtype = values.dtype
    block = ParameterBlock(target, model, model.errors.names)
    moved = jnp.ones((), dtype)
    if len(block.rows):
        log_density = block.posterior(lambda model: jnp.sum(seen * model.errors.log_prob(errors)))
        shape = _STEPS + 1, len(block.rows)
        normals = jax.random.normal(keys[0], shape, dtype)
        selected = jax.random.uniform(keys[1], shape, dtype) * shape[1] < _MOVED
        jumps = normals * selected
        sizes, thresholds = jax.random.uniform(keys[2], (2, shape[0]), dtype)

        def step(held: tuple[Array, Scalar], now: tuple[Array, Scalar]) -> tuple[tuple[Array, Scalar], Array]:
            point, current_value = held
            offset, log_uniform = now
            value = log_density(point + offset)
            taken = log_uniform < value - current_value
            return select(taken, (point + offset, value), held), taken

        # The first step goes nowhere, and only evaluates the start.
        rows = (jumps * 2 * 0.15 ** sizes[:, None]).at[0].set(0), log(thresholds)
        (found, _), taken = jax.lax.scan(step, (block.start, jnp.full((), -jnp.inf, dtype)), rows)
        model = block.unpack(found)[0]
        moved = taken[1:].mean(dtype=dtype)
    parts = model.errors.log_parts(errors)
    top = functools.reduce(jnp.maximum, parts)
    *below, total = itertools.accumulate(jnp.exp(part - top) for part in parts)
    uniform = total * jax.random.uniform(keys[3], errors.shape, dtype)
    picks = sum((uniform > threshold).astype(jnp.int32) for threshold in below)
    return GibbsPosition(model, position.path, 1 / model.errors.components()[1][picks]), moved
