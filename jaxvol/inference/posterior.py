"""One series' posterior, by whichever sampler was chosen, in one form."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvol.batching.compiling import brief_program
from jaxvol.batching.journal import section
from jaxvol.core.observations import Data
from jaxvol.filters.grid.accuracy import Likelihoods, check_draws
from jaxvol.filters.grid.filter import Grid
from jaxvol.filters.grid.runner import GridRunner
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.filters.recursion import Recursion
from jaxvol.inference.importance.chains import Chains, run_from_pool
from jaxvol.inference.importance.posterior import SAMPLING_GRID, build_target, sample_independently
from jaxvol.inference.mcmc.one_asset import sample_one_asset
from jaxvol.inference.mcmc.pmmh import PMMH, NoisyWalk
from jaxvol.inference.mcmc.protocol import AbstractSampler, ChainSizes, Plan
from jaxvol.inference.mcmc.storage import PathStore
from jaxvol.inference.space import Space
from jaxvol.inference.target import Target
from jaxvol.models.recursive import AbstractRecursive

# Independent proposals start in equilibrium and are hardly autocorrelated.
_INDEPENDENT_WARMUP = 10
_NOISY_WARMUP = 50


class Request(NamedTuple):
    """How much to sample.

    Attributes
    ----------
    chains, draws
        The number of chains, and the draws that each keeps.
    warmup, thin
        The warm-up steps, and the steps behind each draw. None means the sampler's own default.
    paths
        Which sampled paths to keep, as in `PathStore`.
    float32_first
        Whether a grid's first attempt may be in float32.
    """

    chains: int
    draws: int
    warmup: int | None
    thin: int | None
    paths: str | int
    float32_first: bool

    def sizes(self, plan: Plan) -> ChainSizes:
        """With the sampler's `plan` for whatever was not given."""
        warmup = plan.warmup if self.warmup is None else self.warmup
        return ChainSizes(self.chains, self.draws, warmup, self.thin or plan.thin)


class Run(NamedTuple):
    """Draws `(chain, draw, parameter)`, statistics `(chain, draw)`, and whether any grid passed its check."""

    vectors: np.ndarray
    stats: dict[str, np.ndarray]
    paths: PathStore | None
    info: dict[str, Any]
    accurate: bool

    def plain(self) -> dict[str, Any]:
        """As arrays and plain values, for a checkpoint or another process."""
        return self._asdict() | {"paths": None if self.paths is None else [self.paths.paths, self.paths.sums]}

    @staticmethod
    def from_plain(plain: dict[str, Any], request: Request) -> "Run":
        store = None
        if plain["paths"] is not None:
            store = PathStore(request.paths, request.chains, request.draws, plain["paths"][0].shape[-1])
            store.paths, store.sums = plain["paths"]
        return Run(**plain)._replace(paths=store)


def draw_posterior(
    sampler: AbstractSampler | AbstractFilter | PMMH,
    space: Space,
    y: Data,
    length: int,
    rng: np.random.Generator,
    request: Request,
    advance: Callable[[float], None],
) -> Run:
    """Sample given the first `length` rows of `y`; the rest is padding. A filter stands for independent proposals."""
    if isinstance(sampler, PMMH):
        return _by_particles(sampler, space, y, rng, request, advance)
    if isinstance(sampler, AbstractFilter):
        sizes = request.sizes(Plan(_INDEPENDENT_WARMUP, space.model.thinning))
        found = sample_independently(
            space, sampler, y, rng, sizes, float32_first=request.float32_first, advance=advance
        )
        run = _thinned(found.chains, sizes)
        return run._replace(info=run.info | {"grid_error": found.grid_error}, accurate=found.accurate)
    if isinstance(space.model, AbstractRecursive):
        return _by_runner(sampler, build_target(space, Recursion(), y), rng, request, advance)

    # A sampled path is not padded, since padding would add states and slow the mixing.
    y = y[:length]
    target = build_target(space, SAMPLING_GRID, y)
    if sampler.has_path(space.model):
        return _by_runner(sampler, target, rng, request, advance)
    grid = SAMPLING_GRID.with_nodes(16 * int(np.clip(np.ceil(_nodes_needed(target) / 16), 3, 16)))
    run = _by_runner(sampler, build_target(space, grid, y), rng, request, advance)
    job = Likelihoods(space.model, y)
    checked = rng.choice(run.vectors.reshape(-1, run.vectors.shape[-1]), 128)
    error, accurate = check_draws(job, grid, checked, GridRunner(grid)(job, checked, length=len(y))[0])
    return run._replace(info=run.info | {"grid_error": error}, accurate=accurate)


def _by_runner(
    sampler: AbstractSampler, target: Target, rng: np.random.Generator, request: Request, advance: Callable
) -> Run:
    """A run of a sampler that moves one step at a time."""
    sizes = request.sizes(sampler.plan(target.space.model))
    seed = rng.integers(2**32, size=2)
    vectors, stats, paths = sample_one_asset(sampler, target, seed, sizes, request.paths, advance)
    info = {"warmup": sizes.warmup, "thin": sizes.thin, "acceptance": float(stats["acceptance"].mean())}
    if "divergent" in stats:
        info["divergences"] = round(float(stats["divergent"].sum(dtype=float)) * sizes.thin)
    return Run(vectors, stats, paths, info, True)


def _by_particles(
    sampler: PMMH, space: Space, y: Data, rng: np.random.Generator, request: Request, advance: Callable
) -> Run:
    """A run of PMMH: a pilot, and then a random walk or independent proposals."""
    pool, method, noise = sampler.pilot(space, y, rng)
    if sampler.walks(space):
        run = _by_runner(NoisyWalk.after(pool), build_target(space, method, y), rng, request, advance)
    else:
        sizes = request.sizes(Plan(_NOISY_WARMUP, space.model.thinning))
        with section("attempt-0"):
            run = _thinned(run_from_pool(pool, sizes, advance), sizes)
    return run._replace(info=run.info | {"particles": method.particles, "loglik_sd": noise})


def _thinned(chains: Chains, sizes: ChainSizes) -> Run:
    """The `Run` of independence chains, thinned to `sizes.draws`.

    The thinning comes from the chains' length, since a checkpoint may hold proposals from a release with another.
    """
    thin = chains.moved.shape[1] // sizes.draws
    moved = chains.moved.reshape(sizes.chains, sizes.draws, thin).mean(axis=2)
    info = {"warmup": sizes.warmup, "thin": thin, "acceptance": moved.mean()}
    info |= {"pareto_k": chains.pareto_k, "longest_hold": chains.longest_hold(sizes.draws)}
    return Run(chains.tried.vectors[chains.kept(sizes.draws)], {"acceptance": moved}, None, info, True)


@brief_program
def _nodes_needed(target: Target) -> Any:
    """A gradient sampler has one grid size throughout: enough for the hardest start."""
    grid = target.likelihood
    assert isinstance(grid, Grid)
    return jax.vmap(lambda at: grid.chain(target.unpack(at)[0], target.y).layout.needed)(target.starts()).max()
