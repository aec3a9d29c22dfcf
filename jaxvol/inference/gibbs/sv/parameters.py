"""The blocks that draw SV's parameters given the path. Each is exact under any prior."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxvol.core.arrays import Scalar, dot, select
from jaxvol.core.workarounds.elementary import log
from jaxvol.inference.gibbs.sv.conditionals import (
    STATE_PARAMETERS,
    GibbsPosition,
    ParameterBlock,
    Shocks,
    log_terms,
    rows_of,
    to_arrival,
)
from jaxvol.inference.mcmc.moves import accept, newton_step, slice_each
from jaxvol.inference.target import Target
from jaxvol.models.sv.standard import SV
from jaxvol.priors import NormalInverseGamma


def centred_step(key: PRNGKeyArray, position: GibbsPosition, target: Target) -> GibbsPosition:
    """Draw `mu`, `phi`, `sigma` and `rho` given the path.

    The path enters through a few sums, so the density costs nothing to evaluate, and slice sampling serves every
    prior alike. The conjugate regression prior gets its direct draw as well.
    """
    if not len(rows_of(target, STATE_PARAMETERS)):
        return position
    slice_key, direct_key = jax.random.split(key)
    model, path, _ = position
    shocks = Shocks.at(position, target.y)
    level = path.mean()
    linked = to_arrival(model, shocks.seen) & (model.rho is not None)
    normal = to_arrival(model, shocks.values * jnp.exp(-path / 2))
    # Sufficient statistics of the regression of h_t on h_{t-1}, 1 and the error that leverage links it to.
    # Days with and without such a link differ in variance, so each group has its own Gram matrix.
    columns = jnp.stack([path[1:] - level, path[:-1] - level, jnp.ones_like(path[1:]), normal[1:]])
    groups = [~linked[1:], linked[1:]] if model.rho is not None else [~linked[1:]]
    grams = [jnp.sum(columns * group * columns[:, None], axis=-1) for group in groups]

    def log_likelihood(model: SV) -> Scalar:
        rho = jnp.zeros_like(model.phi) if model.rho is None else model.rho
        first = model.initial()
        slope = model.sigma * rho * linked[0]
        variance = first.scale**2 - slope**2
        total = (path[0] - first.loc - slope * normal[0]) ** 2 / variance + log(variance)
        for gram, correlation in zip(grams, (0 * rho, rho), strict=False):
            weights = jnp.stack(
                [
                    jnp.ones_like(correlation),
                    -model.phi,
                    (model.phi - 1) * (model.mu - level),
                    -model.sigma * correlation,
                ]
            )
            variance = model.sigma**2 * (1 - correlation**2)
            total += jnp.sum(gram * weights * weights[:, None]) / variance + gram[2, 2] * log(variance)
        return -0.5 * total

    block = ParameterBlock(target, model, STATE_PARAMETERS)
    model = block.unpack(slice_each(slice_key, block.posterior(log_likelihood), block.start))[0]
    for prior in target.space.joint:
        if isinstance(prior, NormalInverseGamma) and model.rho is None and len(block.rows) == 3:
            model = _conjugate_draw(direct_key, model, path, prior)
    return position._replace(model=model)


def _conjugate_draw(key: PRNGKeyArray, model: SV, path: Any, prior: NormalInverseGamma) -> SV:
    """Draw from the regression of the path on its past; only the first state and `|phi| < 1` can reject it."""
    variance_key, slope_key, accept_key = jax.random.split(key, 3)
    design = jnp.stack([jnp.ones_like(path[1:]), path[:-1]], axis=1)
    centre = jnp.asarray(prior.mean)
    precision = jnp.linalg.inv(jnp.asarray(prior.covariance))
    covariance = jnp.linalg.inv(precision + dot(design.T, design))
    mean = dot(covariance, dot(precision, centre) + dot(design.T, path[1:]))
    squares = jnp.sum((path[1:] - dot(design, mean)) ** 2) + dot(mean - centre, dot(precision, mean - centre))
    variance = (prior.variance.scale + squares / 2) / jax.random.gamma(
        variance_key, prior.variance.shape + len(design) / 2, dtype=path.dtype
    )
    intercept, phi = jax.random.multivariate_normal(slope_key, mean, variance * covariance, dtype=path.dtype)
    proposal = model.replace({"mu": intercept / (1 - phi), "phi": phi, "sigma": jnp.sqrt(variance)})
    log_ratio = proposal.initial().log_prob(path[0]) - model.initial().log_prob(path[0])
    return select((jnp.abs(phi) < 1) & accept(accept_key, log_ratio), proposal, model)


def non_centred_step(key: PRNGKeyArray, position: GibbsPosition, target: Target) -> GibbsPosition:
    """Draw `mu` and `sigma` given the standardised path, which moves the path with them.

    After the centred step this is interweaving (Yu and Meng, 2011): where one form mixes badly, the other does well.
    """
    if not len(rows_of(target, ("mu", "sigma"))):
        return position
    standard = (position.path - position.model.mu) / position.model.sigma
    shocks = Shocks.at(position, target.y)

    def log_likelihood(model: SV) -> Scalar:
        observed, arrived = log_terms(model, model.mu + model.sigma * standard, shocks)
        initial_variance = (model.initial().scale / model.sigma) ** 2
        rho_squared = 0 if model.rho is None else model.rho**2
        first_variance = initial_variance - rho_squared * to_arrival(model, shocks.seen)[0]
        return jnp.sum(observed + arrived) - 0.5 * log(first_variance)

    block = ParameterBlock(target, position.model, ("mu", "sigma"))
    model = block.unpack(newton_step(key, block.posterior(log_likelihood), block.start))[0]
    return GibbsPosition(model, model.mu + model.sigma * standard, position.precisions)


def mean_step(key: PRNGKeyArray, position: GibbsPosition, target: Target) -> GibbsPosition:
    """Draw the mean's parameters. Their likelihood is Gaussian, so under a normal prior the draw is direct."""
    if not len(rows_of(target, position.model.mean.names)):
        return position

    def log_likelihood(model: SV) -> Scalar:
        observed, arrived = log_terms(model, position.path, Shocks.at(position._replace(model=model), target.y))
        return jnp.sum(observed + arrived)

    block = ParameterBlock(target, position.model, position.model.mean.names)
    return position._replace(model=block.unpack(newton_step(key, block.posterior(log_likelihood), block.start))[0])
