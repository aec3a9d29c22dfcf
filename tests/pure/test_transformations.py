"""The pure functions under `jit` and `vmap`, where a grid must grow, and where they have no answer."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from contract import observed_with
from derivatives import as_dtype
from networks import PlantedNews

import jaxvol as jv
from jaxvol import pure
from jaxvol.core.loops import accelerator_forms
from jaxvol.filters import Grid

PERSISTENT = jv.SV(mu=-0.5, phi=0.9995, sigma=0.02)
KEY = jax.random.key(0)


def stack(*models):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *models)


def test_a_batch_of_models_and_late_listings_gives_what_each_gives_alone(y, x64):
    models = jv.GARCH(), jv.GARCH(omega=0.1, alpha=0.2, beta=0.7)
    panel = np.stack([y, np.r_[np.full(100, np.nan), y[:400]]])

    def everything(model, y):
        fit = pure.fit(model, y)
        return pure.filter(model, y).predicted, pure.forecast(model, y, 3), fit.model.to_vector(), fit.converged

    predicted, forecasts, estimates, converged = jax.jit(jax.vmap(everything))(stack(*models), panel)
    assert converged.all()
    for row, model in enumerate(models):
        expected = jv.filter(model, panel[row])
        np.testing.assert_allclose(predicted[row], expected.predicted)
        np.testing.assert_allclose(forecasts[row], expected.forecast(3)["variance"])
        np.testing.assert_allclose(estimates[row], jv.fit(model, panel[row]).params, rtol=1e-4)


@pytest.mark.slow
def test_under_jit_only_the_persistent_lane_needs_a_larger_grid(sp500, x64):
    y = sp500.to_numpy()
    models = stack(jv.SV(), PERSISTENT)
    assert np.isnan(jax.vmap(lambda model: pure.loglik(model, y, method=Grid(128)))(models)).tolist() == [False, True]
    found = jax.jit(jax.vmap(pure.loglik, (0, None)))(models, y)
    np.testing.assert_allclose(found, [jv.loglik(jv.SV(), y), jv.loglik(PERSISTENT, y)], atol=2e-3)


@pytest.mark.slow
def test_derivatives_of_every_order_pass_through_the_larger_grid(sp500, x64):
    y = sp500.to_numpy()[-700:]
    models = stack(jv.SV(), PERSISTENT)
    assert pure.filter(PERSISTENT, y).nodes > 128

    def derivatives(model, method):
        return (
            jax.grad(lambda model, y: pure.loglik(model, y, method=method), (0, 1))(model, y),
            jax.hessian(lambda model: pure.loglik(model, y, method=method))(model),
            jax.jacfwd(lambda model: pure.forecast(model, y, 3, method=method))(model),
            jax.grad(lambda model: pure.filter(model, y, method=method).filtered.mean())(model),
        )

    found = jax.jit(jax.vmap(lambda model: derivatives(model, "auto")))(models)
    expected = jax.jit(jax.vmap(lambda model: derivatives(model, Grid(400))))(models)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-3, atol=1e-5)
    too_large = jax.jit(jax.vmap(jax.grad(lambda y, model: pure.filter(model, y).filtered.sum()), (None, 0)))(y, models)
    assert np.isfinite(too_large[0]).all() and np.isnan(too_large[1]).all()


@pytest.mark.slow
def test_a_state_too_persistent_for_any_default_says_what_it_needs(sp500, x64):
    y = sp500.to_numpy()[-300:]
    model = jv.SV(mu=-0.5, phi=0.9999, sigma=0.004)
    failed = jax.jit(pure.filter)(model, y)
    assert not failed.sound and np.isnan(failed.predicted).all() and 512 < failed.nodes < 1024
    assert np.isnan(jax.grad(lambda model: pure.loglik(model, y, method=Grid(128)))(model).to_vector()).all()
    mended = pure.filter(model, y, method=Grid(int(failed.nodes) + 1))
    assert mended.sound and mended.loglik == pytest.approx(float(jv.loglik(model, y)), abs=2e-3)


@pytest.mark.slow
def test_a_bad_tick_in_float32_is_filtered_in_logarithms(y):
    y = y[:200].astype(np.float32)
    y[150] = 60
    model = jv.SV(mu=-0.5, phi=0.97, sigma=0.15)
    assert np.isnan(pure.loglik(model, y, method=Grid(128)))
    value, gradient = jax.jit(jax.value_and_grad(pure.loglik))(model, y)
    assert value == pytest.approx(float(jv.loglik(model, y.astype(float))), abs=0.01)
    up, down = (float(jv.filter(model.replace({"sigma": 0.15 + step}), y).loglik) for step in (1e-4, -1e-4))
    assert gradient.sigma == pytest.approx((up - down) / 2e-4, rel=0.01)
    np.testing.assert_allclose(pure.forecast(model, y, 2), jv.filter(model, y).forecast(2)["variance"], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"), [("gjr-t", "ml"), ("egarch", "ml"), ("sv", "ml"), ("sv", "qml"), ("sv", "laplace")]
)
def test_a_whole_fit_equals_the_verbs_and_follows_a_change_of_units(sp500, name, method, x64):
    """Scaling the returns has a known effect on the estimates, which the implicit derivative must find."""
    y = sp500.to_numpy()[-800:]
    fit, moved = jax.jvp(lambda y: pure.fit(name, y, method=method).model, (y,), (y,))
    np.testing.assert_allclose(fit.to_vector(), jv.fit(name, y, method=method).params, rtol=2e-3, atol=1e-5)
    _, expected = jax.jvp(lambda factor: fit.rescale(factor).to_vector(), (1.0,), (1.0,))
    np.testing.assert_allclose(moved.to_vector(), expected, atol=1e-4)


@pytest.mark.slow
def test_a_fit_moves_to_a_larger_grid_if_its_estimate_needs_one(x64):
    y = jv.simulate(PERSISTENT, 2500, seed=1).returns
    fixed = {"phi": 0.9995, "mu": -0.5}
    assert not pure.fit("sv", y, fixed=fixed, method=Grid(128)).converged
    fit = jax.jit(lambda y: pure.fit("sv", y, fixed=fixed))(y)
    assert fit.converged and fit.model.sigma == pytest.approx(jv.fit("sv", y, fixed=fixed).params["sigma"], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("for_accelerator", [False, True])
def test_a_batch_of_gradients_does_not_hold_every_node_of_every_day(for_accelerator):
    """By the compiler's count. One such table of a thousand series by a thousand days would take 0.5 GB."""
    y = jax.ShapeDtypeStruct((1000, 1000), np.float32)
    model = as_dtype(jv.SV(), np.float32)
    for loglik in (jv.loglik, pure.loglik):
        with accelerator_forms(for_accelerator):
            compiled = jax.jit(jax.vmap(jax.grad(loglik), (None, 0))).lower(model, y).compile()
        assert compiled.memory_analysis().temp_size_in_bytes < 10**9


