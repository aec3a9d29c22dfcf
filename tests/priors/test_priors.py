import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvol as jv
from jaxvol import priors
from jaxvol.inference import Space

pytestmark = pytest.mark.usefixtures("x64")
MODEL = jv.SV(mu=-0.4, phi=0.9, sigma=0.3, nu=7.0, rho=-0.5)


def only(name, prior):
    fixed = {key: value for key, value in MODEL.params.items() if key != name.removesuffix("2")}
    return Space.for_sampling(MODEL, {} if prior is None else {name: prior}, fixed)


@pytest.mark.parametrize(
    ("name", "prior", "expected"),
    [
        ("mu", None, stats.norm.logpdf(-0.4, 0, 100)),
        ("phi", None, stats.beta.logpdf(0.95, 5, 1.5) - np.log(2)),
        ("sigma", None, stats.halfnorm.logpdf(0.3)),
        ("nu", None, stats.expon.logpdf(5, scale=10)),
        ("rho", None, stats.beta.logpdf(0.25, 4, 4) - np.log(2)),
        ("sigma2", priors.InverseGamma(2.5, 0.025), stats.invgamma.logpdf(0.09, 2.5, scale=0.025) + np.log(0.6)),
        ("sigma", priors.Gamma(2, 3), stats.gamma.logpdf(0.3, 2, scale=1 / 3)),
        ("sigma", priors.LogNormal(-1, 2), stats.lognorm.logpdf(0.3, 2, scale=np.exp(-1))),
        ("nu", priors.Uniform(2, 100), -np.log(98)),
        ("mu", priors.Flat(), 0.0),
        ("mu", lambda mu: -(mu**2), -0.16),
    ],
)
def test_densities(name, prior, expected):
    assert only(name, prior).log_prior(MODEL) == pytest.approx(expected, abs=1e-12)


def test_a_bounded_prior_is_in_the_units_of_the_data():
    space = only("mu", priors.Uniform(-10, -9))
    values = jax.vmap(lambda z: space.model_at(z, jnp.asarray(0.01))[0].mu)(jnp.array([[-30.0], [0.0], [30.0]]))
    np.testing.assert_allclose(values, [-10, -9.5, -9])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: priors.Normal(0, -1), "scale"),
        (lambda: priors.Uniform(2, 1), "lower < upper"),
        (lambda: only("phi", priors.Uniform(2, 3)), "no mass"),
        (lambda: only("phi", 0.9), "prior of phi"),
        (lambda: Space.for_sampling(MODEL, {"kappa": priors.Flat()}), "kappa"),
        (lambda: Space.for_sampling(MODEL, {"sigma": priors.Flat(), "sigma2": priors.Flat()}), "not both"),
    ],
)
def test_impossible_priors_are_refused(make, cause):
    with pytest.raises(jv.ModelError, match=cause):
        make()
