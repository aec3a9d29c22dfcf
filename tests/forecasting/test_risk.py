"""Risk forecasts against closed forms, quadrature and plain simulation."""

import numpy as np
import pandas as pd
import pytest
from oracles import dense_sv
from scipy import integrate, optimize, stats

import jaxvol as jv
from jaxvol.io import ranges

GARCH_T = jv.GARCH(omega=0.05, alpha=0.1, beta=0.85, errors=jv.StudentT(5.0), mean=jv.ConstantMean(0.1))


def t_law(variance, nu=5.0, const=0.1):
    return stats.t(nu, const, np.sqrt(variance * (1 - 2 / nu)))


def test_one_step_of_garch_is_its_error_law(y):
    result = jv.filter(GARCH_T, y)
    row = result.forecast(risk=[0.001, 0.025], quantiles=[0.5, 0.9], annualise=250).iloc[0]
    law = t_law(row["variance"])
    expected = {"VaR_0.1%": -law.ppf(0.001), "ES_2.5%": -law.expect(ub=law.ppf(0.025), conditional=True)}
    expected |= {"q_50%": 0.1, "q_90%": law.ppf(0.9), "annualised": (250 * row["variance"]) ** 0.5}
    assert row[list(expected)].to_dict() == pytest.approx(expected, rel=1e-4)
    scores = stats.norm.ppf(t_law(result.predicted.to_numpy()).cdf(y))
    np.testing.assert_allclose(result.residuals("normal")[1:], scores[1:], atol=1e-4)


@pytest.mark.parametrize("rho", [None, pytest.param(-0.6, marks=pytest.mark.slow)])
def test_one_step_of_sv_is_the_mixture_over_its_state(y, rho):
    values = {"mu": -0.8, "phi": 0.9, "sigma": 0.4}
    result = jv.filter(jv.SV(**values, **({"leverage": "lagged", "rho": rho} if rho else {})), y)
    _, h, predicted, *_ = dense_sv(np.r_[y, np.nan], **values, rho=rho, nodes=120)
    sds, row = np.exp(h / 2), result.forecast(risk=0.01).iloc[0]
    var = optimize.brentq(lambda loss: predicted[-1] @ stats.norm.cdf(-loss / sds) - 0.01, 0, 20)
    shortfall = predicted[-1] @ (sds * stats.norm.pdf(var / sds)) / 0.01
    assert [row["VaR_1%"], row["ES_1%"]] == pytest.approx([var, shortfall], rel=1e-3)
    pit = np.sum(predicted[:-1] * stats.norm.cdf(y[:, None] / sds), axis=1)
    np.testing.assert_allclose(result.residuals("normal")[1:], stats.norm.ppf(pit[1:]), atol=2e-3)


def test_later_steps_and_sums_match_a_plain_simulation(y):
    table, rng, paths = jv.filter(GARCH_T, y).forecast(5, risk=0.025), np.random.default_rng(0), 10**6
    variance, total = table["variance"][1], 0.0
    for _ in range(5):
        shock = np.sqrt(variance * 0.6) * rng.standard_t(5, paths)
        variance, total = 0.05 + 0.1 * shock**2 + 0.85 * variance, total + 0.1 + shock
    for prefix, drawn in {"": 0.1 + shock, "sum_": total}.items():
        var, shortfall = table.loc[5, [f"{prefix}VaR_2.5%", f"{prefix}ES_2.5%"]]
        error = 4 * (2**-17 + 1 / paths) ** 0.5
        assert np.mean(drawn < -var) == pytest.approx(0.025, abs=error * 0.025**0.5)
        excess = np.maximum(-drawn - var, 0) / 0.025
        assert shortfall == pytest.approx(var + excess.mean(), abs=error * excess.std())
    assert table.loc[1, "sum_VaR_2.5%"] == table.loc[1, "VaR_2.5%"]


@pytest.fixture(scope="module")
def study():
    market = jv.datasets.sp500()
    return jv.backtest(["garch", "garch-t"], market, steps=100, horizon=[1, 5], risk=[0.01, 0.05], annualise=True)


def test_a_backtest_has_each_windows_own_law(study):
    rows = study.forecasts.query("model == 'garch-t' and horizon == 1")
    law = t_law(rows["variance"].to_numpy(), study.params.loc["garch-t", "nu"].to_numpy(), 0)
    np.testing.assert_allclose(rows[["VaR_1%", "pit"]].T, [-law.ppf(0.01), law.cdf(rows["actual"])], rtol=1e-4)
    np.testing.assert_allclose(rows["annualised"] ** 2, 252 * rows["variance"])
    last, actual = t_law(rows["variance"].iloc[-1], study.params["nu"].iloc[-1], 0), rows["actual"].iloc[-1]
    parts = (lambda x: last.cdf(x) ** 2, -np.inf, actual), (lambda x: last.sf(x) ** 2, actual, np.inf)
    assert rows["crps"].iloc[-1] == pytest.approx(sum(integrate.quad(*part)[0] for part in parts), rel=1e-4)


