"""Linear algebra on one matrix. Small ones are written out, which fuses under `vmap` and `scan` as LAPACK cannot."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.core.arrays import dot, namespace, split_missing
from jaxvol.core.workarounds import lapack
from jaxvol.core.workarounds.elementary import log

SMALL = 5


def product(left: Array, right: Array) -> Array:
    """A matrix times a matrix or a vector."""
    if left.shape[-1] > SMALL:
        return dot(left, right)
    columns = left.T if right.ndim == 1 else left.T[..., None]
    return sum((column * row for column, row in zip(columns[1:], right[1:], strict=True)), columns[0] * right[0])


def cholesky(matrix: Array) -> Array:
    """The lower factor, which holds NaN if the matrix is not positive definite."""
    if len(matrix) > SMALL:
        return lapack.cholesky(matrix)
    rows: list[list[Array]] = []
    for place in range(len(matrix)):
        row: list[Array] = []
        for column, earlier in enumerate(rows):
            row.append((matrix[place, column] - sum(map(jnp.multiply, row, earlier))) / earlier[column])
        rows.append([*row, jnp.sqrt(matrix[place, place] - sum(entry**2 for entry in row))])
    return jnp.array([row + [jnp.zeros_like(row[0])] * (len(rows) - len(row)) for row in rows])


def solve_lower(root: Array, values: Array) -> Array:
    """Solve `root x = values`, for a lower triangular `root`."""
    if len(root) > SMALL:
        return lapack.solve(root, values)
    found: list[Array] = []
    for place in range(len(root)):
        known = sum(root[place, column] * entry for column, entry in enumerate(found))
        found.append((values[place] - known) / root[place, place])
    return jnp.stack(found)


def solve_upper(root: Array, values: Array) -> Array:
    """Solve `root' x = values`, for a lower triangular `root`."""
    if len(root) > SMALL:
        return lapack.solve(root, values, transposed=True)
    return solve_lower(root.T[::-1, ::-1], values[::-1])[::-1]


def identity_like(matrix: Array) -> Array:
    return jnp.eye(matrix.shape[-1], dtype=matrix.dtype)


def inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix."""
    half = solve_lower(cholesky(matrix), identity_like(matrix))
    return product(half.T, half)


def log_det(root: Array) -> Array:
    """The log determinant of the matrix whose Cholesky factor is `root`."""
    return 2 * log(jnp.diagonal(root)).sum()


def scaled(matrix: Any, sizes: Any) -> Any:
    """`diag(sizes) matrix diag(sizes)`. This and `normalised` take stacks, in NumPy or JAX."""
    return matrix * (sizes[..., :, None] * sizes[..., None, :])


def normalised(matrix: Any) -> Any:
    """The correlation matrix of a covariance matrix."""
    return scaled(matrix, matrix.diagonal(axis1=-2, axis2=-1) ** -0.5)


def masked(matrix: Array, seen: Array) -> Array:
    """The covariance with the identity's row and column for each variable that is not `seen`, which decouples it."""
    return jnp.where(seen[:, None] & seen, matrix, identity_like(matrix))


def completed(covariance: Array, shock: Array) -> tuple[Array, Array]:
    """The mean and covariance of a normal vector, given its elements that are not NaN."""
    values, seen = split_missing(shock)
    root = cholesky(masked(covariance, seen))
    gain = solve_lower(root, jnp.where(seen[:, None], covariance, 0))
    mean = product(gain.T, solve_lower(root, values))
    spread = covariance - product(gain.T, gain)
    return jnp.where(seen, values, mean), jnp.where(seen[:, None] | seen, 0, spread)


def repaired(matrix: np.ndarray, least: float = 1e-6) -> np.ndarray:
    """A nearby matrix with the same diagonal, whose correlations have no eigenvalue much below `least`.

    It is found by alternating projections with Dykstra's correction (Higham, 2002).
    """
    sizes = np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    current = scaled(matrix, 1 / sizes)
    correction = np.zeros_like(matrix)
    for _ in range(200):
        np.fill_diagonal(current, 1)
        values, axes = np.linalg.eigh(current - correction)
        projected = (axes * np.maximum(values, least)) @ axes.T
        correction = projected - (current - correction)
        current = projected
        if np.abs(np.diag(current) - 1).max() < 1e-9:
            break
    return scaled(normalised((current + current.T) / 2), sizes)


def second_moments(values: Any) -> Any:
    """The mean outer product of the rows. With gaps, each pair's correlation comes from the days that it shares.

    Those correlations may not make a positive definite matrix. In NumPy it is then repaired, and in JAX it is NaN.
    """
    xp = namespace(values)
    seen = xp.isfinite(values).astype(values.dtype)
    filled = xp.where(xp.isnan(values), 0, values) if xp is jnp else np.nan_to_num(values)
    if xp is np and seen.all():
        return filled.T @ filled / len(filled)
    squares = (filled**2).T @ seen
    roots = xp.sqrt(xp.where(squares > 0, squares, 1))
    correlation = filled.T @ filled / roots / roots.T
    if xp is np:
        correlation = repaired(correlation, 1e-6 if np.linalg.eigvalsh(correlation)[0] > 0 else 0.01)
    else:
        correlation = jnp.where(jnp.isfinite(cholesky(correlation)).all(), correlation, jnp.nan)
    return scaled(correlation, xp.sqrt(xp.diag(squares) / seen.sum(axis=0)))


def eigh(matrix: Any) -> tuple[Any, Any]:
    """The rising eigenvalues of a symmetric matrix, and their vectors as columns, in NumPy or JAX."""
    return np.linalg.eigh(matrix) if namespace(matrix) is np else lapack.eigh(matrix)
