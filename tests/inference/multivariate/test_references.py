"""Against factorstochvol, TMB and multiarch."""

import numpy as np
import pandas as pd
import pytest
from panels import prices

import jaxvol as jv

CURRENCIES = ["USD", "AUD", "CAD", "CHF", "GBP", "JPY", "NOK", "NZD", "PLN", "SEK"]


@pytest.mark.slow
# The factors almost explain the dollar, so its own persistence mixes slowly. Any other doubt fails the test.
@pytest.mark.filterwarnings(r"ignore:.* (phi|sigma)\[USD\]:jaxvol.ConvergenceWarning")
def test_factor_sv_matches_factorstochvol(reference):
    y = prices(reference, "ecb_exrates.csv", CURRENCIES).iloc[-1000:]
    prior = {"loadings": jv.priors.Normal(0, 1), "mu": jv.priors.Normal(0, 10)}
    posterior = jv.sample(jv.FactorSV(2, identification="lower"), y - y.mean(), prior=prior)
    volatilities = [0.655, 0.554, 0.557, 0.151, 0.437, 0.815, 0.429, 0.582, 0.452, 0.378]
    correlations = [1, 0.193, 0.490, 0.393, 0.595, 0.695, -0.090, 0.195, -0.526, -0.148]
    np.testing.assert_allclose(np.diag(posterior.covariance()[-1]) ** 0.5, volatilities, rtol=0.04)
    np.testing.assert_allclose(posterior.correlation()[-1, 0], correlations, atol=0.03)


@pytest.mark.slow
def test_correlated_sv_by_laplace_matches_tmb(reference):
    levels = pd.read_csv(reference / "data/hrs_fx_levels.csv").select_dtypes(float).iloc[:, :3]
    y = 100 * np.log(levels).diff().iloc[1:]
    fit = jv.fit(jv.CorrelatedSV(), y - y.mean(), method="laplace")
    lower = np.array([[1, 0, 0], [-1.364610, 1, 0], [-1.161068, 0.780373, 1]])
    lower /= np.linalg.norm(lower, axis=1, keepdims=True)
    assert fit.loglik == pytest.approx(-1771.12753, abs=1e-4) and fit.converged and fit.stderr.gt(0).all()
    np.testing.assert_allclose(fit.model.phi, [0.948462, 0.937607, 0.938050], atol=5e-4)
    np.testing.assert_allclose(np.log(fit.model.sigma), [-1.448585, -1.629295, -1.317631], atol=5e-4)
    np.testing.assert_allclose(fit.model.mu, [-0.944905, -0.876326, -1.313677], atol=5e-4)
    np.testing.assert_allclose(fit.model.correlation, lower @ lower.T, atol=5e-4)
    quasi = jv.fit(jv.CorrelatedSV(), y - y.mean(), method="qml")
    assert np.array_equal(np.sign(quasi.model.correlation), np.sign(fit.model.correlation))
