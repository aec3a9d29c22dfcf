"""The grid inside `jit`, where no host can choose its size and no error can be raised.

A pass checks itself. One that had too few nodes, or lost too much mass, gives NaN, and so does its derivative.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from jaxvol.core.arrays import Scalar, cast_like
from jaxvol.core.lanes import lane_by_lane, retried
from jaxvol.core.loops import for_accelerator
from jaxvol.core.observations import Data
from jaxvol.filters.grid.arithmetic import LINEAR, LOGARITHMIC, AbstractArithmetic
from jaxvol.filters.grid.chain import Chain, Forward
from jaxvol.filters.grid.settings import WIDENINGS, AbstractGrid, allowed_loss
from jaxvol.models.protocols import AbstractModel, grid_scales

LARGER_NODES = 512


class Reading(NamedTuple):
    """What is wanted of a pass.

    Attributes
    ----------
    read
        From the chain, its forward pass and any further arguments, to floating arrays. Define it at module level.
    needs_history
        Whether it looks at the states, and not only at the likelihood's terms.
    """

    read: Callable[..., Any]
    needs_history: bool = True


class PassCheck(NamedTuple):
    """Whether a pass can be trusted, and the number of nodes that it needed."""

    sound: Bool[Array, ""]
    needed: Scalar


def _terms(chain: Chain, forward: Forward) -> Array:
    return forward.terms


def _loglik(chain: Chain, forward: Forward) -> Scalar:
    return forward.terms.sum()


TERMS = Reading(_terms, needs_history=False)
LOGLIK = Reading(_loglik, needs_history=False)
# One series' history is small, so its gradient need not run blocks of days a second time to save memory.
_LOGLIK_IN_ONE_BLOCK = Reading(_loglik, needs_history=True)


def on_one_grid(grid: AbstractGrid, reading: Reading, model: AbstractModel, y: Data, extra: ArrayLike) -> Any:
    """The reading on this grid, or NaN. `extra` is as in `AbstractGrid.chain`."""
    return _or_nan(*_first_pass(reading, grid, *_problem(model, y), extra))


def on_sound_grid(
    grid: AbstractGrid, reading: Reading, model: AbstractModel, y: Data, extra: ArrayLike, *arguments: Any
) -> tuple[Any, PassCheck]:
    """The reading and its check, from the first grid that is sound.

    A very persistent state needs more nodes, and a huge shock a wider grid in logarithms. Those passes are run only for
    the series that need them. A grid whose number of nodes was given is the only one that is tried.
    """
    problem = (*_problem(model, y), extra)
    found, check = _first_pass(reading, grid, *problem, *arguments)
    # In logarithms, two time scales would take minutes.
    arithmetics = (LINEAR,) if grid_scales(model) > 1 else (LINEAR, LOGARITHMIC)
    needed = check.needed
    for arithmetic, most_widening in zip(() if grid.nodes else arithmetics, WIDENINGS, strict=False):
        # Nodes that the spacing does not call for go to a wider span.
        widening = jnp.clip(0.9 * LARGER_NODES / needed, 1, most_widening)
        attempt = functools.partial(_pass, reading, arithmetic)
        larger = grid.with_nodes(LARGER_NODES)
        found, check = retried((found, check), check.sound, attempt, widening, larger, *problem, *arguments)
    return _or_nan(found, check), check


def check_loglik(grid: AbstractGrid, model: AbstractModel, y: Data) -> PassCheck:
    """The check of the log-likelihood on this grid."""
    return _pass(LOGLIK, LINEAR, 1.0, grid, *jax.lax.stop_gradient(_problem(model, y)), 0.0)[1]


def _problem(model: AbstractModel, y: Data) -> tuple[AbstractModel, Data]:
    y = model.named_series(y)
    return cast_like(model, y), y


def _first_pass(reading: Reading, *arguments: Any) -> tuple[Any, PassCheck]:
    """A CPU takes a batch of log-likelihoods one by one, so that each transition matrix stays in its cache."""
    if reading is LOGLIK and not for_accelerator():
        return _in_turn(*arguments)
    return _pass(reading, LINEAR, 1.0, *arguments)


@jax.jit
def _in_turn(*arguments: Any) -> tuple[Scalar, PassCheck]:
    return lane_by_lane(functools.partial(_pass, _LOGLIK_IN_ONE_BLOCK, LINEAR, 1.0), *arguments)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _pass(
    reading: Reading,
    arithmetic: AbstractArithmetic,
    widening: ArrayLike,
    grid: AbstractGrid,
    model: AbstractModel,
    y: Data,
    extra: ArrayLike,
    *arguments: Any,
) -> tuple[Any, PassCheck]:
    grid, extra, widening = jax.lax.stop_gradient(cast_like((grid, extra, widening), y))
    chain = grid.chain(model, y, extra, widening=widening, arithmetic=arithmetic)
    forward = chain.forward(in_blocks=not reading.needs_history)
    is_resolved = chain.needed <= grid.size_for(model)
    check = PassCheck(is_resolved & (chain.worst_loss(forward, extra) <= allowed_loss(grid, chain)), chain.needed)
    return reading.read(chain, forward, *arguments), check


def _or_nan(found: Any, check: PassCheck) -> Any:
    """A product, so that the derivative is NaN too. Whole numbers, such as a regime, stay as they are."""

    def spoilt(values: Array) -> Array:
        is_floating = jnp.issubdtype(values.dtype, jnp.floating)
        return values * jnp.where(check.sound, 1, jnp.nan).astype(values.dtype) if is_floating else values

    return jax.tree.map(spoilt, found)
