"""A model with a matrix parameter and a neural network, written from public names alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxvol as jv
from jaxvol.models import POSITIVE, AbstractRecursive, Interval, parameter

TRANSITION = np.array([[0.5, 0.3], [0.05, 0.9]])


class NeuralComponents(AbstractRecursive):
    """A short-run variance that a network feeds with each squared shock, and a long-run one that follows it."""

    net: eqx.nn.MLP
    omega: float = parameter(POSITIVE, default=0.03)
    transition: np.ndarray = parameter(Interval(0.0, 1.0), default=TRANSITION, ndim=2)
    mean: jv.ZeroMean = jv.ZeroMean()
    errors: jv.StudentT = jv.StudentT(8.0)

    def init(self, shocks):
        return jnp.full(2, jnp.nanmean(shocks**2))

    def predict(self, state):
        return state[0]

    def update(self, state, shock):
        weight = self.net(shock[None] / jnp.sqrt(state[0]))[0]
        return self.transition @ state + jnp.array([0.3 * weight * shock**2, self.omega])


def network(activation=jnp.tanh):
    return eqx.nn.MLP(1, 1, 2, 1, activation, jax.nn.sigmoid, key=jax.random.key(0))


def by_hand(model, returns):
    """The log-likelihood of returns with no gap, and the next variance."""
    first, second = model.net.layers
    state = np.full(2, np.mean(returns**2))
    nu = model.errors.nu
    loglik = 0.0
    for shock in returns:
        loglik += stats.t.logpdf(shock, nu, scale=np.sqrt(state[0] * (nu - 2) / nu))
        hidden = np.tanh(first.weight[:, 0] * shock / np.sqrt(state[0]) + first.bias)
        weight = 1 / (1 + np.exp(-(second.weight[0] @ hidden + second.bias[0])))
        state = model.transition @ state + [0.3 * weight * shock**2, model.omega]
    return loglik, state[0]


@pytest.fixture(scope="module")
def model():
    return NeuralComponents(network())


@pytest.fixture(scope="module")
def returns(model):
    return jv.simulate(model, 1200, seed=2).returns


@pytest.fixture(scope="module")
def held(model):
    """The hidden layer, the long-run row and one more entry, without which the rest are not identified."""
    names = ["net.layers.0.weight[1,1]", "net.layers.0.weight[2,1]", "net.layers.0.bias[1]", "net.layers.0.bias[2]"]
    names += ["net.layers.1.weight[1,2]", "transition[2,1]", "transition[2,2]", "omega"]
    return {name: model.params[name] for name in names}


@pytest.fixture(scope="module")
def fit(model, returns, held):
    return jv.fit(model, returns, fixed=held)


def test_every_entry_has_a_name(model):
    assert model.names[:3] == ("net.layers.0.weight[1,1]", "net.layers.0.weight[2,1]", "net.layers.0.bias[1]")
    assert model.params["transition[2,1]"] == TRANSITION[1, 0]
    assert len(model.names) == 7 + 1 + 4 + 1
    changed = model.replace({"transition": TRANSITION.T, "net.layers.1.bias": 2.0})
    np.testing.assert_array_equal(changed.transition, TRANSITION.T)
    assert changed.net.layers[1].bias == [2.0]
    assert model.from_vector(np.tile(list(model.params.values()), (3, 1))).names == model.names


def test_the_likelihood_and_its_gradient_reach_the_weights(model, returns, x64):
    assert jv.loglik(model, returns) == pytest.approx(by_hand(model, returns)[0])
    gradient = jax.jit(jax.grad(jv.loglik))(model, returns).params
    for name in ("net.layers.0.weight[2,1]", "transition[1,2]"):
        above, below = (by_hand(model.replace({name: model.params[name] + step}), returns)[0] for step in (1e-6, -1e-6))
        assert gradient[name] == pytest.approx((above - below) / 2e-6, rel=1e-4)


def test_a_fit_recovers_what_was_simulated(model, fit, returns):
    assert fit.converged
    errors = ((fit.params - pd.Series(model.params)) / fit.stderr).dropna()
    assert len(errors) == 5
    np.testing.assert_array_less(np.abs(errors), 3.5)
    assert fit.forecast()["variance"].item() == pytest.approx(by_hand(fit.model, returns)[1])


@pytest.mark.filterwarnings("ignore::jaxvol.ConvergenceWarning")  # it may drift along a ridge for ever
@pytest.mark.slow
def test_a_search_over_every_weight_ends_at_least_as_high(model, fit, returns):
    whole = jv.fit(model, returns)
    assert whole.loglik > fit.loglik - 1e-3


def test_a_later_forecast_does_not_take_the_recursion_for_linear(fit, returns):
    """The second variance is a mean over the first shock, here by quadrature."""
    model = fit.model
    forecasts = fit.forecast(2)["variance"].to_numpy()
    nu = model.errors.nu
    shocks = stats.t.ppf((np.arange(4001) + 0.5) / 4001, nu, scale=np.sqrt(forecasts[0] * (nu - 2) / nu))
    with jax.enable_x64(True):
        state = model.states(jnp.append(returns, 1e-300))[-1]
        following = np.asarray(jax.vmap(lambda shock: model.predict(model.update(state, shock)))(shocks))
    assert forecasts[1] == pytest.approx(
        following.mean(), abs=4 * following.std() / np.sqrt(32_768) + 0.002 * forecasts[0]
    )


def test_a_backtest_equals_fits_of_its_windows(model, returns, held):
    study = jv.backtest({"neural": model}, returns, window=1100, steps=3, fixed=held, risk=0.01)
    assert set(study.forecasts["status"]) == {"ok"}
    alone = jv.fit(model, returns[-1101:-1], fixed=held).forecast()["variance"].item()
    assert study.forecasts["variance"].iloc[-1] == pytest.approx(alone, rel=1e-4)


def test_it_is_saved_and_loaded(fit, tmp_path):
    fit.save(tmp_path / "fit.npz")
    loaded = jv.load(tmp_path / "fit.npz", classes=[NeuralComponents])
    assert jax.tree.structure(loaded.model) == jax.tree.structure(fit.model)
    pd.testing.assert_series_equal(loaded.params, fit.params)
    pd.testing.assert_frame_equal(loaded.forecast(3), fit.forecast(3))


def test_an_activation_of_ones_own_is_passed_to_load(returns, tmp_path):
    def bend(x):
        return x / (1 + x**2)

    path = tmp_path / "filtered.npz"
    jv.filter(NeuralComponents(network(bend)), returns).save(path)
    with pytest.raises(jv.ModelError, match=r"classes=\[bend\]"):
        jv.load(path, classes=[NeuralComponents])
    assert jv.load(path, classes=[NeuralComponents, bend]).model.net.activation(2.0) == 0.4
    with pytest.raises(jv.ModelError, match="function that has no name"):
        jv.filter(NeuralComponents(network(lambda x: x)), returns).save(path)


def test_a_recursion_that_cannot_start_among_gaps_is_refused(returns):
    class Careless(NeuralComponents):
        def init(self, shocks):
            return jnp.full(2, jnp.mean(shocks**2))

    with pytest.raises(jv.ModelError, match=r"Careless\.init gives NaN.*nanmean"):
        jv.fit(Careless(network()), returns)
