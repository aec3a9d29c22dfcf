"""Asymmetric and corrected DCC, shrinkage, and the vector autoregressive mean."""

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.core.matrices import normalised
from jaxvol.core.shrinkage import quadratic_inverse_shrinkage

slow = pytest.mark.slow
MARGINS = {
    "const": [0.198126649, -0.004277480, 0.128953751, 0.188374451, 0.087541978],
    "omega": [0.112884120, 0.431502900, 0.032571908, 0.903508991, 1.179889197],
    "alpha[1]": [0.176399517, 0.148553169, 0.016433677, 0.291980359, 0.106460612],
    "beta[1]": [0.822600287, 0.779195585, 0.974714469, 0.571242378, 0.720579187],
}


def test_shrinkage_matches_ledoit_and_wolfs_function(reference):
    returns = jv.read(reference / "data/dj30_prices.csv").returns.iloc[-60:]
    shrunk = pd.DataFrame(quadratic_inverse_shrinkage(returns.cov().to_numpy(), 59), returns.columns, returns.columns)
    np.testing.assert_allclose(np.linalg.eigvalsh(shrunk)[[0, -2, -1]], [0.2577151, 3.9740449, 22.0967976], atol=1e-6)
    np.testing.assert_allclose(shrunk.loc["AAPL", ["AAPL", "AXP"]], [2.5002702, 0.6247490], atol=1e-6)


def test_shrinkage_is_positive_definite_with_fewer_days_than_assets():
    values = np.random.default_rng(0).normal(size=(20, 30))
    assert np.linalg.eigvalsh(quadratic_inverse_shrinkage(values.T @ values / 20, 20))[0] > 0.3


@slow
@pytest.mark.parametrize(
    ("option", "expected", "loglik"),
    [
        ("asymmetric", {"a": 0.00249282, "b": 0.83123979, "g": 0.01269758}, -10110.6453),
        ("corrected", {"a": 0.0095186, "b": 0.7985588}, -10111.4867),
    ],
)
def test_the_recorded_and_computed_values(reference, option, expected, loglik, tmp_path):
    returns = jv.read(reference / "data/dow5_rmgarch.csv")
    model = jv.DCC(jv.GARCH().with_startup("first"), mean=jv.ConstantMean(), **{option: True})
    fit = jv.fit(model, returns, fixed=MARGINS, zeros="keep")
    assert fit.loglik == pytest.approx(loglik, abs=0.02)
    np.testing.assert_array_less(
        abs(fit.params[list(expected)] - list(expected.values())), 0.1 * fit.stderr[list(expected)]
    )
    if option == "asymmetric":
        np.testing.assert_allclose(
            fit.correlation(last=1)[0, 0, 1:], [0.4606094, 0.3782481, 0.3827786, 0.3754482], atol=2e-3
        )
    assert jv.filter(fit.model, returns, zeros="keep").loglik == pytest.approx(fit.loglik)
    fit.save(tmp_path / "fit")
    np.testing.assert_array_equal(jv.load(tmp_path / "fit").forecast_covariance(3), fit.forecast_covariance(3))


@slow
@pytest.mark.parametrize("options", [{"asymmetric": "uncentred", "g": 0.04}, {"corrected": True}])
def test_the_composite_likelihood_recovers_the_weights(options):
    truth = jv.DCC(assets=6, a=0.03, b=0.9, **options)
    fit = jv.fit(truth, jv.simulate(truth, 5000, seed=0).returns, method="composite")
    for name in {"a", "b", "g"} & set(truth.params):
        assert fit.params[name] == pytest.approx(truth.params[name], abs=0.02)


@slow
def test_shrinkage_brings_the_target_nearer():
    truth = jv.DCC(assets=40, a=0.01, b=0.95)
    returns = jv.simulate(truth, 120, seed=0).returns
    errors = []
    for shrinkage in (False, True):
        target = jv.fit(
            jv.DCC(shrinkage=shrinkage), returns, method="composite", fixed={"a": 0.01, "b": 0.95}
        ).model.target
        errors.append(np.linalg.norm(np.linalg.inv(normalised(target)) - np.linalg.inv(truth.params["target"])))
    assert errors[1] < 0.4 * errors[0]


@slow
def test_a_vector_autoregression_is_statsmodels_and_reaches_every_forecast(tmp_path):
    var = pytest.importorskip("statsmodels.tsa.api").VAR
    ar = np.array([[[0.4, 0.2], [-0.1, 0.3]], [[0.1, 0.0], [0.2, -0.2]]])
    truth = jv.CCC(assets=2, mean=jv.VARMean(const=0.3, ar=ar))
    y = jv.simulate(truth, 3000, seed=0).returns
    fit = jv.fit(jv.CCC(mean=jv.VARMean(2)), y[:-1], fixed={"alpha[1]": 0.0, "beta[1]": 0.0})
    fit.save(tmp_path / "fit")
    fit = jv.load(tmp_path / "fit").update(y[-1])
    theirs = var(y[:-1]).fit(2)
    np.testing.assert_allclose(fit.model.mean.ar, theirs.coefs, atol=1e-10)
    np.testing.assert_allclose(fit.model.mean.ar, ar, atol=0.08)
    np.testing.assert_allclose(fit.forecast_covariance(4), theirs.mse(4), rtol=0.02)
    means = theirs.forecast(y[-2:], 4)
    np.testing.assert_allclose(fit.predictive(4, paths=20_000).returns.mean(axis=1), means, atol=0.04)
    for horizon, error in {1: 0.005, 4: 0.04}.items():
        np.testing.assert_allclose(fit.forecast(horizon, quantiles=0.5)["q_50%"], means[:horizon].T.ravel(), atol=error)
    assert jv.loglik(fit.model, y[:-1]) == pytest.approx(fit.loglik, rel=1e-5)

    row = jv.backtest(jv.CCC(mean=jv.VARMean(2)), y, window=2999, steps=1, risk=0.05).portfolio.forecasts.iloc[0]
    expected = jv.fit(jv.CCC(mean=jv.VARMean(2)), y[:-1]).forecast(weights="equal", risk=0.05)
    assert row["VaR_5%"] == pytest.approx(expected["VaR_5%"].item(), rel=1e-4)


@slow
def test_uhligs_model_takes_a_vector_autoregression():
    y = jv.simulate(jv.CCC(assets=2, mean=jv.VARMean(ar=0.5 * np.eye(2))), 800, seed=0).returns
    with_lags, without = (jv.fit(jv.UhligWishart(mean=mean), y) for mean in (jv.VARMean(), jv.ConstantMean()))
    assert with_lags.bic < without.bic - 200
