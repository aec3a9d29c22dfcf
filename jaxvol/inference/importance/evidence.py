"""DIC and the evidence, from posterior draws and the likelihood with the state integrated out."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp

from jaxvol.batching.running import run_batch
from jaxvol.core.errors import ModelError
from jaxvol.core.observations import Data
from jaxvol.filters.particle.base import AbstractParticleFilter
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.inference.importance.log_posterior import LogPosteriors
from jaxvol.inference.importance.pareto import is_heavy, pareto_k
from jaxvol.inference.importance.proposals import covering, fit_mixture, heaviest, moments
from jaxvol.inference.particle_likelihood import noisy_evaluator, repeated, tune_particles
from jaxvol.inference.prior_draws import prior_mass
from jaxvol.inference.space import Space
from jaxvol.inference.target import Target, build_target

_PROPOSALS = 2048
_ATTEMPTS = 3
_NOISE = 0.6
# DIC takes twice the log-likelihood at one point. So many estimates of it leave an error of about 0.05.
_ESTIMATES_AT_MEAN = 512


class Criteria(NamedTuple):
    """`effective` is DIC's count of parameters. The evidence is NaN unless the prior is known to be proper.

    `heavy` says that the importance weights, whose tail has the shape `pareto_k`, cannot be trusted.
    """

    dic: float
    effective: float
    log_evidence: float
    log_evidence_error: float
    pareto_k: float
    heavy: bool


def criteria(
    space: Space, likelihood: AbstractFilter, y: Data, vectors: np.ndarray, rng: np.random.Generator
) -> Criteria:
    """DIC and the log marginal likelihood, by importance sampling.

    The proposal is heavy-tailed, and is fitted to the posterior draws in `vectors`, `(draw, parameter)`.
    """
    model = space.model
    mean = vectors.mean(axis=0)
    if isinstance(likelihood, AbstractParticleFilter):
        likelihood, _ = tune_particles(model, likelihood.with_particles(likelihood.counts[0]), y, mean, rng, _NOISE)
        evaluate = noisy_evaluator(model, likelihood, y, rng)
        estimates = repeated(model, likelihood, y, mean, rng, _ESTIMATES_AT_MEAN)
        loglik_at_mean = logsumexp(estimates) - math.log(len(estimates))
    else:
        evaluate = likelihood.batched(model).evaluator(y)
        loglik_at_mean = evaluate(np.tile(mean, (2, 1)), None).loglik[0, 0]

    target = build_target(space, likelihood, y)
    positions = run_batch(_position, vectors, target, vectorize=True, chunk=512).astype(float)
    log_posteriors = LogPosteriors(target, evaluate)
    spreads = log_posteriors.spreads(positions)
    equal = np.full(len(positions), 1 / len(positions))
    proposal = fit_mixture(positions, spreads, equal)
    for _ in range(_ATTEMPTS):
        proposed = proposal.draw(rng, _PROPOSALS, log_posteriors.spreads)
        points = log_posteriors.describe(proposed)
        log_proposal = proposal.log_density(proposed, points.spreads)
        tried = log_posteriors.evaluate(points, log_proposal)
        loglik = tried.loglik[:, 0]
        log_weights = loglik + tried.log_prior - log_proposal
        log_total = logsumexp(log_weights)
        weights = np.exp(log_weights - log_total)
        shape = pareto_k(weights[:, None])
        heavy = bool(is_heavy(weights[:, None], shape)[0])
        if not heavy:
            break
        proposal = covering(proposal, heaviest(proposed, weights), moments(positions, spreads, equal)[1])
    weighty = weights > 0
    loglik = loglik[weighty]
    if isinstance(likelihood, AbstractParticleFilter):
        # Weighted by itself, a noisy log-likelihood runs high by half its variance. A fresh one runs as much too low.
        fresh = evaluate(tried.vectors[weighty], None).loglik[:, 0]
        loglik = np.where(np.isfinite(fresh), (loglik + fresh) / 2, loglik)
    mean_loglik = weights[weighty] @ loglik
    effective = 2 * float(loglik_at_mean - mean_loglik)
    try:
        mass, mass_error = prior_mass(space, rng)
    except ModelError:
        mass = mass_error = math.nan
    error = math.hypot(float(np.std(weights) * math.sqrt(_PROPOSALS)), mass_error)
    log_evidence = log_total - math.log(_PROPOSALS * mass)
    return Criteria(effective - 2 * mean_loglik, effective, log_evidence, error, float(shape[0]), heavy)


def _position(vector: Any, target: Target) -> jax.Array:
    return target.space.position_of(vector, target.scale)
