"""Ledoit, Santa-Clara and Wolf's (2003) estimator of the diagonal vech model: each asset, then each pair."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import Scalar, observed_mean, split_missing
from jaxvol.core.matrices import normalised, repaired, scaled, second_moments
from jaxvol.filters import Recursion
from jaxvol.inference.estimate import estimate
from jaxvol.inference.optimise import descend
from jaxvol.inference.space import Space
from jaxvol.models import GARCH


def pairwise(shocks: np.ndarray) -> tuple[dict[str, np.ndarray], bool]:
    """`floor`, `alpha` and `beta`, each moved to a nearby semi-definite matrix, and whether the searches converged."""
    sizes = np.sqrt(np.nanmean(shocks**2, axis=0))
    series, (left, right) = (shocks / sizes).T, np.triu_indices(len(sizes), 1)
    found = estimate(Space.for_optimising(GARCH()), Recursion(), series)
    omega, alpha, beta = np.maximum(found.vectors.T.astype(float), 1e-8)
    own = np.stack([omega / (1 - beta), alpha, beta])
    start = normalised(second_moments(shocks))[left, right]
    shares, sound = run_batch(_pair, (np.stack([left, right], axis=1), start), series, own, vectorize=False)
    values = {}
    for name, diagonal, between in zip(("floor", "alpha", "beta"), own, shares.T, strict=True):
        matrix = np.eye(len(sizes))
        matrix[left, right] = matrix[right, left] = between
        values[name] = scaled(repaired(matrix, 0.01 if name == "floor" else 1e-9), np.sqrt(diagonal))
    return values | {"floor": scaled(values["floor"], sizes)}, bool(found.converged.all() and sound.all())


def _pair(item: tuple[Array, Scalar], series: Array, own: Array) -> tuple[Array, Any]:
    """Each parameter of the pair as a share of its largest possible value, the geometric mean of the two assets'."""
    ((one, two), seen), own = split_missing(series[item[0]]), own[:, item[0]]
    seen, squares = seen.all(axis=0), (one**2, two**2, one * two)
    count = jnp.maximum(seen.sum(), 1).astype(one.dtype)

    def path(parameters: Array, news: Array) -> Array:
        floor, alpha, beta = parameters

        def step(now: Scalar, day: tuple[Scalar, Array]) -> tuple[Scalar, Scalar]:
            return floor + alpha * jnp.where(day[1], day[0], now) + beta * (now - floor), now

        return jax.lax.scan(step, floor + alpha * observed_mean(news, seen) / (1 - beta), (news, seen))[1]

    first, second = path(own[:, 0], squares[0]), path(own[:, 1], squares[1])

    def shares(position: Array) -> Array:
        return jnp.append(0.999 * jnp.sin(position[0]), jnp.cos(position[1:]) ** 2)

    def loss(position: Array) -> Scalar:
        between = path(shares(position) * jnp.sqrt(own.prod(axis=1)), squares[2])
        determinant = first * second - between**2
        distance = (squares[0] * second + squares[1] * first - 2 * squares[2] * between) / determinant
        return observed_mean(jnp.log(determinant) + distance, seen) / 2

    start, eps = jnp.append(jnp.arcsin(item[1]), jnp.array([0.5, 0.1], one.dtype)), jnp.finfo(one.dtype).eps
    aim = jnp.maximum(1e-4 * count**-0.5, 100 * eps)
    position, value, slope = descend(loss, (start, *jax.value_and_grad(loss)(start)), aim)
    return shares(position), jnp.isfinite(value) & (slope <= jnp.maximum(1e-2 * count**-0.5, 10 * eps**0.5))
