import numpy as np
import pandas as pd
import pytest
from oracles import garch_variances

import jaxvol as jv
from jaxvol.forecasting.backtest import windows
from jaxvol.forecasting.backtest.pooling import PooledStudy


@pytest.fixture(scope="module")
def data(sp500):
    return sp500.iloc[-700:]


@pytest.fixture(scope="module")
def pooled(data):
    return jv.backtest(jv.SV(), data, window=500, steps=200, ess=1000)


def monte_carlo_error(window, posterior, effective):
    """The relative error of a forecast that averages `effective` posterior draws."""
    draws = {name: values[0, :24] for name, values in posterior.draws.items()}
    models = [jv.SV(**dict(zip(draws, row, strict=True))) for row in zip(*draws.values(), strict=True)]
    each = np.array([jv.filter(model, window).forecast()["variance"].item() for model in models])
    return each.std() / each.mean() / np.sqrt(effective)


@pytest.mark.parametrize("step", [0, 90, pytest.param(199, marks=pytest.mark.slow)])
def test_pooled_windows_equal_separately_sampled_ones(data, pooled, step):
    window, row = data.iloc[step : step + 500], pooled.forecasts.iloc[step]
    alone = jv.sample(jv.SV(), window)
    assert (row["origin"], row["target"]) == (window.index[-1], data.index[step + 500]) and row["ess"] >= 1000
    error = monte_carlo_error(window, alone, 500)
    assert row["variance"] == pytest.approx(alone.forecast()["variance"].item(), rel=4 * error)
    summary = alone.summary()
    assert np.all(np.abs(pooled.params.iloc[step] - summary["mean"]) < 4 * summary["sd"] / np.sqrt(700))


@pytest.mark.slow
@pytest.mark.parametrize("first", [190, 90])
def test_later_data_move_a_pooled_forecast_only_by_monte_carlo_error(data, pooled, first):
    changed = data.copy()
    changed.iloc[500 + first :] *= 3
    after = jv.backtest(jv.SV(), changed, window=500, steps=200, ess=1000).forecasts["variance"]
    moves = np.abs(np.log(after / pooled.forecasts["variance"]))
    # Forecasts differ by at most 25% between draws, and each side averages 1,000.
    assert moves[: first + 1].max() < 4 * 0.25 / np.sqrt(500) and moves[first + 5 :].min() > 0.3


@pytest.mark.parametrize(
    ("name", "method"), [("garch", "ml"), pytest.param("sv", "ml", marks=pytest.mark.slow), ("sv", "qml")]
)
def test_later_data_leave_an_ml_forecast_exactly_alone(data, name, method):
    changed = data.copy()
    changed.iloc[-3:] = [50.0, 0.0, -80.0]
    before, after = (jv.backtest(name, one, window=500, steps=6, method=method).forecasts for one in (data, changed))
    np.testing.assert_array_equal(before["variance"][:4], after["variance"][:4])
    assert before["variance"][4] != after["variance"][4]
    alone = jv.fit(name, data.iloc[-506:-6], method=method).forecast()["variance"].item()
    assert before["variance"][0] == pytest.approx(alone, rel=1e-7)


@pytest.mark.filterwarnings("ignore:.*degrees of freedom")
@pytest.mark.parametrize("name", ["garch", "garch-t"])
def test_windows_that_follow_a_leader_reach_their_own_maxima(data, name):
    """An outlier enters the windows and leaves them, and changes which maximum is the highest."""
    y = data.iloc[:300].to_numpy().ravel().copy()
    y[[30, 230]] = 9.0, -12.0
    study = jv.backtest(name, y, window=200, steps=100)
    alone = jv.fit(name, np.stack([y[first : first + 200] for first in range(100)], axis=1))
    np.testing.assert_allclose(study.forecasts["variance"], alone.forecast()["variance"], rtol=1e-3)


def test_the_grouping_of_windows_moves_no_estimate(data, monkeypatch):
    whole = jv.backtest("garch", data, window=500, steps=60).params
    monkeypatch.setattr(windows, "_SLAB_CELLS", 7 * 512)
    np.testing.assert_array_equal(jv.backtest("garch", data, window=500, steps=60).params, whole)


@pytest.mark.slow
def test_short_persistent_windows_fall_back_to_their_own_pools(data):
    """Here the pooling identity is far from true, so the answer is right only if the check catches it."""
    held, tail = {"phi": 0.995, "sigma": 0.03}, data.iloc[-66:]
    study = jv.backtest(jv.SV(), tail, window=30, steps=36, fixed=held)
    for step in (0, 20, 35):
        summary = jv.sample(jv.SV(), tail.iloc[step : step + 30], fixed=held).summary().loc["mu"]
        assert abs(study.params["mu"].iloc[step] - summary["mean"]) < 4 * summary["sd"] / np.sqrt(350)


