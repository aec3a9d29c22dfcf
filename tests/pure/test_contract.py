"""For every registered model, each pure function equals its verb, has the right gradient, and lowers."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from contract import contract_model, observed_with, slow_series, verb_arguments
from derivatives import as_dtype, check_gradient, check_random_gradient, weighted_sum
from lowering import exported, faults

import jaxvol as jv
from jaxvol import pure
from jaxvol.core.choices import REALIZED
from jaxvol.core.observations import Observations, returns_of, with_returns
from jaxvol.core.seeds import key_from
from jaxvol.models import AbstractLatent
from jaxvol.models.multivariate.protocols import changed
from jaxvol.models.protocols import grid_scales, has_grid
from jaxvol.models.registry import MODELS

pytestmark = pytest.mark.usefixtures("x64", "brief_compiling")
QUICK = ("garch",)
HORIZON = 4
# A simulation of these draws a jump, a regime, a count or a cluster.
DISCRETE = ("jump", "switching", "volume", "dirichlet")
# A draw's derivative in these holds its quantile, not its key. Another test checks their means.
AT_FIXED_QUANTILE = ("skew", "shape", "shape_m")


@pytest.fixture(
    params=[pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in MODELS], scope="module"
)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def model(name):
    """A direct forecast of HAR is by design not the mean of its simulated paths, so the iterated one is checked."""
    model = contract_model(name)
    return changed(model, direct=False) if isinstance(model, jv.HAR) else model


@pytest.fixture(scope="module")
def returns(y):
    """With a late listing, gaps, and a missing last day."""
    values = y[:60].copy()
    values[[0, 1, 7, 30, 31, -1]] = np.nan
    return values


@pytest.fixture(scope="module")
def data(model, returns):
    return observed_with(model, returns)


@pytest.fixture(scope="module")
def filtered(model, data):
    return jv.filter(model, **verb_arguments(data))


def needs_particles(model):
    return isinstance(model, AbstractLatent) and not has_grid(model)


def with_other_returns(data, returns):
    return with_returns(as_dtype(data, returns.dtype), returns)


def days_ahead(model, days):
    """The option `x` for so many simulated days."""
    return {"x": slow_series(days)} if model.reads_slow_series else {}


def of_point(model, data, function, fixed=()):
    """`function(model, data)` as a function of a point `(coordinates, returns)`, and the point that gives these two."""

    def at(point):
        free, returns = point
        return function(pure.constrain(model, free), with_other_returns(data, returns))

    return at, (
        pure.unconstrain(model, fixed=[name for name in fixed if name in model.names]),
        returns_of(data),
    )


def test_any_coordinates_give_a_valid_model_and_its_own_give_it_back(model):
    free = pure.unconstrain(model)
    np.testing.assert_allclose(pure.constrain(model, free).to_vector(), model.to_vector(), atol=1e-12)
    rng = np.random.default_rng(0)
    for dtype in (np.float64, np.float32):
        moved = pure.constrain(model, {key: rng.normal(0, 3, leaf.shape).astype(dtype) for key, leaf in free.items()})
        assert moved.to_vector().dtype == dtype
        as_dtype(moved, float).check()
    check_gradient(lambda free: pure.constrain(model, free), free)


def test_loglik(model, data):
    assert pure.loglik(model, data) == pytest.approx(float(jv.loglik(model, **verb_arguments(data))), abs=2e-3)
    if needs_particles(model):
        # The gradient estimates the score. With no resampling, the differences of the value estimate it too.
        method = jv.filters.Twisted(8192, threshold=0.0)
        at, point = of_point(model, data, lambda model, data: pure.loglik(model, data, method=method))
        check_gradient(at, point, double=0.02, single=0.02)
    else:
        check_gradient(*of_point(model, data, pure.loglik))


def test_filter(model, data, filtered):
    found = pure.filter(model, data)
    assert found.sound
    tolerance = 0.1 if needs_particles(model) else 1e-4  # 4,096 particles, with other random numbers
    np.testing.assert_allclose(found.predicted, filtered.predicted, rtol=tolerance)
    np.testing.assert_allclose(found.filtered, filtered.filtered, rtol=tolerance)
    assert found.loglik == pytest.approx(filtered.loglik, abs=0.5 if needs_particles(model) else 2e-3)
    at, point = of_point(model, data, lambda model, data: pure.filter(model, data)[:3])
    if needs_particles(model):
        with pytest.raises(jv.ModelError, match="resampling is a discrete draw"):
            check_gradient(at, point)
    else:
        check_gradient(at, point)


def test_forecast(model, data, filtered):
    expected = filtered.forecast(HORIZON)["variance"]
    is_exact = has_grid(model) or (
        not needs_particles(model) and model.expected_variances(model.steady_state(), 2) is not None
    )
    np.testing.assert_allclose(pure.forecast(model, data, HORIZON), expected, rtol=1e-4 if is_exact else 0.06)
    fixed = () if is_exact else AT_FIXED_QUANTILE
    at, point = of_point(model, data, lambda model, data: pure.forecast(model, data, HORIZON), fixed)
    if needs_particles(model):
        with pytest.raises(jv.ModelError, match="resampling is a discrete draw"):
            check_gradient(at, point)
    else:
        (check_gradient if is_exact else check_random_gradient)(at, point)


def test_simulate(name, model, data):
    key = jax.random.split(key_from([0, 3]), 1)[0]
    expected = jv.simulate(model, 20, seed=3, **days_ahead(model, 20))
    found = pure.simulate(model, key, 20, **days_ahead(model, 20))
    np.testing.assert_allclose(found.returns, expected.returns, rtol=1e-9)
    np.testing.assert_allclose(found.variance, expected.variance, rtol=1e-9)
    assert found.measures.keys() == expected.measures.keys()

    keys = jax.random.split(key, 20_000)
    no_news = {"x": np.full(HORIZON, np.nan)} if model.reads_slow_series else {}
    futures = np.asarray(jax.vmap(lambda key: pure.simulate(model, key, HORIZON, after=data, **no_news).variance)(keys))
    errors = 4 * futures.std(axis=0) / np.sqrt(len(keys)) + (0.06 if needs_particles(model) else 0.01) * futures.mean(
        axis=0
    )
    assert np.all(np.abs(futures.mean(axis=0) - pure.forecast(model, data, HORIZON)) < errors)

    at, point = of_point(
        model,
        data,
        lambda model, data: pure.simulate(model, key, HORIZON, after=data, **no_news)[:2],
        AT_FIXED_QUANTILE,
    )
    if needs_particles(model) or grid_scales(model) > 1 or any(word in name for word in DISCRETE):
        with pytest.raises(jv.ModelError, match="discrete"):
            check_gradient(at, point)
    else:
        check_random_gradient(at, point)


@pytest.mark.slow
def test_fit(model):
    if needs_particles(model) or model.unidentified():
        with pytest.raises(jv.ModelError, match=r"pure\.fit has no method|rests on its prior"):
            pure.fit(model, observed_with(model, np.ones(30)))
        return
    # With so few returns only the mean and one parameter of the variance are sure to have a strict maximum.
    returns = np.array(jv.simulate(model, 150, seed=1, **days_ahead(model, 150)).returns)
    returns[[0, 7, 30]] = np.nan
    data = observed_with(model, returns)
    level = next(name for name in ("mu", "omega", "omega[1]", "m", "decay") if name in model.names)
    # The GED's curvature is infinite where its mean meets a return, and an estimate lies within a step of one.
    free = (level,) if "shape" in model.names else ("const", level)
    fixed = {name: value for name, value in model.params.items() if name not in free}
    with warnings.catch_warnings(action="ignore", category=jv.ConvergenceWarning):  # of an estimate on an edge
        expected = jv.fit(model, **verb_arguments(data), fixed=fixed)
    suits_small_grid = has_grid(model) and grid_scales(model) == 1 and not isinstance(model, jv.RandomWalkSV)
    method = jv.filters.Grid(96) if suits_small_grid else "ml"
    found = pure.fit(model, data, fixed=fixed, method=method)
    assert found.converged and expected.converged
    assert found.loglik == pytest.approx(expected.loglik, abs=2e-3)
    np.testing.assert_allclose(found.model.to_vector(), expected.params, atol=2e-3)

    # HAR and MEM are fitted to their measure alone, so that is moved along with the returns.
    measures = data.measures if REALIZED in model.measures else {}

    def fitted(point):
        returns, measures = point
        series = with_other_returns(data, returns)
        if measures:
            series = Observations(series.returns, series.regressors, measures)
        return pure.fit(model, series, fixed=fixed, method=method).model

    # A search ends within 1e-5 standard errors of the maximum, so the differences need a long step.
    check_gradient(fitted, (returns, measures), step=1e-3, double=2e-3, single=2e-2)


def test_everything_lowers_for_accelerators(name, model, data):
    def everything(free, data):
        moved = pure.constrain(model, free)
        outputs = [pure.loglik(moved, data), pure.unconstrain(moved), pure.filter(moved, data)[:3]]
        outputs += [
            pure.forecast(moved, data, 3),
            pure.simulate(moved, jax.random.key(0), 3, after=data, **days_ahead(model, 3)).returns,
        ]
        if not needs_particles(model) and not model.unidentified():
            outputs += [pure.fit(model, data).model]
        return weighted_sum(outputs)

    point = as_dtype((pure.unconstrain(model), data[2:10]), np.float32)
    with jax.enable_x64(False):
        assert not faults(exported(everything, *point))
        # The likelihood's gradient is lowered for every model elsewhere, and the other derivative rules know no model.
        if name in ("sv", "egarch"):
            batch = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), point)
            assert not faults(exported(jax.vmap(jax.grad(everything, (0, 1))), *batch))
