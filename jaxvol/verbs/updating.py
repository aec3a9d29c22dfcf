"""`update`: the nightly job."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from jaxvol.core.errors import ModelError, flag, whole_number
from jaxvol.core.observations import FEWEST_OBSERVATIONS
from jaxvol.forecasting.screening import screen
from jaxvol.io.exogenous import REGRESSORS, other_measures, share_of
from jaxvol.io.extending import NothingNew
from jaxvol.io.mending import mended
from jaxvol.io.panel import Panel
from jaxvol.io.realized import Realized, as_market
from jaxvol.io.slow_series import releases_on
from jaxvol.results import Combined, Fit, MultivariateFit, MultivariatePosterior, Posterior
from jaxvol.results.multivariate.data import JointSample
from jaxvol.results.notes import report
from jaxvol.results.sample import Sample
from jaxvol.verbs.inputs import Inputs


def update(
    result: Any,
    new_data: Any,
    *,
    refit: bool = False,
    refit_every: int | None = None,
    window: int | None = None,
    x: Any = None,
    realized: Any = None,
    seed: int | None = None,
) -> Any:
    """Bring a result up to date, and estimate it again if that is due. To run it twice changes nothing.

    Unlike a result's own `.update`, it takes data with nothing new. In a dated table, an asset that is absent or whose
    past has changed is only left without its new returns, with a warning. They are filled in once they come right.

    Parameters
    ----------
    result
        A fit, a posterior, a learner or a combination, for one asset or many.
    new_data
        The whole grown history, or only its new rows. If the result came from prices, one new row of prices is enough.
    refit
        Whether to estimate again, as before. A fit starts from its last estimates.
    refit_every
        To do so once this many rows have come since the last estimate.
    window
        How many of the latest rows a new estimate uses. By default, all.
    x, realized
        As in the result's `.update`.
    seed
        The seed of a new posterior. By default, 0.

    Returns
    -------
    result
        Of the same kind. It is the very one that was given if nothing changed.

    Examples
    --------
    >>> returns = jv.datasets.sp500().returns.iloc[-500:]
    >>> fit = jv.update(jv.fit("garch", returns.iloc[:-1]), returns)
    >>> jv.update(fit, returns) is fit
    True
    """
    if not hasattr(result, "update") or not hasattr(result, "_sample"):
        raise ModelError(f"update takes a result of fit, sample or learn, not a {type(result).__name__}.")
    every = None if refit_every is None else whole_number("refit_every", refit_every, 1)
    every = 1 if flag("refit", refit) else every
    if window is not None:
        window = whole_number("window", window, FEWEST_OBSERVATIONS)
        if every is None:
            raise ModelError("window= is for a new estimate. Ask for one, with refit= or refit_every=.")
    if isinstance(result, Combined):
        options: dict[str, Any] = {"refit_every": every, "window": window, "realized": realized, "seed": seed}
        members = {
            name: update(member, new_data, x=share_of(x, name, member._template), **options)
            for name, member in result.members.items()
        }
        is_same = all(members[name] is member for name, member in result.members.items())
        return result if is_same else dataclasses.replace(result, members=members)
    if every is not None and not isinstance(result, Fit | Posterior | MultivariateFit | MultivariatePosterior):
        raise ModelError(f"A {type(result).__name__} is not estimated again. Leave out refit= and refit_every=.")

    held, data, faults = mended(result._sample.panel, as_market(new_data))
    if held is not result._sample.panel:
        result = dataclasses.replace(result, _sample=result._sample.with_panel(held))
    with contextlib.suppress(NothingNew):
        result = result.update(data, **_beside(result, x, realized))
    problems = {asset: f"{held.name(asset)} was not updated. {fault}" for asset, fault in faults.items()}
    if every is not None and _rows_since_estimate(result) >= every:
        result = _estimated_again(result, window, seed, problems)
    report(_notes_by_asset(result), problems)
    return result


def _beside(result: Any, x: Any, realized: Any) -> dict[str, Any]:
    if isinstance(result._sample, Sample):
        return {"x": x, "realized": realized}
    if x is not None or realized is not None:
        raise ModelError("A multivariate model takes no x= or realized=.")
    return {}


def _notes_by_asset(result: Any) -> list[list[str]]:
    return result._each_notes if isinstance(result._sample, Sample) else [result.notes] * len(result.assets)


def _rows_since_estimate(result: Any) -> int:
    sample = result._sample
    estimated = sample.estimated if isinstance(sample, JointSample) else len(result._estimation.panel.index)
    return len(sample.panel.index) - estimated


def _estimated_again(result: Any, window: int | None, seed: int | None, problems: dict[int, str]) -> Any:
    """By the same method, with the same fixed values and priors. An asset that the window cannot serve is a problem."""
    from jaxvol.verbs import fitting, sampling  # a night with no new estimate need not wait for their imports

    sample = result._sample
    rows = slice(-window if window else None, None)
    for asset in np.flatnonzero(screen(sample.panel.values[:, rows]) != "ok").tolist():
        rows = slice(None)
        message = (
            f"{sample.panel.name(asset)} cannot be estimated on the last {window} rows, so all the rows were used."
        )
        problems[asset] = f"{problems.get(asset, '')} {message}".lstrip()
    panel = sample.panel.cut(rows)
    options: dict[str, Any] = {"dtype": sample.dtype, "zeros": "missing" if np.all(sample.drops) else "auto"}
    if isinstance(result, MultivariateFit):
        start = {name: result.model.value(name) for name in result._estimate.searched}
        start |= getattr(result.model, "margins", None) or {}
        options |= {"fixed": result._held, "start": start}
        return fitting.fit(result.model, panel, method=result.method, **options)
    if isinstance(result, MultivariatePosterior):
        space = result._space
        held = [name for name in space.model.blocks() if name not in space.names]
        options |= {"prior": space.priors, "fixed": held, "seed": seed, **result._sizes._asdict()}
        return sampling.sample(space.model, panel, method=result.method, **options)

    model = result._template
    inputs = _inputs(sample, panel, rows)
    entries = zip(model.names, result._vectors(0)[0].tolist(), result._free, strict=True)
    options["fixed"] = {name: value for name, value, is_free in entries if not is_free}
    if isinstance(result, Fit):
        method = "gmm" if result.method == "gmm" else result._likelihood
        return fitting.fit(model, inputs, method=method, start=result, shared=result.shared or None, **options)
    space = result._space
    prior = {name: one for name, one in zip(space.names, space.priors, strict=True) if one is not None}
    prior |= {one.key: one for one in space.joint}
    chains, draws = result._each_draws.shape[1:3]
    return sampling.sample(model, inputs, prior=prior, chains=chains, draws=draws, seed=seed, **options)


def _inputs(sample: Sample, panel: Panel, rows: slice) -> Inputs:
    """These rows of everything that a univariate model read."""
    x: dict[str, Any] = {name: sample.x.measures[name][:, rows].T for name in other_measures(list(sample.x.measures))}
    if sample.x.releases is not None:
        x[REGRESSORS] = releases_on(sample.x.releases, range(len(sample.panel.index))[rows])
    elif sample.x.regressors is not None:
        x[REGRESSORS] = sample.x.regressors[rows]
    realized = sample.realized
    if realized is not None:
        realized = Realized({name: values[:, rows] for name, values in realized.series.items()}, realized.estimator)
    return Inputs(panel, realized, x or None, [[] for _ in panel.assets])
