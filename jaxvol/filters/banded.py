"""Gaussian paths with a tridiagonal precision, in O(T).

Eliminating forwards and substituting backwards is the Kalman filter and FFBS in information form. It is the
cheaper form when each step adds a quadratic to the log density, as Laplace approximations and normal mixtures do.
An accelerator runs both passes as associative scans.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import Series
from jaxvol.core.loops import for_accelerator
from jaxvol.core.recurrences import run_backwards


class Band(NamedTuple):
    """The log density `shift . x - x' P x / 2`. `below[t]` is `P[t, t - 1]`, and `below[0]` is 0."""

    diagonal: Series
    below: Series
    shift: Series


class Eliminated(NamedTuple):
    """`P = L D L'`: the pivots `D`, the band below the diagonal of `P`, and the solution of `L u = shift`."""

    pivots: Series
    below: Series
    reduced: Series

    def mean(self) -> Series:
        """The Gaussian's mean, `P^-1 shift`."""
        return self._substitute(self.reduced)

    def sample(self, key: PRNGKeyArray) -> Series:
        return self.colour(jax.random.normal(key, self.pivots.shape, self.pivots.dtype))

    def colour(self, normal: Series) -> Series:
        """The path that these standard normals give."""
        return self._substitute(self.reduced + jnp.sqrt(self.pivots) * normal)

    def _substitute(self, values: Series) -> Series:
        """Back substitution: solve `D L' x = values`."""
        gains = -later(self.below) / self.pivots
        return run_backwards(gains, values / self.pivots, jnp.multiply, jnp.multiply, parallel=for_accelerator())


def eliminate(band: Band) -> Eliminated:
    """The forward pass. A pivot at or below 0 means that the precision is not positive definite."""
    if for_accelerator():
        pivots = jax.lax.associative_scan(_join, (jnp.zeros_like(band.below), band.below, band.diagonal))[2]
        gains = -band.below / earlier(pivots).at[0].set(1)
        reduced = run_backwards(gains[::-1], band.shift[::-1], jnp.multiply, jnp.multiply, parallel=True)[::-1]
        return Eliminated(pivots, band.below, reduced)

    def step(previous: tuple[Array, Array], now: Band) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        previous_pivot, previous_reduced = previous
        factor = now.below / previous_pivot
        value = now.diagonal - factor * now.below, now.shift - factor * previous_reduced
        return value, value

    one = jnp.ones((), band.diagonal.dtype)
    pivots, reduced = jax.lax.scan(step, (one, one), band)[1]
    return Eliminated(pivots, band.below, reduced)


def _join(early: tuple, late: tuple) -> tuple[Array, Array, Array]:
    """Eliminate the state between two stretches. Each is the 2 by 2 precision of the state before it and its last."""
    middle = early[2] + late[0]
    return early[0] - early[1] ** 2 / middle, -early[1] * late[1] / middle, late[2] - late[1] ** 2 / middle


def earlier(values: Array) -> Array:
    """Each time's predecessor, and 0 at the first."""
    return jnp.concatenate([jnp.zeros_like(values[:1]), values[:-1]])


def later(values: Array) -> Array:
    """Each time's successor, and 0 at the last."""
    return jnp.concatenate([values[1:], jnp.zeros_like(values[:1])])
