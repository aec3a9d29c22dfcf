"""`backtest`."""

import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxvol.batching.fingerprint import digest
from jaxvol.batching.job import job
from jaxvol.batching.journal import recorded, section
from jaxvol.batching.placement import resolve_placement
from jaxvol.batching.progress import progress_bar
from jaxvol.batching.running import Advance, side_by_side
from jaxvol.core.choices import REALIZED, ZERO_POLICIES
from jaxvol.core.errors import ModelError, flag, one_of, warn, whole_number
from jaxvol.core.parameters import is_part_of, is_weight
from jaxvol.core.precision import resolve_dtype
from jaxvol.core.workarounds.blas import one_blas_thread
from jaxvol.filters.grid.settings import AbstractGrid
from jaxvol.forecasting.backtest.pooling import PooledStudy
from jaxvol.forecasting.backtest.refitting import refit_windows
from jaxvol.forecasting.backtest.risk import RiskForecaster
from jaxvol.forecasting.backtest.sampling import sample_windows
from jaxvol.forecasting.backtest.study import Answers, Study
from jaxvol.forecasting.backtest.term_structure import completed
from jaxvol.forecasting.backtest.together import CrossSections, refit_together
from jaxvol.forecasting.backtest.windows import WindowedData
from jaxvol.inference.space import Space
from jaxvol.io.exogenous import Exogenous
from jaxvol.io.panel import as_panel
from jaxvol.io.realized import check_has_returns
from jaxvol.models.protocols import AbstractLatent, AbstractModel, grid_scales, has_grid
from jaxvol.results import Backtest
from jaxvol.results.backtest.proxies import resolve_proxy
from jaxvol.results.sample import beside
from jaxvol.verbs import methods
from jaxvol.verbs.checks import by_name, check_maximisable, check_seed, for_each_model, methods_by_model
from jaxvol.verbs.combining import Race
from jaxvol.verbs.exogenous import exogenous_for_each
from jaxvol.verbs.inputs import read_inputs
from jaxvol.verbs.multivariate.dispatch import joint_model, refuse_unused
from jaxvol.verbs.options import RunOptions
from jaxvol.verbs.planning import PanelOptions
from jaxvol.verbs.remarks import check_some_window, study_remarks
from jaxvol.verbs.schedules import Schedule, risk_settings
from jaxvol.verbs.tracing import refusing_tracers
from jaxvol.verbs.workloads import check_forecast_memory


