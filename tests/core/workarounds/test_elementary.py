import jax
import jax.numpy as jnp
import numpy as np
import pytest
from inexact import EVERYTHING, LOGARITHMS, inexact_device, taken_for_a_tpu
from lowering import exported, faults, inexact_on_a_tpu
from scipy import special, stats

import jaxvol as jv
from jaxvol.batching.compiling import Program
from jaxvol.core.workarounds import elementary
from jaxvol.core.workarounds.elementary import compensating_for

# Some 250 mantissas for every exponent.
POSITIVE = np.arange(0x00800000, 0x7F800000, 32771, dtype=np.int32).view(np.float32)
MODERATE = np.geomspace(1e-3, 80, 999, dtype=np.float32)


def ours(function, *arguments):
    with compensating_for("tpu"):
        return np.asarray(jax.jit(function)(*arguments))


def ulp(found, exact):
    return np.max(np.abs(found - exact) / np.spacing(np.abs(exact).astype(np.float32)))


@pytest.mark.parametrize(
    ("function", "exact", "x", "limit"),
    [
        (elementary.log, np.log, POSITIVE, 1),
        (elementary.log1p, np.log1p, np.r_[POSITIVE, -POSITIVE[POSITIVE < 1]], 2),
        (elementary.exp, np.exp, np.r_[POSITIVE[POSITIVE < 88], -POSITIVE[POSITIVE < 87]], 2),
        (elementary.expm1, np.expm1, np.r_[POSITIVE[POSITIVE < 88], -POSITIVE], 3),
        (elementary.normal_density, stats.norm.pdf, POSITIVE[POSITIVE < 1], 3),
        (elementary.gammaln, special.gammaln, POSITIVE[(POSITIVE > 4) & (POSITIVE < 1e35)], 4),
    ],
)
def test_accuracy_over_the_whole_range(function, exact, x, limit):
    assert ulp(ours(function, x), exact(x.astype(float))) < limit


def test_the_log_gamma_function_near_its_zeros():
    """It is the difference of two terms of up to 8.5, each good to about 2 ulp."""
    x = MODERATE[MODERATE < 4]
    np.testing.assert_allclose(ours(elementary.gammaln, x), special.gammaln(x.astype(float)), rtol=0, atol=4e-6)


def test_edge_cases():
    inf, nan = np.inf, np.nan
    x = np.float32([0.0, -0.0, 1e-40, -1e-40, -1.0, -inf, inf, nan, 1.0])
    np.testing.assert_array_equal(ours(elementary.log, x), [-inf, -inf, -inf, -inf, nan, nan, inf, nan, 0])
    x = np.float32([-1.0, -2.0, -inf, inf, nan, 0.0])
    np.testing.assert_array_equal(ours(elementary.log1p, x), [-inf, nan, nan, inf, nan, 0])
    np.testing.assert_array_equal(ours(elementary.expm1, x[2:]), [-1, inf, nan, 0])
    np.testing.assert_array_equal(ours(elementary.exp, x[2:]), [0, inf, nan, 1])
    np.testing.assert_array_equal(ours(elementary.gammaln, x[3:]), [inf, nan, inf])
    np.testing.assert_array_equal(ours(lambda x: elementary.divide(1, x), x[3:]), [0, nan, inf])


def test_sums_of_exponentials():
    logs = np.float32([[1000, 999, -np.inf], [-np.inf] * 3, [np.inf, 0, 0], [-900, -901, 500]])
    weights = np.float32([0.25, 2, 0])
    for found, expected in [
        (ours(lambda logs: elementary.logsumexp(logs, 1), logs), special.logsumexp(logs, 1)),
        (ours(lambda logs: elementary.logsumexp(logs, b=weights), logs[3]), -900 + np.log(0.25 + 2 / np.e)),
        (ours(lambda logs: elementary.logsumexp(logs, where=weights > 0), logs[3]), -900 + np.log1p(1 / np.e)),
        (ours(elementary.logaddexp, logs[:, :1], logs[0]), np.logaddexp(logs[:, :1], logs[0])),
    ]:
        np.testing.assert_allclose(found, expected, rtol=2e-7)


