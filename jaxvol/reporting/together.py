"""The part of a report that takes the assets together."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from jaxvol import plots, verbs
from jaxvol.core.errors import DataError
from jaxvol.io.market import MarketData
from jaxvol.io.panel import Panel
from jaxvol.models.multivariate.latent import AbstractJointLatent
from jaxvol.reporting.analysis import FEWEST_FORECASTS, HORIZON, LEVELS, backtest_window
from jaxvol.reporting.markup import Markup, bullets, figure, join, number, pvalue, table, tag

_REFIT_EVERY = 21
_MOST_SHOWN_FACTORS = 7


def together(panel: Panel, models: Mapping[Any, Any], sizes: dict[str, Any], seed: int, run: dict) -> Markup:
    returns = pd.DataFrame(panel.values.T, panel.index, panel.assets)
    data = MarketData(returns) if panel.market is None else dataclasses.replace(panel.market, returns=returns)
    try:
        content = join(_parts(data, models, sizes, seed, run))
    except DataError as error:
        content = tag("p", f"The assets cannot be modelled together. {error}")
    return tag("section", tag("h2", "The assets together", id="together"), content)


def _parts(
    data: MarketData, models: Mapping[Any, Any], sizes: dict[str, Any], seed: int, run: dict
) -> Iterator[Markup]:
    window = backtest_window(len(data.returns), sizes)
    options = {"window": window, "steps": sizes["steps"], "refit_every": _REFIT_EVERY, "risk": LEVELS, "seed": seed}
    study = verbs.backtest(models, data, baselines=True, **options, **run)
    ranking = study.comparison().sort_values("qlike", kind="stable")
    if ranking["n"].iloc[0] < FEWEST_FORECASTS:
        raise DataError(f"There are under {FEWEST_FORECASTS} sound forecasts of their covariance to judge models by.")
    best = ranking.index[0]
    recent = data.returns.iloc[-window:]
    recent = dataclasses.replace(data, returns=recent.loc[:, recent.count() >= window / 2])
    model = models.get(best, best)
    hidden = isinstance(model, AbstractJointLatent)
    result = verbs.sample(model, recent, seed=seed, **run) if hidden else verbs.fit(model, recent, **run)
    forecast = result.forecast(HORIZON, weights="equal", risk=LEVELS, seed=seed)
    unit = "" if data.prices is None else "%"
    first = forecast.loc[1]
    lead = "significant" if ranking["best"].sum() == 1 else "not significant"
    opening = (
        f"{best} forecast the covariance best, and its lead is {lead}. In the next period an equally weighted "
        f"portfolio of {len(result.assets)} assets has a volatility of {number(first['volatility'])}{unit}, "
        f"and a 1 in 100 chance of losing more than {number(first['VaR_1%'])}{unit}."
    )
    yield tag("div", tag("p", opening), class_="answer")
    yield bullets([*study.notes, *(f"{best}, for the forecast: {note}" for note in result.notes)])
    yield figure(lambda ax: plots.correlation_matrix(result, ax=ax), f"The latest correlations, under {best}.")
    yield figure(lambda ax: plots.correlations(result, ax=ax), "The correlations over the last window.")
    if result.model.has_factors and result.loadings().shape[1] <= _MOST_SHOWN_FACTORS:
        yield figure(lambda ax: plots.loadings(result, ax=ax), "How each factor moves each asset.")
        yield figure(lambda ax: plots.variance_shares(result, ax=ax), "How much of each variance the factors explain.")
    yield tag(
        "p",
        f"Each model was estimated on {window:,} returns, again every {_REFIT_EVERY} periods, and judged on "
        f"{ranking['n'].iloc[0]:,} forecasts. Lower QLIKE is better, as is a lower realised variance of the "
        "portfolio that the model takes to be safest, and a higher log score.",
    )
    scores = ranking.join(study.scores().drop(columns=["qlike", "n"]))
    scores = scores.join(study.risk_tests().xs(LEVELS[0], level="level")[["breaches", "expected"]])
    columns: dict[str, Any] = {"qlike": ("QLIKE", lambda value: number(value, 4))}
    columns["best"] = "In the 90% set of best models", lambda kept: "yes" if kept else "no"
    columns |= {"dm_pvalue": ("Equal to the leader (Diebold-Mariano p)", pvalue), "min_variance": "Minimum variance"}
    columns["log_score"] = "Log score", lambda value: number(value, 4)
    yield table(scores, columns | {"breaches": "99% VaR breaches", "expected": "Expected"}, "Model")
    yield figure(lambda ax: plots.loss_differences(study, ax=ax), f"A rising line is losing ground to {best}.")
