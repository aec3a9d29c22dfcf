"""The posterior of a model's parameters where a filter gives the likelihood: the grid, or a recursion.

There are only a few dimensions, so a good independent proposal can be fitted. All proposals are evaluated in
one batch, and an independence Metropolis pass over the stored values turns them into ordinary Markov chains.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxvol.batching.compiling import brief_program
from jaxvol.batching.journal import section
from jaxvol.batching.running import run_batch
from jaxvol.core.observations import Data
from jaxvol.core.padding import days_in_use
from jaxvol.filters.grid.accuracy import REFINEMENTS, Likelihoods, check_draws
from jaxvol.filters.grid.filter import Grid
from jaxvol.filters.grid.runner import GridRunner
from jaxvol.filters.grid.shocks import first_pass
from jaxvol.filters.grid.sizes import opened_at_first
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.inference.importance.chains import Chains, run_from_pool
from jaxvol.inference.importance.pool import Evaluate, Pool
from jaxvol.inference.mcmc.protocol import ChainSizes
from jaxvol.inference.space import Space
from jaxvol.inference.target import Target
from jaxvol.models.protocols import AbstractModel

# An error of 0.02 in the log-likelihood is far below a posterior's Monte Carlo error, so a coarser grid will do.
SAMPLING_GRID = Grid(spacing=1.25, width=4.0)

# Independent proposals lose their efficiency in more dimensions than this.
MOST_INDEPENDENT = 8
_CHECKED_DRAWS = 32

build_target = brief_program(Target)


class CheckedChains(NamedTuple):
    """Chains, how much the grid's error varies between their draws, and whether that is harmless."""

    chains: Chains
    grid_error: float
    accurate: bool


def evaluator(
    model: AbstractModel, likelihood: AbstractFilter, y: Data, *, float32_first: bool, opened: np.ndarray | None = None
) -> Evaluate:
    """The likelihood of one series at a batch of parameter vectors, as a pool wants it.

    `float32_first` allows a grid the shortcuts that suit these data, for a caller that checks the outcome. `opened`
    marks the grid sizes that are compiled already.
    """

    def by_filter(vectors: np.ndarray, log_factors: np.ndarray) -> tuple[np.ndarray, np.ndarray, None]:
        loglik = run_batch(_loglik, vectors, likelihood, model, y, vectorize=False, chunk=64)
        return loglik[:, None], np.ones(len(vectors), bool), None

    if not isinstance(likelihood, Grid):
        return by_filter
    in_float32, checked = first_pass(y, float32_first=float32_first)
    opened = opened_at_first() if opened is None else opened
    runner = GridRunner(likelihood, opened=opened, float32_first=in_float32, checked=checked)

    def on_grid(vectors: np.ndarray, log_factors: np.ndarray) -> tuple[np.ndarray, np.ndarray, None]:
        def weigh(loglik: np.ndarray) -> np.ndarray:
            return (loglik + log_factors)[:, None]

        loglik, resolved = runner(Likelihoods(model, y), vectors, length=days_in_use(y[None]), weigh=weigh)
        return loglik[:, None], resolved, None

    return on_grid


def sample_independently(
    space: Space,
    likelihood: AbstractFilter,
    y: Data,
    rng: np.random.Generator,
    sizes: ChainSizes,
    *,
    float32_first: bool,
    advance: Callable[[float], None],
) -> CheckedChains:
    """Sample, then check any grid at posterior draws; if it fails, sample again on a finer and wider one.

    With `float32_first`, a grid's first attempt is in float32. The check is always at full precision.
    """
    target = build_target(space, likelihood, y)
    for attempt in range(1 + REFINEMENTS):
        opened = opened_at_first()
        pool = Pool(
            target,
            evaluator(space.model, likelihood, y, float32_first=float32_first and not attempt, opened=opened),
            rng,
        )
        pool.sketch(effective=100 * len(space.free), most=8192)
        report = (lambda share: None) if attempt else advance
        with section(f"attempt-{attempt}"):
            chains = run_from_pool(pool, sizes, report, opened)
        if not isinstance(likelihood, Grid):
            return CheckedChains(chains, np.nan, True)
        tried = chains.tried
        checked = rng.choice(chains.visited.ravel(), _CHECKED_DRAWS)
        resolved = tried.resolved[chains.visited].mean() > 0.995
        job = Likelihoods(space.model, y)
        error, accurate = check_draws(job, likelihood, tried.vectors[checked], tried.loglik[checked, 0])
        if accurate or not resolved or likelihood.nodes:
            break
        likelihood = likelihood.refined()
    return CheckedChains(chains, error, bool(accurate and resolved))


def _loglik(vector: Any, likelihood: AbstractFilter, model: AbstractModel, y: Any) -> Any:
    return likelihood.loglik(model.from_vector(vector), y)
