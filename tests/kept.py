"""A small result of each kind and of each family of models, and the numbers that each shows.

Run as a script with a release on the path, this saves those that a folder lacks, along with their numbers:
`PYTHONPATH=<release> python tests/kept.py tests/results/saved/<version>`.
"""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from panels import panel

import jaxvol as jv
from jaxvol import filters, inference, priors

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


class Family(NamedTuple):
    """`tolerance` is the relative error of a forecast that is made anew from the saved result."""

    make: Callable[[], Any]
    tolerance: float


# Rounding; a grid's or a quadrature's own error; and four Monte Carlo errors of some thousands of particles or paths.
EXACT = 1e-6
GRID = 5e-3
SAMPLED = 0.15

RETURNS = jv.datasets.sp500().returns["sp500"].iloc[-60:]
REGRESSOR = np.abs(np.random.default_rng(0).normal(size=60))
VOLUME = np.round(22 + 8 * np.abs(RETURNS.to_numpy()))
FEW_DRAWS = {"chains": 1, "draws": 16, "warmup": 20}
SV_PRIOR = {"mu": priors.Normal(0, 1), "phi": priors.Beta(20, 1.5), "sigma": priors.HalfNormal(0.5)}
T_PRIOR = {"phi": priors.Uniform(0.5, 0.99), "sigma": priors.LogNormal(-1.5, 0.3), "nu": priors.Exponential(0.1, 2)}


def alone(verb, model, tolerance, **options):
    return Family(lambda: verb(model, RETURNS, **options), tolerance)


def together(verb, model, tolerance, **options):
    return Family(lambda: verb(model, panel(40), **options), tolerance)


RECURSIVE = ("arch", "igarch", "ewma", "gjr-skewt", "tgarch-ged", "egarch-t", "aparch", "figarch")
ON_A_GRID = ("sv-t-leverage", "sv-contemporaneous", "sv-random-walk", "sv-jump", "sv-switching", "sv-smooth")
OBSERVED = ("ccc", "dcc-t", "bekk-scalar", "bekk", "bekk-full", "vech", "ogarch", "factor-arch", "mewma", "uhlig")
HIDDEN = ("factor-sv-t", "correlated-sv", "common-factor-sv", "cholesky-sv", "wishart-sv", "wishart-ar")
FAMILIES = {
    **{name: alone(jv.fit, name, EXACT) for name in RECURSIVE},
    **{name: alone(jv.filter, name, GRID) for name in ON_A_GRID},
    **{name: together(jv.fit, name, EXACT) for name in (*OBSERVED, "latent-factor-arch")},
    **{name: together(jv.sample, name, SAMPLED, **FEW_DRAWS) for name in HIDDEN},
    "garchx": alone(jv.fit, jv.GARCHX(jv.GARCH(), 1), EXACT, x=REGRESSOR),
    "regression-mean": alone(jv.fit, jv.GARCH(mean=jv.RegressionMean(1)), EXACT, x=REGRESSOR),
    "ar-mean": alone(jv.filter, jv.GARCH(mean=jv.ARMean()), EXACT),
    "in-mean": alone(jv.filter, jv.GARCH(mean=jv.VolatilityInMean(jv.ConstantMean(0.1))), EXACT),
    "garch-posterior": alone(jv.sample, "garch", EXACT, **FEW_DRAWS),
    "sv-ml": alone(jv.fit, "sv", GRID),
    "sv-qml": alone(jv.fit, "sv", GRID, method="qml"),
    "sv-laplace": alone(jv.fit, "sv", GRID, method="laplace"),
    "sv-gmm": alone(jv.fit, "sv", GRID, method=filters.GMM(lags=(1, 2, 3))),
    "sv-unscaled-t": alone(jv.filter, jv.SV(errors=jv.UnscaledT()), GRID),
    "sv-volume": alone(jv.filter, "sv-volume", GRID, x=VOLUME),
    "sv-dirichlet": alone(jv.filter, "sv-dirichlet", GRID),
    "sv-multiscale": alone(jv.filter, "sv-multiscale", SAMPLED),
    "sv-long-memory": alone(jv.filter, "sv-long-memory", SAMPLED),
    "sv-auxiliary": alone(jv.filter, "sv", SAMPLED, method="auxiliary"),
    "sv-guided": alone(jv.filter, "sv", SAMPLED, method="guided"),
    "sv-mixture-kalman": alone(jv.filter, "sv", SAMPLED, method="mixture-kalman"),
    "sv-nuts": alone(jv.sample, "sv-t", SAMPLED, method="nuts", prior=T_PRIOR, **FEW_DRAWS),
    "sv-storvik": alone(jv.learn, "sv", SAMPLED, method=inference.Storvik(128, runs=1)),
    "sv-liu-west": alone(jv.learn, "sv", SAMPLED, method=inference.LiuWest(128, runs=1), prior=SV_PRIOR),
}


def held(result):
    """What a result holds, and so must come back exactly."""
    parts = [result.nobs, *result.model.params.values(), getattr(result, "loglik", [])]
    parts += getattr(result, "draws", {}).values()
    return np.concatenate([np.ravel(np.asarray(part, float)) for part in parts])


def forecast(result):
    return result.forecast(2)["variance"].to_numpy()


def write(folder):
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "expected.npz"
    expected = dict(np.load(path)) if path.exists() else {}
    for name in [name for name in (*KINDS, *FAMILIES) if name not in expected]:
        if name in KINDS:
            result = make(name)
            expected[name] = numbers(name, result)
        else:
            result = FAMILIES[name].make()
            expected[name] = held(result)
            expected[f"{name}.forecast"] = forecast(result)
        result.save(folder / f"{name}.npz")
        np.savez_compressed(path, **expected)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jv.ConvergenceWarning)  # they are tiny on purpose
    write(Path(sys.argv[1]))
