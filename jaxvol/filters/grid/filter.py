"""The grid filter and smoother: integrate a scalar state out by the trapezoid rule.

The integrands are smooth, so the error falls geometrically with the number of nodes. The likelihood is exact for
practical purposes, deterministic and differentiable, for any error distribution.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvol.core.arrays import Scalar, Series, dot
from jaxvol.core.observations import Data, returns_of
from jaxvol.filters.grid.accuracy import GridLikelihood
from jaxvol.filters.grid.arithmetic import LINEAR, LOGARITHMIC, AbstractArithmetic
from jaxvol.filters.grid.chain import Chain, Forward, Table
from jaxvol.filters.grid.settings import WIDENINGS, AbstractGrid, allowed_loss
from jaxvol.filters.grid.traced import LOGLIK, TERMS, on_one_grid
from jaxvol.models.protocols import AbstractModel

_UPSAMPLE = 4


class GridResult(NamedTuple):
    """What the grid filter gives. The distributions of the state are weights on the nodes, `(time, node)`.

    Attributes
    ----------
    terms
        Each observation's log density given the earlier ones.
    nodes
        The states that the grid holds at each time. With two time scales they are an even lattice of log variances,
        whose weights are interpolated, and in the far tails may be slightly negative.
    predicted
        Their weights given the earlier observations.
    filtered
        The same given that time's too.
    smoothed
        The same given all. Only the smoother fills it.
    needed
        The number of nodes that the grid's `spacing` asks for. Trust the rest only if there were as many. It is
        infinite if the state ran off the grid, which a larger `width` mends.

    Examples
    --------
    >>> result = jv.filters.Grid(nodes=64).filter(jv.SV(), jnp.array([0.5, -1.0, 2.0]))
    >>> bool(result.needed <= 64)
    True
    """

    terms: Series
    nodes: Table
    predicted: Table
    filtered: Table
    smoothed: Table | None
    needed: Scalar

    @property
    def loglik(self) -> Array:
        return self.terms.sum(axis=-1)


class Grid(AbstractGrid):
    """The exact filter of a model with one real state or two time scales, which it integrates out over a grid of nodes.

    The verbs choose `nodes` for each parameter vector, and refine until the check passes. The methods here are pure
    and cannot: `terms` and `loglik` are NaN when there are too few nodes, or when a shock is too large for the dtype.
    `filter` and `smooth` then turn to logarithms, as the verbs do.

    Parameters
    ----------
    nodes
        The number of nodes. The methods here take 128 by default, or 256 for the slower of two time scales. The faster
        gets half as many, or on a large grid a quarter.
    spacing
        The step between nodes, in units of the narrowest standard deviation that they must resolve.
    width
        How many standard deviations of the state the grid spans, each way.

    Examples
    --------
    >>> jv.filters.Grid(nodes=64).filter(jv.SV(), jnp.array([0.5, -1.0, 2.0])).filtered.shape
    (3, 64)
    """

    def batched(self, model: AbstractModel) -> GridLikelihood:
        return GridLikelihood(self, model)

    def evaluate(self, model: AbstractModel, y: Data, days: Array | None = None) -> tuple[Scalar, Scalar]:
        """The log-likelihood on this grid, right or not, and the number of nodes needed for it to be right."""
        chain = self.chain(model, y, days=days)
        return chain.forward(checked=False, history=False).terms.sum(), chain.needed

    def unchecked_terms(self, model: AbstractModel, y: Data) -> tuple[Series, Scalar]:
        chain = self.chain(model, y)
        return chain.forward(checked=False, history=False).terms, chain.needed

    def loglik(self, model: AbstractModel, y: Data) -> Scalar:
        return on_one_grid(self, LOGLIK, model, y, 0.0)

    def terms(self, model: AbstractModel, y: Data) -> Series:
        extra = jnp.where(jnp.isnan(returns_of(model.named_series(y))), 0, self.width)
        return on_one_grid(self, TERMS, model, y, extra)

    def error(self, model: AbstractModel, y: Data) -> Scalar:
        """The accuracy check: how far the log-likelihood moves on a finer and wider grid."""
        finer = self.with_nodes(self.size_for(model)).refined()
        return jnp.abs(self.evaluate(model, y)[0] - finer.evaluate(model, y)[0])

    def filter(self, model: AbstractModel, y: Data) -> GridResult:
        """The predicted and filtered distributions of the state."""
        return self._tabulate(model, y, smooth=False)

    def smooth(self, model: AbstractModel, y: Data) -> GridResult:
        """The predicted, filtered and smoothed distributions of the state."""
        return self._tabulate(model, y, smooth=True)

    def _tabulate(self, model: AbstractModel, y: Data, *, smooth: bool) -> GridResult:
        """Filter with plain weights. If that had enough nodes but lost mass, retry in logarithms on a wider grid."""

        def attempt(widening: float, arithmetic: AbstractArithmetic) -> tuple[GridResult, Array]:
            chain = self.chain(model, y, self.width, widening=widening, arithmetic=arithmetic)
            forward = chain.forward()
            sound = chain.worst_loss(forward, self.width) <= allowed_loss(self, chain)
            return tabulate(chain, forward, smooth=smooth), sound

        def in_logarithms() -> GridResult:
            result, sound = attempt(WIDENINGS[0], LOGARITHMIC)
            return result._replace(
                needed=jnp.where(sound | (result.needed > self.size_for(model)), result.needed, jnp.inf)
            )

        result, sound = attempt(1.0, LINEAR)
        return jax.lax.cond(sound | (result.needed > self.size_for(model)), lambda: result, in_logarithms)


def tabulate(chain: Chain, forward: Forward, *, smooth: bool) -> GridResult:
    """Every distribution of the state, from the chain's forward pass."""
    return GridResult(forward.terms, *chain.distributions(forward, smooth=smooth), chain.needed)


def grid_quantiles(nodes: Table, weights: Table, levels: Float[Array, " level"]) -> Float[Array, "time level"]:
    """Quantiles of distributions held on evenly spaced nodes.

    The weights sample a smooth density, so sinc interpolation recovers its distribution function between the nodes.
    Treating them as point masses would give lumpy quantiles.

    Parameters
    ----------
    nodes
        The nodes, `(time, node)`.
    weights
        Their weights, which sum to 1 at each time.
    levels
        The probabilities of the quantiles.

    Returns
    -------
    jax.Array
        The quantiles, `(time, level)`.

    Examples
    --------
    >>> result = jv.filters.Grid(nodes=64).filter(jv.SV(), jnp.array([0.5, -1.0, 2.0]))
    >>> jv.filters.grid_quantiles(result.nodes, result.filtered, jnp.array([0.05, 0.95])).shape
    (3, 2)
    """
    cdf = grid_cdf(weights)
    points = jnp.linspace(0, 1, cdf.shape[-1], dtype=weights.dtype)
    fractions = jax.vmap(lambda row: jnp.interp(levels, row, points))(cdf)
    return nodes[:, :1] + (nodes[:, -1:] - nodes[:, :1]) * fractions


def grid_cdf(weights: Array) -> Array:
    """The distribution function of weights along the last axis, on a finer even grid between the same two ends."""
    return dot(weights, jnp.asarray(_sinc_integrals(weights.shape[-1]), weights.dtype))


@functools.cache
def _sinc_integrals(size: int) -> np.ndarray:
    """The integral of each node's sinc function up to each point of a finer grid, `(node, point)`."""
    from scipy.special import sici

    points = np.linspace(0, size - 1, _UPSAMPLE * (size - 1) + 1)
    return 0.5 + sici(np.pi * (points - np.arange(size)[:, None]))[0] / np.pi
