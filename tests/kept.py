"""A small result of each kind, and what it shows. Run this file once for each new format, to keep a saved set."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxvol as jv
from jaxvol.results.saving import FORMAT

FOLDER = Path(__file__).parent / "results/saved"
KINDS = ("fit", "posterior", "gibbs", "filtered", "learned", "comparison", "backtest", "simulation")
SHOWN = {
    "fit": lambda one: [one.summary(), one.forecast(3), one.volatility(), one.loglik],
    "posterior": lambda one: [one.summary(), one.draws["phi"], one.forecast(3)],
    "gibbs": lambda one: [one.summary(), one.paths, one.log_variance(), one.volatility()],
    "filtered": lambda one: [one.loglik, one.ess],
    "learned": lambda one: [one.parameters(), one.log_evidence, one.volatility()],
    "comparison": lambda one: [one, one.log_bayes_factors()],
    "backtest": lambda one: [one.forecasts, one.params, one.scores("parkinson")],
    "simulation": lambda one: [one.returns, one.variance, one.state],
}


def make(kind):
    market = jv.datasets.sp500()
    market = jv.MarketData(*(table.iloc[-70:] for table in (market.returns, market.prices, market.high, market.low)))
    y, prior = market.returns["sp500"], {"mu": jv.priors.Normal(0, 1), "sigma2": jv.priors.InverseGamma(2.5, 0.1)}
    makers = {
        "fit": lambda: jv.fit("garch-t", pd.DataFrame({"a": y, "b": y.shift(5)}), fixed={"nu": 7}),
        "posterior": lambda: jv.sample("sv", y, prior=prior, chains=2, draws=200),
        "gibbs": lambda: jv.sample("sv", y, method="mixture", chains=2, draws=50, warmup=50, paths="all"),
        "filtered": lambda: jv.filter(jv.SV(leverage="lagged", rho=-0.4), y, particles=256),
        "learned": lambda: jv.learn("sv", y[:25], prior=prior, particles=256),
        "comparison": lambda: jv.compare(
            jv.learn({"a": jv.SV(phi=0.5), "b": jv.SV()}, y[:25], fixed=["phi"], prior=prior, particles=256)
        ),
        "backtest": lambda: jv.backtest("garch", market, window=60, steps=10, horizon=2, risk=0.05, annualise=True),
        "simulation": lambda: jv.simulate("sv", 20, paths=2),
    }
    with warnings.catch_warnings(action="ignore", category=jv.ConvergenceWarning):  # they are tiny on purpose
        return makers[kind]()


def numbers(kind, result):
    with warnings.catch_warnings(action="ignore", category=jv.ConvergenceWarning):
        parts = SHOWN[kind](result)
    parts = [pd.DataFrame(part).select_dtypes("number") if isinstance(part, pd.DataFrame) else part for part in parts]
    return np.concatenate([np.asarray(part, float).ravel() for part in parts])


if __name__ == "__main__":
    (FOLDER / str(FORMAT)).mkdir(parents=True)
    results = {kind: make(kind) for kind in KINDS}
    for kind, result in results.items():
        result.save(FOLDER / f"{FORMAT}/{kind}.npz")
    np.savez_compressed(FOLDER / f"{FORMAT}/expected.npz", **{kind: numbers(kind, results[kind]) for kind in KINDS})
