"""Every exact method must find the same posterior as the others, and as the published ones."""

import functools

import numpy as np
import pytest
from references import POUND_PRIOR, SP500

import jaxvol as jv
from jaxvol import inference

pytestmark = pytest.mark.slow

# Each with the steps a draw that give its slowest parameter a hundred effective draws or more.
ANY_SV = {
    "mixture": ("mixture", 5),
    "nuts": ("nuts", 1),
    "hmc": ("hmc", 1),
    "random-walk": ("random-walk", 50),
    "independence": ("independence", 40),
}
WITHOUT_LEVERAGE = {"block": ("block", 20), "single-move": ("single-move", 40), "jpr": ("jpr", 40)}
VARIANTS = {
    "seven": (inference.Mixture(components=7), 5),
    "interwoven": (inference.Mixture(interweave=True), 8),
    "first-order": (inference.Independence(order=1), 40),
    "marginal-nuts": (inference.NUTS(marginal=True), 1),
}
METHODS = ANY_SV | WITHOUT_LEVERAGE | VARIANTS
# Its phi is near 1, where walks are slower.
FOR_THE_POUND = METHODS | {"random-walk": ("random-walk", 120)}
WITH_LEVERAGE = METHODS | {"random-walk": ("random-walk", 80)}


def summary_by(name, model, y, methods=METHODS, **options):
    method, thin = methods[name]
    return jv.sample(model, y, method=method, chains=2, thin=thin, **options).summary()


@pytest.fixture(scope="module")
def by_grid(sp500):
    return functools.cache(lambda model: jv.sample(model, sp500, method="grid").summary())


def assert_same(one, other):
    assert np.all(np.abs(one["mean"] - other["mean"]) < 4 * np.hypot(one["mcse"], other["mcse"]))
    # The standard error of a tail quantile is about 2.1 sd over the root of its ESS, and more in a long tail.
    errors = np.hypot(*(2.1 * part["sd"] / np.sqrt(part["ess_tail"]) for part in (one, other)))
    for end in ("q5", "q95"):
        stretch = np.maximum(1, np.abs(other[end] - other["median"]) / (1.645 * other["sd"])) ** 2
        assert np.all(np.abs(one[end] - other[end]) < 4 * errors * stretch), end


@pytest.fixture(scope="module")
def pound_by_grid(pound):
    return jv.sample("sv", pound, prior=POUND_PRIOR).summary()


@pytest.mark.parametrize("name", METHODS)
def test_the_pound(pound, pound_by_grid, name):
    summary = summary_by(name, "sv", pound, FOR_THE_POUND, prior=POUND_PRIOR)
    assert_same(summary, pound_by_grid)
    own = summary.loc[["phi", "sigma"]]
    # The published means have Monte Carlo errors of their own, of up to a tenth of a standard deviation.
    assert np.all(np.abs(own["mean"] - [0.97779, 0.15850]) < 4 * own["mcse"] + 0.1 * own["sd"])


@pytest.mark.parametrize(
    ("model", "name"),
    [(model, name) for model in SP500 for name in ANY_SV | ({} if "leverage" in model else WITHOUT_LEVERAGE)],
)
def test_the_sp500(sp500, by_grid, model, name):
    methods = WITH_LEVERAGE if "leverage" in model else METHODS
    summary, (means, sds, _) = summary_by(name, model, sp500, methods), SP500[model]
    assert_same(summary, by_grid(model))
    # stochvol's 200,000 draws are worth about 1,000.
    assert np.all(np.abs(summary["mean"] - means) < 4 * np.hypot(summary["mcse"], np.array(sds) / np.sqrt(1000)))


def test_contemporaneous_leverage_under_flat_priors(y):
    model, prior = "sv-contemporaneous", {"mu": jv.priors.Flat(), "phi": jv.priors.Uniform(0, 0.97)}
    assert_same(summary_by("mixture", model, y, prior=prior), jv.sample(model, y, prior=prior, chains=2).summary())


def test_an_ensemble_of_chains_tunes_itself(y):
    posterior = jv.sample("sv", y[:200], method="hmc", chains=64, draws=300, warmup=300)
    assert_same(posterior.summary(), jv.sample("sv", y[:200]).summary())