@pytest.mark.parametrize(
    ("function", "first", "second"),
    [
        (elementary.log, lambda x: 1 / x, lambda x: -1 / x**2),
        (elementary.log1p, lambda x: 1 / (1 + x), lambda x: -1 / (1 + x) ** 2),
        (elementary.exp, np.exp, np.exp),
        (elementary.expm1, np.exp, np.exp),
        (elementary.gammaln, special.digamma, lambda x: special.polygamma(1, x)),
        (lambda x: elementary.divide(2, x), lambda x: -2 / x**2, lambda x: 4 / x**3),
        (lambda x: elementary.raised(x, 1.5), lambda x: 1.5 * x**0.5, lambda x: 0.75 / x**0.5),
    ],
)
def test_derivatives(function, first, second):
    gradient = jax.grad(function)
    found = ours(jax.vmap(lambda x: jax.jvp(gradient, (x,), (jnp.ones_like(x),))), MODERATE)
    x = MODERATE.astype(float)
    np.testing.assert_allclose(found, [first(x), second(x)], rtol=1e-5, atol=1e-6)


def test_other_devices_and_float64_keep_jaxs_own_program():
    def traced(log, log1p, x):
        return str(jax.make_jaxpr(lambda x: log(x) + log1p(x))(x))

    for platform, dtype in [("cpu", "float32"), ("gpu", "float32"), ("tpu", "float64")]:
        with jax.enable_x64(True), compensating_for(platform):
            x = np.ones(3, dtype)
            assert traced(elementary.log, elementary.log1p, x) == traced(jnp.log, jnp.log1p, x)


def test_a_program_is_compiled_for_each_form():
    program = Program(elementary.log)
    for platform in ("cpu", "tpu", "cpu"):
        with compensating_for(platform):
            assert (" log(" in program.executable(MODERATE).call.as_text()) == (platform == "cpu")


def test_our_forms_lower_for_a_tpu_and_a_gpu():
    def total(x):
        parts = elementary.log(x) + elementary.log1p(x) + elementary.expm1(x) + elementary.gammaln(x)
        return elementary.logsumexp(parts + elementary.exp(-x))

    text = exported(jax.value_and_grad(total), MODERATE)
    assert not faults(text) and not inexact_on_a_tpu(text)
    uncompensated = jax.jit(total).trace(MODERATE).lower(lowering_platforms=("tpu",))
    assert len(inexact_on_a_tpu(uncompensated.as_text())) == 4


def forecasts(model, dtype):
    """In many of these windows persistence is near 1, where a float32 search has most trouble."""
    returns = jv.datasets.sp500().returns.iloc[-820:]
    return jv.backtest(model, returns, steps=320, dtype=dtype).forecasts["variance"].to_numpy()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxvol.ConvergenceWarning")
def test_a_tpus_logarithm_would_spoil_rolling_forecasts():
    expected = forecasts("garch-t", "float64")
    with inexact_device(LOGARITHMS):
        errors = np.abs(forecasts("garch-t", "float32") / expected - 1)
    assert np.nanmedian(errors) > 1e-3


@pytest.mark.parametrize(
    ("model", "errors"),
    [
        pytest.param("garch-t", LOGARITHMS, id="garch-t-logarithms"),
        pytest.param("garch-t", EVERYTHING, id="garch-t-everything", marks=pytest.mark.slow),
        pytest.param("egarch", EVERYTHING, id="egarch-everything", marks=pytest.mark.slow),
    ],
)
def test_with_our_forms_rolling_forecasts_are_those_of_float64(model, errors):
    expected = forecasts(model, "float64")
    with inexact_device(errors), taken_for_a_tpu():
        np.testing.assert_allclose(forecasts(model, "float32"), expected, rtol=1e-3, equal_nan=False)
