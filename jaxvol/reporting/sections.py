"""The evidence behind the answer, section by section."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxvol import plots, verbs
from jaxvol.io.calendar import period_name
from jaxvol.io.labels import is_numbered
from jaxvol.io.market import label
from jaxvol.plots.series import Residuals, return_fan
from jaxvol.reporting.analysis import HORIZON, LEVELS, Analysis
from jaxvol.reporting.markup import Markup, bullets, figure, join, number, pvalue, table, tag
from jaxvol.results.base import residual_tests

_LAGS = 10
_MOMENTS = {"mean": "Mean", "sd": "SD", "min": "Min", "max": "Max", "skewness": "Skewness", "kurtosis": "Kurtosis"}
_TESTS = {"jarque_bera": "Jarque-Bera", "ljung_box": "Ljung-Box", "arch_lm": "ARCH-LM"}


def sections(found: Analysis, reading: list[str], heading: str) -> Markup:
    """`reading` is what was decided about the file, and `heading` the tag of each section's title."""
    parts = {
        "Data": _data(found, reading),
        "Forecast": _forecast(found),
        "Fits": _fits(found),
        "Diagnostics": _diagnostics(found),
        "Backtest": _backtest(found),
    }
    return join(tag("section", tag(heading, title), *content) for title, content in parts.items())


def _fixed(places: int) -> Any:
    return lambda value: f"{value:,.{places}f}".replace("-", "\u2212") if np.isfinite(value) else number(value)


def _data(found: Analysis, reading: list[str]) -> Iterator[Markup]:
    index = found.data.returns.index
    described = verbs.describe(found.data)
    count = described["returns"].iloc[0]
    span = "" if is_numbered(index) else f" from {label(index[0])} to {label(index[-1])}"
    yield tag("p", f"There are {count:,} returns{span}{', in percent' * (found.data.prices is not None)}.")
    yield bullets(dict.fromkeys([*reading, *found.anomalies, *found.notes]))
    tests = {f"{key}_p": (f"{name} p", pvalue) for key, name in _TESTS.items()}
    yield table(described.set_axis(["Returns"]), _MOMENTS | tests)
    yield tag("p", "A small ARCH-LM p-value means that volatility clusters, and so can be forecast.", class_="aside")


def _forecast(found: Analysis) -> Iterator[Markup]:
    period = period_name(found.data.returns.index)
    yield tag(
        "p",
        f"From {found.best}, estimated on the last {found.latest.nobs:,} returns. VaR and expected shortfall "
        "(ES, the mean loss beyond the VaR) are losses in the return summed over the horizon.",
    )
    columns = {"volatility": f"That {period}'s volatility"}
    for level in LEVELS:
        columns |= {f"sum_{name}_{100 * level:g}%": f"{100 - 100 * level:g}% {name}" for name in ("VaR", "ES")}
    yield table(found.forecast.loc[[1, 2, 5, HORIZON]], columns, f"{period.capitalize()}s ahead")
    caption = f"The summed return over the next {HORIZON} {period}s, with central bands."
    yield figure(lambda ax: return_fan(found.latest, found.forecast, ax), caption)


def _fits(found: Analysis) -> Iterator[Markup]:
    if found.fits:
        yield from _criteria(found.fits)
    else:
        yield tag(
            "p",
            "Each model's estimates in the last sound window of the backtest. Those of SV are posterior means.",
            " Those of a combination are its members' weights." if found.members else "",
        )
    order = sorted(found.estimates, key=lambda model: model != found.best)
    cells = pd.concat({model: found.estimates[model].map(lambda value: number(value, 4)) for model in order}, axis=1)
    yield table(cells.fillna(""), {model: str(model) for model in cells}, "Estimate")

    yield tag("p", f"Those behind the forecast, from {found.best} on the last {found.latest.nobs:,} returns.")
    headings = {"estimate": "Estimate", "stderr": "Standard error", "lower": "2.5%", "upper": "97.5%"}
    headings |= {"mean": "Posterior mean", "sd": "SD", "q5": "5%", "q95": "95%"}
    summary = found.latest.summary()
    if found.best in found.members:
        summary.index = [f"{member}: {parameter}" for member, parameter in summary.index]
    yield table(summary, {key: heading for key, heading in headings.items() if key in summary}, "Parameter")
    caption = f"The last {found.history.nobs:,} returns, and their volatility under {found.best} with those parameters."
    yield figure(lambda ax: found.history.plot(ax), caption)


