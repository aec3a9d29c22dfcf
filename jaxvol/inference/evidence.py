"""DIC and the evidence, from posterior draws and the likelihood with the state integrated out."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp

from jaxvol.batching.running import run_batch
from jaxvol.core.errors import ModelError
from jaxvol.filters.base import AbstractFilter
from jaxvol.filters.particle.base import AbstractParticleFilter
from jaxvol.inference.independent import build_target, evaluator
from jaxvol.inference.noisy import noise_of, noisy_evaluator, repeated, tune_particles
from jaxvol.inference.pool import Surface
from jaxvol.inference.prior_draws import prior_mass
from jaxvol.inference.proposals import fit_mixture
from jaxvol.inference.space import Space
from jaxvol.inference.target import Target

_PROPOSALS = 2048
_NOISE = 0.6


class Criteria(NamedTuple):
    """`effective` is DIC's count of parameters. The evidence is NaN unless the prior is known to be proper."""

    dic: float
    effective: float
    log_evidence: float
    log_evidence_error: float


def criteria(
    space: Space, likelihood: AbstractFilter, y: np.ndarray, vectors: np.ndarray, rng: np.random.Generator
) -> Criteria:
    """Both by importance sampling, from a heavy-tailed proposal that is fitted to the draws in `vectors`."""
    model, mean = space.model, vectors.mean(axis=0)
    if isinstance(likelihood, AbstractParticleFilter):
        likelihood, _ = tune_particles(model, likelihood.with_particles(likelihood.counts[0]), y, mean, rng, _NOISE)
        evaluate, estimates = noisy_evaluator(model, likelihood, y, rng), repeated(model, likelihood, y, mean, rng)
        # Weighted by itself, a noisy log-likelihood runs high by half its variance.
        at_mean, excess = logsumexp(estimates) - math.log(len(estimates)), noise_of(estimates) ** 2 / 2
    else:
        evaluate = evaluator(model, likelihood, y, rough=False)
        at_mean, excess = evaluate(np.tile(mean, (2, 1)))[0][0, 0], 0.0

    target = build_target(space, likelihood, y)
    positions = run_batch(_position, vectors, target, vectorize=True, chunk=512).astype(float)
    surface = Surface(target, evaluate)
    proposal = fit_mixture(positions, surface.spreads(positions), np.full(len(positions), 1 / len(positions)))
    tried = surface.evaluate(proposal.draw(rng, _PROPOSALS, surface.spreads))
    loglik = tried.loglik[:, 0]
    log_weights = loglik + tried.log_prior - proposal.log_density(tried.positions, tried.spreads)
    log_total = logsumexp(log_weights)
    weights = np.exp(log_weights - log_total)
    expected = weights[weights > 0] @ loglik[weights > 0] - excess
    effective = 2 * float(at_mean - expected)
    try:
        mass, mass_error = prior_mass(space, rng)
    except ModelError:
        mass = mass_error = math.nan
    error = math.hypot(float(np.std(weights) * math.sqrt(_PROPOSALS)), mass_error)
    return Criteria(effective - 2 * expected, effective, log_total - math.log(_PROPOSALS * mass), error)


def _position(vector: Any, target: Target) -> jax.Array:
    return target.space.position_of(vector, target.scale)