@refusing_tracers("jv.pure.fit and jv.pure.forecast, with vmap over the windows")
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
    interpolate: bool = True,
    shared: str | Sequence[str] | None = None,
    optimizer: Any = None,
    epochs: int | None = None,
    validation: float | None = None,
    batch_size: int | None = None,
    realized: Any = None,
    tails: Any = "model",
    paths: int | None = None,
) -> Any:
    """Forecast out of sample from each of the last origins of the data, with each of several models.

    Parameters
    ----------
    models
        A mapping from names to models. A list, one model or short names serve too. Any may be a `Combination`.
    y
        The returns: `MarketData`, a series, or a table with time first and a column an asset. NaN is missing.
    window
        How many returns, up to its origin, each forecast uses.
    steps
        The number of origins. By default 250, or as many as there are.
    horizon
        5 means horizons 1 to 5, and a sequence picks some.
    method
        `"auto"`, which is the posterior predictive for latent models and ML for GARCH; `"posterior"`; one of `fit`'s;
        or a mapping from the models' names to these.
    refit_every
        Parameters are estimated at one origin in so many, and the state is filtered on in between.
    seed
        The seed of the random numbers. By default, 0.
    expanding
        Whether each forecast uses all the returns up to its origin.
    proxy
        What forecasts are scored against: `"squared"` returns, the `"parkinson"`, `"garman-klass"` or
        `"rogers-satchell"` range, or a series of your own. `"realized"` scores the forecasts of the realized measure.
    prior
        Priors by name, for each model that has the parameter.
    fixed
        Values by name, for each model that has the parameter.
    ess
        The least number of effective draws in a Bayesian window. A multivariate refit keeps so many dependent ones.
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
    risk
        Tail probabilities of the VaR and ES to forecast, or True for 1%, 2.5% and 5%.
    quantiles
        Probabilities of other quantiles to forecast.
    annualise
        The number of periods in a year, or True to judge that from the dates.
    x
        The regressors of any mean or `GARCHX`, or if there is none a measure such as the volume. A mapping from
        `"regressors"` and the measures' names gives each model what it reads, and one from the models' names gives each
        its own.
    weights
        For multivariate models, the weights of the `portfolio`, as in their `forecast`. By default they are equal. A
        table with dates gives the weights that are held from the end of each date on.
    baselines
        For multivariate models, whether to add DCC and exponential weighting.
    interpolate
        Whether the grid's likelihood may be interpolated between a few hundred exact values, where fresh ones confirm
        that. False runs the filter at every draw.
    shared
        As in `fit`, for each model that has the parameter. Each date's estimate uses every column's window up to it.
    optimizer, epochs, validation, batch_size
        As in `fit`. They apply to the models that hold a network, or if there is none to all. Each window is trained
        afresh, so set `refit_every`.
    realized
        Each day's realized variance, in the returns' squared units: a series, a column an asset, a table of measures,
        or the range `"parkinson"`, `"garman-klass"` or `"rogers-satchell"`. By default the data's own realized column,
        or for a model that needs a measure and has none, Parkinson's range.
    tails
        Whose errors make the risk figures, as in `Fit.forecast`, or a mapping from some of the models' names to that.
    paths
        How many paths to simulate from each origin, for risk beyond one step. By default, 8,192.

    Returns
    -------
    Backtest or MultivariateBacktest
        The forecasts, their scores and their tests.

    Examples
    --------
    >>> study = jv.backtest(["garch", "gjr"], jv.datasets.sp500(), window=500, steps=100)
    >>> list(study.scores().index)
    ['garch', 'gjr']
    """
    named = by_name("backtest", models)
    seed = check_seed(seed)
    placement = resolve_placement(devices, memory)
    float32_first = dtype is None
    dtype = resolve_dtype(dtype, placement.platform)
    ess = whole_number("ess", ess, 10, 10**5)
    interpolate = flag("interpolate", interpolate)
    zeros = one_of("zeros", zeros, ZERO_POLICIES)
    options = PanelOptions(shared, optimizer, epochs, validation, batch_size).checked()
    given = {"window": window, "steps": steps, "horizon": horizon, "refit_every": refit_every, "expanding": expanding}
    given |= {"risk": risk, "quantiles": quantiles, "annualise": annualise}
    if all(map(joint_model, named.values())):
        from jaxvol.verbs.multivariate.backtesting import backtest_jointly, joint_jobs, with_baselines

        refuse_unused(next(iter(named.values())), x=x, proxy=None if methods.is_named(proxy, "squared") else True)
        refuse_unused(next(iter(named.values())), realized=realized, **options._asdict())
        tasks = joint_jobs(with_baselines(named) if baselines else named, method, prior or {}, fixed or {})
        run = RunOptions(seed, zeros, dtype, placement, checkpoint, progress)
        when = Schedule.of(as_panel(y), dtype, given)
        return backtest_jointly(tasks, when, weights, ess, run, when.risk_methods(tails, paths, tasks))
    entries = list(named)
    by_entry = [option for option in (method, x, tails) if isinstance(option, Mapping)]
    race = Race.of(named, y, realized, lambda entry: any(entry in option for option in by_entry))
    named = race.models
    method = race.for_models(method)
    if weights is not None or baselines:
        raise ModelError("weights= and baselines= belong to a backtest of multivariate models, such as jv.DCC().")
    options.check_names(named.values())
    options_of = options.by_model(named)
    jobs = _jobs(named, method, prior or {}, fixed or {}, options_of)
    plans = {
        name: None if label == "posterior" else options_of[name].plan(space, likelihood, label, seed)
        for name, (label, space, likelihood) in jobs.items()
    }
    inputs = read_inputs(named.values(), y, realized, race.for_models(x), is_wanted=methods.is_named(proxy, REALIZED))
    panel = inputs.panel
    when = Schedule.of(panel, dtype, given)
    options.check_room(when.window)
    notes = when.notes
    horizons = when.horizons
    reported = np.union1d([1], horizons)
    levels = when.levels
    risk_methods = when.risk_methods(race.for_models(tails), paths, named)
    if levels:
        check_has_returns(panel, "Risk")
    measure = resolve_proxy(proxy, panel, inputs.realized)

    exogenous = exogenous_for_each(named, inputs)
    notes += [f"{entry}: {note}" for entry, members in race.combinations.items() for note in members.notes]
    notes += inputs.all_notes
    returns = panel.packed(panel.values)
    windows = when.windows()
    check_forecast_memory(len(named) * len(windows.known) * len(horizons), levels=len(levels.all) if levels else 0)
    settings: dict[str, Any] = when.settings() | {"models": list(named.values())}
    settings |= {"prior": prior or None, "fixed": fixed or None}
    settings |= {"method": [method.get(name, "auto") for name in named] if isinstance(method, Mapping) else method}
    settings |= {"seed": seed, "ess": ess, "zeros": zeros, "dtype given": not float32_first}
    if not interpolate:  # released checkpoints have no such setting
        settings["interpolate"] = False
    if checkpoint is not None or placement.shared:
        settings |= options.settings()
    settings |= risk_settings(risk_methods)
    if exogenous:
        settings["x"] = digest(*(array for series in exogenous.values() for array in series.fingerprinted(panel)))

    def run_study(name: str, advance: Advance) -> tuple[Study, Answers]:
        """One model's windows, and their answers."""
        _, space, likelihood = jobs[name]
        model = space.model
        by_particles = grid_scales(model) > 1 and two_scales == "particles"
        if by_particles and isinstance(likelihood, AbstractGrid):
            _, likelihood = methods.choose("backtest", {"ml": methods.PARTICLES_FOR_FITTING}, model, "ml")
        data = beside(returns, exogenous.get(name, Exogenous()), panel)
        latent = isinstance(model, AbstractLatent)
        study = Study(
            data,
            windows,
            np.arange(1, horizons[-1] + 1) if model.mean.has_memory else reported,
            zeros=zeros,
            latent=latent,
            parameters=len(model.names),
            risk=None if levels is None else RiskForecaster(model, levels, seed, risk_methods[name]),
        )
        advance(int(np.sum(study.status != "ok")))
        with section(f"models/{list(jobs).index(name)}"):
            if likelihood is None and (by_particles or model.unidentified() or not has_grid(model)):
                found = sample_windows(study, space, ess, seed, advance)
            elif likelihood is None:
                shortcuts = {"float32_first": float32_first, "interpolate": interpolate}
                found = PooledStudy(study, space, ess=ess, seed=seed, **shortcuts).run(advance)
            elif plan := plans[name]:
                screened = functools.partial(WindowedData, data, horizons=study.horizons, zeros=zeros, latent=latent)
                sections = CrossSections(panel.dates(returns.shape[1]), None if expanding else when.window, screened)
                found = refit_together(study, space, likelihood, plan, sections, seed, advance)
            else:
                found = refit_windows(study, space, likelihood, seed, advance)
        return study, found

    answers = {}
    remarks = []
    realized_values = None if inputs.realized is None else panel.packed(inputs.realized.values)
    with (
        job(placement, dtype, lambda: settings | {"data": digest(returns)}, checkpoint),
        progress_bar(progress, "Forecasting", len(named) * len(windows.known)) as advance,
        one_blas_thread(),
    ):
        two_scales = "grid"
        if any(grid_scales(model) > 1 for model in named.values()):
            two_scales = recorded("two scales", "grid", unrecorded="particles")
        finished = side_by_side(lambda name: run_study(name, advance), list(jobs))
        for name, (study, found) in zip(jobs, finished, strict=True):
            found, replaced = completed(study, named[name], found, realized_values, seed)
            remarks += study_remarks(name, named[name], study, found, zeros, replaced)
            if not panel.has_returns:
                found.log_score[:] = np.nan
            answers[name] = found.at_horizons(np.searchsorted(study.horizons, reported))
    check_some_window([found.status for found in answers.values()], hopeless={"constant", "too-short"})
    used = {name: chosen[0] for name, chosen in jobs.items()}
    parameters = {name: one.names for name, one in named.items()}
    default = proxy if isinstance(proxy, str) else measure
    result = Backtest(
        used, notes, panel, windows, answers, parameters, horizons, default, levels, when.periods, inputs.realized
    )
    for note in filter(None, [*remarks, result._proxy_warning(measure)]):
        notes.append(note)
        warn(note)
    return race.finished(result, entries)