@pytest.mark.slow
def test_an_accelerators_gradient_in_blocks_is_the_cpus(y, x64):
    expected = jax.grad(pure.loglik)(jv.SV(rho=-0.5), y[:101])
    with accelerator_forms(True):
        found = jax.grad(pure.loglik)(jv.SV(rho=-0.5), y[:101])
    np.testing.assert_allclose(found.to_vector(), expected.to_vector(), rtol=1e-5)


def test_without_enough_returns_there_is_a_flag_or_nan(x64):
    nothing = np.full(30, np.nan)
    panel = np.stack([nothing, np.r_[np.sin(np.arange(5)), nothing[5:]], np.zeros(30)])
    assert not jax.vmap(lambda y: pure.fit("arch", y).converged)(panel).any()
    assert not pure.filter("arch", nothing).sound
    assert np.isnan(pure.forecast("arch", nothing)).all()
    assert np.isnan(pure.simulate("arch", KEY, 2, after=nothing).returns).all()


@pytest.mark.slow
def test_regressors_are_read_and_simulated(y, x64):
    model = jv.GARCHX(jv.GARCH(mean=jv.RegressionMean(1, const=0.1, coef=0.5)), xi=0.02)
    x = np.c_[np.sin(np.arange(500)), 1 + np.cos(np.arange(500))]
    np.testing.assert_allclose(pure.filter(model, y, x=x).predicted, jv.filter(model, y, x=x).predicted)
    key = jax.random.split(jax.random.wrap_key_data(np.uint32([0, 0])), 1)[0]
    drawn = jax.jit(lambda x: pure.simulate(model, key, 500, x=x))(x)
    np.testing.assert_allclose(drawn.returns, jv.simulate(model, 500, x=x).returns)


