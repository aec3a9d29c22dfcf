"""Ledoit, Santa-Clara and Wolf's (2003) estimator of the diagonal vech model: each asset, then each pair."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import Scalar, observed_mean, split_missing
from jaxvol.core.matrices import normalised, repaired, scaled, second_moments
from jaxvol.core.workarounds.elementary import log
from jaxvol.inference.optimise.curvature import BFGS
from jaxvol.inference.optimise.search import descend, with_gradient

_STARTS = np.array([[0.5, 0.22, 0.15], [0.85, 0.35, 0.8]])


def pairwise(shocks: np.ndarray) -> tuple[dict[str, np.ndarray], bool]:
    """`floor`, `alpha` and `beta`, each moved to a nearby semi-definite matrix, and whether the searches converged."""
    sizes = np.sqrt(np.nanmean(shocks**2, axis=0))
    series = (shocks / sizes).T
    left, right = np.triu_indices(len(sizes), 1)
    diagonals, assets_converged = run_batch(_alone, series, vectorize=False)
    diagonals = np.maximum(diagonals.T.astype(float), 1e-8)
    start = normalised(second_moments(shocks))[left, right]
    shares, pairs_converged = run_batch(
        _pair, (np.stack([left, right], axis=1), start), series, diagonals, vectorize=False
    )
    values = {}
    for name, diagonal, between in zip(("floor", "alpha", "beta"), diagonals, shares.T, strict=True):
        matrix = np.eye(len(sizes))
        matrix[left, right] = matrix[right, left] = between
        values[name] = scaled(repaired(matrix, 0.01 if name == "floor" else 1e-9), np.sqrt(diagonal))
    return values | {"floor": scaled(values["floor"], sizes)}, bool(assets_converged.all() and pairs_converged.all())


def _path(parameters: Array, news: Array, seen: Array) -> Array:
    """One entry of the covariance on each day, `(time,)`, started as the model starts it.

    `parameters` are that entry's `floor`, `alpha` and `beta`, and `news` is the product of its two assets' shocks. On a
    day that is not `seen`, the entry stands in for the news.
    """
    floor, alpha, beta = parameters

    def step(now: Scalar, day: tuple[Scalar, Array]) -> tuple[Scalar, Scalar]:
        return floor + alpha * jnp.where(day[1], day[0], now) + beta * (now - floor), now

    return jax.lax.scan(step, floor + alpha * observed_mean(news, seen) / (1 - beta), (news, seen))[1]


def _least(loss: Callable[[Array], Scalar], start: Array, seen: Array) -> tuple[Array, Scalar, Any]:
    """Minimise a mean daily loss by BFGS. Returns the position, the loss, and whether the search converged."""
    unit = jnp.maximum(seen.sum(), 1).astype(start.dtype) ** -0.5
    eps = jnp.finfo(start.dtype).eps
    end = descend(with_gradient(loss), start, BFGS(), jnp.maximum(1e-4 * unit, 100 * eps))
    flat = jnp.abs(end.gradient).max() <= jnp.maximum(1e-2 * unit, 10 * eps**0.5)
    return end.position, end.loss, jnp.isfinite(end.loss) & flat


def _alone(series: Array) -> tuple[Array, Any]:
    """One asset's `floor`, `alpha` and `beta` by Gaussian quasi-likelihood, and whether the search converged.

    The shocks have unit size. The floor stays above a hundredth of their variance.
    """
    values, seen = split_missing(series)

    def parameters(position: Array) -> Array:
        alpha = 0.999 * jnp.sin(position[1]) ** 2
        return jnp.stack([0.01 + position[0] ** 2, alpha, (0.999 - alpha) * jnp.cos(position[2]) ** 2])

    def loss(position: Array) -> Scalar:
        variances = _path(parameters(position), values**2, seen)
        return observed_mean(log(variances) + values**2 / variances, seen) / 2

    positions, losses, converged = jax.lax.map(lambda start: _least(loss, start, seen), _STARTS.astype(values.dtype))
    return parameters(positions[jnp.nanargmin(losses)]), converged[jnp.nanargmin(losses)]


def _pair(item: tuple[Array, Scalar], series: Array, diagonals: Array) -> tuple[Array, Any]:
    """A pair's off-diagonal parameters, given each asset's own, and whether the search converged.

    Each is returned as a share of its largest possible value, the geometric mean of the two assets'. `item` is the two
    indices and their sample correlation, `series` is `(asset, time)`, and `diagonals` is `(3, asset)`.
    """
    (one, two), seen = split_missing(series[item[0]])
    diagonals = diagonals[:, item[0]]
    seen = seen.all(axis=0)
    first = _path(diagonals[:, 0], one**2, seen)
    second = _path(diagonals[:, 1], two**2, seen)

    def shares(position: Array) -> Array:
        return jnp.append(0.999 * jnp.sin(position[0]), jnp.cos(position[1:]) ** 2)

    def loss(position: Array) -> Scalar:
        covariance = _path(shares(position) * jnp.sqrt(diagonals.prod(axis=1)), one * two, seen)
        determinant = first * second - covariance**2
        distance = (one**2 * second + two**2 * first - 2 * one * two * covariance) / determinant
        return observed_mean(log(determinant) + distance, seen) / 2

    position, _, converged = _least(loss, jnp.append(jnp.arcsin(item[1]), jnp.array([0.5, 0.1], one.dtype)), seen)
    return shares(position), converged
