"""What the commands show of a multivariate result."""

from typing import Any

import pandas as pd

from jaxvol.cli.display import Output
from jaxvol.io.market import label


def square(result: Any, matrix: Any) -> pd.DataFrame:
    table = pd.DataFrame(matrix, pd.Index(result.assets, name="asset"), list(map(str, result.assets)))
    return table.reset_index(allow_duplicates=True)


def deliver_estimate(output: Output, name: str, result: Any, params: pd.DataFrame, notes: list[str]) -> None:
    """For a fit or a posterior."""
    document = {"model": name, "method": result.method, "converged": result.converged, "params": params}
    shown = params.drop(columns=["mcse", "ess_tail"], errors="ignore")
    tables = {f"{name} for {len(result.assets)} assets, by the {result.method} method": shown}
    if hasattr(result, "loglik"):
        measures = {key: [getattr(result, key)] for key in ("nobs", "loglik", "aic", "bic", "converged")}
        document["fits"] = tables["Fit"] = pd.DataFrame(measures)
    output.deliver(document | {"notes": notes + result.notes}, tables, params)


def deliver_forecast(output: Output, document: dict[str, Any], title: str, result: Any, seed: int) -> None:
    covariance = result.forecast_covariance(1, seed=seed)[0]
    document |= {"assets": result.assets, "covariance": covariance.tolist()}
    tables = {title: document["forecast"], "Covariance of the next period": square(result, covariance)}
    output.deliver(document, tables, document["forecast"])


def deliver_backtest(output: Output, study: Any, notes: list[str], *, risk: bool) -> None:
    origins = study.forecasts["origin"]
    scores = study.scores().reset_index()
    document = {"methods": study.methods, "scores": scores, "forecasts": study.forecasts, "notes": notes + study.notes}
    tables = {f"{origins.nunique():,} origins from {label(origins.iloc[0])} to {label(origins.iloc[-1])}": scores}
    document["comparison"] = study.comparison().reset_index()
    tables["Against the leader (dm), and the 90% set of best models (mcs)"] = document["comparison"].drop(columns="n")
    if risk:
        document["risk_tests"] = study.risk_tests().reset_index()
        tables["The portfolio's VaR breaches, and the tests' p-values"] = document["risk_tests"]
    output.deliver(document, tables, study.forecasts, "Lower is better, except for log_score.")
