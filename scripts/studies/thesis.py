"""Rebuild the tables and figures of a thesis that sets SV against GARCH on the OMXS30 index.

It follows the thesis's design, look-ahead included, and prints each figure of the thesis in brackets after its own.
thesis.md says why they differ. A run takes about ten minutes on one core.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import thesis_figures

import jaxvol as jv
from jaxvol import priors

RETURNS, IN_SAMPLE, WINDOW, STEPS = 1547, 1297, 500, 251
MODELS = {
    "SV": jv.SV(),
    "SV-t": jv.SV(errors=jv.UnscaledT()),
    "GARCH": jv.GARCH(),
    "GARCH-t": jv.GARCH(errors=jv.StudentT()),
}
PRIOR = {"mu": priors.Normal(0, 10**0.5), "phi": priors.Normal(0, 1), "sigma2": priors.InverseGamma(2.5, 0.025)}
TAILS = {"nu": priors.Uniform(2, 100)}
# The thesis's tables, a row of printed values for each row here.
PRINTED = {
    2: {"Returns": "-0.070 0.062 0.000 0.000 0.012 6.293 -0.221 596.719 208.66"},
    3: {"mu": "-0.62 0.520", "phi": "0.79 0.324", "sigma^2": "-0.63 0.389"},
    4: {
        "SV mu": "-9.187 0.391",
        "SV phi": "0.980 0.008",
        "SV sigma^2": "0.026 0.009",
        "SV-t mu": "-9.274 0.279",
        "SV-t phi": "0.978 0.009",
        "SV-t sigma^2": "0.028 0.010",
        "SV-t nu": "43.330 25.567",
        "GARCH omega": "2.41e-06 8.87e-07",
        "GARCH alpha[1]": "0.075 0.014",
        "GARCH beta[1]": "0.907 0.018",
        "GARCH-t omega": "2.39e-06 1.01e-06",
        "GARCH-t alpha[1]": "0.081 0.018",
        "GARCH-t beta[1]": "0.903 0.020",
        "GARCH-t nu": "7.749 1.702",
    },
    5: {"SV": "14.113 13.201", "SV-t": "14.297 13.077", "GARCH": "15.031 10.020", "GARCH-t": "13.986 9.995"},
    6: {
        "SV": "1.59e-08 1.26e-04 8.74e-05",
        "SV-t": "1.54e-08 1.24e-04 8.35e-05",
        "GARCH": "2.47e-08 1.57e-04 1.09e-04",
        "GARCH-t": "2.56e-08 1.60e-04 1.12e-04",
    },
}


def show(number: int, title: str, rows: dict[str, dict[str, Any]]) -> None:
    heading = list(next(iter(rows.values())))
    print(f"### Table {number}: {title}\n\n| | {' | '.join(heading)} |\n|{' --- |' * (len(heading) + 1)}")
    for name, row in rows.items():
        cells = [f"{row[key]:.4g}" if isinstance(row.get(key), float) else str(row.get(key, "")) for key in heading]
        for place, printed in enumerate(PRINTED[number].get(name, "").split()):
            cells[place] += f" [{printed}]"
        print(f"| {name} | {' | '.join(cells)} |")
    print(flush=True)


def thesis_draws(posterior: jv.Posterior) -> dict[str, np.ndarray]:
    return {
        "sigma^2" if name == "sigma" else name: values.ravel() ** (2 if name == "sigma" else 1)
        for name, values in posterior.draws.items()
    }


def describe(y: pd.Series) -> None:
    row = jv.describe(y, lags=12).iloc[0]
    names = ["min", "max", "mean", "median", "sd", "kurtosis", "skewness", "jarque_bera", "arch_lm"]
    show(2, "the returns in sample", {"Returns": row[names].to_dict()})


def convergence(draws: dict[str, np.ndarray]) -> None:
    rows = {}
    for name, chain in draws.items():
        tests = jv.inference.heidelberger_welch(chain, accuracy=0.05)
        rows[name] = {"Geweke's Z": jv.inference.geweke(chain), "Stationarity p": tests.p_value}
        rows[name]["Half-width"] = "passed" if tests.precise else "failed"
    show(3, "convergence of the single-move chain", rows)


def estimates(results: dict[str, Any]) -> None:
    rows = {}
    for model, result in results.items():
        if isinstance(result, jv.Posterior):
            own = {name: (values.mean(), values.std()) for name, values in thesis_draws(result).items()}
        else:
            own = {name: (value, result.stderr[name]) for name, value in result.params.items()}
        rows |= {f"{model} {name}": {"Estimate": mean, "SD": sd} for name, (mean, sd) in own.items()}
    show(4, "estimates", rows)


def residual_tests(filtered: dict[str, Any]) -> None:
    rows = {}
    for name, result in filtered.items():
        seen, ahead = result.residuals("filtered"), result.residuals("predicted")
        rows[name] = {"ARCH-LM, 12 lags": jv.stats.arch_lm(seen, 12)[0], "Ljung-Box, 10": jv.stats.ljung_box(seen)[0]}
        rows[name]["Kurtosis"], rows[name]["Kurtosis, a step ahead"] = seen.kurt() + 3, ahead.kurt() + 3
    show(5, "filtered residuals", rows)


def plug_in(name: str, returns: pd.Series) -> np.ndarray:
    """The median of the next `exp(h)` at each window's ML estimate, which is close to the thesis's `exp(E h)`."""
    study, forecasts = jv.backtest({name: MODELS[name]}, returns, window=WINDOW, steps=STEPS, method="ml"), []
    for (_, origin), row in study.params.loc[name, list(MODELS[name].names)].iterrows():
        window = np.r_[returns[:origin].iloc[-WINDOW:], np.nan]
        band = jv.filter(MODELS[name].replace(row.to_dict()), window).volatility("predicted", level=1e-6)
        forecasts.append(band["lower"].iloc[-1] ** 2 * (1 - 2 / row.get("nu", np.inf)))
    return np.array(forecasts)


def forecast(returns: pd.Series, market: jv.MarketData) -> None:
    proxy = (np.log(market.high / market.low).iloc[:, 0] ** 2 / (4 * np.log(2))).rename("Parkinson range")
    study = jv.backtest(MODELS, returns, window=WINDOW, steps=STEPS, prior=PRIOR | TAILS, proxy=proxy)
    ranges, squares, rows = study.scores(), study.comparison(proxy="squared"), {}
    for name in MODELS:
        rows[name] = {key.upper(): ranges.loc[name, key] for key in ("mse", "rmse", "mae", "qlike")}
        rows[name]["QLIKE, squared returns"], rows[name]["Its MCS p"] = squares.loc[name, ["qlike", "mcs_pvalue"]]
    for name in ("SV", "SV-t"):
        errors = plug_in(name, returns) - proxy.to_numpy()[-STEPS:]
        mse = np.mean(errors**2)
        rows[f"{name}, median"] = {"MSE": mse, "RMSE": mse**0.5, "MAE": np.mean(np.abs(errors))}
    show(6, "forecasts against the Parkinson range", rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="daily highs, lows and closes of the OMXS30, from 2010-01-04 to 2016-03-02")
    parser.add_argument("--out", type=Path, default=Path("build/thesis"), help="the folder for the figures")
    given = parser.parse_args()
    market = jv.read(given.file)
    if market.returns.shape != (RETURNS, 1) or market.high is None or market.low is None:
        parser.error(f"the file must hold highs, lows and {RETURNS + 1:,} closes of one index")
    given.out.mkdir(parents=True, exist_ok=True)
    warnings.formatwarning = lambda message, *_: f"Note: {message}\n"
    returns = market.returns.iloc[:, 0] / 100
    returns -= returns.mean()
    y = returns.iloc[:IN_SAMPLE]
    describe(y)

    chain = {"method": "single-move", "chains": 1, "warmup": 20_000, "draws": 80_000, "thin": 1}
    results = {
        "SV": jv.sample(MODELS["SV"], y, prior=PRIOR, **chain),
        "SV by the grid": jv.sample(MODELS["SV"], y, prior=PRIOR),
        "SV-t": jv.sample(MODELS["SV-t"], y, prior=PRIOR | TAILS, draws=5000),
    } | {name: jv.fit(MODELS[name], y) for name in ("GARCH", "GARCH-t")}
    draws = thesis_draws(results["SV"])
    convergence(draws)
    estimates(results)

    auxiliary, filtered = jv.filters.Auxiliary(particles=60_000, proposals=300_000), {}
    for name in MODELS:
        filtered[name] = jv.filter(results[name].model, y, method=auxiliary if "SV" in name else "auto")
    residual_tests(filtered)
    thesis_figures.draw(given.out, y, draws, results["SV"], filtered)
    forecast(returns, market)


if __name__ == "__main__":
    main()
