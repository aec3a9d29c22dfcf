"""The grid through shocks that underflow its weights, against a quadrature in logarithms."""

import warnings

import numpy as np
import pytest
from dirt import KINDS, plant
from oracles import log_domain_sv

import jaxvol as jv
from jaxvol.filters import Grid
from jaxvol.filters.grid.shocks import calmest_scales, local_scales

DTYPES = ("float64", "float32")
VARIANTS = {"sv": {}, "t": {"nu": 8.0}, "leverage": {"rho": -0.5}, "t-leverage": {"nu": 8.0, "rho": -0.5}}
# The grid is held to 1e-3 in the log-likelihood. A mean of exp(h) leans on the upper tail, where it is less exact.
VARIANCE_TOLERANCE = 0.01


def build(mu, phi, sigma, nu=None, rho=None):
    return jv.SV(mu=mu, phi=phi, sigma=sigma, rho=rho, errors=jv.Normal() if nu is None else jv.StudentT(nu))


@pytest.fixture(scope="module")
def unpegged():
    y = np.random.default_rng(1).normal(size=500) * 0.003
    y[-3:] /= 0.003
    return y, log_domain_sv(y, -11.8, 0.9, 0.1)


@pytest.mark.parametrize("dtype", DTYPES)
def test_volatility_does_not_collapse_at_a_huge_shock(unpegged, dtype):
    y, (loglik, expected) = unpegged
    result = jv.filter(jv.SV(mu=-11.8, phi=0.9, sigma=0.1), y, dtype=dtype)
    assert result.filtered.iloc[-3] == pytest.approx(0.0154, abs=5e-5)
    assert result.loglik == pytest.approx(loglik, abs=0.05)
    for kind, variance in expected.items():
        np.testing.assert_allclose(result.variance[kind], variance, rtol=VARIANCE_TOLERANCE)


@pytest.mark.slow
def test_the_pure_grid_is_right_or_says_that_it_is_not(unpegged, x64):
    y, (_, expected) = unpegged
    model = jv.SV(mu=-11.8, phi=0.9, sigma=0.1)
    assert np.isnan(Grid(512).terms(model, y)).all()
    assert Grid(32).smooth(model, y).needed > 32
    result = Grid(512).smooth(model, y)
    assert result.needed <= 512
    for kind, variance in expected.items():
        found = np.sum(getattr(result, kind) * np.exp(result.nodes), axis=1)
        np.testing.assert_allclose(found, variance, rtol=VARIANCE_TOLERANCE)


def check_planted_shocks(variant, cases):
    """Every result is right or is warned of, and nearly all are right."""
    warned = 0
    for case in range(cases):
        rng = np.random.default_rng([list(VARIANTS).index(variant), case])
        values = {"mu": rng.uniform(-2, 1), "phi": rng.uniform(0.8, 0.98), "sigma": rng.uniform(0.12, 0.45)}
        values |= VARIANTS[variant]
        model = build(**values)
        y = np.asarray(jv.simulate(model, 60, seed=case).returns)
        y = plant(y, KINDS[case % 3], rng.integers(10, 45), 60, rng)
        y = plant(y, KINDS[3 + case % 2], 1, 60, rng) if case % 4 else y
        loglik, expected = log_domain_sv(np.where(y == 0, np.nan, y), **values)
        for dtype in DTYPES:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", jv.ConvergenceWarning)
                result = jv.filter(model, y, dtype=dtype, zeros="missing")
                variances = result.variance
            if caught:
                warned += 1
                continue
            assert result.loglik == pytest.approx(loglik, abs=0.02), (case, dtype)
            for kind, variance in expected.items():
                np.testing.assert_allclose(
                    variances[kind], variance, rtol=VARIANCE_TOLERANCE, err_msg=f"{case} {dtype} {kind}"
                )
    assert warned <= 0.1 * cases * len(DTYPES)


def test_variances_through_planted_shocks():
    check_planted_shocks("t", 3)


@pytest.mark.slow
@pytest.mark.parametrize("variant", VARIANTS)
def test_variances_through_many_planted_shocks(variant):
    check_planted_shocks(variant, 30)


def test_the_calmest_scales_of_a_batch_are_those_of_each_series():
    returns = np.random.default_rng(0).standard_t(3, (4, 90))
    returns[0, 5:] = np.nan
    returns[1, ::3] = np.nan
    returns[2, 30:55] = 0
    np.testing.assert_allclose(calmest_scales(returns), [local_scales(row).min() for row in returns], atol=1e-12)
