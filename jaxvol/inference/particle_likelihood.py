"""Particle likelihoods for batches of parameter vectors, and how many particles they need."""

import math
from typing import Any

import numpy as np

from jaxvol.batching.running import run_batch
from jaxvol.core.observations import Data
from jaxvol.core.seeds import draw_seeds, key_from
from jaxvol.filters.particle.base import AbstractParticleFilter
from jaxvol.filters.protocol import Evaluate, Evaluated, Weigh
from jaxvol.models.protocols import AbstractModel

_REPEATS = 32
_MOST = 2**15


def noisy_evaluator(
    model: AbstractModel, method: AbstractParticleFilter, y: Data, rng: np.random.Generator
) -> Evaluate:
    """A fresh unbiased estimate at each vector, which keeps importance sampling and Metropolis exact."""

    def evaluate(vectors: np.ndarray, weigh: Weigh | None) -> Evaluated:
        items = vectors, draw_seeds(rng, len(vectors))
        shared = method.with_seed(0), model, y
        together = method.has_narrow_steps
        loglik = run_batch(_loglik, items, *shared, vectorize=together, chunk=32 if together else 16, effort="thorough")
        return Evaluated(loglik[:, None], np.ones(len(vectors), bool))

    return evaluate


def repeated(
    model: AbstractModel,
    method: AbstractParticleFilter,
    y: Data,
    vector: np.ndarray,
    rng: np.random.Generator,
    count: int = _REPEATS,
) -> np.ndarray:
    """`count` independent estimates of the log-likelihood at one vector."""
    evaluate = noisy_evaluator(model, method, y, rng)
    return evaluate(np.tile(vector, (count, 1)), None).loglik[:, 0].astype(float)


def noise_of(logliks: np.ndarray) -> float:
    """The standard deviation of repeated log-likelihood estimates. It is infinite if any is not finite."""
    return float(np.std(logliks, ddof=1)) if np.isfinite(logliks).all() else math.inf


def tune_particles(
    model: AbstractModel,
    method: AbstractParticleFilter,
    y: Data,
    vector: np.ndarray,
    rng: np.random.Generator,
    aim: float,
) -> tuple[AbstractParticleFilter, float]:
    """The filter whose log-likelihood at `vector` has a standard deviation near `aim`, and that deviation.

    The variance falls as one over the particles. Counts are powers of two, and a near miss is kept, since each
    count is compiled afresh.
    """
    noise = noise_of(repeated(model, method, y, vector, rng))
    for _ in range(3):
        wanted = method.particles * float(np.clip(noise / aim, 0.1, 4)) ** 2
        count = int(np.clip(2 ** math.ceil(math.log2(wanted)), method.counts[1], _MOST))
        if 0.5 * aim < noise < 1.15 * aim or count == method.particles:
            break
        method = method.with_particles(count)
        noise = noise_of(repeated(model, method, y, vector, rng))
    return method, noise


def _loglik(item: tuple, method: AbstractParticleFilter, model: AbstractModel, y: Any) -> Any:
    return method.loglik(model.from_vector(item[0]), y, key_from(item[1]))
