"""What SV's blocks share: the position, and the joint density given the t errors' precisions.

A t error is `g / sqrt(precision)`, with `g` standard normal. Given the precisions, the shocks times their roots
follow a Gaussian SV model, so every other block is written for that model alone.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.core.arrays import Scalar, Series, split_missing
from jaxvol.core.observations import Data
from jaxvol.filters.banded import earlier, later
from jaxvol.inference.target import Target
from jaxvol.models.sv.standard import SV


class GibbsPosition(NamedTuple):
    """Where a Gibbs sweep is.

    Attributes
    ----------
    model
        The model at the current parameters.
    path
        The log variances.
    precisions
        For t errors, each day's precision.

    Examples
    --------
    >>> position = jv.inference.GibbsPosition(jv.SV(), jnp.zeros(100))
    """

    model: SV
    path: Series
    precisions: Series | None = None


class Shocks(NamedTuple):
    """The shocks times the roots of their precisions, 0 where missing."""

    values: Series
    seen: Array

    @staticmethod
    def at(position: GibbsPosition, y: Data) -> "Shocks":
        values, seen = split_missing(position.model.mean.shocks(y))
        return Shocks(values if position.precisions is None else values * jnp.sqrt(position.precisions), seen)


def to_arrival(model: SV, values: Array) -> Array:
    """Move a series from each shock's time to that of the innovation which leverage ties it to."""
    return earlier(values) if model.leverage == "lagged" else values


def to_shock(model: SV, values: Array) -> Array:
    """The inverse of `to_arrival`."""
    return later(values) if model.leverage == "lagged" else values


def innovations(model: SV, path: Series) -> Series:
    """The standardised innovations `n_t`. The first stands for the whole past, so its variance is above 1."""
    centres = jnp.append(model.initial().loc, model.mu + model.phi * (path[:-1] - model.mu))
    return (path - centres) / model.sigma


def couplings(model: SV, seen: Array) -> tuple[Series, Series]:
    """Each innovation's slope on its shock's normal part (0 without one), and its variance given that."""
    slopes = jnp.zeros(seen.shape, model.phi.dtype) if model.rho is None else model.rho * to_arrival(model, seen)
    total = jnp.where(jnp.arange(len(seen)) == 0, (model.initial().scale / model.sigma) ** 2, 1)
    return slopes, total - slopes**2


def log_terms(model: SV, path: Series, shocks: Shocks) -> tuple[Series, Series]:
    """Each day's log densities of the shock given `h`, and of the innovation of `h` given any leverage.

    Terms that involve neither the path nor the shocks are left out.
    """
    normal = shocks.values * jnp.exp(-path / 2)
    slopes, variances = couplings(model, shocks.seen)
    residuals = innovations(model, path) - (0 if model.rho is None else slopes * to_arrival(model, normal))
    return -0.5 * (shocks.seen * path + normal**2), -0.5 * residuals**2 / variances


class ParameterBlock:
    """Some of the free parameters, as unconstrained coordinates, with the others held where they are."""

    def __init__(self, target: Target, model: SV, names: Iterable[str]):
        self.target = target
        self.model = model
        self.rows = rows_of(target, names)
        self._all = target.space.position_of(model.to_vector(), target.scale)
        self.start = self._all[self.rows]

    def unpack(self, values: Array) -> tuple[SV, Scalar]:
        """The model at `values`, and the log prior there."""
        model, log_prior = self.target.unpack(self._all.at[self.rows].set(values))
        moved = np.isin(np.arange(len(self.model.names)), np.array(self.target.space.free)[self.rows])
        leaves = jnp.where(moved, model.to_vector(), self.model.to_vector())
        return self.model.from_vector(leaves), log_prior

    def posterior(self, log_likelihood: Callable[[SV], Scalar]) -> Callable[[Array], Scalar]:
        """The log posterior as a function of the block's coordinates, from a model's log-likelihood."""

        @jax.jit
        def log_density(values: Array) -> Any:
            model, log_prior = self.unpack(values)
            return log_prior + log_likelihood(model)

        return log_density


def rows_of(target: Target, names: Iterable[str]) -> np.ndarray:
    """Where those of `names` that are free lie in a position."""
    return np.flatnonzero(np.isin(target.space.names, list(names)))


def walks_plainly(target: Target) -> np.ndarray:
    """Which of the path's free parameters a random walk moves on their own scale and not by their logarithm.

    Where the data allow `sigma = 0`, its logarithm has a long tail in which a walk gets lost.
    """
    space = target.space
    bounds: list[Any] = [space.ranges[space.free[row]] for row in rows_of(target, STATE_PARAMETERS)]
    return np.array([(interval.lower, interval.upper) == (0, np.inf) for interval in bounds], bool)


STATE_PARAMETERS = ("mu", "phi", "sigma", "rho")
