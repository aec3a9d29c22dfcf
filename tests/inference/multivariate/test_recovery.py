"""Each model finds the parameters and the covariances that it simulated."""

import warnings

import numpy as np
import pytest

import jaxvol as jv
from jaxvol.results.multivariate.fit import listed_values

pytestmark = pytest.mark.slow

R = np.array([[1, 0.5, -0.3], [0.5, 1, 0.1], [-0.3, 0.1, 1]])
ONE, TWO = (
    np.array([[1.0], [0.7], [-0.5], [0.8]]),
    np.array([[1.0, 0], [0.4, 0.9], [0.8, -0.5], [0.3, 0.7], [-0.6, 0.2]]),
)
MARGIN = jv.GARCH(omega=0.05, alpha=0.1, beta=0.85)
VECH = jv.DiagonalVech(floor=0.3 * R, alpha=0.08 + 0.02 * np.eye(3), beta=0.84 + 0.01 * np.eye(3))
FITTED = {
    "ccc": (jv.CCC(MARGIN, correlation=R), "ml"),
    "dcc-t": (jv.DCC(MARGIN, target=R, a=0.05, b=0.9, errors=jv.StudentT(9)), "ml"),
    "dcc-composite": (jv.DCC(MARGIN, assets=8, a=0.05, b=0.9), "composite"),
    "bekk-scalar": (jv.BEKK("scalar", target=R, a=0.3, b=0.92), "ml"),
    "bekk": (jv.BEKK(omega=0.05 * R, a=[0.2, 0.3, 0.35], b=0.92), "ml"),
    "bekk-full": (jv.BEKK("full", omega=0.05 * R[:2, :2], a=[[0.3, 0.1], [-0.05, 0.3]], b=0.9 * np.eye(2)), "ml"),
    "vech": (VECH, "ml"),
    "vech-flexible": (VECH, "flexible"),
    "factor-arch": (jv.FactorARCH(MARGIN, **jv.FactorARCH().regressed(R, np.full((3, 1), 1 / 3))), "ml"),
    "ogarch": (
        jv.OGARCH(MARGIN, factors=1, **jv.OGARCH(assets=3, factors=1).measured(np.linalg.cholesky(R + 1).T)),
        "ml",
    ),
    "latent-factor-arch": (jv.LatentFactorARCH(loadings=ONE, alpha=0.15, beta=0.8), "ml"),
    "correlated-sv": (jv.CorrelatedSV(correlation=R, sigma=0.3), "laplace"),
    "correlated-sv-qml": (jv.CorrelatedSV(correlation=R[:2, :2], sigma=0.3), "qml"),
    "common-factor-sv": (jv.CommonFactorSV(correlation=R, loadings=0.3 * ONE[:3]), "laplace"),
}
SAMPLED = {
    "factor-sv": jv.FactorSV(loadings=TWO, identification="lower"),
    "factor-sv-t": jv.FactorSV(
        loadings=ONE, errors=jv.StudentT(6), idiosyncratic="constant", identification="unit-lower"
    ),
    "factor-sv-jumps": jv.FactorSV(loadings=ONE, jumps=True, jump_rate=0.02, dynamics="switching", factor_sigma=0.1),
    "factor-sv-correlated": jv.FactorSV(loadings=TWO, identification="lower", dynamics="correlated"),
    "factor-sv-moving": jv.FactorSV(loadings=ONE, identification="unit-lower", time_varying=True, loading_sigma=0.05),
    "factor-sv-wishart": jv.FactorSV(loadings=TWO, dynamics="wishart", wishart_nu=25, idiosyncratic="constant"),
    "cholesky-sv": jv.CholeskySV(assets=3, coef_phi=0.98, coef_sigma=0.04, sigma=0.3),
    "correlated-sv": jv.CorrelatedSV(correlation=R, sigma=0.3),
    "common-factor-sv": jv.CommonFactorSV(correlation=R, loadings=0.3 * ONE[:3]),
    "wishart-sv": jv.WishartSV(level=R[:2, :2], nu=25),
    "wishart-ar": jv.WishartAR(innovations=0.05 * R[:2, :2]),
}


