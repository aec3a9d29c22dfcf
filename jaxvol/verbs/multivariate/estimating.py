"""`fit` and `sample` for a multivariate model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxvol.batching.fingerprint import digest
from jaxvol.batching.job import job
from jaxvol.batching.placement import Placement
from jaxvol.batching.progress import progress_bar
from jaxvol.core.arrays import take
from jaxvol.core.errors import ModelError, warn
from jaxvol.core.parameters import array_name
from jaxvol.inference.diagnostics.convergence import Diagnostics, diagnose
from jaxvol.inference.mcmc.runner import init_chains
from jaxvol.inference.multivariate.chains import sample_assets
from jaxvol.inference.multivariate.estimate import estimate_jointly, starting_models, typical_size
from jaxvol.inference.multivariate.samplers import kernel_for
from jaxvol.inference.multivariate.space import BlockSpace
from jaxvol.inference.multivariate.target import JointTarget
from jaxvol.inference.posterior import Request
from jaxvol.inference.transform import check_some_free
from jaxvol.models.multivariate.protocols import AbstractMultivariate
from jaxvol.results.multivariate import MultivariateFit, MultivariatePosterior
from jaxvol.verbs.convergence import mixing_warnings
from jaxvol.verbs.multivariate.checks import holding, prepare
from jaxvol.verbs.multivariate.methods import joint_method
from jaxvol.verbs.options import RunOptions
from jaxvol.verbs.workloads import check_assets, check_sampling_memory

_MOST_SEARCHED = 6000
_MOST_STORED = 2**29
_LOOSE_SLACK = 4.0


def fit_jointly(
    model: Any, y: Any, method: Any, fixed: Any, start: Any, zeros: str, dtype: Any, placement: Placement
) -> MultivariateFit:
    """`fit`, for a multivariate model."""
    method = joint_method("fit", model, method)
    model, held = holding(model, fixed)
    model, sample, notes = prepare(model, y, zeros, dtype, placement, estimating=True)
    if isinstance(start, AbstractMultivariate):
        start = start.sized(model.size).params
    elif start is None:
        start = {}
    if not isinstance(start, Mapping):
        raise ModelError(f"start must be a mapping from the parameters' names, or a model, not {start!r}.")
    given = {name: value for name, value in holding(model, start)[0].params.items() if name in start}
    check_searchable(model, method, held)
    with job(placement.alone(), sample.dtype, dict):
        found = estimate_jointly(model, method, sample.y, held, given)
    notes += found.model.remarks()
    if not found.converged:
        notes.append("The search did not reach a maximum of the likelihood. Try start=, fixed= or a simpler model.")
        warn(notes[-1])
    return MultivariateFit(sample, notes, 0, method, found, held)


def check_searchable(model: Any, method: str, held: Any) -> None:
    """Refuse a fit that cannot hold these blocks, or that has more parameters or assets than its search can take."""
    model.check_fixed(held)
    if method != "flexible" and not hasattr(model, "margin"):
        unsearched = {*held, "target", "portfolios", "residual"}
        count = sum(len(labels) for name, labels in model.labels(range(model.size)).items() if name not in unsearched)
        if count > _MOST_SEARCHED:
            raise ModelError(
                f"With {model.size} assets this {type(model).__name__} has {count:,} parameters, and a search takes up "
                f"to {_MOST_SEARCHED:,}. "
                "Use DCC, a scalar BEKK, a factor model, or DiagonalVech with method='flexible'."
            )
    check_assets(model, method)


def sampling_space(model: Any, held: Any, prior: Any, scale: float) -> BlockSpace:
    """The checked transform and priors of the blocks that are not `held`, for returns of typical size `scale`."""
    check_assets(model, "posterior")
    space = BlockSpace.of(model, held, scale).with_priors({} if prior is None else prior)
    check_some_free(space.names)
    kernel_for(model).check(space)
    return space


def sample_jointly(
    model: Any, y: Any, method: Any, prior: Any, fixed: Any, request: Request, run: RunOptions
) -> MultivariatePosterior:
    """`sample`, for a multivariate model."""
    name = joint_method("sample", model, method)
    sampler = name if isinstance(method, str) else method
    model, held = holding(model, fixed)
    model, sample, notes = prepare(model, y, run.zeros, run.dtype, run.placement, estimating=True)
    space = sampling_space(model, held, prior, typical_size(sample.y))
    kernel = kernel_for(model, sampler)
    sizes = request.sizes(kernel.plan(model))
    names = np.array(space.labels(sample.panel.assets))
    if sizes.chains * sizes.draws * len(names) > _MOST_STORED:
        raise ModelError(
            f"So many draws of {len(names):,} parameters would take over 4 GB. Take fewer, with more thin."
        )
    # A chain sums each day's covariance, or for a factor model at least its variances.
    summed = sample.y.size if model.is_low_rank else sample.y.size * model.size
    check_sampling_memory(request, assets=1, parameters=len(names), state=summed, independent=False)
    settings = {
        "verb": "sample",
        "model": model,
        "method": sampler,
        "prior": prior or None,
        "fixed": held,
        "seed": run.seed,
    }
    settings |= sizes._asdict()
    with (
        job(sample.placement, sample.dtype, lambda: settings | {"data": digest(sample.y)}, run.checkpoint),
        progress_bar(run.progress, "Sampling", 1) as advance,
    ):
        target = JointTarget.of(space, sample.y, starting_models(model, sample.y, held)[0])
        words = np.array([run.seed, 0], np.uint32)
        chain_states = init_chains(kernel, target, words, sizes.chains)
        chains, _ = sample_assets(kernel, target, chain_states, words, sizes, advance=advance)
    diagnostics = diagnose(chains.vectors)
    divergences = round(float(np.sum(chains.stats.get("divergent", 0))) * sizes.thin)
    problems, remarks = _judge_chains(model, diagnostics, names, divergences)
    notes += remarks
    if problems:
        notes.append(f"The posterior is doubtful. {' '.join(problems)}")
        warn(notes[-1])
    return MultivariatePosterior(sample, notes, run.seed, name, not problems, space, sizes, chains, diagnostics)


def _judge_chains(
    model: Any, diagnostics: Diagnostics, names: np.ndarray, divergences: int
) -> tuple[list[str], list[str]]:
    """The convergence warnings, and the lesser remarks that only go in the notes.

    The model's `loose_blocks` hardly touch the covariances, so they must mix far worse to earn a warning.
    """
    is_loose = np.array([array_name(name) in model.loose_blocks for name in names])
    main = take(diagnostics, ~is_loose), names[~is_loose]
    loose = take(diagnostics, is_loose), names[is_loose]
    problems = mixing_warnings(*main) or mixing_warnings(*loose, _LOOSE_SLACK)
    remarks = []
    if not problems:
        remarks = [f"An asset's own phi and sigma mix slowly. {message}" for message in mixing_warnings(*loose)]
    if divergences:
        problems.append(
            f"{divergences:,} step(s) diverged, so part of the posterior may be missed. Try a tighter prior."
        )
    return problems, remarks
