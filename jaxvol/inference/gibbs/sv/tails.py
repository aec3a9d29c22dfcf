"""The block for t errors: each day's precision, and the degrees of freedom.

Without leverage a precision is gamma given its day's error. Marsaglia and Tsang's map `d (1 + x / sqrt(9 d))^3`
makes that nearly a standard normal `x`. So a normal draw is a proposal that is almost always accepted, with no
rejection loop. And moving `nu` with every `x` held still is almost the same as integrating the precisions out.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import Scalar, Series, split_missing
from jaxvol.core.workarounds.elementary import gammaln, log
from jaxvol.inference.gibbs.sv.conditionals import GibbsPosition, ParameterBlock, couplings, innovations, to_shock
from jaxvol.inference.mcmc.moves import accept, random_walk
from jaxvol.inference.target import Target
from jaxvol.models.sv.standard import SV

_STEPS = 2


def tails_step(
    key: PRNGKeyArray, position: GibbsPosition, target: Target, step_size: Scalar
) -> tuple[GibbsPosition, Scalar]:
    """Update the precisions, then `nu` by a random walk. Also returns that walk's acceptance rate."""
    model, path, precisions = position
    if precisions is None:
        return position, jnp.ones((), path.dtype)
    values, seen = split_missing(model.mean.shocks(target.y))
    errors = values * jnp.exp(-path / 2)
    slopes, variances = couplings(model, seen)
    slopes, inverse, moves = (to_shock(model, part) for part in (slopes, 1 / variances, innovations(model, path)))

    def gamma_law(nu: Scalar) -> tuple[Scalar, Series]:
        """A precision's gamma conditional: its shape less 1/3, which is the map's `d`, and its rates."""
        # A missing day's precision is a spare variable, so any distribution will do: it gets a zero error's.
        return (nu + 1) / 2 - 1 / 3, (nu - 2 + errors**2) / 2

    def precisions_at(nu: Scalar, scores: Series) -> tuple[Series, Series]:
        """The precisions at these normal scores, and each score's log density up to terms in `nu` alone."""
        peak, rates = gamma_law(nu)
        root = 1 + scores * jax.lax.rsqrt(9 * peak)
        precisions = peak * root**3 / rates
        log_density = peak * (3 * log(root) - root**3 + 1)
        if model.rho is not None:
            log_density -= 0.5 * inverse * (moves - slopes * errors * jnp.sqrt(precisions)) ** 2
        return precisions, jnp.where(root > 0, log_density, -jnp.inf)

    draw_key, accept_key, walk_key = jax.random.split(key, 3)
    nu = model.params["nu"]
    peak, rates = gamma_law(nu)
    scores = (jnp.cbrt(precisions * rates / peak) - 1) * jnp.sqrt(9 * peak)
    proposed = jax.random.normal(draw_key, path.shape, path.dtype)
    log_ratio = precisions_at(nu, proposed)[1] - precisions_at(nu, scores)[1] + 0.5 * (proposed**2 - scores**2)
    scores = jnp.where(accept(accept_key, log_ratio), proposed, scores)

    def log_likelihood(model: SV) -> Array:
        nu = model.params["nu"]
        peak = gamma_law(nu)[0]
        constant = (peak - 1 / 6) * log(peak) - peak - gammaln(peak + 1 / 3)
        return jnp.sum(seen * model.errors.log_prob(errors) + precisions_at(nu, scores)[1] + constant)

    block = ParameterBlock(target, model, ["nu"])
    acceptance = jnp.ones((), path.dtype)
    if len(block.rows):
        found, acceptance = random_walk(
            walk_key, block.posterior(log_likelihood), block.start, step_size.reshape(1, 1), _STEPS
        )
        model = block.unpack(found)[0]
    return GibbsPosition(model, path, precisions_at(model.params["nu"], scores)[0]), acceptance
