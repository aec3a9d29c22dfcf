"""Everything that the report says about one asset."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxvol import verbs
from jaxvol.io.anomalies import anomalies
from jaxvol.io.labels import dates_of
from jaxvol.io.market import MarketData
from jaxvol.io.panel import Panel
from jaxvol.models.base import AbstractLatent, AbstractModel
from jaxvol.results import Backtest, Fit

LEVELS, HORIZON = (0.01, 0.025, 0.05), 10
MOST_FITTED, FEWEST_FORECASTS = 5000, 30
_WINDOW, _STEPS, _LEAST_WINDOW = 500, 250, 70


@dataclasses.dataclass(frozen=True)
class Analysis:
    """`ranking` is the backtest's comparison, best first. Without it BIC chose `best`. `latest` made `outlook`."""

    data: MarketData
    fits: dict[Any, Fit]
    study: Backtest | None
    window: int
    ranking: pd.DataFrame | None
    risk_tests: pd.DataFrame | None
    best: Any
    latest: Any
    outlook: pd.DataFrame
    anomalies: list[str]
    notes: list[str]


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
    data: MarketData, models: Mapping[Any, AbstractModel], sizes: dict[str, Any], proxy: Any, seed: int, run: dict
) -> Analysis:
    """`sizes` has any `window` and `steps` that were asked for, and `run` the options that every verb takes."""
    count, notes = len(data.returns), []
    fits = {name: verbs.fit(model, _last(data, MOST_FITTED), **run) for name, model in models.items()}
    notes += [f"{name}: {note}" for name, fit in fits.items() for note in fit.notes]
    if count > MOST_FITTED:
        notes.append(f"The fits and their diagnostics use the last {MOST_FITTED:,} of the {count:,} returns.")
    window, study, ranking = backtest_window(count, sizes), None, None
    if sizes["window"] or sizes["steps"] or (window >= _LEAST_WINDOW and count - window >= FEWEST_FORECASTS):
        study = verbs.backtest(
            models, data, window=window, steps=sizes["steps"], proxy=proxy, risk=LEVELS, seed=seed, **run
        )
        ranking = study.comparison().sort_values("qlike", kind="stable")
        notes += study.notes
    if ranking is None or ranking["n"].iloc[0] < FEWEST_FORECASTS:
        best, ranking, window = min(fits, key=lambda name: (not fits[name].converged, fits[name].bic)), None, count
    else:
        best = ranking.index[0]
    # The forecast is made just as those that were tested.
    recent, model = _last(data, min(window, MOST_FITTED)), models[best]
    latest: Any = (
        verbs.sample(model, recent, seed=seed, **run)
        if isinstance(model, AbstractLatent)
        else verbs.fit(model, recent, **run)
    )
    dated = dates_of(data.returns.index) is not None
    outlook = latest.forecast(HORIZON, risk=LEVELS, annualise=dated, seed=seed)
    notes += [f"{best}, for the forecast: {note}" for note in latest.notes]
    tests, suspect = study and study.risk_tests(), anomalies(data.returns, from_prices=data.prices is not None)
    return Analysis(data, fits, study, window, ranking, tests, best, latest, outlook, suspect, notes)
