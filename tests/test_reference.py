"""Published and peer values. Each tolerance is the source's rounding, or the Monte Carlo error stated beside it."""

import numpy as np
import pandas as pd
import pytest
from oracles import dense_laplace
from references import SP500

import jaxvol as jv
from jaxvol import priors


@pytest.fixture(scope="module")
def omxs30(reference):
    return jv.read(reference / "data/omxs30.csv")


@pytest.fixture(scope="module")
def in_sample(omxs30):
    """The thesis demeans with the whole sample."""
    returns = omxs30.returns.iloc[:, 0] / 100
    return (returns - returns.mean()).iloc[:1297]


def test_the_garch_benchmark_of_fiorentini_calzolari_and_panattoni(reference):
    fit = jv.fit(jv.GARCH(mean=jv.ConstantMean()), jv.read(reference / "data/dem2gbp.csv"))
    assert fit.converged and fit.loglik == pytest.approx(-1106.6079, abs=5e-5)
    np.testing.assert_allclose(fit.params, [-0.00619041, 0.0107613, 0.153134, 0.805974], rtol=5e-5)
    errors = {
        "hessian": [0.00846212, 0.00285271, 0.0265228, 0.0335527],
        "opg": [0.00843359, 0.00132298, 0.0139737, 0.0165604],
        "sandwich": [0.00918935, 0.00649319, 0.0535317, 0.0724614],
    }
    for kind, expected in errors.items():
        np.testing.assert_allclose(fit.standard_errors(kind), expected, rtol=5e-5)


def test_qml_on_the_four_currencies_of_harvey_ruiz_and_shephard(reference):
    returns = jv.read(reference / "data/hrs_fx_levels.csv").returns / 100
    fit = jv.fit(jv.SV(), returns - returns.mean(), method="qml")
    assert fit.converged.all()
    np.testing.assert_allclose(fit.params["phi"], [0.99122, 0.9649, 0.9947, 0.9581], atol=1e-4)
    np.testing.assert_allclose(fit.params["sigma"] ** 2, [0.006964, 0.0313, 0.0049, 0.0459], atol=1e-4)
    assert fit["USXUK"].params["mu"] == pytest.approx(-10.0035, abs=1e-3)
    assert fit["USXUK"].loglik == pytest.approx(-2081.2196, abs=1e-4)


@pytest.mark.slow
def test_the_pounds_exact_likelihood_and_its_maximum(pound):
    model = jv.SV(mu=2 * np.log(0.64733), phi=0.97779, sigma=0.15850)
    assert jv.filter(model, pound).loglik == pytest.approx(-918.73253, abs=1e-5)
    fit = jv.fit(jv.SV(), pound)
    assert fit.converged and fit.loglik == pytest.approx(-918.6526, abs=1e-4)
    np.testing.assert_allclose(fit.params, [-0.9193, 0.97413, 0.17148], rtol=1e-4)


def test_laplace_ml_on_the_pound_matches_admb(pound):
    fit = jv.fit(jv.SV(), pound, method="laplace")
    admb = [-0.918311, 0.974324, 0.169728]
    np.testing.assert_allclose([*fit.params, fit.loglik], [*admb, -918.791], rtol=5e-5)
    # ADMB's log-likelihood is 0.002 above what dense algebra gives at ADMB's own estimates.
    assert fit.converged and fit.loglik == pytest.approx(dense_laplace(pound, *admb), abs=1e-6)


@pytest.mark.parametrize(
    "name", ["sv", *(pytest.param(name, marks=pytest.mark.slow) for name in ("sv-t", "sv-leverage"))]
)
def test_the_sp500_posteriors_match_stochvol(sp500, name):
    means, sds, variance = SP500[name]
    posterior = jv.sample(name, sp500)
    summary = posterior.summary()
    assert np.all(np.abs(summary["mean"] - means) < 0.15 * np.array(sds))
    np.testing.assert_allclose(summary["sd"], sds, rtol=0.1)
    assert posterior.forecast()["variance"].item() == pytest.approx(variance, rel=0.02)
    assert summary["ess_bulk"].min() > 1000 and summary["rhat"].max() < 1.01


def test_the_rolling_omxs30_study(omxs30):
    study = jv.backtest({"sv": jv.SV(), "garch": jv.GARCH()}, omxs30, window=500, steps=251)
    forecasts = study.forecasts.query("model == 'sv'").set_index("target")
    dates = pd.to_datetime(["2015-03-04", "2015-06-02", "2015-08-26", "2015-11-18", "2016-03-02"])
    np.testing.assert_allclose(forecasts.loc[dates, "variance"], [0.776, 0.823, 3.816, 1.465, 3.187], rtol=0.03)
    assert forecasts["ess"].min() >= 400
    with pytest.warns(jv.ConvergenceWarning, match=r"mean of 1\.17, and the squared returns 2\.09"):
        scores = study.scores("parkinson")
    # The recomputed figures demean each window, which moves them by about 1%.
    np.testing.assert_allclose(scores.loc["garch", ["mse", "mae"]].astype(float), [2.45, 1.09], rtol=0.02)
    assert scores.loc["garch", "qlike"] == pytest.approx(0.40, abs=0.005)


@pytest.mark.slow
def test_the_thesis_garch_estimates(in_sample):
    for model, recomputed in (("garch", [2.44e-6, 0.0759, 0.9058]), ("garch-t", [2.39e-6, 0.0811, 0.9027, 7.79])):
        np.testing.assert_allclose(jv.fit(model, in_sample).params, recomputed, rtol=3e-3)
    for model, printed in (("garch", [2.41e-6, 0.075, 0.907]), ("garch-t", [2.39e-6, 0.081, 0.903, 7.749])):
        fit = jv.fit(model, in_sample)
        assert np.all(np.abs(fit.params - printed) < 0.1 * fit.stderr)


@pytest.mark.slow
def test_the_thesis_sv_estimates(in_sample):
    prior = {"mu": priors.Normal(0, 10**0.5), "phi": priors.Normal(0, 1), "sigma2": priors.InverseGamma(2.5, 0.025)}
    draws = jv.sample(jv.SV(), in_sample, prior=prior).draws
    means = np.array([draws["mu"].mean(), draws["phi"].mean(), np.mean(draws["sigma"] ** 2)])
    sds = np.array([0.391, 0.008, 0.009])
    # The thesis's own single-move chain mixes slowly, and stochvol's rerun differs from it by 0.3 sd.
    assert np.all(np.abs(means - [-9.187, 0.980, 0.026]) < 0.5 * sds)
    # By quadrature of a dense grid filter's likelihood, over 41 x 28 x 9 parameter values.
    assert np.all(np.abs(means - [-9.042, 0.9816, 0.0240]) < 0.25 * sds)
    # 1.5% of this posterior has phi near 1 and mu above -7. That moves the mean of mu, but hardly its median.
    # stochvol's figures, which are for priors near these, show no such tail.
    centres = np.array([np.median(draws["mu"]), *means[1:]])
    assert np.all(np.abs(centres - [-9.16, 0.981, 0.0235]) < 0.25 * sds)
