"""The block for jumps (Eraker, Johannes and Polson, 2003). Less its jumps, the series follows plain SV."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import xlog1py, xlogy
from jaxtyping import PRNGKeyArray

from jaxvol import priors
from jaxvol.core.arrays import Scalar, Series, split_missing
from jaxvol.core.distributions.scalar import Gaussian
from jaxvol.core.workarounds.elementary import log, log1p
from jaxvol.inference.gibbs.sv.conditionals import GibbsPosition, ParameterBlock, couplings, innovations, to_shock
from jaxvol.inference.mcmc.moves import slice_each
from jaxvol.inference.target import Target
from jaxvol.priors.joint import Relative
from jaxvol.priors.scalar import OnSquare


def jump_step(key: PRNGKeyArray, position: GibbsPosition, target: Target) -> tuple[GibbsPosition, Series]:
    """Draw each day's jump, and then the jumps' rate, mean and sd.

    Those three are drawn directly under a conjugate prior, or else by slice sampling. Returns the new position and each
    day's jump, which is 0 on days without one.
    """
    model: Any = position.model
    keys = jax.random.split(key, 6)
    path = position.path
    values, seen = split_missing(model.mean.shocks(target.y))
    # Leverage makes the innovation that is tied to a day's error say something about it.
    slopes, variances = couplings(model, seen)
    totals = variances + slopes**2
    centres = to_shock(model, slopes * innovations(model, path) / totals)
    explained_share = to_shock(model, slopes**2 / totals)
    diffusive = jnp.exp(path) / (1 if position.precisions is None else position.precisions)
    residuals = values - jnp.sqrt(diffusive) * centres
    diffusive = diffusive * (1 - explained_share)
    jump_variance = model.jump_sd**2

    with_jump = Gaussian(model.jump_mean, jnp.sqrt(diffusive + jump_variance)).log_prob(residuals)
    without_jump = Gaussian(0 * diffusive, jnp.sqrt(diffusive)).log_prob(residuals)
    log_bayes_factor = with_jump - without_jump
    chance = jax.nn.sigmoid(log_bayes_factor + log(model.jump_rate) - log1p(-model.jump_rate))
    jumped = seen & (jax.random.uniform(keys[0], path.shape, path.dtype) < chance)
    share = jump_variance / (diffusive + jump_variance)
    size_posterior = Gaussian(model.jump_mean + share * (residuals - model.jump_mean), jnp.sqrt(share * diffusive))
    sizes = jumped * size_posterior.sample(keys[1])
    count = jumped.sum().astype(path.dtype)
    total = sizes.sum()
    squares = jnp.sum(sizes**2)

    def scatter(model: Any) -> Scalar:
        """The sum of the jumps' squared deviations from `jump_mean`."""
        return squares - model.jump_mean * (2 * total - count * model.jump_mean)

    def log_likelihood(model: Any) -> Scalar:
        occurring = xlogy(count, model.jump_rate) + xlog1py(target.count - count, -model.jump_rate)
        return occurring - count * log(model.jump_sd) - 0.5 * scatter(model) / model.jump_sd**2

    space = target.space
    not_conjugate = []
    given: dict[str, Any] = dict(zip(space.names, space.priors or (), strict=True))
    relative = {one.name: one.prior for one in space.joint if isinstance(one, Relative)}
    for name in (name for name in ("jump_rate", "jump_mean", "jump_sd") if name in given):
        prior, unit = (relative[name], jnp.exp(model.mu / 2)) if name in relative else (given[name], 1.0)
        if name == "jump_rate" and isinstance(prior, priors.Beta) and prior.support() == (0, 1):
            value = jax.random.beta(keys[2], prior.a + count, prior.b + target.count - count, dtype=path.dtype)
        elif name == "jump_mean" and isinstance(prior, priors.Normal):
            prior_precision = (unit * prior.scale) ** -2
            precision = prior_precision + count / jump_variance
            posterior_mean = (prior_precision * unit * prior.loc + total / jump_variance) / precision
            value = Gaussian(posterior_mean, precision**-0.5).sample(keys[3])
        elif name == "jump_sd" and isinstance(prior, OnSquare) and isinstance(prior.inner, priors.InverseGamma):
            gamma = jax.random.gamma(keys[4], prior.inner.shape + count / 2, dtype=path.dtype)
            value = jnp.sqrt((unit**2 * prior.inner.scale + scatter(model) / 2) / gamma)
        else:
            not_conjugate.append(name)
            continue
        model = model.replace({name: value})
    if not_conjugate:
        block = ParameterBlock(target, model, not_conjugate)
        model = block.unpack(slice_each(keys[5], block.posterior(log_likelihood), block.start))[0]
    return position._replace(model=model), sizes
