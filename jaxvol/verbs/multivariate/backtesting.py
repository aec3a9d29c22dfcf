"""`backtest` for multivariate models."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.batching.fingerprint import digest
from jaxvol.batching.job import job
from jaxvol.batching.journal import section
from jaxvol.batching.progress import progress_bar
from jaxvol.batching.running import run_tasks
from jaxvol.core.errors import DataError, ModelError, one_of, warn
from jaxvol.forecasting.backtest.covariance import Job, JointAnswers, Refit, RollingStudy, plan_refits
from jaxvol.forecasting.backtest.study import Answers
from jaxvol.forecasting.backtest.windows import following, plan, summed
from jaxvol.forecasting.multivariate.screening import without_zeros
from jaxvol.io.market import place
from jaxvol.io.panel import Panel
from jaxvol.models.multivariate import DCC, MultivariateEWMA
from jaxvol.models.multivariate.latent import AbstractJointLatent
from jaxvol.results import Backtest
from jaxvol.results.multivariate import MultivariateBacktest
from jaxvol.results.multivariate.data import check_gaps, read_weights
from jaxvol.verbs.multivariate.checks import choose, holding
from jaxvol.verbs.multivariate.estimating import chart_for, check_searchable
from jaxvol.verbs.multivariate.overlap import check_overlap, overlap_doubt
from jaxvol.verbs.remarks import failed_windows
from jaxvol.verbs.schedules import Schedule

_MOST_CELLS = 2**29


def with_baselines(named: dict[Any, Any]) -> dict[Any, Any]:
    """DCC and exponential weighting are added, unless there is one of that kind or name."""
    kinds = set(map(type, named.values()))
    usual = {"dcc": DCC(), "mewma": MultivariateEWMA()}
    return named | {name: one for name, one in usual.items() if type(one) not in kinds and name not in named}


def joint_jobs(named: dict[Any, Any], method: Any, prior: Any, fixed: Any) -> dict[Any, Job]:
    for name in method if isinstance(method, Mapping) else ():
        one_of("A name in method", name, named)
    for option, given in {"prior": prior, "fixed": fixed}.items():
        if not isinstance(given, Mapping):
            raise ModelError(f"{option} must be a mapping from the parameters' names, not {given!r}.")
    jobs = {}
    for name, model in named.items():
        asked = method.get(name, "auto") if isinstance(method, Mapping) else method
        blocks = model.blocks(model.fewest_assets)
        bayesian = isinstance(asked, str) and (
            asked == "posterior" or (asked == "auto" and isinstance(model, AbstractJointLatent))
        )
        chosen = choose("sample", model, "auto") if bayesian else choose("fit", model, asked)
        asked = "posterior" if bayesian else chosen
        priors = {key: one for key, one in prior.items() if key in blocks and bayesian}
        jobs[name] = Job(*holding(model, {key: one for key, one in fixed.items() if key in blocks}), asked, priors)
    for key in sorted(set(prior).difference(*(one.prior for one in jobs.values())), key=str)[:1]:
        raise ModelError(f"prior names {key!r}, which no model here can use.")
    for key in sorted(set(fixed).difference(*(one.held for one in jobs.values())), key=str)[:1]:
        raise ModelError(f"fixed names {key!r}, which no model here can use.")
    return jobs


def backtest_jointly(
    jobs: dict[Any, Job], when: Schedule, weights: Any, run: Mapping[str, Any]
) -> MultivariateBacktest:
    """`run` has `ess`, `seed`, `zeros`, `dtype`, `placement`, `checkpoint` and `progress`."""
    panel = when.panel
    horizons = np.union1d([1], when.horizons)
    notes = list(when.notes)
    y = np.ascontiguousarray(panel.values.T)
    weights = read_weights("equal" if weights is None else weights, panel.assets)
    if len(jobs) * when.steps * len(horizons) * y.shape[1] ** 2 > _MOST_CELLS:
        raise ModelError(
            "These covariance forecasts would take over 4 GB. Use fewer steps, horizons, models or assets."
        )
    refits = plan_refits(y, when.window, when.steps, when.refit_every, when.expanding)
    check_overlap(panel)
    for one in jobs.values():
        _check(one, panel, refits, run["zeros"])
    if doubt := _overlap_doubt(panel, refits):
        notes.append(doubt)
        warn(doubt)
    held = weights != 0
    portfolio = Panel((y[:, held] @ weights[held])[None], panel.index, pd.Index(["portfolio"], name="asset"))
    windows = plan(portfolio.values, when.window, when.steps, when.refit_every, when.expanding)
    outcomes = np.stack([outcome(portfolio.values, windows, horizons) for outcome in (following, summed)], axis=-1)
    levels = when.levels.all if when.levels else np.zeros(0)
    study = RollingStudy(y, refits, horizons, weights, outcomes, levels, run["zeros"], run["ess"], run["seed"])
    settings = when.settings() | {"models": list(jobs.values()), "weights": weights}
    settings |= {name: run[name] for name in ("ess", "seed", "zeros")}
    with (
        job(run["placement"], run["dtype"], lambda: settings | {"data": digest(y)}, run["checkpoint"]),
        progress_bar(run["progress"], "Forecasting", len(jobs) * when.steps) as advance,
        section("models"),
    ):
        order = list(jobs.values())
        found = run_tasks(lambda number, step: list(study.run(order[number], step)), [when.steps] * len(jobs), advance)
    answers = {name: JointAnswers(*parts) for name, parts in zip(jobs, found, strict=True)}
    if (statuses := {status for model_answers in answers.values() for status in model_answers.status}) <= {
        "too-short",
        "singular",
    }:
        raise DataError(f"No window can be estimated: every one is {' or '.join(sorted(statuses)).replace('-', ' ')}.")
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
    """Whatever a later window would refuse."""
    if len(panel.assets) < one.model.fewest_assets:
        one.model.sized(len(panel.assets))
    for size in {int(refit.active.sum()) for refit in refits if refit.active.sum() >= one.model.fewest_assets}:
        if one.method == "posterior":
            chart_for(one.model.sized(size), one.held, one.prior, 1.0)
        else:
            check_searchable(one.model.sized(size), one.method, one.held)
    for start, estimated, count, active in () if one.model.takes_gaps else refits:
        taking_part = Panel(panel.values[active], panel.index, panel.assets[active])
        y = without_zeros(taking_part.values.T[start : estimated + count], np.array(zeros == "missing"), False)
        check_gaps(one.model, y, taking_part, start)


def _overlap_doubt(panel: Panel, refits: list[Refit]) -> str | None:
    """About the first window whose assets hardly overlap, or else about assets that are never in step."""
    for start, estimated, _, active in refits:
        window = Panel(panel.values[active, start:estimated], panel.index[start:estimated], panel.assets[active])
        if doubt := overlap_doubt(window, estimating=True):
            return f"The window that ends at {place(panel.index, estimated - 1)} is doubtful. {doubt}"
    return overlap_doubt(panel, estimating=False)


def _portfolio_answers(joint: JointAnswers, weights: np.ndarray, risky: bool) -> Answers:
    held = np.flatnonzero(weights)
    variance = joint.covariance[..., held[:, None], held] @ weights[held] @ weights[held]
    status = np.where((joint.status == "ok") & np.isnan(variance[:, 0]), "too-short", joint.status).astype(object)
    return Answers(
        variance,
        joint.own_score,
        np.zeros((len(status), 0)),
        joint.ess,
        status,
        joint.risk[..., : None if risky else 0],
    )
