"""`backtest` for multivariate models."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.batching.fingerprint import digest
from jaxvol.batching.job import job
from jaxvol.batching.journal import section
from jaxvol.batching.progress import progress_bar
from jaxvol.batching.running import run_tasks
from jaxvol.core.choices import is_named
from jaxvol.core.errors import ModelError, warn
from jaxvol.forecasting.backtest.covariance import Job, JointAnswers, Refit, RollingStudy, plan_refits
from jaxvol.forecasting.backtest.study import Answers
from jaxvol.forecasting.backtest.windows import following, plan, sums_of
from jaxvol.forecasting.levels import RiskMethod
from jaxvol.forecasting.multivariate.screening import without_zeros
from jaxvol.io.market import place
from jaxvol.io.panel import Panel
from jaxvol.models.multivariate import DCC, MultivariateEWMA
from jaxvol.models.multivariate.latent import AbstractJointLatent
from jaxvol.results import Backtest
from jaxvol.results.multivariate import MultivariateBacktest
from jaxvol.results.multivariate.data import check_gaps
from jaxvol.results.multivariate.holdings import dated_weights, is_dated, read_portfolios
from jaxvol.verbs.checks import check_known_keys, methods_by_model
from jaxvol.verbs.multivariate.checks import holding
from jaxvol.verbs.multivariate.estimating import check_searchable, sampling_space
from jaxvol.verbs.multivariate.methods import joint_method
from jaxvol.verbs.multivariate.overlap import check_overlap, overlap_warning
from jaxvol.verbs.options import RunOptions
from jaxvol.verbs.remarks import check_some_window, failed_windows
from jaxvol.verbs.schedules import Schedule, risk_settings

_MOST_CELLS = 2**29


def with_baselines(named: dict[Any, Any]) -> dict[Any, Any]:
    """DCC and exponential weighting are added, unless there is one of that kind or name."""
    kinds = set(map(type, named.values()))
    usual = {"dcc": DCC(), "mewma": MultivariateEWMA()}
    return named | {name: one for name, one in usual.items() if type(one) not in kinds and name not in named}


def joint_jobs(named: dict[Any, Any], method: Any, prior: Any, fixed: Any) -> dict[Any, Job]:
    """Each model with its method, and with the priors and fixed values that it can use."""
    asked = methods_by_model(method, named)
    for option, given in {"prior": prior, "fixed": fixed}.items():
        if not isinstance(given, Mapping):
            raise ModelError(f"{option} must be a mapping from the parameters' names, not {given!r}.")
    jobs = {name: _job(model, asked[name], prior, fixed) for name, model in named.items()}
    check_known_keys("prior", prior, [one.prior for one in jobs.values()])
    check_known_keys("fixed", fixed, [one.held for one in jobs.values()])
    return jobs


def _job(model: Any, method: Any, prior: Mapping[str, Any], fixed: Mapping[str, Any]) -> Job:
    blocks = model.blocks(model.fewest_assets)
    is_latent = isinstance(model, AbstractJointLatent)
    if is_named(method, "posterior") or (is_named(method, "auto") and is_latent):
        joint_method("sample", model, "auto")  # refuses a model that has no sampler
        method = "posterior"
        priors = {name: given for name, given in prior.items() if name in blocks}
    else:
        method = joint_method("fit", model, method)
        priors = {}
    model, held = holding(model, {name: value for name, value in fixed.items() if name in blocks})
    return Job(model, held, method, priors)


def backtest_jointly(
    jobs: dict[Any, Job], when: Schedule, weights: Any, ess: int, run: RunOptions, risk_methods: dict[Any, RiskMethod]
) -> MultivariateBacktest:
    """`backtest`, for multivariate models. `weights` are those of the portfolios whose risk is forecast."""
    panel = when.panel
    horizons = np.union1d([1], when.horizons)
    notes = list(when.notes)
    y = np.ascontiguousarray(panel.values.T)
    names, by_row = _weights_by_row("equal" if weights is None else weights, when)
    if horizons[-1] > 1 and any(one.model.autoregression for one in jobs.values()):
        raise ModelError("A backtest with a VARMean forecasts one day ahead. Use horizon=1, or jv.ConstantMean().")
    if len(jobs) * when.steps * len(horizons) * y.shape[1] ** 2 > _MOST_CELLS:
        raise ModelError(
            "These covariance forecasts would take over 4 GB. Use fewer steps, horizons, models or assets."
        )
    refits = plan_refits(y, when.window, when.steps, when.refit_every, when.expanding)
    check_overlap(panel)
    for one in jobs.values():
        _check(one, panel, refits, run.zeros)
    if message := _overlap_warning(panel, refits):
        notes.append(message)
        warn(message)
    weights = by_row[-when.steps :]
    returns = np.sum(np.where(by_row != 0, y[:, None], 0) * by_row, axis=2)
    portfolio = Panel(returns.T, panel.index, names)
    windows = plan(portfolio.values, when.window, when.steps, when.refit_every, when.expanding)
    outcomes = np.stack([outcome(portfolio.values, windows, horizons) for outcome in (following, sums_of)], axis=-1)
    outcomes = np.moveaxis(outcomes.reshape(len(names), when.steps, *outcomes.shape[1:]), 0, 2)
    levels = when.levels.all if when.levels else np.zeros(0)
    study = RollingStudy(y, refits, horizons, weights, outcomes, levels, run.zeros, ess, run.seed)
    settings = (
        when.settings() | {"models": list(jobs.values()), "weights": _as_setting(weights)} | risk_settings(risk_methods)
    )
    settings |= {"ess": ess, "seed": run.seed, "zeros": run.zeros}
    with (
        job(run.placement, run.dtype, lambda: settings | {"data": digest(y)}, run.checkpoint),
        progress_bar(run.progress, "Forecasting", len(jobs) * when.steps) as advance,
        section("models"),
    ):
        order = list(jobs.values())
        studies = [dataclasses.replace(study, risk_method=risk_methods[name]) for name in jobs]
        found = run_tasks(
            lambda number, step: list(studies[number].run(order[number], step)), [when.steps] * len(jobs), advance
        )
    answers = {name: JointAnswers(*parts) for name, parts in zip(jobs, found, strict=True)}
    check_some_window([model_answers.status for model_answers in answers.values()], hopeless={"too-short", "singular"})
    if absent := panel.assets[~np.all([refit.active for refit in refits], axis=0)].tolist():
        notes.append(
            f"{len(absent):,} asset(s), such as {absent[0]!r}, had too few returns to join some of the windows."
        )
    for name, model_answers in answers.items():
        if note := failed_windows(name, model_answers.status, "and are not scored"):
            notes.append(note)
            warn(note)
    methods = {name: one.method for name, one in jobs.items()}
    parts = (when.horizons, "squared", when.levels, when.periods)
    single = {
        name: _portfolio_answers(model_answers, weights, bool(when.levels)) for name, model_answers in answers.items()
    }
    inner = Backtest(methods, notes, portfolio, windows, single, dict.fromkeys(jobs, ()), *parts)
    return MultivariateBacktest(methods, notes, inner, panel, answers)


def _check(one: Job, panel: Panel, refits: list[Refit], zeros: str) -> None:
    """Refuse at once whatever a later window would refuse."""
    if len(panel.assets) < one.model.fewest_assets:
        one.model.sized(len(panel.assets))
    for size in {int(refit.active.sum()) for refit in refits if refit.active.sum() >= one.model.fewest_assets}:
        if one.method == "posterior":
            sampling_space(one.model.sized(size), one.held, one.prior, 1.0)
        else:
            check_searchable(one.model.sized(size), one.method, one.held)
    if one.model.takes_gaps:
        return
    for start, estimated, count, active in refits:
        taking_part = Panel(panel.values[active], panel.index, panel.assets[active])
        y = without_zeros(taking_part.values.T[start : estimated + count], np.array(zeros == "missing"), False)
        check_gaps(one.model, y, taking_part, start)


def _overlap_warning(panel: Panel, refits: list[Refit]) -> str | None:
    """About the first window whose assets hardly overlap, or else about assets that are never in step."""
    for start, estimated, _, active in refits:
        window = Panel(panel.values[active, start:estimated], panel.index[start:estimated], panel.assets[active])
        if message := overlap_warning(window, estimating=True):
            return f"The window that ends at {place(panel.index, estimated - 1)} is doubtful. {message}"
    return overlap_warning(panel, estimating=False)


def _weights_by_row(weights: Any, when: Schedule) -> tuple[pd.Index, np.ndarray]:
    """The portfolios' names, and the weights `(row, portfolio, asset)` that earn each row's returns."""
    panel = when.panel
    length = len(panel.index)
    names = pd.Index(["portfolio"], name="asset")
    if not is_dated(weights):
        portfolios = read_portfolios(weights, None, panel)
        assert portfolios is not None
        names = names if portfolios.names is None else portfolios.names.rename("asset")
        return names, np.broadcast_to(portfolios.holdings, (length, *portfolios.holdings.shape))
    if when.horizons[-1] > 1:
        raise ModelError("Dated weights may change within a longer horizon, so their backtest needs horizon=1.")
    origins = np.maximum(np.arange(length), length - when.steps) - 1
    return names, dated_weights(weights, panel, origins)[:, None]


def _as_setting(weights: np.ndarray) -> Any:
    """One fixed portfolio is in a checkpoint as its weights, and anything else as their hash."""
    return weights[0, 0] if np.all(weights == weights[0, 0]) else digest(weights)


def _portfolio_answers(joint: JointAnswers, weights: np.ndarray, risky: bool) -> Answers:
    """One model's answers as those of a univariate study of the portfolios' returns. `risky` keeps the risk."""
    variances = []
    for of_portfolio in weights.swapaxes(0, 1):
        for covariance, row in zip(joint.covariance, of_portfolio, strict=True):
            held = np.flatnonzero(row)
            variances.append(covariance[:, held[:, None], held] @ row[held] @ row[held])
    variance = np.array(variances)
    count = weights.shape[1]
    status = np.tile(joint.status, count)
    status = np.where((status == "ok") & np.isnan(variance[:, 0]), "too-short", status).astype(object)
    # Their horizon axis runs through every portfolio's horizons in turn.
    own_score, risk = (np.concatenate(np.split(table, count, axis=1)) for table in (joint.own_score, joint.risk))
    no_parameters = np.zeros((len(status), 0))
    return Answers(
        variance, own_score, no_parameters, np.tile(joint.ess, count), status, risk[..., : None if risky else 0]
    )