def _criteria(fits: dict[Any, Any]) -> Iterator[Markup]:
    count = max(fit.nobs for fit in fits.values())
    yield tag("p", f"Maximum likelihood on {count:,} returns. Lower AIC and BIC are better.")
    names = {"loglik": "Log-likelihood", "aic": "AIC", "bic": "BIC"}
    rows = [{name: getattr(fit, name) for name in (*names, "converged")} for fit in fits.values()]
    columns = {name: (heading, _fixed(1)) for name, heading in names.items()}
    yield table(pd.DataFrame(rows, list(fits)), columns | {"converged": ("Converged", _yes)}, "Model")


def _yes(value: Any) -> str:
    return "yes" if value else "no"


def _diagnostics(found: Analysis) -> Iterator[Markup]:
    yield tag(
        "p",
        "Each return" if found.fits else "Each return that the backtest forecast",
        " is turned into a normal score under the forecast made a step before. Under a true "
        "model these residuals are independent standard normals. "
        "A p-value below 0.05, in bold, says that they are not.",
    )
    tests = {model: residual_tests(scores, _LAGS)["pvalue"] for model, scores in found.residuals.items()}
    names = {
        "jarque_bera": "Normal (Jarque-Bera)",
        "ljung_box": "Uncorrelated (Ljung-Box)",
        "arch_lm": "No clustering left (ARCH-LM)",
        "sign_bias": "Falls and rises alike (sign bias)",
    }
    yield table(
        pd.DataFrame(tests.values(), list(tests)), {key: (name, pvalue) for key, name in names.items()}, "Model"
    )
    scores = Residuals(found.residuals[found.best].to_numpy())
    yield figure(
        lambda ax: plots.qq(scores, ax=ax), f"Residuals of {found.best}. Points off the band are tails that it misses."
    )
    yield figure(
        lambda ax: plots.autocorrelation(scores, 20, ax=ax), "About one bar in twenty leaves the band by chance."
    )


def _backtest(found: Analysis) -> Iterator[Markup]:
    study = found.study
    ranking = found.ranking
    if study is None or ranking is None or found.risk_tests is None:
        yield tag("p", "There are too few returns, or too few sound windows, for a backtest.")
        return
    count = ranking["n"].iloc[0]
    origins = study.forecasts["origin"].nunique()
    yield tag(
        "p",
        f"At each of the last {origins:,} dates, every model was estimated on the {found.window:,} "
        f"returns before it, and forecast one step. "
        f"They are compared on the {count:,} forecasts that are sound for all of them, "
        f"against the {ranking['proxy'].iloc[0]}. "
        "Lower QLIKE and CRPS are better, and a higher log score.",
    )
    columns: dict[str, Any] = {"qlike": ("QLIKE", _fixed(4)), "best": ("In the 90% set of best models", _yes)}
    columns |= {"dm_pvalue": ("Equal to the leader (Diebold-Mariano p)", pvalue)}
    columns |= {"mz_pvalue": ("Unbiased (Mincer-Zarnowitz p)", pvalue), "log_score": ("Log score", _fixed(4))}
    scores = ranking.join(study.scores()[["log_score", "crps"]])
    yield table(scores, columns | {"crps": ("CRPS", lambda value: number(value, 4))}, "Model")
    yield figure(lambda ax: plots.forecasts(study, ax=ax), "Each model's forecast, and what came.")
    if len(ranking) > 1:
        caption = f"A rising line is losing ground to {found.best}. A lead that comes in one step rests on one return."
        yield figure(lambda ax: plots.loss_differences(study, ax=ax), caption)
    columns = {"breaches": "Breaches", "expected": ("Expected", _fixed(1)), "zone": "Basel zone"}
    names = {"kupiec": "Kupiec", "christoffersen": "Christoffersen", "dq": "Dynamic quantile", "es": "Shortfall"}
    columns |= {key: (f"{name} p", pvalue) for key, name in names.items()}
    for level in (LEVELS[0], LEVELS[-1]):
        tests = found.risk_tests.xs(level, level="level").loc[ranking.index]
        yield table(tests, columns, f"{100 - 100 * level:g}% VaR")
    yield figure(
        lambda ax: plots.breaches(study, found.best, ax=ax), f"The returns against the 99% VaR of {found.best}."
    )