def _jobs(
    named: dict[str, AbstractModel],
    method: Any,
    prior: Mapping[str, Any],
    fixed: Mapping[str, Any],
    options: dict[str, PanelOptions],
) -> dict[str, tuple[str, Space, Any]]:
    """Each model's method, parameter space and likelihood. The likelihood is None for the posterior predictive."""
    chosen = {}
    held = dict(zip(named, for_each_model("fixed", fixed, named), strict=True))
    for name, asked in methods_by_model(method, named).items():
        model = named[name]
        free = [entry for entry in model.names if not any(is_part_of(entry, key) for key in held[name])]
        if options[name].asks_for_training or any(map(options[name].is_shared, free)):
            if methods.is_named(asked, "posterior"):
                raise ModelError(f"shared= and training give point estimates, so {name!r} needs method='ml'.")
            chosen[name] = methods.choose("backtest", methods.FIT, model, asked)
            continue
        if model.mean.regressors:
            if methods.is_named(asked, "posterior"):
                raise ModelError(f"A backtest estimates a regression mean at a point, so {name!r} needs method='ml'.")
            chosen[name] = methods.choose("backtest", methods.FIT, model, asked)
            continue
        # The first that fits is the default.
        bayesian = {"posterior": methods.FIT["ml"]} if isinstance(asked, str) else {}
        table = bayesian | methods.FIT if isinstance(model, AbstractLatent) else methods.FIT | bayesian
        if any(is_weight(entry) and entry not in prior and entry not in model.default_priors() for entry in free):
            table = methods.FIT | bayesian  # a network seldom has priors
        chosen[name] = methods.choose("backtest", table, model, asked)
    sampled = {name: model for name, model in named.items() if chosen[name][0] == "posterior"}
    priors = dict(zip(sampled, for_each_model("prior", prior, sampled), strict=True))
    jobs = {}
    for name, model in named.items():
        label, likelihood = chosen[name]
        if name in sampled:
            jobs[name] = label, Space.for_sampling(model, priors[name], held[name]), None
        else:
            check_maximisable(model)
            jobs[name] = label, Space.for_optimising(model, held[name]), likelihood
    return jobs
