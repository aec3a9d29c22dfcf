"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

A chain keeps the likelihood estimate with which its point was accepted. The estimate is unbiased, so the chain is
exact with any number of particles; too few only make it stick.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxvol.batching.journal import section
from jaxvol.core.arrays import dot, select
from jaxvol.core.errors import ModelError, one_of, whole_number
from jaxvol.core.observations import Data
from jaxvol.filters.particle.base import MOST_PARTICLES, AbstractParticleFilter
from jaxvol.filters.particle.proposals import Bootstrap
from jaxvol.inference.importance.chains import default_thinning, run_from_pool
from jaxvol.inference.importance.log_posterior import LogPosteriors
from jaxvol.inference.importance.pool import Pool
from jaxvol.inference.importance.proposals import moments
from jaxvol.inference.importance.sampler import MOST_INDEPENDENT
from jaxvol.inference.mcmc.adaptation import Phase
from jaxvol.inference.mcmc.moves import accept
from jaxvol.inference.mcmc.protocol import AbstractSampler, Plan
from jaxvol.inference.mcmc.stepping import Stepping
from jaxvol.inference.particle_likelihood import noise_of, noisy_evaluator, repeated, tune_particles
from jaxvol.inference.posterior import AbstractMethod, PosteriorJob, Run
from jaxvol.inference.space import Space
from jaxvol.inference.target import Target, build_target
from jaxvol.models.protocols import AbstractModel

# The twisted filter's likelihood is hardly noisy, which leaves room for a rougher proposal.
_MOST_TWISTED = 12
# The log-likelihood's standard deviation that gives most effective draws a second (Pitt, Silva, Giordani and Kohn).
_BEST_NOISE = 0.9
_INDEPENDENT_WARMUP = 50


class Pilot(NamedTuple):
    """A rough weighted sample of the posterior, the filter to go on with, and its noise at the posterior's centre."""

    pool: Pool
    method: AbstractParticleFilter
    noise: float


class PMMH(AbstractMethod):
    """Metropolis-Hastings on the likelihood of a particle filter, with a proposal that a pilot run fits.

    Parameters
    ----------
    filter
        The particle filter.
    particles
        How many it has. By default they are tuned.
    proposal
        `"independent"` or `"random-walk"`. `"auto"` is the first for up to 8 free parameters, or 12 with the twisted
        filter.

    Examples
    --------
    >>> jv.inference.PMMH(jv.filters.Guided(), particles=512).accepts(jv.SV())
    True
    """

    filter: AbstractParticleFilter = Bootstrap()
    particles: int | None = eqx.field(default=None, static=True)
    proposal: str = eqx.field(default="auto", static=True)

    def __check_init__(self) -> None:
        if not isinstance(self.filter, AbstractParticleFilter):
            raise ModelError(f"PMMH needs a particle filter such as jv.filters.Bootstrap(), not {self.filter!r}.")
        if self.particles is not None:
            whole_number("particles", self.particles, 2, MOST_PARTICLES)
        one_of("proposal", self.proposal, ["auto", "independent", "random-walk"])

    def accepts(self, model: AbstractModel) -> bool:
        return self.filter.accepts(model)

    def proposes_independently(self, space: Space) -> bool:
        return not self.walks(space)

    def run(self, job: PosteriorJob) -> Run:
        """A pilot, and then a random walk or independent proposals."""
        pool, method, noise = self.pilot(job.space, job.y, job.rng)
        if self.walks(job.space):
            run = Stepping(NoisyWalk.after(pool)).run_on(build_target(job.space, method, job.y), job)
        else:
            sizes = job.request.sizes(Plan(_INDEPENDENT_WARMUP, default_thinning(job.space.model)))
            with section("attempt-0"):
                run = run_from_pool(pool, pool.posterior, sizes, job.advance).thinned(sizes)
        return run._replace(info=run.info | {"particles": method.particles, "loglik_sd": noise})

    def walks(self, space: Space) -> bool:
        """Whether the proposal is a random walk, and not an independent one."""
        if self.proposal != "auto":
            return self.proposal == "random-walk"
        most_independent = _MOST_TWISTED if self.filter.looks_ahead else MOST_INDEPENDENT
        return len(space.free) > most_independent

    def pilot(self, space: Space, y: Data, rng: np.random.Generator) -> Pilot:
        """The particles are tuned twice: at the best of the first draws, and at the pilot's own centre."""
        model = space.model
        method = self.filter.with_seed(0).with_particles(self.particles or self.filter.counts[0])
        posterior = LogPosteriors(build_target(space, method, y), noisy_evaluator(model, method, y, rng))
        pool = Pool(posterior, rng)
        grow = pool.grow if self.walks(space) else pool.sketch
        # An independent proposal that is too thin costs a whole second run, so it repays a larger pilot.
        enough = (50 if self.walks(space) else 100) * len(space.free)
        for effective, aim in ((20, 1.5 * _BEST_NOISE), (enough, _BEST_NOISE)):
            grow(effective=effective, most=8192 if aim == _BEST_NOISE else 1024)
            centre = pool.centre()
            if self.particles is None:
                method, noise = tune_particles(model, method, y, centre, rng, aim)
                posterior.evaluator = noisy_evaluator(model, method, y, rng)
        return Pilot(pool, method, noise_of(repeated(model, method, y, centre, rng)) if self.particles else noise)


class NoisyWalk(AbstractSampler):
    """Random-walk PMMH. Its state is a position, and the log posterior estimate with which that was accepted.

    Chains begin at rows of `starts`, and `root` is the Cholesky factor of the proposal's covariance.
    """

    starts: Any
    root: Any

    @staticmethod
    def after(pool: Pool) -> "NoisyWalk":
        """The walk that starts from a pilot's weighted draws, and is scaled to their covariance."""
        positions = pool.draws.positions
        weights = pool.weights[:, 0]
        covariance = moments(positions, np.ones_like(positions), weights)[1]
        root = np.linalg.cholesky(covariance + 1e-10 * np.eye(len(covariance))) * 2.2 / np.sqrt(len(covariance))
        return NoisyWalk(pool.rng.choice(positions, 256, p=weights), root)

    def accepts(self, model: AbstractModel) -> bool:
        return True

    def plan(self, model: AbstractModel) -> Plan:
        return Plan(warmup=200, thin=4)

    def init(self, key: PRNGKeyArray, target: Target) -> tuple[Array, Array]:
        # With no estimate yet, the first proposal is accepted if it is possible at all.
        position = jax.random.choice(key, jnp.asarray(self.starts, target.y.dtype))
        return position, jnp.full((), -jnp.inf, position.dtype)

    def step(self, key: PRNGKeyArray, state: Any, target: Target, phase: Phase) -> tuple[Any, dict[str, Array]]:
        jump_key, filter_key, accept_key = jax.random.split(key, 3)
        position = state[0]
        method = target.likelihood
        assert isinstance(method, AbstractParticleFilter)
        position += dot(self.root.astype(position.dtype), jax.random.normal(jump_key, position.shape, position.dtype))
        model, log_prior = target.unpack(position)
        value = log_prior + method.loglik(model, target.y, filter_key)
        moved = accept(accept_key, value - state[1])
        return select(moved, (position, value), state), {"acceptance": moved}

    def position(self, state: Any) -> Array:
        return state[0]