@pytest.mark.slow
def test_a_wild_state_does_not_cost_each_window_its_own_pool(monkeypatch):
    """Bad ticks make sigma huge, and the forecast then comes from far out in the state's tail."""
    pools, build = [], PooledStudy._pool
    monkeypatch.setattr(PooledStudy, "_pool", lambda *given, **named: pools.append(0) or build(*given, **named))
    study = jv.backtest("sv", jv.simulate(jv.SV(phi=0.4, sigma=3.0), 540).returns, window=500, steps=40)
    assert set(study.forecasts["status"]) == {"ok"} and len(pools) <= 3


@pytest.mark.parametrize("expanding", [False, True])
def test_between_refits_the_state_moves_on_with_old_parameters(data, expanding):
    study = jv.backtest("garch", data, window=500, steps=10, refit_every=4, horizon=[1, 3], expanding=expanding)
    first = 0 if expanding else 194
    sample = data.iloc[first:694].to_numpy()
    omega, alpha, beta = study.params.iloc[4]
    np.testing.assert_array_equal(study.params.iloc[4:8], [[omega, alpha, beta]] * 4)
    # The two searches come from different starts, and each stops within 1e-5 standard errors.
    fit = jv.fit("garch", sample)
    assert np.all(np.abs(study.params.iloc[4] - fit.params) < 2e-5 * fit.stderr)
    path = garch_variances(np.r_[data.iloc[first:696], [np.nan] * 3], omega, [alpha], [beta], np.mean(sample**2))
    rows = study.forecasts[study.forecasts["origin"] == data.index[695]]
    np.testing.assert_allclose(rows["variance"], path[[-3, -1]], rtol=1e-6)
    assert list(rows["target"]) == list(data.index[[696, 698]])
    assert study.forecasts["target"].isna().sum() == 2 and study.scores()["n"].tolist() == [10, 8]


def test_bayesian_refits_and_expanding_windows(data):
    study = jv.backtest("sv", data.iloc[:510], window=100, steps=10, refit_every=5, expanding=True, ess=1000)
    assert len(study.params.drop_duplicates()) == 2 and study.forecasts["variance"].nunique() == 10
    summary = jv.sample("sv", data.iloc[:505]).summary()
    assert np.all(np.abs(study.params.iloc[7] - summary["mean"]) < 4 * summary["sd"] / np.sqrt(700))


def test_bad_windows_get_a_status_and_spoil_no_others(data):
    late = data.where(np.arange(700) >= 675)
    panel = pd.DataFrame({"sound": data, "late": late, "dead": 0.0})
    with pytest.warns(jv.ConvergenceWarning, match="15 of 30 windows failed"):
        study = jv.backtest(["garch"], panel, window=500, steps=10)
    status = study.forecasts.groupby("asset")["status"].agg(list)
    assert status["late"] == ["too-short"] * 5 + ["ok"] * 5 and set(status["dead"]) == {"constant"}
    alone = jv.backtest("garch", data, window=500, steps=10).forecasts["variance"]
    np.testing.assert_array_equal(study.forecasts["variance"][:10], alone)
    assert study.scores()["n"].tolist() == [10, 5, 0]


@pytest.mark.filterwarnings("ignore:The proxy")
def test_scores_follow_their_definitions_for_each_proxy():
    market = jv.datasets.sp500()
    study = jv.backtest({"a": jv.GARCH()}, market, window=500, steps=30)
    forecast, returns = study.forecasts["variance"].to_numpy(), market.returns["sp500"]
    ranges = (100 * np.log(market.high / market.low)["sp500"]) ** 2 / (4 * np.log(2))
    for proxy, name, values in (
        (None, "squared returns", returns**2),
        ("parkinson", "Parkinson range", ranges),
        ((2 * ranges).rename("rv").iloc[-100:], "rv", 2 * ranges),
    ):
        row, realised = study.scores(proxy).loc["a"], values.to_numpy()[-30:]
        errors, ratio = forecast - realised, realised / forecast
        expected = [
            np.mean(errors**2),
            np.mean(errors**2) ** 0.5,
            np.mean(abs(errors)),
            np.mean(ratio - np.log(ratio) - 1),
        ]
        np.testing.assert_allclose(row[["mse", "rmse", "mae", "qlike"]].astype(float), expected)
        assert row["proxy"] == name
    assert row["log_score"] == pytest.approx(
        np.mean(-0.5 * (np.log(2 * np.pi * forecast) + returns[-30:] ** 2 / forecast))
    )


def test_a_zero_return_leaves_qlike_finite(data):
    scores = jv.backtest("garch", data.where(np.arange(700) != 698, 0.0), window=500, steps=10).scores()
    assert np.isfinite(scores.loc["garch", "qlike"]) and scores.loc["garch", "n"] == 10