def distance(found, truth):
    """The mean Kullback-Leibler divergence between the days' normal laws."""
    ratios = np.linalg.solve(found, truth)
    return np.mean(np.trace(ratios, axis1=-2, axis2=-1) - np.linalg.slogdet(ratios)[1] - truth.shape[-1]) / 2


def gain(result, drawn):
    """The distance from the true covariances, as a share of the best constant one's."""
    return distance(result.covariance(), drawn.covariance) / distance(drawn.covariance.mean(axis=0), drawn.covariance)


@pytest.mark.parametrize("name", FITTED)
def test_a_fit_recovers_the_truth(name):
    model, method = FITTED[name]
    drawn = jv.simulate(model, 3000)
    fit = jv.fit(model, drawn.returns, method=method)
    scores = ((fit.params - listed_values(model.sized(), fit.assets)) / fit.stderr).dropna()
    assert fit.converged and (method == "flexible" or (len(scores) > 1 and scores.abs().max() < 4))
    assert gain(fit, drawn) < (0.7 if name.endswith(("sv", "qml")) else 0.2)


@pytest.mark.parametrize("name", SAMPLED)
def test_a_posterior_recovers_the_truth(name):
    model, drawn = SAMPLED[name], jv.simulate(SAMPLED[name], 800)
    with warnings.catch_warnings(action="ignore", category=jv.ConvergenceWarning):  # the chains are short
        posterior = jv.sample(model, drawn.returns, chains=2, draws=400)
    table, truth = posterior.summary(), listed_values(model.sized(), posterior.assets)
    assert table["rhat"].median() < 1.1
    assert ((table["mean"] - truth) / table["sd"]).abs().max() < 4 and gain(posterior, drawn) < 0.8


@pytest.mark.parametrize(
    "model", [jv.UhligWishart(nu=40, assets=3), jv.MultivariateEWMA(decay=0.97, assets=3)], ids=repr
)
def test_a_random_walk_is_recovered(model):
    drawn = jv.simulate(model, 1000)
    fit, ((name, truth),) = jv.fit(model, drawn.returns), model.params.items()
    assert abs(fit.params[name] - truth) < 4 * fit.stderr[name] < 0.6 * truth
    assert distance(fit.covariance("predicted")[200:], drawn.covariance[200:]) < 0.02
    if name == "nu":
        row = jv.sample(model, drawn.returns, chains=2, draws=400).summary().loc["nu"]
        assert abs(row["mean"] - fit.params["nu"]) < 0.5 * row["sd"] and 0.7 < row["sd"] / fit.stderr["nu"] < 1.4


def test_a_horseshoe_empties_a_spare_factor():
    y = jv.simulate(jv.FactorSV(loadings=np.vstack([ONE, ONE]), idiosyncratic="constant"), 800).returns
    with warnings.catch_warnings(action="ignore", category=jv.ConvergenceWarning):  # an empty factor has no fixed sign
        posterior = jv.sample(
            jv.FactorSV(2, idiosyncratic="constant"), y, prior={"loadings": jv.priors.Horseshoe()}, chains=2, draws=400
        )
    shares = posterior.variance_shares().mean()
    assert shares[1] > 0.4 and shares[2] < 0.03


def test_the_pairwise_estimate_keeps_the_level_of_assets_with_no_clustering():
    y = np.random.default_rng(0).normal(size=(1000, 12)) * np.linspace(1, 3, 12) * np.linspace(1.1, 0.9, 1000)[:, None]
    variances = np.diagonal(jv.fit("vech", y, method="flexible").covariance(), axis1=1, axis2=2)
    assert np.all(np.abs(np.log(variances / np.mean(y**2, axis=0))) < 1)
