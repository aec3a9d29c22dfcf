"""One series' posterior by a sampler that moves a step at a time, with the likelihood that suits it."""

import jax
import numpy as np
from jaxtyping import Array

from jaxvol.batching.compiling import brief_program
from jaxvol.filters.grid.accuracy import Likelihoods
from jaxvol.filters.grid.runner import GridRunner
from jaxvol.filters.recursion import Recursion
from jaxvol.inference.importance.sampler import SAMPLING_GRID
from jaxvol.inference.mcmc.one_asset import sample_one_asset
from jaxvol.inference.mcmc.protocol import AbstractSampler
from jaxvol.inference.posterior import AbstractMethod, PosteriorJob, Run
from jaxvol.inference.target import Target, build_target
from jaxvol.models.protocols import AbstractModel

_CHECKED_DRAWS = 128


class Stepping(AbstractMethod):
    """Markov chains of any `sampler`. If it leaves a hidden state to be integrated out, the grid does that."""

    sampler: AbstractSampler

    def accepts(self, model: AbstractModel) -> bool:
        return self.sampler.accepts(model)

    def has_path(self, model: AbstractModel) -> bool:
        return self.sampler.has_path(model)

    def caveat(self) -> str | None:
        return self.sampler.caveat()

    def run(self, job: PosteriorJob) -> Run:
        space = job.space
        if Recursion().accepts(space.model):
            return self.run_on(build_target(space, Recursion(), job.y), job)

        # A sampled path is not padded, since padding would add states and slow the mixing.
        y = job.y[: job.length]
        target = build_target(space, SAMPLING_GRID, y)
        if self.has_path(space.model):
            return self.run_on(target, job)
        grid = SAMPLING_GRID.with_nodes(16 * int(np.clip(np.ceil(_nodes_needed(target) / 16), 3, 16)))
        run = self.run_on(build_target(space, grid, y), job)
        checked = job.rng.choice(run.vectors.reshape(-1, run.vectors.shape[-1]), _CHECKED_DRAWS)
        loglik, _ = GridRunner(grid)(Likelihoods(space.model, y), checked, length=len(y))
        error, accurate = grid.batched(space.model).check(y, checked, loglik)
        return run._replace(info=run.info | {"grid_error": error}, accurate=accurate)

    def run_on(self, target: Target, job: PosteriorJob) -> Run:
        """The chains on a target that has been built already."""
        sizes = job.request.sizes(self.sampler.plan(target.space.model))
        seed = job.rng.integers(2**32, size=2)
        vectors, stats, paths = sample_one_asset(self.sampler, target, seed, sizes, job.request.paths, job.advance)
        info = {"warmup": sizes.warmup, "thin": sizes.thin, "acceptance": float(stats["acceptance"].mean())}
        if "divergent" in stats:
            info["divergences"] = round(float(stats["divergent"].sum(dtype=float)) * sizes.thin)
        return Run(vectors, stats, paths, info, True)


@brief_program
def _nodes_needed(target: Target) -> Array:
    """A gradient sampler has one grid size throughout: enough for the hardest start."""
    return jax.vmap(lambda position: target.evaluate(position)[1])(target.starts()).max()
