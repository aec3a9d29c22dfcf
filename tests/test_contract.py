"""What every registered model must satisfy."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from contract import contract_model, observed_with, verb_arguments
from lowering import exported, faults, inexact_on_a_tpu

import jaxvol as jv
from jaxvol.core.arrays import StaticSize
from jaxvol.core.observations import Observations, as_columns, returns_of
from jaxvol.core.precision import precision
from jaxvol.filters import Grid, Twisted
from jaxvol.inference import Space, Target, maximise
from jaxvol.inference.mcmc.adaptation import schedule
from jaxvol.inference.mcmc.hamiltonian import _from_prior_noise
from jaxvol.inference.mcmc.one_asset import PathRecorder
from jaxvol.inference.mcmc.protocol import AbstractSampler
from jaxvol.inference.mcmc.runner import Round, advance_chain, init_chain
from jaxvol.models.protocols import AbstractLatent, has_grid
from jaxvol.models.registry import MODELS
from jaxvol.models.simulation import simulate_with_measures
from jaxvol.models.structure import state_form
from jaxvol.verbs import methods

pytestmark = pytest.mark.usefixtures("x64")
LENGTH = 60


QUICK = ("sv", "sv-t-leverage", "sv-contemporaneous", "garch-t", "gjr", "egarch")


@pytest.fixture(
    params=[pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in MODELS], scope="module"
)
def model(request):
    return contract_model(request.param)


@pytest.fixture(scope="module")
def short(model, y):
    """The returns, and in further columns whatever else the model reads."""
    values = y[:LENGTH].copy()
    values[[7, 30, 31]] = np.nan
    return as_columns(observed_with(model, values))


def loglik(model, y):
    if not isinstance(model, AbstractLatent):
        return jv.loglik(model, model.named_series(y))
    if not has_grid(model):
        # With no resampling, the particles move smoothly with the parameters.
        return Twisted(threshold=0.0).loglik(model, y)
    return Grid(40 if isinstance(model, jv.SV) and "skew" not in model.names else 128).loglik(model, y)


def scaled(model, y, factor):
    powers = {"volume": 0, "realized": 2, "rv_down": 2, "rq": 4}
    by_column = [1, *[0] * model.regressor_count, *(powers[name] for name in sorted(model.measures))]
    return y * factor ** np.squeeze(by_column)


value_and_grad = jax.jit(jax.value_and_grad(loglik))


def test_coordinates_round_trip_with_the_right_jacobian(model):
    spaces = [Space.for_optimising(model), Space.for_sampling(model)]

    @jax.jit
    def there_and_back(space, vector, scale):
        position = space.position_of(vector, scale)
        back, log_slope = space.model_at(position, scale)
        jacobian = jax.jacfwd(lambda z: space.model_at(z, scale)[0].to_vector())(position)
        return back.to_vector(), log_slope, jnp.linalg.slogdet(jacobian)[1]

    for space in spaces:
        back, log_slope, expected = there_and_back(space, model.to_vector(), 3.0)
        np.testing.assert_allclose(back, model.to_vector(), atol=1e-12)
        assert space.priors is None or log_slope == pytest.approx(float(expected), abs=1e-10)


def along_fixed_noise(model, y):
    first, later = state_form(model).smooth_sizes
    return _from_prior_noise(model, model.observed(y), np.cos(np.arange(first + later * (len(y) - 1))))[1]


def test_gradient_matches_finite_differences(model, short):
    """A particle gradient is not the slope of its random value, so those models give the density that NUTS sees."""
    noisy = isinstance(model, AbstractLatent) and not has_grid(model)
    function = jax.jit(jax.value_and_grad(along_fixed_noise)) if noisy else value_and_grad
    vector, gradient = np.asarray(model.to_vector()), function(model, short)[1].to_vector()
    steps = 1e-5 * np.eye(len(vector))
    up, down = ([function(model.from_vector(vector + sign * s), short)[0] for s in steps] for sign in (1, -1))
    np.testing.assert_allclose(gradient, (np.array(up) - np.array(down)) / 2e-5, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("factor", [1e-4, 1e4])
def test_a_change_of_units_only_shifts_the_likelihood(model, short, factor):
    rescaled = model.from_vector(np.asarray(model.rescale(factor).to_vector()))
    found = value_and_grad(rescaled, scaled(model, short, factor))[0]
    days = np.isfinite(returns_of(model.named_series(short))[model.unscored_days :]).sum()
    power = model.scores_returns + 2 * ("realized" in model.measures and not model.scores_logs)
    assert found + days * power * np.log(factor) == pytest.approx(float(value_and_grad(model, short)[0]), abs=1e-8)


def test_trailing_gaps_add_nothing_and_float32_agrees(model, short):
    padded = np.where(np.arange(LENGTH) < 40, short.T, np.nan).T
    single = jax.jit(loglik)(model, short[:40].astype(np.float32))
    assert single.dtype == np.float32
    assert single == pytest.approx(float(value_and_grad(model, padded)[0]), abs=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*forecast far outside")  # a random walk's variance grows over the gap
def test_a_saved_result_forecasts_the_risk_that_its_simulator_has(model, short, tmp_path):
    """With nothing seen for long, the next return has the stationary law. GARCH would know its variance instead.

    Some models never forget, or keep something of their sample, so their futures are drawn from the end of the data.
    """
    data = observed_with(model, np.r_[short.reshape(LENGTH, -1)[:30, 0], np.full(470, np.nan)])
    jv.filter(model, **verb_arguments(data)).save(tmp_path / "result")
    loaded = jv.load(tmp_path / "result")
    assert repr(loaded.model) == repr(model) and loaded.model.params == model.params
    table = loaded.forecast(200, quantiles=[0.05, 0.9])
    never_forgets = jv.RandomWalkSV | jv.LongMemorySV | jv.IGARCH | jv.EWMA | jv.FIGARCH
    if isinstance(model, never_forgets | jv.HAR | jv.MEM | jv.GARCHMIDAS):
        keys = jax.random.split(jax.random.key(0), 20_000)
        x = np.full(200, np.nan) if model.reads_slow_series else None
        futures = jax.vmap(lambda key: jv.pure.simulate(model, key, 200, after=data, x=x).returns)(keys)
        drawn = {1: futures[:, 0], 200: futures[:, -1]}
    else:
        drawn = dict.fromkeys((1, 200), jv.simulate(model, 200, paths=20_000).returns[-1])
    error = 4 * (0.09 * (1 / 20_000 + 1 / 40_000)) ** 0.5
    for horizon in (1, 200) if isinstance(model, AbstractLatent) else (200,):
        below = np.mean(drawn[horizon][:, None] < table.loc[horizon, ["q_5%", "q_90%"]].to_numpy(), axis=0)
        np.testing.assert_allclose(below, [0.05, 0.9], atol=error)


@pytest.mark.slow
def test_the_score_of_simulated_data_has_mean_zero(model, monkeypatch):
    """Ties the simulator to the likelihood, and runs both under vmap."""
    count, length = 400, 100 if isinstance(model, AbstractLatent) else 2000
    if isinstance(model, jv.IGARCH | jv.EWMA):  # their sample's variance says nothing of where they began
        monkeypatch.setattr(type(model), "burn_in", 0)
        model = model.with_startup(float(model.predict(model.steady_state())))

    def draw(key):
        regressors = getattr(observed_with(model, np.zeros(length)), "regressors", None)
        paths, measures = simulate_with_measures(model, key, length, regressors)
        return Observations(paths.returns, regressors, measures)

    @jax.jit
    def scores(keys):
        series = jax.vmap(draw)(keys)
        return jax.lax.map(lambda y: jax.grad(loglik)(model, y).to_vector(), series, batch_size=4)

    drawn = np.asarray(scores(jax.random.split(jax.random.key(0), count)))
    assert np.all(np.abs(drawn.mean(axis=0)) < 4 * drawn.std(axis=0) / np.sqrt(count))


@pytest.mark.parametrize("wide_defaults", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_likelihood_lowers_for_accelerators(model, short, wide_defaults):
    """With JAX's default dtype at float64 too, nothing may promote float32 data."""
    single = jax.tree.map(np.float32, (model, short[:8]))
    with jax.enable_x64(wide_defaults):
        text = exported(jax.value_and_grad(loglik), *single)
    assert not faults(text) - ({"float64"} if wide_defaults else set())
    assert not re.search(r"\dxf64>", text)
    assert wide_defaults or not inexact_on_a_tpu(text)
    assert "dot_general" in text or not has_grid(model)


