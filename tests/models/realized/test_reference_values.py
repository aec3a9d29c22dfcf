"""The models of realized measures, against published, recorded and independently computed values."""

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.filters.recursion import terms_at

slow = pytest.mark.slow
REALIZED_GARCH = ["omega", "gamma[1]", "gamma[2]", "beta", "xi", "phi", "tau[1]", "tau[2]"]


@pytest.fixture(scope="module")
def bpq(reference):
    return pd.read_csv(reference / "data/sp500_bpq.csv", index_col="date", parse_dates=True)


@pytest.fixture(scope="module")
def spy(reference):
    return jv.read(reference / "data/spy_realized_hhs.csv")


def test_har_and_whites_errors(bpq):
    fit = jv.fit("har", bpq["RV"])
    np.testing.assert_allclose(fit.params[:4], [0.1123142, 0.2273436, 0.4903494, 0.1863766], atol=1e-7)
    np.testing.assert_allclose(fit.standard_errors("sandwich")[:4], [0.0615, 0.1104, 0.1352, 0.1100], atol=1e-4)
    assert fit.params["noise"] ** 2 == pytest.approx(2.57222, abs=1e-5)


@slow
@pytest.mark.parametrize(
    ("options", "coefficients", "mse"),
    [
        ({"quarticity": True}, [-0.0098057, 0.5768235, 0.3586265, 0.0976154, -0.3601969], 2.35696),
        ({"semivariances": True}, [0.0692466, -0.3733770, 0.4176261, 0.1530332, 1.1282130], 2.28870),
        ({"logs": True, "geometric": True}, [-0.0203401, 0.3926062, 0.4081591, 0.1526933], 0.240374),
        ({"logs": True}, [-0.0769474, 0.3990304, 0.3701095, 0.1724992], 0.241379),
    ],
)
def test_the_har_family(bpq, options, coefficients, mse):
    fit = jv.fit(jv.HAR(**options), bpq)
    np.testing.assert_allclose(fit.params.iloc[:-1], coefficients, atol=2e-7)
    assert fit.params["noise"] ** 2 == pytest.approx(mse, rel=5e-6)


@slow
def test_har_and_harq_on_variances_as_fractions(reference):
    table = pd.read_csv(reference / "data/spy_highfrequency_rm.csv")[["RV5", "RQ5"]]
    expected = [1.160000921e-5, 0.2953165771, 0.2813334173, 0.1471632893]
    np.testing.assert_allclose(jv.fit("har", table).params[:4], expected, rtol=1e-8)
    expected = [3.285615865e-6, 0.9754440119, 0.007909932136, 0.02366579823, -0.3881445184]
    np.testing.assert_allclose(jv.fit("harq", table).params[:5], expected, rtol=1e-8)


@slow
@pytest.mark.filterwarnings("ignore:.*replaced by its mean")
def test_rolling_forecasts_with_the_insanity_filter(bpq):
    study = jv.backtest(["har", "shar", "harq"], bpq, window=1000, steps=3096)
    scores = study.scores()
    assert scores["n"].tolist() == [3096] * 3
    np.testing.assert_allclose(scores.loc["har", ["mse", "qlike"]].astype(float), [3.21931, 0.13983], atol=1e-5)
    np.testing.assert_allclose(scores["mse"] / scores.loc["har", "mse"], [1, 0.8375, 0.8266], atol=1e-4)
    np.testing.assert_allclose(scores["qlike"] / scores.loc["har", "qlike"], [1, 0.9399, 1.0168], atol=1e-4)
    counts = [note.split(" of ")[0] for note in study.notes if "replaced" in note]
    assert counts == ["shar: in 3", "harq: in 8"]


def test_har_agrees_with_archs_harx():
    harx = pytest.importorskip("arch.univariate").HARX
    measure = jv.simulate(jv.HAR(logs=True), 500, seed=0).measures["realized"]
    theirs = harx(measure, lags=[1, 5, 22], rescale=False).fit(disp="off")
    ours = jv.fit(jv.HAR(direct=False), measure)
    np.testing.assert_allclose(ours.params[:4], theirs.params[:4], rtol=1e-9)
    assert ours.loglik == pytest.approx(theirs.loglikelihood, abs=1e-7)
    np.testing.assert_allclose(ours.forecast(10)["realized"], theirs.forecast(horizon=10).mean.iloc[-1], rtol=1e-9)


