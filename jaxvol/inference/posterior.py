"""One series' posterior, by whichever sampler was chosen, in one form."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvol.filters.base import AbstractFilter
from jaxvol.filters.grid import Grid
from jaxvol.filters.recursion import Recursion
from jaxvol.inference.accuracy import Likelihoods, check_draws
from jaxvol.inference.independent import SAMPLING_GRID, build_target, sample_independently
from jaxvol.inference.ladder import Ladder
from jaxvol.inference.runner import run_chains
from jaxvol.inference.sampler import AbstractSampler, Plan
from jaxvol.inference.space import Space
from jaxvol.inference.storage import PathStore
from jaxvol.inference.target import Target
from jaxvol.models.base import AbstractRecursive

# Independent proposals start in equilibrium and are hardly autocorrelated.
_INDEPENDENT = Plan(warmup=10, thin=1)


class Request(NamedTuple):
    """How much to sample. A `warmup` or `thin` of None means the sampler's own default."""

    chains: int
    draws: int
    warmup: int | None
    thin: int | None
    paths: str | int
    rough: bool


class Run(NamedTuple):
    """Draws `(chain, draw, parameter)`, statistics `(chain, draw)`, and whether any grid passed its check."""

    vectors: np.ndarray
    stats: dict[str, np.ndarray]
    paths: PathStore | None
    info: dict[str, Any]
    accurate: bool


def draw_posterior(
    sampler: AbstractSampler | AbstractFilter,
    space: Space,
    y: np.ndarray,
    length: int,
    rng: np.random.Generator,
    request: Request,
    advance: Callable[[float], None],
) -> Run:
    """Sample given the first `length` rows of `y`; the rest is padding. A filter stands for independent proposals."""
    plan = _INDEPENDENT if isinstance(sampler, AbstractFilter) else sampler.plan(space.model)
    warmup, thin = plan.warmup if request.warmup is None else request.warmup, request.thin or plan.thin
    sizes: dict[str, Any] = {"chains": request.chains, "warmup": warmup, "advance": advance}
    info: dict[str, Any] = {"warmup": warmup, "thin": thin}
    if isinstance(sampler, AbstractFilter):
        found = sample_independently(space, sampler, y, rng, draws=request.draws * thin, rough=request.rough, **sizes)
        moved = found.moved.reshape(request.chains, request.draws, thin).mean(axis=2)
        info |= {"acceptance": moved.mean(), "grid_error": found.grid_error}
        return Run(found.vectors[:, thin - 1 :: thin], {"acceptance": moved}, None, info, found.accurate)

    # A sampled path is not padded, since padding would add states and slow the mixing.
    likelihood, y = (Recursion(), y) if isinstance(space.model, AbstractRecursive) else (SAMPLING_GRID, y[:length])
    target, on_grid = (
        build_target(space, likelihood, y),
        isinstance(likelihood, Grid) and getattr(sampler, "marginal", False),
    )
    if on_grid:
        nodes = 16 * int(np.clip(np.ceil(_nodes_needed(target) / 16), 3, 16))
        target = build_target(space, SAMPLING_GRID.with_nodes(nodes), y)
    seed = rng.integers(2**32, size=2)
    vectors, stats, paths = run_chains(
        sampler, target, seed, draws=request.draws, thin=thin, paths=request.paths, **sizes
    )
    info["acceptance"], accurate = float(stats["acceptance"].mean()), True
    if "divergent" in stats:
        info["divergences"] = round(float(stats["divergent"].sum(dtype=float)) * thin)
    if on_grid:
        grid, job = SAMPLING_GRID.with_nodes(nodes), Likelihoods(space.model, y)
        checked = rng.choice(vectors.reshape(-1, vectors.shape[-1]), 128)
        info["grid_error"], accurate = check_draws(job, grid, checked, Ladder(grid)(job, checked, length=len(y))[0])
    return Run(vectors, stats, paths, info, accurate)


@jax.jit
def _nodes_needed(target: Target) -> Any:
    """A gradient sampler has one grid size throughout: enough for the hardest start."""
    grid = target.likelihood
    assert isinstance(grid, Grid)
    return jax.vmap(lambda at: grid.chain(target.unpack(at)[0], target.y).layout.needed)(target.starts()).max()
