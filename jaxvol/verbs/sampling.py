"""`sample`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxvol.core.batching import precision
from jaxvol.core.errors import whole_number
from jaxvol.inference.diagnostics import Diagnostics, diagnose
from jaxvol.inference.grid_sampler import sample_on_grid
from jaxvol.inference.space import Space
from jaxvol.models.base import AbstractModel
from jaxvol.results import Posterior
from jaxvol.verbs import methods
from jaxvol.verbs.checks import check_model, check_seed, prepare, report
from jaxvol.verbs.progress import progress_bar

_MOST_RHAT = 1.05
_LEAST_ESS = 100


def sample(
    model: AbstractModel | str,
    y: Any,
    *,
    method: Any = "auto",
    prior: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    seed: int | None = None,
    zeros: str = "auto",
    dtype: Any = None,
    progress: bool = False,
) -> Posterior:
    """Draw from the posterior of a model's parameters, for each column of `y`.

    `prior` replaces any of the default priors, by name; see `jv.priors`. `draws` and `warmup` count steps of each
    chain, and the default warm-up suits the method. Without a `seed`, 0 is used. `fixed` and `zeros` are as in `fit`.
    """
    model = check_model(model)
    name, grid = methods.choose("sample", methods.SAMPLE, model, method)
    space = Space.for_sampling(model, prior, fixed)
    chains, draws = whole_number("chains", chains, 1, 100_000), whole_number("draws", draws, 8, 10**7)
    warmup, seed = whole_number("warmup", 10 if warmup is None else warmup, 0, 10**7), check_seed(seed)
    data, notes = prepare(model, y, zeros, dtype, estimating=True)
    with precision(data.dtype), progress_bar(progress, "Sampling", len(data.series)) as advance:
        runs = [
            sample_on_grid(
                space,
                series,
                np.random.default_rng([seed, asset]),
                chains=chains,
                draws=draws,
                warmup=warmup,
                grid=grid,
                rough=dtype is None,
                advance=advance,
            )
            for asset, series in enumerate(data.series)
        ]

    free = np.isin(model.names, space.names)
    vectors = np.where(free, np.stack([run.vectors for run in runs]), list(space.model.params.values()))
    diagnostics = [diagnose(own[..., free]) for own in vectors]
    problems = {}
    for asset, run in enumerate(runs):
        problem = _poor_mixing(diagnostics[asset], space.names)
        if not run.accurate:
            problem = "the grid fails its accuracy check there, so the draws may be wrong"
        if problem:
            problems[asset] = f"{data.panel.name(asset)} has a doubtful posterior: {problem}."
    report(notes, problems)
    converged = np.array([asset not in problems for asset in range(len(runs))])
    info = [{"acceptance": run.acceptance, "grid_error": run.grid_error} for run in runs]
    return Posterior(model, data, methods.state_filter(model), notes, name, free, vectors, diagnostics, converged, info)


def _poor_mixing(diagnostics: Diagnostics, names: tuple[str, ...]) -> str | None:
    rhat, ess = np.nan_to_num(diagnostics.rhat, nan=np.inf), np.nan_to_num(diagnostics.ess_bulk)
    if rhat.max() > _MOST_RHAT:
        return f"the chains disagree about {names[rhat.argmax()]} (R-hat {rhat.max():.2f}). Take more draws"
    if ess.min() < _LEAST_ESS:
        return f"{names[ess.argmin()]} has only {ess.min():.0f} effective draws. Take more draws"
    return None
