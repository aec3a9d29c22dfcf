import json

import numpy as np
import pytest
from panels import panel, with_gaps
from scipy import stats

import jaxvol as jv
from jaxvol.cli import main
from jaxvol.forecasting.backtest.covariance import RollingStudy

Y = panel(212)
OPTIONS = {"window": 200, "steps": 12, "refit_every": 5, "weights": [0.5, 0.2, 0.3], "risk": 0.05}


@pytest.fixture(scope="module")
def study():
    return jv.backtest("dcc", Y, baselines=True, **OPTIONS)


def test_forecasts_are_those_of_a_fit_and_its_updates(study):
    fit = jv.fit("dcc", Y.iloc[5:205])
    np.testing.assert_allclose(study.covariance("dcc")[5], fit.forecast_covariance(1), rtol=1e-3)
    later = fit.update(Y.iloc[205:208])
    np.testing.assert_allclose(study.covariance("dcc")[8], later.forecast_covariance(1), rtol=1e-3)
    own = study.portfolio.forecasts.iloc[8]
    assert own["VaR_5%"] == pytest.approx(
        later.forecast(weights=OPTIONS["weights"], risk=0.05)["VaR_5%"].item(), rel=1e-3
    )
    assert own["target"] == Y.index[208] and own["actual"] == pytest.approx(Y.iloc[208] @ OPTIONS["weights"])


def test_scores_follow_their_definitions(study):
    assert study.methods == {"dcc": "ml", "mewma": "ml"} and len(study.forecasts) == 2 * 3 * 12
    forecasts, y = study.covariance("mewma")[:, 0], Y.to_numpy()[200:]
    density = np.mean([stats.multivariate_normal(None, own).logpdf(row) for own, row in zip(forecasts, y, strict=True)])
    weights = np.linalg.inv(forecasts).sum(axis=1)
    least = np.mean((np.sum(weights * y, axis=1) / weights.sum(axis=1)) ** 2)
    np.testing.assert_allclose(study.scores().loc["mewma"], [-2 * density - 3 * np.log(2 * np.pi), density, least, 12])
    assert study.comparison("min_variance")["best"].any() and len(study.risk_tests()) == 2


@pytest.mark.parametrize(
    "name", ["dcc", *(pytest.param(one, marks=pytest.mark.slow) for one in ("factor-sv", "correlated-sv"))]
)
def test_no_forecast_looks_ahead(name):
    changed = Y.copy()
    changed.iloc[207:] *= 5
    before, after = (jv.backtest(name, own, ess=200, **OPTIONS).covariance(name) for own in (Y, changed))
    np.testing.assert_array_equal(before[:8], after[:8])
    assert np.all(np.trace(after[9:, 0], axis1=1, axis2=2) > np.trace(before[9:, 0], axis1=1, axis2=2))


def test_a_study_resumes_and_is_saved_whole(study, tmp_path, monkeypatch):
    segment = RollingStudy._refit_and_forecast

    def stopping(self, job, number, warm):
        if number == 2:
            raise KeyboardInterrupt
        return segment(self, job, number, warm)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(RollingStudy, "_refit_and_forecast", stopping)
        jv.backtest("dcc", Y, checkpoint=tmp_path / "run", **OPTIONS)
    jv.backtest("dcc", Y, checkpoint=tmp_path / "run", **OPTIONS).save(tmp_path / "study.npz")
    np.testing.assert_array_equal(jv.load(tmp_path / "study.npz").covariance("dcc"), study.covariance("dcc"))


@pytest.mark.slow
def test_an_asset_joins_once_it_has_half_a_window():
    y = with_gaps(jv.DCC(), Y)
    y.iloc[:104, 1] = y.iloc[206, 0] = np.nan
    study = jv.backtest("dcc", y, horizon=[1, 3], expanding=True, **OPTIONS)
    statuses = study.forecasts.query("asset == 'b' and horizon == 1")["status"]
    assert statuses.tolist() == ["too-short"] * 5 + ["ok"] * 7 and study.scores()["n"].tolist() == [12, 10]
    assert study.portfolio.scores()["n"].tolist() == [6, 5] and "such as 'b'" in study.notes[0]


def test_the_command_line_forecasts_and_backtests_a_portfolio(study, tmp_path, capsys, monkeypatch):

    def run(y, *arguments):
        y.to_csv(tmp_path / "returns.csv")
        monkeypatch.setattr(
            "sys.argv", ["jaxvol", *arguments, str(tmp_path / "returns.csv"), "--kind", "returns", "--json"]
        )
        with pytest.raises(SystemExit, match=r"^0$"):
            main()
        return json.loads(capsys.readouterr().out)

    found = run(Y[:200], "forecast", "-m", "dcc", "--horizon", "1", "--weights", "a=0.5,c=0.3,b=0.2")
    assert found["forecast"][0]["variance"] == pytest.approx(study.portfolio.forecasts["variance"][0])
    np.testing.assert_allclose(found["covariance"], study.covariance("dcc")[0, 0])
    found = run(Y, "backtest", "-m", "dcc", "--baselines", "--window", "200", "--refit-every", "5")
    assert [row["qlike"] for row in found["scores"]] == pytest.approx(study.scores()["qlike"].tolist())
