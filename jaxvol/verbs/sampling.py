"""`sample`."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxvol.batching.job import job
from jaxvol.batching.journal import recorded, section
from jaxvol.batching.placement import resolve_placement
from jaxvol.batching.progress import progress_bar
from jaxvol.batching.rehearsal import rehearsing
from jaxvol.batching.running import Advance, run_tasks
from jaxvol.core.arrays import take
from jaxvol.core.errors import ModelError, flag
from jaxvol.core.observations import Data
from jaxvol.core.workarounds.blas import one_blas_thread
from jaxvol.filters.particle.base import AbstractParticleFilter
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.forecasting.variance import expected_variances
from jaxvol.inference.diagnostics.convergence import Diagnostics, diagnose
from jaxvol.inference.gibbs.sv.mixture import Mixture
from jaxvol.inference.importance.chains import most_hold
from jaxvol.inference.importance.sampler import MOST_INDEPENDENT, Importance
from jaxvol.inference.mcmc.hamiltonian import NOISY_GRADIENT, NUTS, AbstractHamiltonian
from jaxvol.inference.mcmc.pmmh import PMMH
from jaxvol.inference.mcmc.protocol import AbstractSampler
from jaxvol.inference.mcmc.stepping import Stepping
from jaxvol.inference.posterior import AbstractMethod, PosteriorJob, Request, Run
from jaxvol.inference.space import Space
from jaxvol.models.combination import Combination
from jaxvol.models.multivariate.protocols import AbstractMultivariate
from jaxvol.models.protocols import AbstractLatent, AbstractModel, AbstractScalarState, grid_scales, has_grid
from jaxvol.models.recursive import AbstractRecursive
from jaxvol.models.sv.vector_state import AbstractVectorState
from jaxvol.results import Posterior
from jaxvol.results.forecasts import FORECAST_DRAWS
from jaxvol.verbs import methods
from jaxvol.verbs.checks import check_model, check_seed, prepare, report
from jaxvol.verbs.combining import combination_of, combine_results
from jaxvol.verbs.convergence import mixing_warnings
from jaxvol.verbs.inputs import read_inputs
from jaxvol.verbs.multivariate.dispatch import joint_model, refuse_unused
from jaxvol.verbs.options import RunOptions
from jaxvol.verbs.tracing import refusing_tracers
from jaxvol.verbs.workloads import check_sampling_memory, sampling_request

_MOST_NOISE = 2.5


@refusing_tracers("jv.pure.loglik, with a sampler of blackjax or NumPyro")
def sample(
    model: AbstractModel | AbstractMultivariate | Combination | str,
    y: Any,
    *,
    method: Any = "auto",
    prior: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    seed: int | None = None,
    thin: int | None = None,
    paths: str | int = "summary",
    x: Any = None,
    realized: Any = None,
    zeros: str = "auto",
    dtype: Any = None,
    devices: Any = None,
    memory: int | str | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
    interpolate: bool = True,
) -> Any:
    """Draw from the posterior of a model's parameters, for each column of `y` or for a multivariate model of them all.

    Parameters
    ----------
    model
        A model, or a short name such as `"garch-t"`.
    y
        The returns: `MarketData`, a series, or a table with time first and a column an asset. NaN is missing.
    method
        `"auto"` takes the most efficient exact method, and turns to MCMC if the grid fails its check. It may also be a
        name such as `"mixture"`, `"nuts"` or `"pmmh"`, a configured sampler from `jv.inference`, or an
        `AbstractSampler` of your own.
    prior
        Priors from `jv.priors`, by name, that replace the model's defaults.
    fixed
        Values, by name, at which to hold some parameters.
    chains
        The number of chains.
    draws
        How many draws each chain keeps.
    warmup
        The steps that each chain takes before it keeps any. By default, what suits the method.
    seed
        The seed of the random numbers. By default, 0.
    thin
        The steps that it takes for each draw. By default, what suits the method.
    paths
        Which sampled log variance paths to keep: `"all"`, every k-th, the `"last"`, or a `"summary"` of bounded size.
    x
        What the model reads beside the returns, a row a return: its regressors, the mean's first, or else its measure,
        such as the volume. For several series, a mapping from `"regressors"` and the measures' names.
    realized
        Each day's realized variance, in the returns' squared units: a series, a column an asset, a table of measures,
        or the range `"parkinson"`, `"garman-klass"` or `"rogers-satchell"`. By default the data's own realized column,
        or for a model that needs a measure and has none, Parkinson's range.
    zeros
        `"keep"`, `"missing"`, or `"auto"`, under which a latent model treats many zero returns as missing, and warns.
    dtype
        `"float64"` or, the default on a TPU, `"float32"`.
    devices
        A count, a platform or a list. By default the work is spread over every device that JAX sees.
    memory
        A limit on the batches on each device, such as `"2GB"`.
    checkpoint
        A file to which progress is saved as the run goes. The same call carries on from it, to the same numbers.
    progress
        By default, in a terminal or a notebook, a call that lasts over two seconds says what it is doing. False
        silences that, and True shows it anywhere.
    interpolate
        Whether the grid's likelihood may be interpolated between a few hundred exact values, where fresh ones confirm
        that. False runs the filter at every draw.

    Returns
    -------
    Posterior or MultivariatePosterior
        The draws, their diagnostics, and volatilities and forecasts that average over them.

    Examples
    --------
    >>> posterior = jv.sample("sv", jv.datasets.sp500().returns.iloc[-500:])
    >>> posterior.draws["phi"].shape
    (4, 1000)
    """
    if combination := combination_of(model):
        return combine_results(sample, combination, locals())
    if joint := joint_model(model):
        from jaxvol.verbs.multivariate.estimating import sample_jointly

        refuse_unused(joint, x=x, realized=realized, paths=None if methods.is_named(paths, "summary") else paths)
        placement = resolve_placement(devices, memory, progress)
        request = sampling_request(chains, draws, warmup, thin, paths, float32_first=False)
        options = RunOptions(check_seed(seed), zeros, dtype, placement, checkpoint, progress)
        return sample_jointly(joint, y, method, prior, fixed, request, options)
    model = check_model(model)
    name, sampler = _choose(model, method)
    space = Space.for_sampling(model, prior, fixed)
    automatic = methods.is_named(method, "auto")
    request = sampling_request(chains, draws, warmup, thin, paths, float32_first=dtype is None)
    request = request._replace(interpolate=flag("interpolate", interpolate))
    if automatic and (paths != "summary" or _is_too_large_for_proposals(model, space)):
        name, sampler = _choose(model, _markov_chain_for(model))
    pathless = not sampler.has_path(model)
    if paths != "summary" and pathless:
        raise ModelError(f"paths={paths!r} needs a method that samples the path, such as 'mixture' for SV.")
    seed = check_seed(seed)
    inputs = read_inputs([model], y, realized, x)
    data, notes = prepare(model, inputs, zeros, dtype, resolve_placement(devices, memory, progress), estimating=True)
    check_sampling_memory(
        request,
        assets=len(data.series),
        parameters=len(model.names),
        state=0 if pathless else len(data.panel.index),
        independent=sampler.proposes_independently(space),
    )

    def sample_asset(asset: int, advance: Advance) -> dict[str, Any]:
        rng = np.random.default_rng([seed, asset])
        posterior = PosteriorJob(space, series[asset], data.known(asset), rng, request, advance)
        run = sampler.run(posterior)
        used = name
        if automatic and not run.accurate and (fallback := _fallback_for(model)):
            used, other = _choose(model, fallback)
            with section("fallback"):
                run = other.run(posterior._replace(advance=lambda share: None))
        return run._replace(info={"method": used} | run.info).plain()

    settings = {"verb": "sample", "model": model, "method": method, "prior": prior or None, "fixed": fixed or None}
    settings |= request._asdict() | {"seed": seed}
    settings["dtype given"] = not settings.pop("float32_first")
    if settings.pop("interpolate") is False:  # released checkpoints have no such setting
        settings["interpolate"] = False
    with (
        job(data.placement, data.dtype, lambda: settings | data.identity(), checkpoint),
        progress_bar(progress, "Sampling", len(data.series)) as advance,
    ):
        if automatic and name == "grid" and Mixture().outruns_grid(model):
            name, sampler = _choose(model, recorded("method", "mixture", unrecorded="grid"))
        elif automatic and name == "grid" and grid_scales(model) > 1:
            name, sampler = _choose(model, recorded("method", "grid", unrecorded="pmmh"))
        grid = sampler.padding_filter()
        series = data.series if grid is None else data.padded_for(grid, model)
        sequels = [] if grid is None else _usual_sequels(space.model, grid, series[0], data.known(0), request)
        with section("assets"), one_blas_thread(), rehearsing(*sequels):
            finished = run_tasks(sample_asset, [1] * len(data.series), advance)
        runs = [Run.from_plain(plain, request) for plain in finished]

    free = np.isin(model.names, space.names)
    vectors = np.where(free, np.stack([run.vectors for run in runs]), list(space.model.params.values()))
    diagnostics = [diagnose(asset_draws[..., free]) for asset_draws in vectors]
    problems = {}
    judged = ~np.isin(space.names, model.unidentified())
    judged |= not judged.any()
    caveat = sampler.caveat()
    for asset, run in enumerate(runs):
        if run.info["method"] != name:
            used = run.info["method"]
            notes[asset].append(f"{data.panel.name(asset)} failed the grid's check, so it was sampled by '{used}'.")
        if caveat:
            notes[asset].append(caveat)
        if messages := _convergence_warnings(run, take(diagnostics[asset], judged), np.array(space.names)[judged]):
            problems[asset] = f"{data.panel.name(asset)} has a doubtful posterior. {' '.join(messages)}"
    report(notes, problems)
    converged = np.array([asset not in problems for asset in range(len(runs))])
    states = methods.state_filter(model)
    return Posterior(model, data, states, notes, free, vectors, diagnostics, converged, runs, space)


def _is_too_large_for_proposals(model: AbstractModel, space: Space) -> bool:
    """Whether there are so many parameters that a Markov chain does better than independent proposals."""
    if len(space.free) <= MOST_INDEPENDENT:
        return False
    if isinstance(model, AbstractScalarState | AbstractRecursive):
        return True
    # Gradients cannot move a regime, and crawl through a vector state, so those keep to their filters.
    return not has_grid(model) and not isinstance(model, AbstractVectorState)


def _markov_chain_for(model: AbstractModel) -> str:
    """The name of the best sampler that takes local steps."""
    if Mixture().accepts(model):
        return "mixture"
    return "nuts" if NUTS().accepts(model) else "pmmh"


def _fallback_for(model: AbstractModel) -> str | None:
    """The name of an efficient method that needs no grid, if there is one."""
    if Mixture().accepts(model):
        return "mixture"
    return "pmmh" if grid_scales(model) > 1 else None


def _usual_sequels(
    model: AbstractModel, grid: AbstractFilter, y: Data, known: int, request: Request
) -> list[Callable[[], Any]]:
    """What follows a run on the grid: its check, and nearly always a forecast."""
    vectors = np.ones((min(request.chains * request.draws, FORECAST_DRAWS), len(model.names)))
    return [
        lambda: grid.batched(model).check(y, vectors[:2], np.ones(2)),
        lambda: expected_variances(model, vectors, y, known, known, 1),
    ]


def _choose(model: AbstractModel, method: Any) -> tuple[str, AbstractMethod]:
    """The method's name and object. A particle filter stands for PMMH, and any other for importance sampling."""
    if isinstance(method, AbstractParticleFilter):
        method = PMMH(method, method.particles)
    gradient = methods.SAMPLE[method][0] if isinstance(method, str) and method in ("nuts", "hmc") else method
    if isinstance(gradient, AbstractHamiltonian) and isinstance(model, AbstractLatent) and not gradient.accepts(model):
        cause = "has no exact marginal likelihood" if gradient.marginal else "has a state that gradients cannot move"
        raise ModelError(f"{type(model).__name__} {cause}, which leaves a particle likelihood. {NOISY_GRADIENT}")
    users = {type(method).__name__: [method]} if methods.is_users_sampler(method) else {}
    name, chosen = methods.choose("sample", methods.SAMPLE | users, model, method)
    if isinstance(chosen, AbstractFilter):
        return name, Importance(chosen)
    return name, Stepping(chosen) if isinstance(chosen, AbstractSampler) else chosen


def _convergence_warnings(run: Run, diagnostics: Diagnostics, names: np.ndarray) -> list[str]:
    """What is wrong with a run, and what to do about it."""
    messages = []
    if not run.accurate:
        messages.append(
            "The grid fails its accuracy check, so the draws may be wrong. Use method='mixture', or else 'pmmh'."
        )
    messages += mixing_warnings(diagnostics, names)
    if run.info.get("longest_hold", 0) > most_hold(*run.vectors.shape[:2]):
        messages.append(
            f"A chain held one point for {run.info['longest_hold']:,} draws (Pareto k {run.info['pareto_k']:.2f}), so "
            "the proposals miss part of the posterior. Take a larger thin, or try another method."
        )
    if run.info.get("loglik_sd", 0) > _MOST_NOISE:
        messages.append(
            f"The particle log-likelihood varies by {run.info['loglik_sd']:.1f}, which makes the chains stick. "
            "Use more particles, or jv.inference.PMMH(jv.filters.Guided())."
        )
    if run.info.get("divergences"):
        messages.append(
            f"{run.info['divergences']:,} step(s) diverged, so part of the posterior may be missed. "
            "Try jv.inference.NUTS or HMC with acceptance=0.95, or method='auto'."
        )
    return messages
