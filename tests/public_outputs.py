"""What the verbs give on a few real series.

Run as a script with a release on the path and `JAXVOL_REFERENCE_DIR` set, this records the outputs that a folder lacks:
`PYTHONPATH=<release> python tests/public_outputs.py tests/released/<version>`. A sampled output is run with several
seeds, and recorded as its mean and its standard deviation among them.
"""

import json
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxvol as jv

SEEDS = 12
# Relative errors: of a closed form; of a grid or a quadrature; and of a search, which stops within about a thousandth
# of a standard error.
ROUNDING = 1e-9
GRID = 1e-4
SEARCH = 1e-3


class Output(NamedTuple):
    """`run` takes the returns and a seed, and gives numbers by name. A `tolerance` of None marks a sampled output."""

    series: str
    run: Callable[..., dict[str, float]]
    tolerance: float | None


def returns(series, reference):
    """`"sp500"` is bundled. Any other series is a file among the reference data."""
    if series == "sp500":
        return jv.datasets.sp500().returns.iloc[-1000:]
    columns = {"dem2gbp": ["ret_pct"], "dow5_rmgarch": ["AA", "AXP", "BA"]}.get(series)
    return jv.read(Path(reference, "data", f"{series}.csv"), columns=columns).returns.iloc[-1000:]


def cells(table, title=""):
    """A table's numbers, by row and column."""
    table = pd.DataFrame(table).select_dtypes("number")
    return {f"{title}{row} {column}": float(value) for column in table for row, value in table[column].items()}


def describing(y, seed):
    return cells(jv.describe(y))


def filtering(model, **options):
    def run(y, seed):
        result = jv.filter(model, y, **options)
        found = {"loglik": result.loglik, "last volatility": np.ravel(result.volatility())[-1]}
        return found | cells(result.forecast(3)[["variance"]])

    return run


def fitting(model, **options):
    def run(y, seed):
        result = jv.fit(model, y, **options)
        found = (
            {"loglik": result.loglik} | cells(result.params.rename("estimate")) | cells(result.stderr.rename("error"))
        )
        return found | cells(result.forecast(1, risk=0.01)[["variance", "VaR_1%", "ES_1%"]])

    return run


def fitting_jointly(model):
    def run(y, seed):
        result = jv.fit(model, y)
        covariance = np.reshape(np.asarray(result.forecast_covariance(1)), (y.shape[1], -1))
        return {"loglik": result.loglik} | cells(covariance, "covariance ")

    return run


def sampling(model, **options):
    def run(y, seed):
        result = jv.sample(model, y, seed=seed, **options)
        forecast = result.forecast(5, risk=0.01, seed=seed)[["variance", "VaR_1%", "sum_ES_1%"]]
        return cells(result.summary()[["mean", "sd"]]) | cells(forecast.iloc[[0, -1]])

    return run


def particle_loglik(y, seed):
    return {"loglik": jv.filter(jv.SV(phi=0.95, sigma=0.3), y, method="bootstrap", seed=seed).loglik}


def backtesting(models, columns):
    def run(y, seed):
        study = jv.backtest(models, y, window=500, steps=20, seed=seed)
        forecasts = study.forecasts.groupby("model")["variance"].agg(["first", "last", "mean"])
        return cells(forecasts) | cells(study.scores()[columns])

    return run


LEVERAGED = jv.SV(mu=-0.7, phi=0.94, sigma=0.35, rho=-0.6, leverage="lagged", errors=jv.StudentT(12.0))
OUTPUTS = {
    "sp500-describe": Output("sp500", describing, ROUNDING),
    "sp500-garch-filter": Output("sp500", filtering(jv.GARCH(omega=0.04, alpha=0.18, beta=0.76)), ROUNDING),
    "sp500-sv-filter": Output("sp500", filtering(LEVERAGED), GRID),
    "sp500-garch-t-fit": Output("sp500", fitting("garch-t"), SEARCH),
    "sp500-egarch-fit": Output("sp500", fitting("egarch"), SEARCH),
    "sp500-sv-fit": Output("sp500", fitting("sv"), SEARCH),
    "sp500-garch-backtest": Output("sp500", backtesting(["garch", "ewma"], ["mse", "qlike", "log_score"]), SEARCH),
    "sp500-sv-posterior": Output("sp500", sampling("sv"), None),
    "sp500-garch-posterior": Output("sp500", sampling("garch"), None),
    "sp500-sv-particles": Output("sp500", particle_loglik, None),
    "sp500-sv-backtest": Output("sp500", backtesting("sv", ["qlike", "log_score"]), None),
    "mark-garch-t-fit": Output("dem2gbp", fitting("garch-t"), SEARCH),
    "omxs30-gjr-skewt-fit": Output("omxs30", fitting("gjr-skewt"), SEARCH),
    "omxs30-sv-t-posterior": Output("omxs30", sampling("sv-t", draws=250), None),
    "pound-sv-qml": Output("gbpusd_ksc", fitting("sv", method="qml"), SEARCH),
    "pound-sv-mixture": Output("gbpusd_ksc", sampling("sv", method="mixture"), None),
    "dow-dcc-fit": Output("dow5_rmgarch", fitting_jointly("dcc"), SEARCH),
    "dow-bekk-fit": Output("dow5_rmgarch", fitting_jointly("bekk-scalar"), SEARCH),
}


def write(folder):
    path = folder / "outputs.json"
    recorded = json.loads(path.read_text()) if path.exists() else {}
    for name in [name for name in OUTPUTS if name not in recorded]:
        output = OUTPUTS[name]
        y = returns(output.series, os.environ["JAXVOL_REFERENCE_DIR"])
        if output.tolerance is None:
            # The tests use the seed 0, so their run is independent of these.
            runs = pd.DataFrame([output.run(y, seed) for seed in range(1, SEEDS + 1)])
            recorded[name] = {"value": runs.mean().to_dict(), "sd": runs.std().to_dict()}
        else:
            recorded[name] = {"value": {key: float(value) for key, value in output.run(y, 0).items()}}
        path.write_text(json.dumps(recorded, indent=1) + "\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
