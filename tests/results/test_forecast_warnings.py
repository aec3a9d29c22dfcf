"""Absurd forecasts from converged estimates are flagged, and the remedies that are offered work."""

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv

rng = np.random.default_rng


@pytest.fixture(scope="module")
def ftse(reference):
    return jv.read(reference / "data/ftse98_prices.csv").returns


@pytest.fixture(scope="module")
def rbs(ftse):
    return ftse["RBS.L"].dropna()[:"2009-01-19"].iloc[-30:]


def test_nearly_zero_returns_count_as_zeros():
    generator = rng(0)
    exact = generator.normal(size=500)
    exact[generator.random(500) < 0.25] = 0
    y = exact + 1e-6 * generator.normal(size=500)
    with pytest.warns(jv.ConvergenceWarning, match="zero returns.*nearly zero.*treated as missing"):
        posterior = jv.sample("sv", y)
    assert posterior.nobs == np.count_nonzero(exact)
    assert posterior.forecast()["variance"].item() == pytest.approx(1.02, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_forecast_that_one_draw_carries(rbs, seed):
    posterior = jv.sample("sv", rbs, seed=seed, zeros="missing")
    with pytest.warns(jv.ConvergenceWarning, match="one or a few posterior draws carry"):
        posterior.forecast(16)
    assert any("one or a few posterior draws carry" in note for note in posterior.notes)


@pytest.mark.slow
def test_the_remedies_for_a_carried_forecast(rbs, ftse):
    longer = ftse["RBS.L"].dropna()[:"2009-01-19"].iloc[-500:]
    calm = {"sigma": jv.priors.HalfNormal(0.05)}
    results = [
        jv.sample("sv", longer),
        jv.sample("sv", rbs, prior=calm, zeros="missing"),
        jv.fit("sv", rbs, zeros="missing"),
    ]
    for result in results:
        assert result.forecast(16)["variance"].between(10, 4000).all()


def test_errors_with_barely_a_variance(ftse):
    y = ftse["III.L"].dropna()[:"2009-01-06"].iloc[-500:]
    fit = jv.fit("egarch-t", y)
    with pytest.warns(jv.ConvergenceWarning, match=r"only 2\.[01]\d degrees of freedom"):
        fit.forecast()
    # The likelihood has a lower maximum too, whose forecast explodes.
    lower = jv.filter(jv.EGARCH(omega=2.69, alpha=1.85, gamma=-0.33, beta=0.61, errors=jv.StudentT(2.08)), y)
    with pytest.warns(jv.ConvergenceWarning, match="far outside what its returns could support"):
        lower.forecast(10)
    assert jv.fit("egarch-t", y, fixed={"nu": 4}).forecast(10)["variance"].between(10, 300).all()


def test_a_stale_run_in_a_garch_backtest():
    y = rng(0).normal(size=60)
    y[30:52] = 0
    with pytest.warns(jv.ConvergenceWarning) as caught:
        study = jv.backtest("garch", y, window=30, steps=29)
    assert any("stale prices" in str(warning.message) for warning in caught)
    sound = study.forecasts.query("status == 'ok'")
    assert len(sound) > 0
    assert sound["variance"].min() > 1e-3


def test_a_variance_regressor_far_from_its_mean(reference):
    table = pd.read_csv(reference / "data/sp500_oxfordman_rv5.csv", index_col=0, parse_dates=True)
    table = table[:"2020-03-16"].iloc[-1000:]
    fit = jv.fit(jv.GARCHX(jv.GARCH(), 1), 100 * table["logret"], x=1e4 * table["rv5"])
    assert fit.forecast()["variance"].item() == pytest.approx(44, abs=1)
    with pytest.warns(jv.ConvergenceWarning, match="takes x to be at its mean.*The last x is far"):
        fit.forecast(5)


def test_a_variance_regressor_at_its_mean_is_only_noted(y):
    x = rng(0).uniform(1, 2, len(y))
    x[-1] = x[:-1].mean()
    result = jv.filter(jv.GARCHX(jv.GARCH(), xi=[0.1]), y, x=x)
    result.forecast()
    assert not result.notes
    result.forecast(2)
    assert "takes x to be at its mean" in result.notes[0]


def test_a_mean_regressor_far_from_zero():
    generator = rng(0)
    x = 20 + generator.normal(size=500)
    y = 0.5 * (x - 20) + generator.normal(size=500)
    model = jv.GARCH(mean=jv.RegressionMean(1))
    fit = jv.fit(model, y, x=x, fixed={"alpha": 0.02, "beta": 0.5})
    fit.forecast(5)
    with pytest.warns(jv.ConvergenceWarning, match="regressors were 0.*forecast.x="):
        fit.forecast(risk=0.01)
    centred = jv.fit(model, y, x=x - 20, fixed={"alpha": 0.02, "beta": 0.5})
    assert centred.forecast(risk=0.01)["VaR_1%"].item() == pytest.approx(2.33, abs=0.4)
    assert "regressors were 0" in centred.notes[0]


def test_a_model_in_other_units_than_its_data(y):
    with pytest.warns(jv.ConvergenceWarning, match="far outside what its returns could support"):
        jv.filter(jv.GARCH(), y / 100).forecast()


def test_a_multivariate_variance_that_a_stale_run_pulled_to_zero():
    y = rng(0).normal(size=(300, 2))
    y[150:, 1] = 0
    result = jv.filter(jv.MultivariateEWMA(), y, zeros="keep")
    with pytest.warns(jv.ConvergenceWarning, match="far outside what its returns could support"):
        result.forecast()
