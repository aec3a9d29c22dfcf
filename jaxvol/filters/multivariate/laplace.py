"""The Laplace approximation for constant-correlation SV, whose path has a block tridiagonal curvature."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxvol.core import matrices
from jaxvol.core.arrays import Scalar, dot, split_missing
from jaxvol.core.matrices import cholesky, inverse, product, solve_lower
from jaxvol.models.multivariate.correlated_sv import AbstractConstantCorrelation

_MOST_STEPS = 60
_LONGEST_STEP = 3.0


def laplace_loglik(model: AbstractConstantCorrelation, shocks: Array) -> Scalar:
    """The approximate log-likelihood of `shocks` `(time, asset)`, or NaN if the path's mode is not found.

    Its first derivatives are exact.
    """
    held = jax.lax.stop_gradient((model, shocks))
    aim = jnp.finfo(shocks.dtype).eps ** 0.4
    precisions = _precisions(model, shocks)
    problem = *held, jax.lax.stop_gradient(precisions)

    def search(carry: tuple) -> tuple:
        path, _, safe, count = carry
        step = _newton(*problem, path, safe)[0]
        size = jnp.abs(dot(step, held[0].exposure.T)).max()
        moved = path + step * jnp.minimum(1, _LONGEST_STEP / size)
        return jnp.where(jnp.isnan(size), path, moved), size, ~(size < 0.5), count + 1

    def unfinished(carry: tuple) -> Array:
        _, size, _, count = carry
        return ~(size < aim) & (count < _MOST_STEPS)

    flat = jnp.zeros((len(shocks), len(model.decay)), shocks.dtype)
    first: Any = flat, jnp.full((), jnp.inf, shocks.dtype), jnp.array(True), 0
    mode, size, _, _ = jax.lax.while_loop(unfinished, search, first)
    # A last step with the parameters free carries the mode's dependence on them.
    mode = mode + _newton(model, shocks, precisions, mode, False)[0]
    log_det = _newton(model, shocks, precisions, mode, False)[1]
    value = model.state_density(mode) + model.log_probs(mode, shocks).sum() - log_det / 2
    return jnp.where(size < aim, value, jnp.nan)


def _precisions(model: AbstractConstantCorrelation, shocks: Array) -> Array:
    """Each day's inverse correlation matrix of the assets that are observed, `(time, asset, asset)`."""
    return jax.vmap(lambda seen: inverse(matrices.masked(model.correlation, seen)))(~jnp.isnan(shocks))


def _newton(
    model: AbstractConstantCorrelation, shocks: Array, precisions: Array, path: Array, safe: Any
) -> tuple[Array, Scalar]:
    """The Newton step from `path`, and the log determinant of the joint log density's negative Hessian.

    With `safe`, the terms that could make that matrix indefinite are clipped at 0.
    """
    values, seen = split_missing(shocks)
    exposure = model.exposure
    decay = model.decay
    errors = values * jnp.exp(-model.log_variances(path) / 2)
    distance_terms = errors * jnp.sum(precisions * errors[:, None], axis=-1)
    gradient = dot(distance_terms - seen, exposure) / 2 + jax.grad(model.state_density)(path)
    curvatures = jnp.where(safe, jnp.maximum(distance_terms, 0), distance_terms)
    bends = (matrices.scaled(precisions, errors) + curvatures[:, None] * matrices.identity_like(precisions)) / 4
    bends = jax.vmap(lambda bend: product(product(exposure.T, bend), exposure))(bends)
    # To the returns' curvature, add the precision of the autoregressive path.
    step_precision = inverse(model.innovations)
    blocks = bends + step_precision
    blocks = blocks.at[0].add(inverse(model.first_covariance) - step_precision)
    blocks = blocks.at[:-1].add(matrices.scaled(step_precision, decay))
    return _solve(blocks, -decay[:, None] * step_precision, gradient)


def _solve(blocks: Array, above: Array, values: Array) -> tuple[Array, Scalar]:
    """Solve a symmetric block tridiagonal system by block Cholesky. Also returns its log determinant.

    The matrix has `blocks` on its diagonal, and the one block `above` at every place just above it.
    """

    def forward(carry: tuple[Array, Array], now: tuple[Array, Array]) -> tuple:
        last_link, last_reduced = carry
        block, value = now
        root = cholesky(block - product(last_link.T, last_link))
        link = solve_lower(root, above)
        reduced = solve_lower(root, value - product(last_link.T, last_reduced))
        return (link, reduced), (root, link, reduced)

    def backward(later: Array, now: tuple) -> tuple[Array, Array]:
        root, link, reduced = now
        solution = matrices.solve_upper(root, reduced - product(link, later))
        return solution, solution

    nothing = jnp.zeros_like(values[0])
    parts: Any = jax.lax.scan(forward, (jnp.zeros_like(above), nothing), (blocks, values))[1]
    return jax.lax.scan(backward, nothing, parts, reverse=True)[1], jax.vmap(matrices.log_det)(parts[0]).sum()
