"""The sampling covariance of an estimate, from exact derivatives on the parameters' natural scale."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.core.arrays import Series, dot
from jaxvol.core.batching import run_batch
from jaxvol.filters.base import AbstractFilter
from jaxvol.filters.grid import Grid
from jaxvol.inference.ladder import Ladder
from jaxvol.models.base import AbstractModel

KINDS = ("hessian", "opg", "sandwich")


def information(
    model: AbstractModel, likelihood: AbstractFilter, vectors: np.ndarray, series: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, minus the Hessian of the log-likelihood, and the summed outer products of the scores."""
    if isinstance(likelihood, Grid):
        ladder = Ladder(_information, likelihood.with_nodes(None), keeps_tables=True)
        return ladder((vectors, series), model, length=series.shape[1])[0]
    return run_batch(_information, (vectors, series), likelihood, model, vectorize=False)[0]


def covariance(hessian: np.ndarray, outer: np.ndarray, kind: str, estimated: np.ndarray) -> np.ndarray:
    """The covariance among the `estimated` parameters, NaN elsewhere and where the matrix is not positive definite."""
    block = np.ix_(estimated, estimated)
    bread = _inverse((outer if kind == "opg" else hessian)[block].astype(float))
    result = np.full(hessian.shape, np.nan)
    result[block] = bread @ outer[block] @ bread if kind == "sandwich" else bread
    return result


def _inverse(matrix: np.ndarray) -> np.ndarray:
    if matrix.size and np.isfinite(matrix).all() and (np.diag(matrix) > 0).all():
        # Parameters differ in size by many orders, so equilibrate first.
        sizes = np.outer(*2 * [np.sqrt(np.diag(matrix))])
        if np.linalg.eigvalsh(matrix / sizes)[0] > 1e-10:
            return np.linalg.inv(matrix / sizes) / sizes
    return np.full(matrix.shape, np.nan)


def _information(item: tuple[Any, Series], likelihood: AbstractFilter, model: AbstractModel) -> tuple:
    vector, y = item

    def terms(values: Any) -> tuple[Series, Any]:
        if not isinstance(likelihood, Grid):
            return likelihood.terms(model.from_vector(values), y), jnp.zeros(())
        chain = likelihood.chain(model.from_vector(values), y, jnp.where(jnp.isnan(y), 0, likelihood.width))
        return chain.forward().terms, chain.layout.needed

    def gradient(values: Any) -> tuple[Any, Any]:
        scores, needed = jax.jacfwd(terms, has_aux=True)(values)
        return scores.sum(axis=0), (dot(scores.T, scores), needed)

    hessian, (outer, needed) = jax.jacfwd(gradient, has_aux=True)(vector)
    return (-(hessian + hessian.T) / 2, outer), needed
