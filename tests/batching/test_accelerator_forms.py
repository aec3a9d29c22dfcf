"""What an accelerator would run, run on the CPU, against the CPU's own forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scenarios
from lowering import exported

import jaxvol as jv
from jaxvol.core.loops import accelerator_forms
from jaxvol.filters import Grid, Kalman
from jaxvol.filters.banded import Band, eliminate
from jaxvol.forecasting.backtest.pooling import PooledStudy
from jaxvol.inference.gibbs.sv.linearised import Linearised, log_evidence
from jaxvol.inference.optimise import batched
from jaxvol.models.recursive import AbstractRecursive

pytestmark = pytest.mark.usefixtures("x64")


def both_forms(function, *arguments):
    jitted, found = jax.jit(function), []
    for wide in (False, True):
        with accelerator_forms(wide):
            found.append(np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(jitted(*arguments))]))
    return found


@pytest.fixture(scope="module")
def short(y):
    values = y[:21].copy()
    values[[3, 20]], values[9] = np.nan, 60.0
    return values


def test_banded_elimination_needs_no_loop():
    rng = np.random.default_rng(0)
    band = Band(2 + rng.random(21), np.r_[0, rng.uniform(-1, 1, 20)], rng.standard_normal(21))

    def solve(band):
        return eliminate(band).mean(), eliminate(band).pivots

    np.testing.assert_allclose(*both_forms(solve, band), rtol=1e-12)
    assert "stablehlo.while" not in exported(solve, band)
    assert "stablehlo.while" in jax.jit(solve).lower(band).as_text()


@pytest.mark.parametrize("leverage", [None, "lagged", "contemporaneous"])
def test_the_gibbs_samplers_collapsed_likelihood(leverage):
    rng, model = np.random.default_rng(1), jv.SV(mu=0.3, leverage=leverage, rho=-0.5 if leverage else None)
    days = Linearised(rng.standard_normal(21), rng.random(21) * (np.arange(21) % 5 != 2), *rng.random((2, 21)))
    np.testing.assert_allclose(*both_forms(log_evidence, model, days), rtol=1e-11)


def test_the_quasi_likelihood(short):
    np.testing.assert_allclose(*both_forms(Kalman().smooth, jv.SV(), jnp.asarray(short)), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("shock", [1.0, 60.0, 1e4])
@pytest.mark.parametrize("model", [jv.SV(), jv.SV(nu=6.0)], ids=["normal", "t"])
def test_a_few_fixed_steps_place_the_grid_as_the_cpus_search_does(short, model, shock):
    """Either form stops within half a standard deviation of each day's mode, and the grid spans six each way."""
    y = jnp.asarray(short).at[9].set(shock)
    on_cpu, on_accelerator = both_forms(lambda y: Grid().chain(model, y).layout, y)
    span = on_cpu[1] - on_cpu[0]
    np.testing.assert_allclose(on_accelerator[:2], on_cpu[:2], atol=span / 24)
    np.testing.assert_allclose(on_accelerator[2], on_cpu[2], rtol=1 / 12)


@pytest.mark.parametrize("model", [jv.GARCH(nu=6.0), jv.GARCH(2, 3), jv.ARCH(2), jv.GJR(), jv.EWMA()], ids=repr)
def test_a_linear_recursion_needs_no_loop_and_matches_its_own_updates(short, model):
    def by_updates(model, y):
        first = model.presample(y)
        return jax.vmap(model.predict)(AbstractRecursive.run(model, first, y)[1])

    def at_once(model, y):
        return model.variances(y)

    def with_gradient(variances):
        return lambda model, y: (variances(model, y), jax.grad(lambda at: jnp.log(variances(at, y)).sum())(model))

    y = jnp.asarray(short)
    expected = both_forms(with_gradient(by_updates), model, y)[0]
    for found in both_forms(with_gradient(at_once), model, y):
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-12)
    assert "stablehlo.while" not in exported(with_gradient(at_once), model, y)


def test_a_rolling_search_takes_few_rounds_in_sequence_and_finds_the_cpus_maxima(sp500, as_accelerator, monkeypatch):
    options = {"window": 120, "steps": 40}
    expected = jv.backtest("garch", sp500, **options).forecasts
    as_accelerator()
    launches = []
    launch = batched._Lanes._launch
    monkeypatch.setattr(batched._Lanes, "_launch", lambda *given: launches.append(None) or launch(*given))
    found = jv.backtest("garch", sp500, **options).forecasts
    assert len(launches) * batched._ACCELERATOR_ROUNDS_A_LAUNCH <= 150
    np.testing.assert_allclose(found["variance"], expected["variance"], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "dtype"), [("sv", None), ("sv-t", "float32")])
def test_a_pool_in_one_launch_agrees_with_the_hosts(sp500, as_accelerator, monkeypatch, name, dtype):
    y = sp500["2016":].iloc[:540].copy()
    y.iloc[[100, 510]] = np.nan
    options = {"steps": 40, "horizon": [1, 5], "dtype": dtype}
    expected = jv.backtest(name, y, ess=3000, **options).forecasts
    as_accelerator()
    monkeypatch.setattr(PooledStudy, "_solve", None)
    found = jv.backtest(name, y, **options).forecasts
    assert (found["status"] == "ok").all()
    assert found["ess"].min() >= 400
    # A draw's forecast varies by about a fifth of its mean.
    np.testing.assert_allclose(found["variance"], expected["variance"], rtol=4 * 0.2 * np.sqrt(1 / 400 + 1 / 3000))
    np.testing.assert_allclose(found["log_score"], expected["log_score"], atol=0.05)


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("garch-posteriors", 1e-9),
        *(
            pytest.param(name, tolerance, marks=pytest.mark.slow)
            for name, tolerance in {
                "garch-fit": 1e-4,
                "garch-backtest": 1e-4,
                "garch-chains": 1e-6,
                "garch-bayesian-backtest": 1e-9,
                "sv-fit": 1e-4,
                "sv-learn": 1e-6,
            }.items()
        ),
    ],
)
def test_the_verbs_give_the_same_numbers(name, tolerance, as_accelerator):
    """To rounding, or to the optimiser's stopping rule."""
    expected = scenarios.run([name])
    as_accelerator()
    for key, value in scenarios.run([name]).items():
        np.testing.assert_allclose(value, expected[key], rtol=tolerance, atol=tolerance, err_msg=key)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("method", ["grid", "mixture", "nuts"])
def test_sv_posteriors_agree(method, dtype, as_accelerator):
    y = scenarios.panel(3)[:, ::2]
    expected = jv.sample("sv", y, draws=2000).summary()
    as_accelerator()
    found = jv.sample("sv", y, method=method, dtype=dtype, seed=1).summary()
    assert np.all(np.abs(found["mean"] - expected["mean"]) < 4 * np.hypot(found["mcse"], expected["mcse"]))


@pytest.mark.slow
def test_a_pooled_backtest_agrees(as_accelerator):
    expected = scenarios.run(["sv-backtest"], ess=2000)["sv-backtest:forecasts"]
    as_accelerator()
    found = scenarios.run(["sv-backtest"], dtype="float32")["sv-backtest:forecasts"]
    np.testing.assert_allclose(found[:, 0], expected[:, 0], rtol=0.02)
