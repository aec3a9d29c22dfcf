"""A small result of each kind, and what it shows. Run this file for each new format or kind, to keep a saved set."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from panels import panel

import jaxvol as jv
from jaxvol.results.saving import FORMAT

FOLDER = Path(__file__).parent / "results/saved"
SHOWN = {
    "fit": lambda one: [one.summary(), one.forecast(3), one.volatility(), one.loglik],
    "posterior": lambda one: [one.summary(), one.draws["phi"], one.forecast(3)],
    "gibbs": lambda one: [one.summary(), one.paths, one.log_variance(), one.volatility()],
    "filtered": lambda one: [one.loglik, one.ess],
    "learned": lambda one: [one.parameters(), one.log_evidence, one.volatility()],
    "comparison": lambda one: [one, one.log_bayes_factors()],
    "backtest": lambda one: [one.forecasts, one.params, one.scores("parkinson")],
    "simulation": lambda one: [one.returns, one.variance, one.state],
    "joint-fit": lambda one: [one.params, one.loglik, one.forecast_covariance(1)],
    "joint-posterior": lambda one: [one.summary(), one.covariance(), one.correlation(), one.loading_paths()],
    "joint-filtered": lambda one: [one.loglik, one.ess, one.model.level],
    "joint-backtest": lambda one: [one.forecasts, one.scores(), one.portfolio.forecasts],
}
KINDS = tuple(SHOWN)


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
        "joint-fit": lambda: jv.fit("dcc", panel()),
        "joint-posterior": lambda: jv.sample(jv.FactorSV(time_varying=True), panel(30), chains=1, draws=8, warmup=20),
        "joint-filtered": lambda: jv.filter("wishart-sv", panel(30), particles=64),
        "joint-backtest": lambda: jv.backtest("mewma", panel(40), window=30, refit_every=10, horizon=2, risk=0.05),
    }
    with warnings.catch_warnings(action="ignore", category=jv.ConvergenceWarning):  # they are tiny on purpose
        return makers[kind]()


def numbers(kind, result):
    with warnings.catch_warnings(action="ignore", category=jv.ConvergenceWarning):
        parts = SHOWN[kind](result)
    parts = [pd.DataFrame(part).select_dtypes("number") if isinstance(part, pd.DataFrame) else part for part in parts]
    return np.concatenate([np.asarray(part, float).ravel() for part in parts])


if __name__ == "__main__":
    folder = FOLDER / str(FORMAT)
    folder.mkdir(parents=True, exist_ok=True)
    expected = dict(np.load(folder / "expected.npz")) if (folder / "expected.npz").exists() else {}
    for kind in set(KINDS) - set(expected):
        (result := make(kind)).save(folder / f"{kind}.npz")
        expected[kind] = numbers(kind, result)
    np.savez_compressed(folder / "expected.npz", **expected)
