"""For every multivariate model, each pure function equals its verb, has the right gradient, and lowers."""

import jax
import numpy as np
import pytest
from derivatives import as_dtype, check_gradient, check_random_gradient, weighted_sum
from lowering import exported, faults
from panels import MODELS, panel, with_gaps

import jaxvol as jv
from jaxvol import pure
from jaxvol.core.seeds import key_from
from jaxvol.models.multivariate.latent import AbstractJointLatent
from jaxvol.verbs.multivariate.methods import methods_for

pytestmark = [pytest.mark.usefixtures("x64", "brief_compiling"), pytest.mark.slow]
HORIZON = 3


@pytest.fixture(params=MODELS, scope="module")
def model(request):
    return MODELS[request.param].sized(3)


@pytest.fixture(scope="module")
def data(model):
    return with_gaps(model, panel(40)).to_numpy()


def is_latent(model):
    return isinstance(model, AbstractJointLatent)


def of_point(model, data, function, fixed=()):
    return lambda point: function(pure.constrain(model, point[0]), point[1]), (
        pure.unconstrain(model, fixed=fixed),
        data,
    )


def test_any_coordinates_give_a_valid_model_and_its_own_give_it_back(model):
    free = pure.unconstrain(model)
    back = pure.constrain(model, free)
    for name, value in model.params.items():
        # A semi-definite block is first moved 1e-4 of the way to its diagonal.
        np.testing.assert_allclose(back.value(name), value, atol=2e-4 if isinstance(model, jv.DiagonalVech) else 1e-12)
    rng = np.random.default_rng(0)
    moved = pure.constrain(model, {name: rng.normal(0, 1.5, leaf.shape) for name, leaf in free.items()})
    as_dtype(moved, float).sized()
    check_gradient(lambda free: pure.constrain(model, free).params, free)


def test_loglik_filter_and_forecast(model, data):
    expected = jv.filter(model, data)
    key = key_from([0, 0])
    found = pure.filter(model, data, key=key)
    assert found.sound
    assert pure.loglik(model, data, key=key) == pytest.approx(expected.loglik)
    assert found.loglik == pytest.approx(expected.loglik)
    np.testing.assert_allclose(found.predicted, expected.covariance("predicted"), rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(found.filtered, expected.covariance("filtered"), rtol=1e-6, atol=1e-9)
    is_exact = not is_latent(model) and model.expected_covariances(model.steady_state(), 2) is not None
    covariances = expected.forecast_covariance(HORIZON)
    tolerance = 1e-9 if is_exact else 0.1 * covariances.max()  # a few thousand paths
    np.testing.assert_allclose(pure.forecast(model, data, HORIZON), covariances, atol=tolerance)

    by_day = of_point(model, data, lambda model, y: (pure.loglik(model, y), pure.filter(model, y)[:3]))
    ahead = of_point(model, data, lambda model, y: pure.forecast(model, y, HORIZON))
    if is_latent(model):
        for at, point in (by_day, ahead):
            with pytest.raises(jv.ModelError, match=r"resampling is a discrete draw|the draw is discrete"):
                jax.grad(lambda point, at=at: weighted_sum(at(point)))(point)
    else:
        check_gradient(*by_day)
        (check_gradient if is_exact else check_random_gradient)(*ahead)


def test_simulate(model, data):
    key = jax.random.split(key_from([0, 3]), 1)[0]
    expected = jv.simulate(model, 10, seed=3)
    found = pure.simulate(model, key, 10)
    np.testing.assert_allclose(found.returns, expected.returns, rtol=1e-7)
    np.testing.assert_allclose(found.covariance, expected.covariance, rtol=1e-7, atol=1e-12)

    keys = jax.random.split(key, 4000)
    futures = np.asarray(jax.vmap(lambda key: pure.simulate(model, key, 2, after=data).variance)(keys))
    forecast = np.diagonal(pure.forecast(model, data, 2), axis1=1, axis2=2)
    # Two particle filters have different random numbers, and DCC's forecast of the correlations is approximate.
    errors = 4 * futures.std(axis=0) / np.sqrt(len(keys)) + (0.1 if is_latent(model) else 0.01) * forecast
    assert np.all(np.abs(futures.mean(axis=0) - forecast) < errors)
    if not is_latent(model):
        # A draw's derivative in `nu` holds its quantile, not its key. Another test checks its mean.
        fixed = {"nu"} & model.params.keys()
        check_random_gradient(
            *of_point(model, data, lambda model, y: pure.simulate(model, key, 3, after=y).returns, fixed)
        )


def test_fit(model):
    if not {"ml", "laplace"} & set(methods_for("fit", model)):
        with pytest.raises(jv.ModelError, match="no method for fit"):
            pure.fit(model, panel())
        return
    data = with_gaps(model, panel(600)).to_numpy()
    # Here the vech model's free beta has rank 1. Its maximum is then not strict, and the derivative is NaN.
    fixed = {"beta": 0.85 + 0.03 * np.eye(3)} if isinstance(model, jv.DiagonalVech) else None
    expected = jv.fit(model, data, fixed=fixed)
    fit = jax.jit(lambda y: pure.fit(model, y, fixed=fixed))
    found = fit(data)
    assert found.converged
    assert found.loglik == pytest.approx(expected.loglik, abs=0.02)

    def fitted(y):
        found = fit(y)
        return found.loglik, found.model.params

    # A search ends within 1e-5 standard errors of the maximum, so the differences need a long step.
    check_gradient(fitted, data, step=1e-3, double=2e-3, single=2e-2)


def test_everything_lowers_for_accelerators(model, data):
    def everything(free, y):
        moved = pure.constrain(model, free)
        outputs = [pure.loglik(moved, y), pure.filter(moved, y)[:3], pure.forecast(moved, y, 2)]
        outputs += [pure.simulate(moved, jax.random.key(0), 2, after=y).returns, pure.unconstrain(moved)]
        if {"ml", "laplace"} & set(methods_for("fit", model)):
            outputs += [pure.fit(model, y).loglik]
        return weighted_sum(outputs)

    point = as_dtype((pure.unconstrain(model), data[-8:]), np.float32)
    with jax.enable_x64(False):
        assert not faults(exported(everything, *point))
        if isinstance(model, jv.MultivariateEWMA):
            assert not faults(exported(jax.grad(everything, (0, 1)), *point))
