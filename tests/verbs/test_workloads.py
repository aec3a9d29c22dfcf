"""Requests that could not finish are refused, and very slow ones are warned of, before anything is run."""

import numpy as np
import pytest

import jaxvol as jv
from jaxvol.batching import job, machine
from jaxvol.verbs.workloads import check_assets


@pytest.fixture(autouse=True)
def small_machine_that_runs_nothing(monkeypatch):
    monkeypatch.setattr(machine, "host_memory", lambda: 16 * 10**9)
    monkeypatch.setattr(job, "make_room", lambda: pytest.fail("The work was begun."))


def noise(days, assets):
    return np.random.default_rng(0).normal(size=(days, assets))


@pytest.mark.parametrize(
    ("model", "shape", "options", "limit"),
    [
        ("sv", (500, 1), {"chains": 10**5, "draws": 8, "warmup": 10**6}, "at most 1,000,000,000"),
        ("sv", (500, 1), {"chains": 10**5, "draws": 8, "thin": 10**7, "method": "mixture"}, "at most 1,000,000,000"),
        ("factor-sv", (50, 3), {"chains": 10**5, "draws": 8, "warmup": 10**6}, "at most 1,000,000,000"),
        ("sv", (500, 1), {"chains": 900, "draws": 8, "warmup": 10**6}, "16.0 GB"),
        ("garch", (500, 1), {"chains": 8, "draws": 8, "thin": 10**7 + 10**6}, "16.0 GB"),
        ("sv", (500, 1), {"chains": 10**5, "method": "pmmh"}, "16.0 GB"),
        ("sv", (50_000, 1), {"chains": 10**5, "draws": 8, "method": "mixture"}, "16.0 GB"),
        ("garch", (50, 500), {"draws": 10**6, "method": "nuts"}, "16.0 GB"),
        ("cholesky-sv", (1000, 10), {"chains": 10**5, "draws": 8}, "16.0 GB"),
    ],
)
def test_chains_that_could_not_finish_are_refused(model, shape, options, limit):
    with pytest.raises(jv.ModelError, match=f"{limit}.*fewer chains"):
        jv.sample(model, noise(*shape), **options)


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: jv.simulate("sv-long-memory", 10**4, paths=10**4), "fewer paths"),
        (lambda: jv.prior_predictive("sv-long-memory", 10**4, paths=10**4), "fewer paths"),
        (lambda: jv.learn("sv", noise(50, 100), particles=10**7), "fewer particles"),
        (lambda: jv.filter("wishart-sv", noise(100, 40), particles=10**6), "fewer particles"),
        (lambda: jv.loglik("wishart-sv", noise(100, 40), particles=10**6), "fewer particles"),
        (lambda: jv.backtest("garch", noise(2100, 50), window=100, steps=2000, horizon=1000, risk=True), "fewer steps"),
    ],
)
def test_other_work_that_cannot_fit_is_refused(call, remedy, monkeypatch):
    monkeypatch.setattr(machine, "host_memory", lambda: 4 * 10**9)
    with pytest.raises(jv.ModelError, match=f" 4.0 GB.*{remedy}"):
        call()


@pytest.mark.parametrize("model", [jv.SV(), jv.GARCH(), jv.ARCH()])
def test_too_many_autocorrelations_are_refused(model):
    with pytest.raises(jv.ModelError, match="lags can be at most 10,000,000"):
        model.autocorrelation(10**10)


def backtest(model, y):
    return jv.backtest(model, y, window=len(y) - 1)


@pytest.mark.parametrize(
    ("verb", "model", "assets", "outcome", "remedy"),
    [
        (jv.sample, "wishart-sv", 100, jv.ModelError, "factor-sv"),
        (backtest, "wishart-ar", 100, jv.ModelError, "factor-sv"),
        (jv.fit, "dcc", 1000, jv.ModelError, "composite"),
        (jv.fit, "dcc", 250, jv.ConvergenceWarning, "composite"),
        (backtest, "dcc", 250, jv.ConvergenceWarning, "composite"),
        (jv.sample, "wishart-sv", 20, jv.ConvergenceWarning, "factor-sv"),
        (jv.sample, "correlated-sv", 50, jv.ConvergenceWarning, "factor-sv"),
        (jv.sample, "uhlig", 30, jv.ConvergenceWarning, "jv.fit"),
        (jv.fit, "vech", 30, jv.ConvergenceWarning, "flexible"),
        (jv.fit, "bekk-full", 20, jv.ConvergenceWarning, "composite"),
    ],
)
def test_too_many_assets_name_the_method_that_suits(verb, model, assets, outcome, remedy):
    """The tests turn the warning into an error, which shows that it comes before the work."""
    with pytest.raises(outcome, match=f"suits about .*{remedy}"):
        verb(model, noise(assets + 100, assets))


def test_the_remedies_take_those_sizes():
    check_assets(jv.DCC(assets=1000), "composite")
    check_assets(jv.FactorSV(assets=100), "posterior")
    check_assets(jv.DiagonalVech(assets=100), "flexible")
    check_assets(jv.UhligWishart(assets=100), "ml")
