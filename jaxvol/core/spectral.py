"""Functions of a symmetric matrix.

The eigenvectors are held still under differentiation, and divided differences carry the change. Those stay finite
where eigenvalues meet, as the eigenvectors' derivatives do not. Only first derivatives are right.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.core.arrays import Scalar
from jaxvol.core.matrices import product
from jaxvol.core.workarounds.elementary import log

# By size, the rounds of Jacobi rotations that reach rounding error.
_ROUNDS = {2: 1, 3: 4, 4: 6}


class Spectrum(NamedTuple):
    """A symmetric matrix in the basis of its eigenvectors, which are the columns of `axes`.

    `turned` is `axes' matrix axes`. Its value is diagonal and holds the eigenvalues, but its derivative is not
    diagonal.
    """

    axes: Array
    turned: Array

    @staticmethod
    def of(matrix: Array) -> "Spectrum":
        axes = _eigenvectors(jax.lax.stop_gradient(matrix))
        return Spectrum(axes, product(product(axes.T, matrix), axes))

    @property
    def values(self) -> Array:
        return jnp.diagonal(self.turned)

    def exp(self, times: Any = 1.0) -> Array:
        """The exponential of `times` the matrix."""
        logs = times * self.values
        return self._assembled(jnp.exp(logs), times * _exp_slopes(logs))

    def power(self, power: Scalar) -> Array:
        logs = log(self.values)
        return self._assembled(jnp.exp(power * logs), power * _exp_slopes(power * logs) / _exp_slopes(logs))

    def exp_log_jacobian(self) -> Scalar:
        """The log-Jacobian of the map from the matrix's distinct entries to those of its exponential."""
        left, right = np.triu_indices(len(self.axes), 1)
        gaps = self.values[left] - self.values[right]
        return (len(self.axes) + 1) / 2 * self.values.sum() + log(_sinh_ratio(gaps / 2)).sum()

    def _assembled(self, values: Array, slopes: Array) -> Array:
        """A function of the matrix, from its `values` at the eigenvalues and its divided differences, `slopes`.

        The entries off the diagonal of `turned` are 0, and so add only to the derivative (the Daleckii-Krein formula).
        """
        inner = jnp.where(np.eye(len(values), dtype=bool), values, jax.lax.stop_gradient(slopes) * self.turned)
        return product(product(self.axes, inner), self.axes.T)


def _exp_slopes(values: Array) -> Array:
    """The divided differences `(exp(a) - exp(b)) / (a - b)` of every pair of values, which are `exp(a)` at `a = b`."""
    return jnp.exp((values[:, None] + values) / 2) * _sinh_ratio((values[:, None] - values) / 2)


def _sinh_ratio(values: Array) -> Array:
    """`sinh(x) / x`, by its Taylor series near 0."""
    small = jnp.abs(values) < 0.02
    safe = jnp.where(small, 1, values)
    return jnp.where(small, 1 + values**2 / 6 + values**4 / 120, (jnp.exp(safe) - jnp.exp(-safe)) / (2 * safe))


def _eigenvectors(matrix: Array) -> Array:
    """The eigenvectors as columns. Sizes 2 to 4 use cyclic Jacobi rotations, written out entry by entry."""
    size = len(matrix)
    if size not in _ROUNDS:
        return jnp.linalg.eigh(matrix)[1]

    def rotate(_: Any, held: tuple[dict, dict]) -> tuple[dict, dict]:
        entries, axes = map(dict, held)
        for one, two in itertools.combinations(range(size), 2):
            gap = entries[two, two] - entries[one, one]
            between = entries[one, two]
            length = jnp.abs(gap) + jnp.sqrt(gap**2 + 4 * between**2)
            tangent = jnp.where(gap < 0, -2, 2) * between / jnp.where(length > 0, length, 1)
            cosine = jax.lax.rsqrt(1 + tangent**2)
            entries[one, one] -= tangent * between
            entries[two, two] += tangent * between
            entries[one, two] = jnp.zeros_like(between)
            pairs = [(axes, (row, one), (row, two)) for row in range(size)]
            for row in set(range(size)) - {one, two}:
                pairs.append((entries, (min(row, one), max(row, one)), (min(row, two), max(row, two))))
            for table, left, right in pairs:
                table[left], table[right] = (
                    cosine * (table[left] - tangent * table[right]),
                    cosine * (table[right] + tangent * table[left]),
                )
        return entries, axes

    places = list(itertools.product(range(size), repeat=2))
    first = {(row, column): matrix[row, column] for row, column in places if row <= column}
    unit = {(row, column): jnp.full_like(matrix[0, 0], row == column) for row, column in places}
    axes = jax.lax.fori_loop(0, _ROUNDS[size], rotate, (first, unit))[1]
    return jnp.stack([axes[place] for place in places]).reshape(size, size)