@slow
def test_a_direct_forecast_is_a_regression_for_each_horizon():
    measure = pd.Series(jv.simulate(jv.HAR(logs=True), 600, seed=1).measures["realized"])
    design = np.log(pd.concat([measure.rolling(days).mean() for days in (1, 5, 22)], axis=1)).assign(one=1.0)
    sums = jv.fit("har-log", measure).forecast(22)["realized"].cumsum()
    for horizon in (1, 5, 22):
        target = np.log(measure.rolling(horizon).mean().shift(-horizon))
        used = target.notna() & design.notna().all(axis=1)
        coefficients, squares, *_ = np.linalg.lstsq(design[used], target[used])
        expected = np.exp(design.iloc[-1] @ coefficients + squares[0] / used.sum() / 2)
        assert sums[horizon] / horizon == pytest.approx(expected, rel=1e-9)


@slow
@pytest.mark.parametrize(
    ("lags", "expected", "variance", "loglik"),
    [
        (
            2,
            [0.0451011, 0.4765604, -0.202744, 0.7050399, -0.1897958, 1.0273977, -0.061645, 0.0718297],
            0.1455798,
            -2730.7647,
        ),
        (1, [0.0704879, 0.4327259, 0.5294475, -0.1936881, 1.025402, -0.0610021, 0.0743724], 0.146932, -2740.3171),
    ],
)
def test_realized_garch(spy, lags, expected, variance, loglik):
    fit = jv.fit(jv.RealizedGARCH(lags), spy)
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)
    np.testing.assert_allclose(fit.params[[name for name in REALIZED_GARCH if name in fit.params]], expected, atol=2e-5)
    assert fit.params["noise"] ** 2 == pytest.approx(variance, abs=1e-6)


@slow
@pytest.mark.usefixtures("x64")
def test_hansen_huang_and_sheks_likelihood(spy):
    """They start from a fitted log variance on row 4, and sum to the end of 2007."""
    options = {"omega": 0.041246175, "gamma": [0.450676773, -0.176042911], "beta": 0.701210369, "xi": -0.179994885}
    model = jv.RealizedGARCH(phi=1.037491982, tau=[-0.067809509, 0.07015778], noise=0.145369801**0.5, **options)
    returns, measure = spy.returns.to_numpy()[:, 0], spy.realized.to_numpy()[:, 0]
    days = model.observed(np.c_[returns, measure][3:1495])
    first = model.init(days)._replace(
        log_variance=-0.289213754, pending=(model.gamma[1] * np.log(measure[2]),), age=3.0
    )
    assert terms_at(model, days, model.run(first, days)[1]).sum() == pytest.approx(-2388.7540, abs=1e-4)


@slow
def test_realized_egarch(spy):
    fit = jv.fit("realized-egarch", spy)
    expected = [-0.0171123, 0.9702249, -0.101455, 0.0505168, 0.2715814, -0.1596865, 1.1001391, -0.072086, 0.0728384]
    np.testing.assert_allclose(fit.params, [*expected, 0.1318982**0.5], atol=2e-5)
    assert fit.loglik == pytest.approx(-2651.3575, abs=1e-4)


@slow
def test_realized_sv(spy):
    values = {"mu": -0.56, "phi": 0.9654, "sigma": 0.2142, "xi": -0.0989, "noise": 0.2904}
    assert jv.filter(jv.RealizedSV(**values), spy).loglik == pytest.approx(-2785.023922, abs=2e-3)
    assert jv.filter(jv.RealizedSV(rho=-0.5, **values), spy).loglik == pytest.approx(-2746.241442, abs=2e-3)
    np.testing.assert_allclose(jv.fit("realized-sv", spy).params, list(values.values()), atol=3e-4)


@slow
def test_heavy_and_its_measures_equation_as_a_mem(reference):
    table = pd.read_csv(reference / "data/spy_highfrequency_rm.csv")
    returns = 100 * np.diff(np.log(table["CLOSE"]))
    measure = 1e4 * table["BPV5"].to_numpy()[1:]
    fit = jv.fit("heavy", returns - returns.mean(), realized=measure)
    expected = [0.030957, 1.450854, 0.199599, 0.027908, 0.750272, 0.216531]
    np.testing.assert_allclose(fit.params[:6], expected, atol=2e-5)
    residuals = fit.residuals().to_numpy()
    of_returns = -np.sum(np.log(2 * np.pi * fit.volatility()["variance"]) + residuals**2) / 2
    assert of_returns == pytest.approx(-1545.3268, abs=1e-3)
    # The two differ only in the first day's variance.
    np.testing.assert_allclose(jv.fit("mem-symmetric", measure).params[:3], expected[3:], atol=1e-3)
