"""The posterior of a model's parameters where a filter gives the likelihood: the grid, or a recursion.

There are only a few dimensions, so a good independent proposal can be fitted. All proposals are evaluated in
one batch, and an independence Metropolis pass over the stored values turns them into ordinary Markov chains.
"""

import contextlib

import numpy as np

from jaxvol.batching.journal import section
from jaxvol.filters.grid.accuracy import REFINEMENTS
from jaxvol.filters.grid.filter import Grid
from jaxvol.filters.grid.sizes import opened_at_first
from jaxvol.filters.protocol import AbstractFilter, Interpolation
from jaxvol.inference.importance.chains import default_thinning, run_from_pool
from jaxvol.inference.importance.interpolation import Interpolated, LostPilotError, Tolerances, can_interpolate
from jaxvol.inference.importance.log_posterior import LogPosteriors
from jaxvol.inference.importance.pool import Pool
from jaxvol.inference.mcmc.protocol import Plan
from jaxvol.inference.posterior import AbstractMethod, PosteriorJob, Run
from jaxvol.inference.space import Space
from jaxvol.inference.target import build_target
from jaxvol.models.protocols import AbstractModel

# An error of 0.02 in the log-likelihood is far below a posterior's Monte Carlo error, so a coarser grid will do.
SAMPLING_GRID = Grid(spacing=1.25, width=4.0)

# Independent proposals lose their efficiency in more dimensions than this.
MOST_INDEPENDENT = 8
_CHECKED_DRAWS = 32
_MOST_PILOT_DRAWS = 8192
# They start in equilibrium, and are hardly autocorrelated.
_WARMUP = 10
# An interpolated proposal costs so little that a second one for each draw is worth having.
_CHEAP_THINNING = 2


class Importance(AbstractMethod):
    """Independence chains from an adaptive importance sample, on the likelihood of an exact `filter`."""

    filter: AbstractFilter

    def accepts(self, model: AbstractModel) -> bool:
        return self.filter.accepts(model)

    def proposes_independently(self, space: Space) -> bool:
        return True

    def padding_filter(self) -> AbstractFilter | None:
        return self.filter if self.filter.stops_early else None

    def run(self, job: PosteriorJob) -> Run:
        """Sample, and have the likelihood check itself at posterior draws. If it fails, sample again on a finer one.

        Only the first attempt may interpolate, or be in float32. The check is always at full precision.
        """
        space = job.space
        target = build_target(space, self.filter, job.y)
        likelihood = self.filter.batched(space.model)
        terms = likelihood.interpolation(job.y) if job.request.interpolate and can_interpolate(space) else None
        for attempt in range(1 + REFINEMENTS):
            opened = opened_at_first()
            float32_first = job.request.float32_first and not attempt
            evaluate = likelihood.evaluator(job.y, float32_first=float32_first, opened=opened)
            posterior, pool = _piloted(LogPosteriors(target, evaluate), None if attempt else terms, job.rng)
            thinning = _CHEAP_THINNING if posterior.is_cheap else default_thinning(space.model)
            sizes = job.request.sizes(Plan(_WARMUP, thinning))
            advance = (lambda share: None) if attempt else job.advance
            with section(f"attempt-{attempt}"):
                chains = run_from_pool(pool, posterior, sizes, advance, opened)
            tried = chains.tried
            checked = job.rng.choice(chains.visited.ravel(), _CHECKED_DRAWS)
            resolved = tried.resolved[chains.visited].mean() > 0.995
            error, accurate = likelihood.check(job.y, tried.vectors[checked], tried.loglik[checked, 0])
            finer = likelihood.refined()
            if accurate or not resolved or finer is None:
                break
            likelihood = finer
        run = chains.thinned(sizes)
        interpolated = float(tried.interpolated[chains.kept(sizes.draws)].mean())
        info = run.info | {"grid_error": error, "interpolated": interpolated}
        return run._replace(info=info, accurate=bool(accurate and resolved))


def _piloted(exact: LogPosteriors, terms: Interpolation | None, rng: np.random.Generator) -> tuple[LogPosteriors, Pool]:
    """The posterior to sample, and its pilot's pool. It is interpolated on these `terms`, unless that pilot is lost."""
    size = len(exact.target.space.free)
    if terms:
        posterior = Interpolated(exact.target, exact.evaluator, rng, Tolerances(terms.tolerance), terms.cost)
        with contextlib.suppress(LostPilotError):
            pool = Pool(posterior.for_pilot(), rng)
            pool.sketch(effective=200 * size, most=_MOST_PILOT_DRAWS)
            return posterior, pool
    pool = Pool(exact, rng)
    pool.sketch(effective=100 * size, most=_MOST_PILOT_DRAWS)
    return exact, pool
