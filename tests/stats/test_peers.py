"""Each statistic against statsmodels, arch or scipy, or against its regression or likelihood written out."""

import numpy as np
import pytest
import statsmodels.api as sm
from arch.bootstrap import MCS
from scipy import stats as laws
from statsmodels.stats.diagnostic import acorr_ljungbox, het_arch

import jaxvol as jv
from jaxvol import stats


@pytest.fixture(scope="module")
def forecast(y):
    return np.convolve(np.r_[np.full(20, y.var()), y[:-1] ** 2], np.ones(20) / 20, "valid")


def test_residual_tests(y):
    np.testing.assert_allclose(stats.autocorrelation(y, 7), sm.tsa.acf(y, nlags=7)[1:])
    np.testing.assert_allclose(stats.jarque_bera(y), laws.jarque_bera(y))
    np.testing.assert_allclose(stats.ljung_box(y, 12), acorr_ljungbox(y, [12]).iloc[0])
    np.testing.assert_allclose(stats.arch_lm(y, 5), tuple(het_arch(y, 5))[:2])
    fell = y[:-1] < 0
    line = sm.OLS(y[1:] ** 2, sm.add_constant(np.c_[fell, fell * y[:-1], ~fell * y[:-1]])).fit()
    np.testing.assert_allclose(stats.sign_bias(y), [499 * line.rsquared, laws.chi2.sf(499 * line.rsquared, 3)])


def test_describe_skips_gaps(y):
    row = jv.describe(np.r_[y[:9], np.nan, y[9:]], lags=12).iloc[0]
    expected = {"returns": 500, "missing": 1, "sd": y.std(ddof=1), "median": np.median(y), "skewness": laws.skew(y)}
    expected |= {"kurtosis": laws.kurtosis(y, fisher=False), "arch_lm": next(iter(het_arch(y - y.mean(), 12)))}
    assert row[list(expected)].to_dict() == pytest.approx(expected)


def test_coverage_tests(y, forecast):
    var = 1.645 * forecast**0.5
    hits = y < -var
    rate = laws.power_divergence([hits.sum(), (~hits).sum()], [25, 475], lambda_="log-likelihood")
    np.testing.assert_allclose(stats.kupiec(hits, 0.05), rate)
    pairs = laws.contingency.crosstab(hits[:-1], hits[1:]).count
    both = rate.statistic + laws.chi2_contingency(pairs, correction=False, lambda_="log-likelihood").statistic
    np.testing.assert_allclose(stats.christoffersen(hits, 0.05), [both, laws.chi2.sf(both, 2)])
    earlier, now = sm.tsa.lagmat(hits - 0.05, 4, trim="both", original="sep")
    wald = np.sum(sm.OLS(now, sm.add_constant(np.c_[earlier, var[4:]])).fit().fittedvalues ** 2) / (0.05 * 0.95)
    np.testing.assert_allclose(stats.dynamic_quantile(hits, var, 0.05), [wald, laws.chi2.sf(wald, 6)])


def test_berkowitz(y, forecast):
    scores = y / forecast**0.5
    ratio = 2 * (sm.tsa.AutoReg(scores, 1).fit().llf - laws.norm.logpdf(scores[1:]).sum())
    np.testing.assert_allclose(stats.berkowitz(laws.norm.cdf(scores)), [ratio, laws.chi2.sf(ratio, 3)], rtol=1e-5)


def test_the_basel_zones():
    zones = [stats.traffic_light(np.arange(250) < count) for count in range(12)]
    assert zones == ["green"] * 5 + ["yellow"] * 5 + ["red"] * 2


def test_mincer_zarnowitz(y, forecast):
    line = sm.OLS(y**2, sm.add_constant(forecast)).fit(cov_type="HAC", cov_kwds={"maxlags": 6})
    wald = line.wald_test((np.eye(2), [0, 1]), scalar=True)
    expected = [*line.params, line.rsquared, wald.statistic, wald.pvalue]
    np.testing.assert_allclose(stats.mincer_zarnowitz(y**2, forecast, lags=6), expected)
    weighted = sm.WLS(y**2, sm.add_constant(forecast), forecast**-2).fit().params
    np.testing.assert_allclose(stats.mincer_zarnowitz(y**2, forecast, weighted=True)[:2], weighted)


def test_diebold_mariano(y, forecast):
    loss, other = np.abs(y**2 - forecast), np.abs(y**2 - y.var())
    np.testing.assert_allclose(stats.diebold_mariano(loss, other, lags=0), laws.ttest_rel(loss, other))
    robust = (
        sm.OLS(loss - other, np.ones(500)).fit(cov_type="HAC", cov_kwds={"maxlags": 4, "kernel": "uniform"}).tvalues[0]
    )
    assert stats.diebold_mariano(loss, other, horizon=5, lags=4)[0] == pytest.approx(
        robust * ((491 + 20 / 500) / 500) ** 0.5
    )


def test_the_model_confidence_set():
    losses = np.random.default_rng(0).normal([0, 0.05, 0.12, 0.2, 0.5], 1, (400, 5))
    peer = MCS(losses, 0.1, reps=5000, block_size=7, method="R", seed=0)
    peer.compute()
    found = stats.model_confidence_set(losses, block=7)
    # Four standard errors of the difference between two bootstraps.
    np.testing.assert_allclose(found, peer.pvalues.sort_index().iloc[:, 0], atol=4 * (2 * 0.25 / 5000) ** 0.5)
    assert found.max() == 1 and found[-1] < 0.001


@pytest.mark.parametrize("x", [[], [1.0], np.zeros(50), np.full(50, np.nan)])
def test_data_that_say_nothing_give_nan(x):
    outcomes = [test(x) for test in (stats.jarque_bera, stats.ljung_box, stats.arch_lm, stats.sign_bias)]
    assert np.isnan([*outcomes, stats.diebold_mariano(x, x)]).all()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: stats.kupiec([0.3, 2], 0.01), "true or false"),
        (lambda: stats.kupiec([0, 1], 99), "level"),
        (lambda: stats.berkowitz([0.5, 2]), "probability"),
        (lambda: stats.diebold_mariano([1, 2], [1]), "one length"),
        (lambda: stats.jarque_bera([1, np.inf]), "infinite"),
        (lambda: stats.model_confidence_set([1, 2]), "a column a model"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises((jv.DataError, jv.ModelError), match=cause):
        call()