def test_arrays_that_are_left_out_keep_their_values_and_their_room():
    model = jv.GARCH(alpha=0.05, beta=0.9)
    free = pure.unconstrain(model, fixed=["beta"])
    np.testing.assert_allclose(pure.constrain(model, free).to_vector(), model.to_vector(), rtol=1e-6)
    extreme = pure.constrain(model, {"omega": jnp.array(-1e4), "alpha": jnp.array([1e4])})
    assert extreme.omega > 0 and extreme.beta == np.float32(0.9) and extreme.alpha == pytest.approx(0.1, abs=1e-6)
    assert 0 < pure.constrain(jv.SV(), {"phi": jnp.array(1e4)}).phi < 1
    at_edge = jv.GJR(alpha=0.0, gamma=0.1, beta=0.9)
    np.testing.assert_allclose(
        pure.constrain(at_edge, pure.unconstrain(at_edge)).to_vector(),
        at_edge.to_vector(),
        atol=20 * np.finfo(np.float32).eps,
    )


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: pure.forecast("garch", np.ones((30, 2))), jv.DataError, "use jax.vmap"),
        (lambda: pure.forecast("garch", np.ones(30), 0), jv.ModelError, "horizon must be a whole number"),
        (lambda: jax.jit(lambda n: pure.simulate("garch", KEY, n))(3), jv.ModelError, "n must be a whole number"),
        (lambda: pure.filter("sv", np.ones(30), method="kalman"), jv.ModelError, "What works: 'grid'"),
        (lambda: pure.loglik("dcc", np.ones(30)), jv.DataError, "Expected a table"),
        (lambda: pure.fit("vech", np.ones((30, 2)), method="flexible"), jv.ModelError, "What works: 'ml'"),
        (lambda: pure.unconstrain("garch", fixed=["phi"]), jv.ModelError, "no parameter 'phi'"),
        (lambda: pure.constrain("garch", {"alpha": 0.0}), jv.ModelError, r"alpha must have the shape \(1,\)"),
        (lambda: pure.constrain("garch", np.zeros(3)), jv.ModelError, "free must be a mapping"),
    ],
)
def test_what_can_be_checked_is(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "instead"),
    [
        (lambda y: jv.fit("garch", y), "pure.fit"),
        (lambda y: jv.filter(jv.GARCH(omega=y[0]), np.ones(30)), "pure.filter or jv.pure.forecast"),
        (lambda y: jv.simulate(jv.SV(mu=y[0]), 10), "pure.simulate"),
        (lambda y: jv.sample("sv", y), "pure.loglik"),
        (lambda y: jv.learn("sv", y), "pure.filter"),
        (lambda y: jv.backtest({"a": "garch", 1: "gjr"}, y), "pure.fit and jv.pure.forecast"),
        (lambda y: jv.describe(y), "pure"),
    ],
)
def test_a_verb_that_is_given_a_tracer_points_here(call, instead):
    with pytest.raises((jv.ModelError, jv.DataError), match=f"use jv.{instead}"):
        jax.jit(call)(np.ones(30))


