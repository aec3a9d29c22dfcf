"""Everything that the report says about one asset."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxvol import verbs
from jaxvol.batching.running import side_by_side
from jaxvol.io.anomalies import anomalies
from jaxvol.io.labels import dates_of
from jaxvol.io.market import MarketData
from jaxvol.io.panel import Panel
from jaxvol.models.combination import Combination
from jaxvol.models.protocols import AbstractLatent, AbstractModel
from jaxvol.plots.series import FAN_QUANTILES
from jaxvol.results import Backtest, Filtered, Fit
from jaxvol.results.exposure import as_normal_scores
from jaxvol.verbs.checks import check_models
from jaxvol.verbs.combining import combination_of, combine_results, members_of

LEVELS = (0.01, 0.025, 0.05)
HORIZON = 10
MOST_FITTED = 5000
FEWEST_FORECASTS = 30
_WINDOW = 500
_STEPS = 250
_LEAST_WINDOW = 70


@dataclasses.dataclass(frozen=True)
class Analysis:
    """What was found for one asset.

    Attributes
    ----------
    ranking
        The backtest's comparison, best first. It is None if there are too few sound forecasts.
    fits
        Each model's fit. They are made only without a ranking, for BIC to choose `best`.
    estimates, residuals
        Each model's parameters and normal scores: from the backtest, or else from its fit.
    latest, forecast
        The best model on the last `window` returns, and its forecast.
    history
        The same model, with those parameters, on all the returns up to `MOST_FITTED`.
    members
        For each combination, the names of the models in it.
    """

    data: MarketData
    study: Backtest | None
    window: int
    ranking: pd.DataFrame | None
    risk_tests: pd.DataFrame | None
    fits: dict[Any, Fit]
    estimates: dict[Any, pd.Series]
    residuals: dict[Any, pd.Series]
    best: Any
    latest: Any
    forecast: pd.DataFrame
    history: Filtered
    anomalies: list[str]
    notes: list[str]
    members: dict[Any, list[Any]]


def own_data(panel: Panel, asset: int) -> MarketData:
    """One asset on its own calendar, from its first return to its last."""
    alone = panel.alone(asset)
    seen = np.flatnonzero(np.isfinite(alone.values[0]))
    span = slice(seen[0], seen[-1] + 1) if len(seen) else slice(0)
    returns = pd.DataFrame({panel.assets[asset]: alone.values[0, span]}, alone.index[span])
    return MarketData(returns) if panel.market is None else dataclasses.replace(panel.market, returns=returns)


def _last(data: MarketData, count: int) -> MarketData:
    return dataclasses.replace(data, returns=data.returns.iloc[-count:])


def backtest_window(count: int, sizes: dict[str, Any]) -> int:
    return sizes["window"] or min(_WINDOW, max(count - (sizes["steps"] or min(_STEPS, count // 3)), 20))


def analyse(
    data: MarketData, models: Mapping[Any, Any], sizes: dict[str, Any], proxy: Any, seed: int, run: dict
) -> Analysis:
    """`sizes` has any `window` and `steps` that were asked for, and `run` the options that every verb takes."""
    count = len(data.returns)
    window = backtest_window(count, sizes)
    members = {
        name: members_of(model, data, run["realized"]) for name, model in models.items() if combination_of(model)
    }
    study = None
    if sizes["window"] or sizes["steps"] or (window >= _LEAST_WINDOW and count - window >= FEWEST_FORECASTS):
        study = verbs.backtest(
            models, data, window=window, steps=sizes["steps"], proxy=proxy, risk=LEVELS, seed=seed, **_on(data, run)
        )
    notes = [] if study is None else list(study.notes)
    ranking = _ranking(study)

    fits = {}
    if study is not None and ranking is not None:
        best = ranking.index[0]
        estimates = {name: _last_estimates(study, name) for name in models}
        residuals = {name: _normal_scores(study, name) for name in models}
    else:
        fitted = _last(data, MOST_FITTED)
        models = _ranked_by_bic(models)
        fits = {name: verbs.fit(model, fitted, **_on(fitted, run)) for name, model in models.items()}
        notes += [f"{name}: {note}" for name, fit in fits.items() for note in fit.notes]
        best = min(fits, key=lambda name: (not fits[name].converged, fits[name].bic))
        estimates = {name: fit.params for name, fit in fits.items()}
        residuals = {name: fit.residuals("normal") for name, fit in fits.items()}
        window = count

    # The forecast is made just as those that were tested.
    recent = _last(data, min(window, MOST_FITTED))
    latest: Any
    if isinstance(models[best], AbstractLatent):
        latest = verbs.sample(models[best], recent, seed=seed, **_on(recent, run))
    elif best in members:
        combination = Combination(members[best].models, estimates[best].tolist())
        latest = combine_results(verbs.fit, combination, {"y": recent, **_on(recent, run)}, side_by_side)
    else:
        latest = verbs.fit(models[best], recent, **_on(recent, run))
    dated = dates_of(data.returns.index) is not None
    forecast, history = side_by_side(
        lambda work: work(),
        [
            lambda: latest.forecast(HORIZON, risk=LEVELS, quantiles=FAN_QUANTILES, annualise=dated, seed=seed),
            lambda: _history(latest.model, data, run),
        ],
    )
    notes += [f"{best}, for the forecast: {note}" for note in latest.notes]
    notes += [f"{best}, for the plot of its volatility: {note}" for note in history.notes]
    return Analysis(
        data=data,
        study=study,
        window=window,
        ranking=ranking,
        risk_tests=None if study is None else study.risk_tests(),
        fits=fits,
        estimates=estimates,
        residuals=residuals,
        best=best,
        latest=latest,
        forecast=forecast,
        history=history,
        anomalies=anomalies(data.returns, from_prices=data.prices is not None),
        notes=notes,
        members={name: list(found.models) for name, found in members.items() if name in models},
    )


def _ranking(study: Backtest | None) -> pd.DataFrame | None:
    if study is None:
        return None
    ranking = study.comparison().sort_values("qlike", kind="stable")
    return ranking if ranking["n"].iloc[0] >= FEWEST_FORECASTS else None


def _on(data: MarketData, run: dict) -> dict:
    """The options, with any realized measures cut to the rows of these data."""
    if not isinstance(run["realized"], Mapping):
        return run
    return run | {"realized": {name: series.loc[data.returns.index] for name, series in run["realized"].items()}}


def _ranked_by_bic(models: Mapping[Any, Any]) -> dict[Any, AbstractModel]:
    """The models whose likelihoods are of the returns alone, and so can be compared. If there are none, GARCH."""
    alike = {name: model for name, model in models.items() if not combination_of(model) and not model.measures}
    return alike or check_models("report", "garch")


def _last_estimates(study: Backtest, name: Any) -> pd.Series:
    """Those of the model's last sound window. A combination's are its weights."""
    sound = (study.forecasts["model"] == name) & (study.forecasts["status"] == "ok")
    return study.params[list(study._names[name])].iloc[np.flatnonzero(sound)[-1]]


def _normal_scores(study: Backtest, name: Any) -> pd.Series:
    rows = study.forecasts[study.forecasts["model"] == name]
    return pd.Series(as_normal_scores(rows["pit"].where(rows["status"] == "ok").to_numpy()))


def _history(model: Any, data: MarketData, run: dict) -> Filtered:
    data = _last(data, MOST_FITTED)
    history = verbs.filter(model, data, **_on(data, run))
    history.volatility()  # worked out here, so that any warning is among its notes
    return history
