"""Maximising a particle likelihood by Newton's method on its noisy score.

Each round takes the score at a ring of points a fraction of a standard error from the estimate. Their mean is the
gradient, and their regression on the points is the Hessian, so the noise averages out of both.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp

from jaxvol.batching.compiling import brief_program
from jaxvol.batching.running import run_batch
from jaxvol.core.observations import Data
from jaxvol.core.seeds import draw_seeds, key_from
from jaxvol.filters.particle.base import AbstractParticleFilter
from jaxvol.inference.importance.pool import starts_of
from jaxvol.inference.particle_likelihood import repeated
from jaxvol.inference.space import Space
from jaxvol.inference.target import Target, build_target

_MOST_ROUNDS = 40
_RING = 0.4
_FINAL_RINGS = 6
# What a further Newton step may still promise, in log-likelihood: to stop searching, and at the end.
_SETTLED = 0.05
_CONVERGED = 0.15


class NoisyOptimum(NamedTuple):
    """All parameters, the log-likelihood, and minus its Hessian on the natural scale."""

    vector: np.ndarray
    loglik: float
    converged: bool
    information: np.ndarray


def maximise_noisily(space: Space, method: AbstractParticleFilter, y: Data, start: np.ndarray) -> NoisyOptimum:
    """Search from the best of the model's starts. Entries of `start` that are not NaN override them."""
    rng = np.random.default_rng(int(method.seed))
    target = build_target(space, method, y)
    starts = np.asarray(starts_of(target, start), float)
    centre = starts[0]
    converged = True
    curvature = np.zeros((0, 0))
    if len(space.free):
        values = _evaluate(target, starts, rng)[0]
        centre, converged, curvature = _search(target, starts[np.nan_to_num(values, nan=-np.inf).argmax()], rng)
    vector, slopes = (np.asarray(part, float) for part in _natural(target, centre))
    inverse = np.linalg.pinv(np.nan_to_num(slopes))
    logliks = repeated(space.model, method, y, vector, rng)
    loglik = float(logsumexp(logliks) - np.log(len(logliks)))
    return NoisyOptimum(vector, loglik, converged and bool(np.isfinite(loglik)), inverse.T @ curvature @ inverse)


def _search(target: Target, centre: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, bool, np.ndarray]:
    """Damped Newton steps from `centre`. Returns the position, whether it converged, and minus the Hessian.

    A round whose log-likelihood falls by more than its noise allows retreats halfway to the last good point.
    """
    precision = 100 * np.eye(len(centre))
    trust_radius = 1.0
    best = -np.inf
    last_good = centre
    for _ in range(_MOST_ROUNDS):
        values, gradient, curvature = _ring(target, centre, precision, rng, 1)
        if not np.isfinite(curvature).all() or not values.mean() > best - 1 - values.std():
            centre = (centre + last_good) / 2
            trust_radius = trust_radius / 2
            precision = precision * (2 if np.isinf(best) else 1)
            best = best - 0.5
            continue
        best = values.mean()
        last_good = centre
        precision = (_definite(curvature) * 3 + precision) / 4
        step = np.linalg.solve(precision, gradient)
        centre = centre + step / max(1, np.abs(step).max() / trust_radius)
        trust_radius = min(1, 1.5 * trust_radius)
        if gradient @ step / 2 < _SETTLED:
            _, gradient, curvature = _ring(target, centre, precision, rng, _FINAL_RINGS)
            if np.isfinite(curvature).all():
                step = np.linalg.solve(_definite(curvature), gradient)
                if gradient @ step / 2 < _CONVERGED:
                    return centre + step, True, curvature
    return last_good, False, np.full(precision.shape, np.nan)


def _ring(
    target: Target, centre: np.ndarray, precision: np.ndarray, rng: np.random.Generator, rings: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log-likelihoods, the mean score, and minus the Hessian, from opposite pairs of points."""
    size = len(centre)
    pairs = rings * max(6, 2 * size)
    white = np.linalg.qr(rng.standard_normal((pairs, size)))[0] * np.sqrt(pairs)
    offsets = _RING * np.r_[white, -white] @ np.linalg.inv(np.linalg.cholesky(precision))
    values, scores = _evaluate(target, centre + offsets, rng)
    if not np.isfinite(scores).all() or not np.isfinite(values).all():
        return values, centre * np.nan, precision * np.nan
    hessian = np.linalg.pinv(offsets) @ scores
    return values, scores.mean(axis=0), -(hessian + hessian.T) / 2


def _definite(curvature: np.ndarray) -> np.ndarray:
    """Positive definite, and never so flat that a standard error exceeds one unit of the coordinates."""
    sizes, axes = np.linalg.eigh(curvature)
    return (axes * np.maximum(np.abs(sizes), 1)) @ axes.T


def _evaluate(target: Target, positions: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    values, scores = run_batch(_score, (positions, draw_seeds(rng, len(positions))), target, vectorize=False, chunk=2)
    return values.astype(float), scores.astype(float)


def _score(item: tuple, target: Target) -> tuple:
    method: Any = target.likelihood
    return jax.value_and_grad(lambda at: method.loglik(target.unpack(at)[0], target.y, key_from(item[1])))(item[0])


@brief_program
def _natural(target: Target, position: Any) -> tuple:
    """The parameter vector at a position, and its Jacobian."""

    def vector(at: Any) -> Any:
        return target.unpack(at)[0].to_vector()

    return vector(position), jax.jacfwd(vector)(position)
