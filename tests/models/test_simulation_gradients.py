"""The derivative of a simulation is that of its expectation, or an error. It is never a silent 0."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import trapezoid

import jaxvol as jv
from jaxvol.models import simulate_paths
from jaxvol.models.multivariate.simulation import simulate_panel

KEY = jax.random.key(0)


def price(model):
    if isinstance(model, jv.FactorSV):
        return jnp.sum(simulate_panel(model, KEY, 3)[0] ** 2)
    return jnp.sum(simulate_paths(model, KEY, 3).returns ** 2)


def price_by(model, where):
    """The price as a function of one parameter, and that parameter's value."""
    return lambda value: price(eqx.tree_at(where, model, value)), jnp.asarray(where(model))


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd, lambda function: jax.grad(jax.jit(function))])
@pytest.mark.parametrize(
    ("model", "where", "named"),
    [
        (jv.JumpSV(), lambda model: model.jump_rate, "jump_rate"),
        (jv.JumpSV(leverage="contemporaneous"), lambda model: model.jump_rate, "jump_rate"),
        (jv.JumpSV(leverage="lagged"), lambda model: model.jump_sd, "lagged leverage"),
        (jv.SwitchingSV(), lambda model: model.switch, "switch"),
        (jv.VolumeSV(jv.JumpSV()), lambda model: model.model.jump_rate, "jump_rate"),
        (jv.DirichletSV(), lambda model: model.errors.stick, "stick"),
        (jv.DirichletSV(), lambda model: model.errors.concentration, "concentration"),
        (jv.FactorSV(jumps=True).sized(3), lambda model: model.jump_rate, "jump_rate"),
        (jv.FactorSV(dynamics="switching").sized(3), lambda model: model.stay, "stay"),
    ],
)
def test_the_chance_of_a_discrete_draw_has_no_derivative(model, where, named, transform):
    function, value = price_by(model, where)
    with pytest.raises(jv.ModelError, match=f"{named}.*finite differences"):
        jax.eval_shape(transform(function), value)


@pytest.mark.parametrize(
    ("model", "where"),
    [
        (jv.JumpSV(jump_rate=0.9), lambda model: model.jump_sd),
        (jv.SwitchingSV(), lambda model: model.sigma),
        (jv.DirichletSV(), lambda model: model.mu),
    ],
)
def test_the_other_parameters_keep_theirs(model, where, x64):
    function, value = price_by(model, where)
    function = jax.jit(function)
    difference = float(function(value + 1e-6) - function(value - 1e-6)) / 2e-6
    assert difference != 0
    assert float(jax.grad(function)(value)) == pytest.approx(difference, rel=1e-6)


def test_stopping_the_gradient_frees_the_rest_of_the_model():
    def held(model):
        return price(eqx.tree_at(lambda model: model.jump_rate, model, replace_fn=jax.lax.stop_gradient))

    assert jax.jit(jax.grad(held))(jv.JumpSV()).mu > 0


def test_a_skewed_draw_has_the_derivative_of_its_expectation(x64):
    """Against quadrature of the density, for the skew, which decides a discrete side, and for the tails."""

    def payoff(error):
        return jnp.tanh(error) + jnp.exp(-(error**2))

    def simulated(values):
        return payoff(jv.SkewT(*values).sample(KEY, (50_000,), float))

    def exact(values):
        errors = np.linspace(-200, 200, 400_001)
        return trapezoid(payoff(errors) * np.exp(jv.SkewT(*values).log_prob(errors)), errors)

    values = np.array([6.0, -0.4])
    slopes = np.asarray(jax.jit(jax.jacfwd(simulated))(values))
    expected = [(exact(values + step) - exact(values - step)) / 2e-3 for step in 1e-3 * np.eye(2)]
    standard_errors = slopes.std(axis=0) / len(slopes) ** 0.5
    assert np.all(np.abs(slopes.mean(axis=0) - expected) < 4 * standard_errors)
