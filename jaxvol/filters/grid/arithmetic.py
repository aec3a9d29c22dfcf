"""Two ways to hold the grid's weights: as they are, which is fast, or as logarithms, which cannot underflow.

A return of a hundred standard deviations is explained by states that had a probability of perhaps `exp(-500)` the day
before. float32 holds nothing below `exp(-87)`, and float64 nothing below `exp(-708)`. Logarithms hold any weight, but
a step then costs an exponential for every pair of nodes. The chain is written once, in the operations below.
"""

import abc

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxvol.core.arrays import dot
from jaxvol.core.distributions.scalar import AbstractDistribution
from jaxvol.core.workarounds.elementary import divide, log, logaddexp, logsumexp

Vector = Float[Array, " node"]
Matrix = Float[Array, "node node"]

# Stands for the logarithm of 0, whose gradient would be NaN. Sums of many such terms still fit in float32.
_LOG_ZERO = -1e30


class AbstractArithmetic(abc.ABC):
    """Operations on weights. A larger weight is a larger number in both forms, so `max` serves both."""

    @abc.abstractmethod
    def weight(self, value: ArrayLike) -> ArrayLike:
        """A plain positive number as a weight."""

    @abc.abstractmethod
    def from_log(self, log_value: Array) -> Array:
        """The weight with this logarithm."""

    @abc.abstractmethod
    def log(self, weights: Array) -> Array:
        """The logarithms of the weights."""

    @abc.abstractmethod
    def density(self, distribution: AbstractDistribution, nodes: Array) -> Array:
        """A distribution's density at the nodes, as weights."""

    @abc.abstractmethod
    def add(self, left: Array, right: Array) -> Array:
        """The sum of two weights."""

    @abc.abstractmethod
    def multiply(self, left: Array, right: ArrayLike) -> Array:
        """The product of two weights."""

    @abc.abstractmethod
    def reciprocal(self, weights: Array) -> Array:
        """One over each weight."""

    @abc.abstractmethod
    def sum(self, weights: Array) -> Array:
        """The sum along the last axis."""

    @abc.abstractmethod
    def vector_matrix(self, vector: Vector, matrix: Matrix) -> Vector:
        """The product of a row vector and a matrix."""

    @abc.abstractmethod
    def matrix_vector(self, matrix: Matrix, vector: Vector) -> Vector:
        """The product of a matrix and a column vector."""

    @abc.abstractmethod
    def matrix_matrix(self, left: Matrix, right: Matrix) -> Matrix:
        """The product of two matrices."""

    @abc.abstractmethod
    def probabilities(self, weights: Array) -> Array:
        """Plain numbers in proportion to the weights, which sum to one along the last axis."""

    @abc.abstractmethod
    def smallest(self, like: Array, power: float = 1.0) -> float:
        """The least weight that the dtype of `like` holds, raised to `power`."""


class Linear(AbstractArithmetic):
    """Weights as plain numbers."""

    def weight(self, value: ArrayLike) -> ArrayLike:
        return value

    def from_log(self, log_value: Array) -> Array:
        return jnp.exp(log_value)

    def log(self, weights: Array) -> Array:
        return log(weights)

    def density(self, distribution: AbstractDistribution, nodes: Array) -> Array:
        return distribution.prob(nodes)

    def add(self, left: Array, right: Array) -> Array:
        return left + right

    def multiply(self, left: Array, right: ArrayLike) -> Array:
        return left * right

    def reciprocal(self, weights: Array) -> Array:
        return 1 / weights

    def sum(self, weights: Array) -> Array:
        return weights.sum(axis=-1)

    def vector_matrix(self, vector: Vector, matrix: Matrix) -> Vector:
        return dot(vector, matrix)

    def matrix_vector(self, matrix: Matrix, vector: Vector) -> Vector:
        return dot(matrix, vector)

    def matrix_matrix(self, left: Matrix, right: Matrix) -> Matrix:
        return dot(left, right)

    def probabilities(self, weights: Array) -> Array:
        return divide(weights, jnp.maximum(weights.sum(axis=-1, keepdims=True), self.smallest(weights)))

    def smallest(self, like: Array, power: float = 1.0) -> float:
        return float(jnp.finfo(like.dtype).tiny) ** power


class Logarithmic(AbstractArithmetic):
    """Weights as their logarithms."""

    def weight(self, value: ArrayLike) -> ArrayLike:
        return self.from_log(log(value))

    def from_log(self, log_value: Array) -> Array:
        return jnp.maximum(log_value, _LOG_ZERO)

    def log(self, weights: Array) -> Array:
        return weights

    def density(self, distribution: AbstractDistribution, nodes: Array) -> Array:
        return self.from_log(distribution.log_prob(nodes))

    def add(self, left: Array, right: Array) -> Array:
        return logaddexp(left, right)

    def multiply(self, left: Array, right: ArrayLike) -> Array:
        return left + right

    def reciprocal(self, weights: Array) -> Array:
        return -weights

    def sum(self, weights: Array) -> Array:
        return logsumexp(weights, axis=-1)

    def vector_matrix(self, vector: Vector, matrix: Matrix) -> Vector:
        return logsumexp(vector[:, None] + matrix, axis=0)

    def matrix_vector(self, matrix: Matrix, vector: Vector) -> Vector:
        return logsumexp(matrix + vector, axis=1)

    def matrix_matrix(self, left: Matrix, right: Matrix) -> Matrix:
        # A row at a time, so that no array has three axes of nodes.
        return jax.lax.map(lambda row: self.vector_matrix(row, right), left)

    def probabilities(self, weights: Array) -> Array:
        return jax.nn.softmax(weights, axis=-1)

    def smallest(self, like: Array, power: float = 1.0) -> float:
        return _LOG_ZERO * power


LINEAR = Linear()
LOGARITHMIC = Logarithmic()