def test_the_tables_test_the_forecasts_that_were_made(study):
    rows = {key: own.dropna(subset="actual") for key, own in study.forecasts.groupby(["model", "horizon"])}
    apart = rows["garch", 5].iloc[::5]
    hits, found = apart["sum_actual"] < -apart["sum_VaR_5%"], study.risk_tests().loc["garch", 5, 0.05]
    assert (found["n"], found["breaches"]) == (20, hits.sum())
    assert found["kupiec"] == jv.stats.kupiec(hits, 0.05, exact=True).pvalue
    returns = jv.datasets.sp500().returns["sp500"]
    np.testing.assert_allclose(apart["sum_actual"], returns.rolling(5).sum()[apart["target"]])

    errors = [np.abs(rows[name, 5]["variance"] - rows[name, 5]["actual"] ** 2) for name in study.methods]
    with pytest.warns(jv.ConvergenceWarning, match="MAE"):
        np.testing.assert_allclose(study.losses("mae", horizon=5).T, errors)
        table = study.comparison("mae").xs(5, level="horizon")
    assert table["n"].tolist() == [96, 96] and table["mcs_pvalue"].max() == 1
    assert table["dm"].max() == pytest.approx(abs(jv.stats.diebold_mariano(*errors, horizon=5).statistic))


@pytest.mark.parametrize(
    "model",
    [
        GARCH_T,
        pytest.param(jv.SV(phi=0.95, sigma=0.3, errors=jv.StudentT(8.0)), marks=pytest.mark.slow),
        pytest.param(jv.SV(phi=0.95, sigma=0.3, leverage="lagged", rho=-0.6), marks=pytest.mark.slow),
    ],
    ids=["garch-t", "sv-t", "sv-leverage"],
)
def test_the_true_models_var_is_breached_as_often_as_it_says(model):
    returns = jv.simulate(model, 1100, paths=16).returns
    study = jv.backtest(
        model, returns, window=100, steps=1000, refit_every=1000, method="ml", fixed=model.params, risk=0.01
    )
    rows = study.forecasts
    assert np.mean(rows["actual"] < -rows["VaR_1%"]) == pytest.approx(0.01, abs=4 * (0.0099 / 16_000) ** 0.5)
    assert stats.kstest(rows["pit"], "uniform").pvalue > 0.001


@pytest.mark.slow
def test_a_bayesian_window_agrees_with_its_own_posterior(sp500):
    data = sp500.iloc[-510:]
    rows = jv.backtest("sv", data, steps=10, horizon=[1, 5], risk=0.05).forecasts.iloc[:2]
    alone = jv.sample("sv", data.iloc[:500]).forecast(5, risk=0.05).loc[[1, 5]]
    # The 5% quantile of 8,192 paths has an error of about 2%.
    np.testing.assert_allclose(rows[["VaR_5%", "sum_VaR_5%"]], alone[["VaR_5%", "sum_VaR_5%"]], rtol=0.08)


def test_range_proxies_are_unbiased_for_a_brownian_day():
    steps = 4000
    walks = np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.01 / steps**0.5, (2000, steps)), axis=1))
    # A sampled path misses its extremes by 0.5826 of a step's sd.
    missed = np.exp(0.5826 * 0.01 / steps**0.5)
    bars = np.ones(2000), np.maximum(walks.max(1), 1) * missed, np.minimum(walks.min(1), 1) / missed, walks[:, -1]
    for values in (ranges.parkinson(*bars[1:3]), ranges.garman_klass(*bars), ranges.rogers_satchell(*bars)):
        assert values.mean() == pytest.approx(1, abs=4 * values.std() / 2000**0.5)


def test_a_proxy_far_from_the_squared_returns_is_warned_of(reference):
    market = jv.read(reference / "data/omxs30.csv")
    with pytest.warns(jv.ConvergenceWarning, match="mean of 1.17, and the squared returns 2.09"):
        study = jv.backtest("garch", market, steps=251, proxy="parkinson")
    assert "too low" in study.notes[-1]


@pytest.mark.parametrize(("frequency", "periods"), [("B", 252), ("D", 365), ("W", 52), ("MS", 12)])
def test_annualising_follows_the_dates(y, frequency, periods):
    dated = pd.Series(y, pd.date_range("1980-01-01", periods=500, freq=frequency))
    row = jv.filter(GARCH_T, dated).forecast(annualise=True).iloc[0]
    assert row["annualised"] ** 2 == pytest.approx(periods * row["variance"])


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"risk": 0.99}, "as 0.01 for 99%"), ({"quantiles": "5%"}, "quantiles"), ({"annualise": True}, "no dates")],
)
def test_bad_requests_are_named(y, options, cause):
    with pytest.raises(jv.ModelError, match=cause):
        jv.filter(GARCH_T, y).forecast(**options)
