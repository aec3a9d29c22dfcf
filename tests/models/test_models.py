import numpy as np
import pytest

import jaxvol as jv


@pytest.mark.parametrize(
    "model",
    [
        jv.SV(mu=-0.5, phi=0.9, sigma=0.25),
        jv.SV(mu=-0.5, phi=0.6, sigma=0.5, nu=20.0, rho=-0.8),
        jv.SV(mu=-0.5, phi=0.6, sigma=0.5, nu=20.0, rho=-0.8, leverage="contemporaneous"),
        jv.GARCH(omega=0.1, alpha=0.1, beta=0.8, nu=20.0),
        jv.GARCH(omega=0.2, alpha=[0.03, 0.1], beta=[0.3, 0.4]),
    ],
    ids=repr,
)
def test_closed_form_moments_match_simulation(model):
    squares = jv.simulate(model, 20_000, paths=64, seed=1).returns ** 2
    variance, fourth = model.variance(), model.kurtosis() * model.variance() ** 2
    products = variance**2 + (fourth - variance**2) * model.autocorrelation(3)
    samples = [squares, squares**2, *(squares[lag:] * squares[:-lag] for lag in (1, 2, 3))]
    for sample, expected in zip(samples, [variance, fourth, *products], strict=True):
        means = sample.mean(axis=0)
        assert abs(means.mean() - expected) < 4 * means.std() / 8


def test_garch_moments_match_bollerslev():
    a, b = 0.1, 0.85
    model = jv.GARCH(omega=0.05, alpha=a, beta=b)
    assert model.kurtosis() == pytest.approx(3 * (1 - (a + b) ** 2) / (1 - (a + b) ** 2 - 2 * a**2))
    first = a * (1 - a * b - b**2) / (1 - 2 * a * b - b**2)
    np.testing.assert_allclose(model.autocorrelation(4), first * (a + b) ** np.arange(4))
    assert (a + b) ** model.half_life() == pytest.approx(0.5)
    assert 0.9 ** jv.SV(phi=0.9).half_life() == pytest.approx(0.5)


@pytest.mark.parametrize("model", [jv.GARCH(alpha=0.4, beta=0.59), jv.GARCH(nu=4.0), jv.SV(nu=3.0)])
def test_an_infinite_fourth_moment_is_reported(model):
    assert model.kurtosis() == np.inf
    with pytest.raises(jv.ModelError, match="fourth moment"):
        model.autocorrelation(1)


def test_leverage_links_a_return_to_the_next_shock():
    drawn = jv.simulate(jv.SV(mu=0, phi=0.9, sigma=0.3, rho=-0.6), 20_000, paths=64)
    errors, shocks = drawn.returns / drawn.volatility, (drawn.state[1:] - 0.9 * drawn.state[:-1]) / 0.3
    assert np.mean(errors[:-1] * shocks) == pytest.approx(-0.6, abs=0.005)
    assert np.mean(errors[1:] * shocks) == pytest.approx(0, abs=0.005)


def test_a_seed_fixes_a_simulation():
    first, again, other = (jv.simulate(jv.SV(), 50, seed=seed).returns for seed in (3, 3, 4))
    assert first.shape == (50,) and first.dtype == np.float64
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_parameters_are_named_and_keep_full_precision():
    assert jv.SV(phi=0.1234567890123).phi == 0.1234567890123
    assert jv.SV(nu=5, rho=0, mean=jv.ConstantMean()).names == ("const", "mu", "phi", "sigma", "nu", "rho")
    assert jv.GARCH(2, 1).names == ("omega", "alpha[1]", "alpha[2]", "beta[1]")
    assert jv.GARCH(2, 1).replace({"alpha[2]": 0.01}).alpha.tolist() == [0.025, 0.01]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: jv.SV(phi=1.0), "phi must be strictly between -1 and 1"),
        (lambda: jv.SV(sigma=0), "sigma"),
        (lambda: jv.SV(mu=np.nan), "mu"),
        (lambda: jv.SV(phi="high"), "phi must be a number"),
        (lambda: jv.SV(rho=-1.2), "rho"),
        (lambda: jv.SV(leverage="sideways"), "leverage"),
        (lambda: jv.SV(errors="t"), "errors"),
        (lambda: jv.StudentT(2), "nu"),
        (lambda: jv.GARCH(alpha=0.3, beta=0.7), r"alpha\[1\] \+ beta\[1\]"),
        (lambda: jv.GARCH(alpha=-0.1), "alpha"),
        (lambda: jv.GARCH(omega=0), "omega"),
        (lambda: jv.GARCH(p=0), "p must"),
        (lambda: jv.GARCH(p=2, alpha=0.1), "needs 2"),
    ],
)
def test_impossible_models_are_refused(make, cause):
    with pytest.raises(jv.ModelError, match=cause):
        make()
