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
from jaxvol.inference.diagnostics.convergence import diagnose
from jaxvol.inference.multivariate.chart import Chart
from jaxvol.inference.multivariate.estimate import estimate_jointly, starting_models, typical_size
from jaxvol.inference.multivariate.kernel import Problem
from jaxvol.inference.multivariate.runner import Sizes, begin_chains, kernel_for, run_chains
from jaxvol.inference.posterior import Request
from jaxvol.models.multivariate import BEKK, OGARCH, FactorSV
from jaxvol.models.multivariate.margins import AbstractMargins
from jaxvol.models.multivariate.protocols import AbstractMultivariate
from jaxvol.results.multivariate import MultivariateFit, MultivariatePosterior
from jaxvol.verbs.convergence import mixing_doubts
from jaxvol.verbs.multivariate.checks import choose, holding, prepare
from jaxvol.verbs.workloads import check_assets, check_sampling_memory

_MOST_SEARCHED, _MOST_STORED = 6000, 2**29
_MINOR_SLACK = 4.0


def fit_jointly(
    model: Any, y: Any, method: Any, fixed: Any, start: Any, zeros: str, dtype: Any, placement: Placement
) -> MultivariateFit:
    method, (model, held) = choose("fit", model, method), holding(model, fixed)
    model, sample, notes = prepare(model, y, zeros, dtype, placement, estimating=True)
    start = (
        start.sized(model.size).params if isinstance(start, AbstractMultivariate) else {} if start is None else start
    )
    if not isinstance(start, Mapping):
        raise ModelError(f"start must be a mapping from the parameters' names, or a model, not {start!r}.")
    given = {name: value for name, value in holding(model, start)[0].params.items() if name in start}
    check_searchable(model, method, held)
    with job(placement.alone(), sample.dtype, dict):
        found = estimate_jointly(model, method, sample.y, held, given)
    if isinstance(model, BEKK) and found.model.persistence() > 1 - 1e-4:
        notes.append("The persistence is at or above 1, so the covariance may not be stationary.")
    if isinstance(model, AbstractMargins) and model.margin.errors.names and not model.errors.names:
        notes.append(
            "The margin's error law serves only its estimates. For heavy-tailed risk, give this model errors=."
        )
    if not found.converged:
        notes.append("The search did not reach a maximum of the likelihood. Try start=, fixed= or a simpler model.")
        warn(notes[-1])
    return MultivariateFit(sample, notes, 0, method, found, held)


def check_searchable(model: Any, method: str, held: Any) -> None:
    if isinstance(model, OGARCH) and "portfolios" in held:
        raise ModelError("OGARCH's portfolios are principal components. To choose your own, use FactorARCH.")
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


def chart_for(model: Any, held: Any, prior: Any, scale: float) -> Chart:
    check_assets(model, "posterior")
    chart = Chart.of(model, held, scale).with_priors({} if prior is None else prior)
    if not chart.free:
        raise ModelError("Every parameter is fixed, so there is nothing to sample. Use jv.filter.")
    kernel_for(model).check(chart)
    return chart


def sample_jointly(
    model: Any, y: Any, method: Any, prior: Any, fixed: Any, request: Request, seed: int, run: Mapping[str, Any]
) -> MultivariatePosterior:
    """`run` has `zeros`, `dtype`, `placement`, `checkpoint` and `progress`."""
    method, (model, held) = choose("sample", model, method), holding(model, fixed)
    model, sample, notes = prepare(model, y, run["zeros"], run["dtype"], run["placement"], estimating=True)
    chart, kernel = chart_for(model, held, prior, typical_size(sample.y)), kernel_for(model, method)
    plan, names = kernel.plan(model), np.array(chart.labels(sample.panel.assets))
    sizes = Sizes(*request[:2], plan.warmup if request.warmup is None else request.warmup, request.thin or plan.thin)
    if sizes.chains * sizes.draws * len(names) > _MOST_STORED:
        raise ModelError(
            f"So many draws of {len(names):,} parameters would take over 4 GB. Take fewer, with more thin."
        )
    # A chain sums each day's covariance, or for a factor model at least its variances.
    summed = sample.y.size if isinstance(model, FactorSV) else sample.y.size * model.size
    check_sampling_memory(request, assets=1, parameters=len(names), state=summed, independent=False)
    settings = {"verb": "sample", "model": model, "method": method, "prior": prior or None, "fixed": held, "seed": seed}
    settings |= sizes._asdict()
    with (
        job(sample.placement, sample.dtype, lambda: settings | {"data": digest(sample.y)}, run["checkpoint"]),
        progress_bar(run["progress"], "Sampling", 1) as advance,
    ):
        problem, words = Problem.of(chart, sample.y), np.array([seed, 0], np.uint32)
        positions = begin_chains(kernel, problem, starting_models(model, sample.y, held)[0], words, sizes.chains)
        chains = run_chains(kernel, problem, positions, words, sizes, advance=advance)[0]
    diagnostics = diagnose(chains.vectors)
    # Where the factors almost explain an asset, these two are barely identified, and hardly touch its covariances.
    minor = np.array([name.startswith(("phi[", "sigma[")) and isinstance(model, FactorSV) for name in names])
    main, rest = ((take(diagnostics, own), names[own]) for own in (~minor, minor))
    doubts = mixing_doubts(*main) or mixing_doubts(*rest, _MINOR_SLACK)
    if not doubts:
        notes += [f"An asset's own phi and sigma mix slowly. {doubt}" for doubt in mixing_doubts(*rest)]
    if count := round(float(np.sum(chains.stats.get("divergent", 0))) * sizes.thin):
        doubts.append(f"{count:,} step(s) diverged, so part of the posterior may be missed. Try a tighter prior.")
    if doubts:
        notes.append(f"The posterior is doubtful. {' '.join(doubts)}")
        warn(notes[-1])
    return MultivariatePosterior(sample, notes, seed, method, not doubts, chart, sizes, chains, diagnostics)
