"""What every multivariate model must do."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lowering import exported, faults
from panels import ASSETS, MODELS, panel, with_gaps

import jaxvol as jv
from jaxvol.core.arrays import cast_like, take
from jaxvol.core.precision import precision
from jaxvol.inference.mcmc.adaptation import schedule
from jaxvol.inference.multivariate.samplers import kernel_for
from jaxvol.inference.multivariate.space import BlockSpace
from jaxvol.inference.multivariate.target import JointTarget
from jaxvol.models.multivariate.latent import AbstractJointLatent
from jaxvol.verbs.multivariate.methods import methods_for

QUICK = ("dcc",)
SHORT = {"chains": 2, "draws": 60, "warmup": 60, "thin": 1}


@pytest.fixture(
    params=[pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in MODELS], scope="module"
)
def model(request):
    return MODELS[request.param]


def estimated(model, y, **options):
    with warnings.catch_warnings(action="ignore", category=jv.ConvergenceWarning):  # the runs are tiny on purpose
        if methods_for("fit", model):
            return jv.fit(model, y, **options)
        return jv.sample(model, y, **SHORT, **options)


@pytest.fixture(scope="module")
def data(model):
    return with_gaps(model, panel())


@pytest.fixture(scope="module")
def result(model, data):
    return estimated(model, data)


def test_coordinates_round_trip(model, x64):
    sized = model.sized(3)
    space = BlockSpace.of(sized, ["residual"], 1.7)
    there = jax.jit(lambda at: space.position_of(space.model_at(at)[0]))
    position = 0.4 * np.sin(np.arange(len(space.labels(ASSETS))))
    # A semi-definite block is first moved 1e-4 of the way to its diagonal.
    np.testing.assert_allclose(there(position), position, atol=1e-3 if isinstance(model, jv.DiagonalVech) else 1e-9)


def test_every_kind_of_covariance_is_positive_definite(result, data):
    for kind in ("predicted", "filtered", "smoothed"):
        covariance, correlation = result.covariance(kind, last=20), result.correlation(kind, last=20)
        assert covariance.shape == correlation.shape == (20, 3, 3) and np.linalg.eigvalsh(covariance).min() > 0
        np.testing.assert_allclose(np.diagonal(correlation, axis1=1, axis2=2), 1)
    variance = result.volatility()["variance"].unstack("asset")[ASSETS]
    np.testing.assert_allclose(np.diagonal(result.covariance(), axis1=1, axis2=2), variance)
    assert variance.index.equals(data.index) and np.all(np.abs(np.log(variance.mean() / (data**2).mean())) < 0.5)
    assert np.isfinite(result.log_scores(last=20)).all() and result.nobs == len(data) - 1


def test_forecasts_agree_with_one_another(result):
    covariance, weights = result.forecast_covariance(1), np.array([0.5, 0.3, 0.2])
    table = result.forecast(3, weights=weights, risk=0.05)
    assert table["variance"].iloc[0] == pytest.approx(weights @ covariance[0] @ weights, rel=0.02)
    assert np.all(np.abs(table["VaR_5%"] / table["volatility"] - 1.6) < 0.4) and np.all(
        table["ES_5%"] > table["VaR_5%"]
    )
    assert 1.3 < table["sum_VaR_5%"].iloc[2] / table["VaR_5%"].iloc[0] < 2.3


@pytest.mark.slow
def test_float32_gives_the_same_covariances(model, data, result):
    sampled = isinstance(model, AbstractJointLatent | jv.UhligWishart)  # and so within Monte Carlo error
    ratios = np.diagonal(estimated(model, data, dtype="float32").covariance() / result.covariance(), axis1=1, axis2=2)
    assert np.abs(np.log(ratios)).mean() < (0.15 if sampled else 0.01)


def test_results_do_not_depend_on_the_units(model, data, result):
    other = estimated(model, data / 100)
    ratios = np.diagonal(1e4 * other.covariance() / result.covariance(), axis1=1, axis2=2)
    # Chains magnify rounding, so theirs is a Monte Carlo bound.
    assert np.abs(np.log(ratios)).mean() < (0.15 if isinstance(model, AbstractJointLatent) else 1e-3)


def test_a_saved_result_comes_back_whole(result, tmp_path):
    result.save(tmp_path / "result.npz")
    loaded = jv.load(tmp_path / "result.npz")
    assert repr(loaded) == repr(result) and loaded.params.equals(result.params)
    np.testing.assert_array_equal(loaded.forecast_covariance(1), result.forecast_covariance(1))


def test_a_shock_in_new_data_raises_the_forecast(model, data, result):
    # On so short a series the best decay is 1, which never reacts.
    result = jv.fit(model, data, fixed=["decay"]) if isinstance(model, jv.MultivariateEWMA) else result
    later = result.update(np.tile([6.0, 4.0, -3.0], (3, 1)))
    assert np.trace(later.forecast_covariance(1)[0]) > 1.1 * np.trace(result.forecast_covariance(1)[0])
    assert later.params.equals(result.params) and later.nobs == result.nobs


def test_simulated_returns_have_the_simulated_covariance(model):
    drawn = jv.simulate(model.sized(3), 50, paths=200)
    white = np.linalg.solve(np.linalg.cholesky(drawn.covariance), drawn.returns[..., None]).reshape(-1, 3)
    squares = white[:, None] * white[..., None]
    assert np.all(np.abs(squares.mean(axis=0) - np.eye(3)) < 4.5 * squares.std(axis=0) / len(white) ** 0.5)


def test_float32_programs_suit_an_accelerator(model, data):
    y, sized = data.to_numpy(np.float32)[:40], model.sized(3)
    count = {"particles": 32} if isinstance(model, AbstractJointLatent) else {}
    with precision("float32"):
        sized = cast_like(sized, jnp.zeros(()))
        assert faults(exported(jax.value_and_grad(lambda own, y: jv.loglik(own, y, **count)), sized, y)) == set()
        if methods_for("sample", model):
            kernel, phase = kernel_for(model), take(schedule(0, 1), 0)

            def sweep(key, target):
                return kernel.step(key, kernel.init(key, target), target, phase)

            target = JointTarget.of(BlockSpace.of(sized, (), 1.0).with_priors({}), y)
            assert faults(exported(sweep, jax.random.key(0), target)) == set()