def test_the_fit_lowers_for_accelerators(model, short):
    if model.unidentified():
        pytest.skip("this model has no fit")

    def fit(y):
        target = Target(Space.for_optimising(model), methods.choose("fit", methods.FIT, model, "ml")[1], y)
        return maximise(target, target.starts())

    with precision("float32"):
        assert not faults(exported(jax.vmap(fit), np.float32([short[:8]] * 2)))


@pytest.mark.parametrize("every", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["first", "others"])
def test_a_sampler_step_lowers_for_accelerators(model, short, every):
    listed = [one for options in methods.SAMPLE.values() for one in options if isinstance(one, AbstractSampler)]
    first, *others = [sampler for sampler in listed if sampler.accepts(model)] or [jv.inference.NUTS(marginal=True)]
    now = Round(*np.int32([0, 0, 2, 1]), schedule(1, 2))
    recorder = PathRecorder(np.int32([0, 1]), StaticSize(1))
    for sampler in others if every else [first]:
        with precision("float32"):
            target = jax.eval_shape(Target, Space.for_sampling(model), methods.state_filter(model), short[:8])
            shared, chains = (sampler, target, np.uint32([0, 1])), np.uint32([0, 1])
            carries = jax.eval_shape(jax.vmap(init_chain, (0, None, None, None)), chains, *shared)
            step = jax.vmap(advance_chain, (0, None, None, None, None, None))
            assert not faults(exported(step, (chains, carries, None), *shared, now, recorder)), sampler


def test_the_lowering_checks_can_fail():
    def careless(x):
        return jax.pure_callback(np.sin, x, x @ x) + x.astype(float).sum()

    text = jax.jit(careless).lower(np.eye(2, dtype=np.float32)).as_text()
    assert faults(text) == {"float64", "callback", "default precision"}
