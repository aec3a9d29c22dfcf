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
from jaxvol.inference.gibbs.sv.linearised import Linearised, log_evidence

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


def test_the_grids_layout_and_the_quasi_likelihood(short):
    def run(model, y):
        return Grid().chain(model, y).layout, Kalman().smooth(model, y)

    np.testing.assert_allclose(*both_forms(run, jv.SV(), jnp.asarray(short)), rtol=1e-9, atol=1e-12)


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
    found = scenarios.run(["sv-backtest"], ess=2000, dtype="float32")["sv-backtest:forecasts"]
    np.testing.assert_allclose(found[:, 0], expected[:, 0], rtol=0.02)
