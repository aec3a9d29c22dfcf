import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import error_density
from scipy import integrate, stats

import jaxvol as jv

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("nu", [2.05, 3.0, 8.0, 500.0, 1e6])
def test_t_density_matches_scipy(nu):
    errors = np.array([-30.0, -1.0, 0.0, 0.3, 5.0])
    expected = stats.t.logpdf(errors, nu, scale=np.sqrt(1 - 2 / nu))
    np.testing.assert_allclose(jv.StudentT(nu).log_prob(jnp.asarray(errors)), expected, rtol=1e-9)


@pytest.mark.parametrize("nu", [None, 6.0])
def test_log_square_moments_match_quadrature(nu):
    def moment(power):
        return integrate.quad(lambda x: x**power * error_density(np.exp(x / 2), nu) * np.exp(x / 2), -80, 30)[0]

    law = jv.Normal() if nu is None else jv.StudentT(nu)
    np.testing.assert_allclose(law.log_square_moments(), [moment(1), moment(2) - moment(1) ** 2], rtol=1e-7)


def test_t_draws_follow_the_density():
    draws = jv.StudentT(5.0).sample(jax.random.key(0), (20_000,), float)
    assert stats.kstest(draws, stats.t(5, scale=np.sqrt(0.6)).cdf).pvalue > 1e-3


@pytest.mark.parametrize("nu", [2.5, 8.0, 100.0])
def test_the_gaussian_part_of_a_t_is_standard_normal(nu):
    def moment(power):
        def integrand(error):
            weights, values = jv.StudentT(nu).gaussian_part(jnp.asarray(error))
            return np.asarray(values) ** power @ np.asarray(weights) * error_density(error, nu)

        x = np.linspace(-25, 25, 2001)
        return np.trapezoid(integrand(np.sinh(x)) * np.cosh(x), x)

    np.testing.assert_allclose([moment(2), moment(4)], [1, 3], rtol=2e-3)


@pytest.mark.parametrize("nu", [1.2, 2.0, 5.0, 1e9])
def test_the_unscaled_t_is_the_textbooks(x64, nu):
    law, errors = jv.UnscaledT(nu), np.array([-40.0, -1.0, 0.0, 2.5])
    np.testing.assert_allclose(law.log_prob(errors), stats.t.logpdf(errors, nu), rtol=1e-9)
    assert law.variance() == pytest.approx(stats.t.var(nu))
    assert stats.kstest(law.sample(jax.random.key(0), (4000,), float), stats.t(nu).cdf).pvalue > 1e-3


def test_unscaled_errors_only_shift_the_level(y):
    unscaled = jv.SV(mu=-1.0, errors=jv.UnscaledT(5))
    scaled = jv.SV(mu=-1.0 + np.log(5 / 3), nu=5)
    assert unscaled.variance() == pytest.approx(scaled.variance())
    one, other = (jv.filter(model, y, method="kalman") for model in (unscaled, scaled))
    np.testing.assert_allclose(one.smoothed, other.smoothed, rtol=1e-9)
