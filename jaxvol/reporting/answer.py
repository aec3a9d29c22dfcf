"""The answer in plain words: which model, how sure that is, and what it forecasts."""

import pandas as pd

from jaxvol.io.calendar import period_name
from jaxvol.io.labels import is_numbered
from jaxvol.io.market import label
from jaxvol.reporting.analysis import HORIZON, Analysis
from jaxvol.reporting.markup import Markup, join, number, tag

_MEANINGS = {
    "sv": "stochastic volatility",
    "sv-t": "stochastic volatility with heavy tails",
    "sv-leverage": "stochastic volatility with leverage",
    "sv-t-leverage": "stochastic volatility with heavy tails and leverage",
    "garch": "GARCH with normal errors",
    "garch-t": "GARCH with heavy tails",
}


def amount(found: Analysis, value: float) -> str:
    unit = "" if found.data.prices is None else "%"
    return number(float(value)) + unit


def _and(names: list) -> str:
    *first, last = map(str, names)
    return f"{', '.join(first)} and {last}" if first else last


def is_clear(found: Analysis) -> bool:
    return found.ranking is not None and len(found.ranking) > 1 and not found.ranking["best"].iloc[1:].any()


def answer(found: Analysis) -> Markup:
    period = period_name(found.data.returns.index)
    index = found.data.returns.index
    first = found.forecast.iloc[0]
    last = found.forecast.iloc[-1]
    cards = {f"Next {period}'s volatility": first["volatility"]}
    cards |= {"The same, annualised": first["annualised"]} if "annualised" in first else {}
    cards |= {"99% value at risk": first["VaR_1%"], "97.5% expected shortfall": first["ES_2.5%"]}
    when = f"the next {period}" if is_numbered(index) else f"the {period} after {label(index[-1])}"
    units = "" if found.data.prices is not None else " Figures are in the returns' own units."
    forecast = join(
        [
            f"For {when}, it forecasts a volatility of ",
            tag("strong", amount(found, first["volatility"])),
            ". There is a 1 in 100 chance of losing more than ",
            tag("strong", amount(found, first["VaR_1%"])),
            f", the value at risk (VaR). Over the next {HORIZON} {period}s together, the VaR is ",
            f"{amount(found, last['sum_VaR_1%'])}.{units}",
        ]
    )
    figures = (tag("div", tag("dt", name), tag("dd", amount(found, value))) for name, value in cards.items())
    cautions = (tag("p", text, class_="caution") for text in _cautions(found))
    lead = tag("p", _choice(found, period)), tag("p", forecast), tag("dl", *figures)
    return tag("div", *lead, *_record(found, period), *cautions, class_="answer")


def _choice(found: Analysis, period: str) -> Markup:
    meaning = f" ({_MEANINGS[found.best]})" if found.best in _MEANINGS else ""
    if found.best in found.members:
        meaning = f" (an average of {_and(found.members[found.best])})"
    name = join([tag("strong", found.best), meaning])
    ranking = found.ranking
    if len(found.estimates) == 1:
        return join(["The model is ", name, ". No other was tried."])
    if ranking is None:
        reason = " fits best, by BIC. There are too few sound forecasts to test the models out of sample, "
        return join([name, reason, tag("strong", "so its lead is not known to be significant"), "."])
    opening = join([name, f" forecast best of {len(ranking)} models, over {ranking['n'].iloc[0]:,} {period}s. "])
    rivals = list(ranking.index[1:][ranking["best"].iloc[1:]])
    runner_up = ranking.index[1]
    chance = ranking["mcs_pvalue"].iloc[1:].max()
    if not rivals:
        evidence = f": {runner_up} comes next, and every other model is ruled out at the 10% level (p "
        return join([opening, tag("strong", "Its lead is significant"), evidence, _equals(chance), ")."])
    evidence = f": {_and(rivals)} could well be as good (p "
    return join([opening, tag("strong", "Its lead is not significant"), evidence, _equals(chance), ")."])


def _equals(chance: float) -> str:
    return "< 0.001" if chance < 0.001 else f"= {chance:.2g}"


def _record(found: Analysis, period: str) -> list[Markup]:
    if found.ranking is None or found.risk_tests is None:
        return []
    row = found.risk_tests.loc[found.best, 0.01]
    times = {0: "never broken", 1: "broken once"}.get(row["breaches"], f"broken {row['breaches']:,} times")
    if row["kupiec"] < 0.05:
        verdict = (
            "too often, so it understates risk" if row["breaches"] > row["expected"] else "too seldom to be chance"
        )
    else:
        verdict = "a difference that chance can explain"
    text = (
        f"In the backtest its 99% VaR was {times} in {row['n']:,} {period}s, against {row['expected']:.1f} expected: "
    )
    return [tag("p", text, verdict, ".")]


def _cautions(found: Analysis) -> list[str]:
    cautions = [] if found.latest.converged else ["The estimate behind this forecast is doubtful. See the notes below."]
    if found.anomalies:
        cautions.append(
            "The data may hold splits, bad ticks or stale prices, which can mislead every model. See the notes below."
        )
    if found.study is not None and any(note.startswith("The proxy") for note in found.study.notes):
        cautions.append(
            "The measure of realised variance is biased here, which may decide the ranking. See the notes below."
        )
    return cautions


def overview_row(found: Analysis) -> pd.Series:
    first = found.forecast.iloc[0]
    row = {"model": found.best, "significant": is_clear(found), "origin": found.data.returns.index[-1]}
    return pd.Series(row | first[["volatility", "VaR_1%", "ES_2.5%"]].to_dict())
