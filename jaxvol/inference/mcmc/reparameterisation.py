"""Coordinates in which the posterior of a scalar-state model is nearly a standard normal.

The plain non-centred form standardises the path under its prior. The data then pin down its slow movements, which
leaves a gradient sampler hundreds of short steps a draw. Here the path is standardised under a Gaussian stand-in for
its posterior (Kleppe, 2019): the moves linearised about a reference path, and a fixed quadratic for each observation.
The map is one to one and its Jacobian is known, so a poor stand-in costs speed and never accuracy.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxvol.core.arrays import Scalar, Series, split_missing
from jaxvol.core.workarounds.elementary import log
from jaxvol.filters.banded import Band, eliminate, later
from jaxvol.filters.grid.layout import rough_path
from jaxvol.inference.space import Position
from jaxvol.inference.target import Target
from jaxvol.models.protocols import AbstractScalarState


class Reparameterisation(NamedTuple):
    """What fixes the standardised coordinates.

    Attributes
    ----------
    centre, precision
        The parameters' position at the model's first start, and the log prior's curvature in each there.
    reference
        A rough path of the state, about which the model is expanded.
    score, information
        The first derivative of each day's observation log density there, and minus the second, floored at 0.
    """

    centre: Position
    precision: Position
    reference: Series
    score: Series
    information: Series

    def widths(self, target: Target, position: Position) -> Position:
        """Each parameter's conditional scale: the model's `spreads`, narrowed by the prior.

        A parameter without one gets 1, and the scales depend only on such parameters.
        """
        spreads = target.space.spreads(target.unpack(position)[0], target.count)
        return jax.lax.rsqrt(spreads**-2 + jnp.where(spreads == 1, 0, self.precision))

    def standardise(self, target: Target, position: Position) -> Position:
        return (position - self.centre) / self.widths(target, position)

    def parameters(self, target: Target, standard: Position) -> tuple[Position, Scalar]:
        """The inverse of `standardise`, and its log-Jacobian."""
        widths = self.widths(target, self.centre + standard)
        return self.centre + widths * standard, log(widths).sum()

    def path(self, model: AbstractScalarState, shocks: Series, noise: Series) -> tuple[Series, Scalar]:
        """The path that `noise` stands for, and the log-Jacobian."""
        residual, by_before, by_own = _linearise(model, self.reference, shocks)
        diagonal = self.information + by_own**2 + later(by_before**2)
        shift = self.score - residual * by_own - later(residual * by_before)
        factored = eliminate(Band(diagonal, by_before * by_own, shift))
        return self.reference + factored.colour(noise), -0.5 * log(factored.pivots).sum()


def reparameterise(target: Target) -> Reparameterisation:
    """The reparameterisation about the model's first start. It depends on the data alone."""
    centre = target.starts()[0]
    model: Any = target.unpack(centre)[0]
    shocks = model.mean.shocks(target.y)
    reference = rough_path(model, shocks)
    values, seen = split_missing(shocks)
    slope = jax.grad(lambda path: jnp.sum(model.observation(path).log_prob(values), where=seen))
    score, curvature = jax.jvp(slope, (reference,), (jnp.ones_like(reference),))
    precision = -jnp.diag(jax.hessian(lambda position: target.unpack(position)[1])(centre))
    return Reparameterisation(centre, _positive(precision), reference, score, _positive(-curvature))


def _positive(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values) & (values > 0), values, 0)


def _linearise(model: AbstractScalarState, path: Series, shocks: Series) -> tuple[Series, Series, Series]:
    """Each move's standardised residual along `path`, and its slopes in the state before and in its own."""

    def standardised(distribution: Any, state: Scalar) -> Scalar:
        return (state - distribution.mean()) * jax.lax.rsqrt(distribution.variance())

    def move(before: Scalar, state: Scalar, previous: Scalar, shock: Scalar) -> Scalar:
        return standardised(model.arrival(before, previous, state, shock), state)

    first, slope = jax.value_and_grad(lambda state: standardised(model.first_arrival(state, shocks[0]), state))(path[0])
    rest, (by_before, by_own) = jax.vmap(jax.value_and_grad(move, (0, 1)))(path[:-1], path[1:], shocks[:-1], shocks[1:])
    return jnp.append(first, rest), jnp.append(jnp.zeros_like(slope), by_before), jnp.append(slope, by_own)