@pytest.mark.slow
def test_the_thirty_line_beta_t_egarch_of_the_docs_gives_the_reference_values(reference):
    """Sucarrat's (2013) Nasdaq returns, with the skew held at symmetry."""
    page = (Path(__file__).parents[2] / "docs/jax.md").read_text()
    recipe = next(block for block in page.split("```python\n") if "class BetaTEGARCH" in block).partition(
        "\n\n\njv.fit"
    )[0]
    assert len(recipe.splitlines()) <= 30
    names = {"jv": jv, "jnp": jnp}
    exec(recipe, names)
    returns = pd.read_csv(reference / "data/nasdaq_betategarch.csv", index_col=0, parse_dates=True)["return"]
    fit = jv.fit(names["BetaTEGARCH"](), returns)
    assert fit.converged and fit.loglik == pytest.approx(-5607.738958, abs=1e-5)
    np.testing.assert_allclose(fit.params, [1.3780125, 0.9994693, 0.0261572, 0.0241714, 11.131955], rtol=1e-4)

    gappy = returns.mask(np.random.default_rng(0).random(len(returns)) < 0.05)
    with_gaps = jv.fit(names["BetaTEGARCH"](), gappy)
    assert with_gaps.converged and np.all(np.abs(with_gaps.params - fit.params) < 2 * fit.stderr)
    np.testing.assert_allclose(with_gaps.forecast(5)["variance"], fit.forecast(5)["variance"], rtol=0.2)


def test_every_likelihood_of_a_late_listing_begins_at_its_first_return(y, x64):
    model = jv.IGARCH()
    late = np.r_[np.full(300, np.nan), y[:200]]
    found = [jv.loglik(model, late), jax.jit(jv.loglik)(model, late), pure.loglik(model, late)]
    np.testing.assert_allclose(found, jv.filter(model, y[:200]).loglik)


def test_dated_regressors_are_matched_by_date(sp500, x64):
    returns = sp500.iloc[-100:]
    x = sp500.abs().shift()
    assert pure.loglik(jv.GARCHX(), returns, x=x) == pytest.approx(
        float(pure.loglik(jv.GARCHX(), returns.to_numpy(), x=x.to_numpy()[-100:]))
    )


def test_a_model_whose_mean_is_no_field_carries_on_from_the_past(y):
    future = pure.simulate(PlantedNews(), KEY, 2, after=y)
    assert future.variance[0] == pytest.approx(float(pure.forecast(PlantedNews(), y)[0]))


@pytest.mark.slow
def test_a_traced_model_and_fixed_value_may_be_fitted_and_the_value_differentiated(y, x64):
    def profile(model, gamma):
        return pure.fit(model, y, fixed={"gamma": gamma}).loglik

    slope = jax.jit(jax.grad(profile, 1))(jv.GJR(), 0.2)
    up, down = (jv.fit("gjr", y, fixed={"gamma": 0.2 + step}).loglik for step in (1e-3, -1e-3))
    assert slope == pytest.approx((up - down) / 2e-3, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "name"),
    [
        (jv.ARCH(errors=jv.SkewT(6.0, -0.3)), "skew"),
        (jv.ARCH(errors=jv.GED(1.3)), "shape"),
        (jv.MultivariateEWMA(errors=jv.StudentT(5.0), assets=2), "nu"),
        (jv.HEAVY(), "shape_m"),
    ],
)
def test_a_shapes_derivative_at_a_fixed_quantile_is_that_of_the_expectation(model, name, y, x64):
    keys = jax.random.split(KEY, 400_000)
    past = observed_with(model, y[:30]) if name != "nu" else np.c_[y[:30], y[30:60]]
    free = pure.unconstrain(model)

    def payoff(model, key):
        drawn = pure.simulate(model, key, 1, after=past)
        outcome = drawn.measures["realized"] if name == "shape_m" else drawn.returns
        return jnp.maximum(outcome.ravel()[0] - 0.3, 0)

    @jax.jit
    def payoffs(shift):
        moved = pure.constrain(model, free | {name: free[name] + shift})
        return jax.vmap(payoff, (None, 0))(moved, keys)

    slopes = np.asarray(jax.jvp(payoffs, (0.0,), (1.0,))[1])
    differences = np.asarray(payoffs(0.1) - payoffs(-0.1)) / 0.2
    error = np.std(slopes - differences) / np.sqrt(len(keys))
    assert abs(slopes.mean()) > 5 * error
    assert slopes.mean() == pytest.approx(differences.mean(), abs=4 * error, rel=0.01)


def test_a_multivariate_models_forecast_is_its_verbs(y, x64):
    table = y[:90].reshape(30, 3)
    expected = jv.filter("mewma", table).forecast_covariance(2)
    np.testing.assert_allclose(jax.jit(lambda table: pure.forecast("mewma", table, 2))(table), expected)
