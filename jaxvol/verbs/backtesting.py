"""`backtest`."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxvol.batching.fingerprint import digest
from jaxvol.batching.job import job
from jaxvol.batching.journal import section
from jaxvol.batching.placement import resolve_placement
from jaxvol.batching.progress import progress_bar
from jaxvol.batching.running import Advance, side_by_side
from jaxvol.core.choices import ZERO_POLICIES
from jaxvol.core.errors import DataError, ModelError, one_of, warn, whole_number
from jaxvol.core.precision import resolve_dtype
from jaxvol.forecasting.backtest.pooling import PooledStudy
from jaxvol.forecasting.backtest.refitting import refit_windows
from jaxvol.forecasting.backtest.risk import Exposure
from jaxvol.forecasting.backtest.sampling import sample_windows
from jaxvol.forecasting.backtest.study import Study
from jaxvol.inference.space import Space
from jaxvol.io.exogenous import Exogenous
from jaxvol.io.panel import as_panel
from jaxvol.io.trading_days import with_calendars
from jaxvol.models.protocols import AbstractLatent, AbstractModel, has_grid
from jaxvol.results import Backtest
from jaxvol.results.proxies import resolve_proxy
from jaxvol.results.sample import beside
from jaxvol.verbs import methods
from jaxvol.verbs.checks import by_name, check_maximisable, check_models, check_seed, for_each_model
from jaxvol.verbs.exogenous import exogenous_for_each
from jaxvol.verbs.multivariate.dispatch import joint_model, refuse_unused
from jaxvol.verbs.remarks import study_remarks
from jaxvol.verbs.schedules import Schedule
from jaxvol.verbs.workloads import check_forecast_memory


def backtest(
    models: Any,
    y: Any,
    *,
    window: int = 500,
    steps: int | None = None,
    horizon: int | Sequence[int] = 1,
    method: Any = "auto",
    refit_every: int = 1,
    seed: int | None = None,
    expanding: bool = False,
    proxy: Any = "squared",
    prior: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    ess: int = 400,
    zeros: str = "auto",
    dtype: Any = None,
    devices: Any = None,
    memory: int | str | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
    risk: Any = None,
    quantiles: Any = None,
    annualise: Any = None,
    x: Any = None,
    weights: Any = None,
    baselines: bool = False,
) -> Any:
    """Forecast out of sample from each of the last `steps` origins (250 by default, or as many as there are).

    `models` maps names to models; a list, one model or short names serve too. Each forecast uses the `window` returns
    up to its origin, or with `expanding` all of them. Parameters are estimated at every `refit_every`-th origin, and
    the state is filtered on in between. `horizon=5` means horizons 1 to 5, and a sequence picks some.

    `method` is `"auto"` (the posterior predictive for latent models, ML for GARCH), `"posterior"`, one of `fit`'s, or a
    mapping from the models' names to these. A Bayesian window gets at least `ess` effective draws. `prior` and `fixed`
    apply to each model that has the parameter. `proxy` is the default for `.scores()`. Without a `seed`, 0 is used.
    `x` holds the regressors of any `GARCHX`, or if there is none a measure such as `VolumeSV`'s volume.
    A mapping from `"regressors"` and the measures' names gives each model what it reads.
    `risk`, `quantiles` and `annualise` are as in a result's `forecast`, `checkpoint` as in `sample`, and the other
    options as in `fit`.

    Multivariate models give a `MultivariateBacktest`, whose `portfolio` has these `weights`, by default equal.
    `baselines` adds DCC and exponential weighting. A Bayesian refit keeps `ess` draws, which are not independent.
    """
    named = by_name("backtest", models)
    seed = check_seed(seed)
    placement = resolve_placement(devices, memory)
    rough = dtype is None
    dtype = resolve_dtype(dtype, placement.platform)
    ess = whole_number("ess", ess, 10, 10**5)
    zeros = one_of("zeros", zeros, ZERO_POLICIES)
    given = {"window": window, "steps": steps, "horizon": horizon, "refit_every": refit_every, "expanding": expanding}
    given |= {"risk": risk, "quantiles": quantiles, "annualise": annualise}
    if all(map(joint_model, named.values())):
        from jaxvol.verbs.multivariate.backtesting import backtest_jointly, joint_jobs, with_baselines

        refuse_unused(
            next(iter(named.values())), x=x, proxy=None if isinstance(proxy, str) and proxy == "squared" else 1
        )
        tasks = joint_jobs(with_baselines(named) if baselines else named, method, prior or {}, fixed or {})
        run: dict[str, Any] = {"ess": ess, "seed": seed, "zeros": zeros, "dtype": dtype, "placement": placement}
        run |= {"checkpoint": checkpoint, "progress": progress}
        return backtest_jointly(tasks, Schedule.of(as_panel(y), dtype, given), weights, run)
    named = check_models("backtest", named)
    if weights is not None or baselines:
        raise ModelError("weights= and baselines= belong to a backtest of multivariate models, such as jv.DCC().")
    jobs = _jobs(named, method, prior or {}, fixed or {})
    panel = with_calendars(as_panel(y))
    when = Schedule.of(panel, dtype, given)
    notes = when.notes
    horizons = when.horizons
    levels = when.levels
    measure = resolve_proxy(proxy, panel)

    exogenous = exogenous_for_each(named, x, panel)
    returns = panel.packed(panel.values)
    windows = when.windows()
    check_forecast_memory(len(named) * len(windows.known) * len(horizons), levels=len(levels.all) if levels else 0)
    settings: dict[str, Any] = when.settings() | {"models": list(named.values())}
    settings |= {"prior": prior or None, "fixed": fixed or None}
    settings |= {"method": [method.get(name, "auto") for name in named] if isinstance(method, Mapping) else method}
    settings |= {"seed": seed, "ess": ess, "zeros": zeros, "dtype given": not rough}
    if exogenous:
        settings["x"] = digest(*(array for series in exogenous.values() for array in series.fingerprinted(panel)))

    def study_of(name: str, advance: Advance) -> Study:
        _, space, likelihood = jobs[name]
        model = space.model
        study = Study(
            beside(returns, exogenous.get(name, Exogenous()), panel),
            windows,
            np.arange(1, horizons[-1] + 1) if model.mean.has_memory else np.union1d([1], horizons),
            zeros=zeros,
            latent=isinstance(model, AbstractLatent),
            parameters=len(model.names),
            exposure=None if levels is None else Exposure(model, levels, seed),
        )
        advance(int(np.sum(study.status != "ok")))
        with section(f"models/{list(jobs).index(name)}"):
            if likelihood is None and (model.unidentified() or not has_grid(model)):
                sample_windows(study, space, ess, seed, advance)
            elif likelihood is None:
                PooledStudy(study, space, ess=ess, seed=seed, rough=rough).run(advance)
            else:
                refit_windows(study, space, likelihood, seed, advance)
        return study

    with (
        job(placement, dtype, lambda: settings | {"data": digest(returns)}, checkpoint),
        progress_bar(progress, "Forecasting", len(named) * len(windows.known)) as advance,
    ):
        studies = dict(zip(jobs, side_by_side(lambda name: study_of(name, advance), list(jobs)), strict=True))
    statuses = {status for study in studies.values() for status in study.status}
    if statuses <= {"constant", "too-short"}:
        raise DataError(f"No window can be estimated: every one is {' or '.join(sorted(statuses)).replace('-', ' ')}.")
    used = {name: chosen[0] for name, chosen in jobs.items()}
    answers = {name: one.answers(np.union1d([1], horizons)) for name, one in studies.items()}
    parameters = {name: one.names for name, one in named.items()}
    default = proxy if isinstance(proxy, str) else measure
    result = Backtest(used, notes, panel, windows, answers, parameters, horizons, default, levels, when.periods)
    remarks = [note for name, study in studies.items() for note in study_remarks(name, named[name], study, zeros)]
    for note in filter(None, [*remarks, result._doubt(measure)]):
        notes.append(note)
        warn(note)
    return result


def _jobs(
    named: dict[str, AbstractModel], method: Any, prior: Mapping[str, Any], fixed: Mapping[str, Any]
) -> dict[str, tuple[str, Space, Any]]:
    """Each model's method, parameter space and likelihood. The likelihood is None for the posterior predictive."""
    for name in method if isinstance(method, Mapping) else ():
        one_of("A name in method", name, named)
    chosen = {}
    for name, model in named.items():
        asked = method.get(name, "auto") if isinstance(method, Mapping) else method
        if model.mean.regressors:
            raise ModelError(
                f"backtest takes no regressors in the mean, so it cannot use the regression mean of {name!r}."
            )
        # The first that fits is the default.
        bayesian = {"posterior": methods.FIT["ml"]} if isinstance(asked, str) else {}
        table = bayesian | methods.FIT if isinstance(model, AbstractLatent) else methods.FIT | bayesian
        chosen[name] = methods.choose("backtest", table, model, asked)
    sampled = {name: model for name, model in named.items() if chosen[name][0] == "posterior"}
    priors = dict(zip(sampled, for_each_model("prior", prior, sampled), strict=True))
    jobs = {}
    for (name, model), held in zip(named.items(), for_each_model("fixed", fixed, named), strict=True):
        label, likelihood = chosen[name]
        if name in sampled:
            jobs[name] = label, Space.for_sampling(model, priors[name], held), None
        else:
            check_maximisable(model)
            jobs[name] = label, Space.for_optimising(model, held), likelihood
    return jobs
