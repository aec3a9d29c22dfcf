"""`.update` moves the state on and leaves the parameters alone."""

import numpy as np
import pandas as pd
import pytest
from oracles import dense_sv, garch_variances

import jaxvol as jv


@pytest.fixture(scope="module")
def dated(sp500):
    return sp500.iloc[500:1000]


@pytest.fixture(scope="module")
def fit(dated):
    return jv.fit("garch", dated.iloc[:450])


def test_garch_keeps_its_estimates_and_its_presample(dated, fit):
    moved, y = fit.update(dated.iloc[450:]), dated.to_numpy()
    omega, alpha, beta = fit.params
    expected = garch_variances(np.r_[y, np.nan], omega, [alpha], [beta], presample=np.mean(y[:450] ** 2))
    np.testing.assert_allclose(moved.volatility()["variance"], expected[:-1], rtol=1e-10)
    assert moved.forecast()["variance"].iloc[0] == pytest.approx(expected[-1], rel=1e-10)
    assert moved.residuals().index.equals(dated.index) and len(fit.residuals()) == 450
    assert (moved.loglik, moved.bic, moved.nobs) == (fit.loglik, fit.bic, 450)
    pd.testing.assert_series_equal(moved.params, fit.params)


@pytest.mark.slow
def test_sv_fits_and_posteriors_filter_the_new_returns(dated):
    old, new = dated.iloc[:450], dated.iloc[450:]
    moved = jv.fit("sv", old).update(new)
    _, h, predicted, _, _ = dense_sv(np.r_[dated, np.nan], **moved.params)
    assert moved.forecast()["variance"].iloc[0] == pytest.approx(predicted[-1] @ np.exp(h), rel=1e-4)
    np.testing.assert_allclose(moved.stderr, jv.fit("sv", old).stderr)

    posterior = jv.sample("sv", old, method="mixture", chains=2, thin=4)
    moved = posterior.update(new)
    np.testing.assert_array_equal(moved.draws["phi"], posterior.draws["phi"])
    assert len(moved.volatility().dropna()) == 500 and len(moved.log_variance()) == 450
    at_draws = [
        dense_sv(np.r_[dated, np.nan], *row, nodes=150) for row in np.stack(list(moved.draws.values()), -1)[0, ::20]
    ]
    ahead = [predicted[-1] @ np.exp(h) for _, h, predicted, _, _ in at_draws]
    assert abs(moved.forecast()["variance"].iloc[0] - np.mean(ahead)) < 4 * np.std(ahead) / np.sqrt(len(ahead))


def test_every_way_of_passing_new_returns_agrees(dated, fit):
    expected, new = fit.update(dated.iloc[450:453]).forecast(2), dated.iloc[450:453]
    one_by_one = fit.update(new.iloc[0]).update(float(new.iloc[1])).update([new.iloc[2]])
    for moved in (one_by_one, fit.update(new.to_numpy()), fit.update(dated.iloc[:453]), fit.update(new.rename("x"))):
        pd.testing.assert_frame_equal(moved.forecast(2), expected)
    assert list(one_by_one.residuals().index[-2:]) == [451, 452]


def test_columns_are_matched_by_name(dated):
    panel = pd.DataFrame({"a": dated, "b": 2 * dated.where(np.arange(500) >= 20)})
    fit = jv.fit("garch", panel.iloc[:450])
    expected = fit.update(panel.iloc[450:451])
    for new in (panel.iloc[450:451, ::-1], panel.iloc[450][::-1], panel.iloc[450].to_numpy()):
        pd.testing.assert_frame_equal(fit.update(new).forecast(), expected.forecast())
    pd.testing.assert_frame_equal(expected["b"].forecast(), fit["b"].update(panel.iloc[450:451]).forecast())
    with pytest.raises(jv.DataError, match="none is 'b'"):
        fit.update(panel.iloc[450:].rename(columns={"b": "c"}))


@pytest.mark.slow
def test_regressors_follow_the_new_rows(dated):
    x, model = np.cos(np.arange(500.0)), jv.GARCH(mean=jv.RegressionMean(1))
    fit = jv.fit(model, dated.iloc[:450], x=x[:450])
    moved = fit.update(dated.iloc[450:], x=x[450:])
    shocks = moved.residuals() * moved.volatility()["volatility"]
    np.testing.assert_allclose(shocks, dated - fit.params["const"] - fit.params["coef[1]"] * x, atol=1e-12)
    with pytest.raises(jv.ModelError, match="needs x="):
        fit.update(dated.iloc[450:])


@pytest.mark.parametrize(
    ("new", "cause"),
    [
        (lambda y: y.iloc[400:450], "nothing new"),
        (lambda y: 1.01 * y.iloc[449:], "change the past at {last}"),
        (lambda y: y.iloc[450:].tz_localize("UTC"), "cannot be compared"),
        (lambda y: 100 + y.iloc[450:].cumsum(), "look like prices"),
        (lambda y: [0.1, np.inf], "infinite"),
        (lambda y: [], "empty"),
    ],
)
def test_bad_new_data_are_refused(dated, fit, new, cause):
    with pytest.raises(jv.DataError, match=cause.format(last=dated.index[449].date())):
        fit.update(new(dated))


def test_suspect_new_data_are_warned_of_and_noted_after_loading(dated, fit, tmp_path):
    fit.save(tmp_path / "fit.npz")
    loaded = jv.load(tmp_path / "fit.npz")
    for new, cause in ((180.2, "look like prices"), (dated.iloc[450:] / 100, "unit"), (dated.iloc[459:460], "skips")):
        with pytest.warns(jv.ConvergenceWarning, match=cause):
            moved = loaded.update(new)
        assert cause in moved.notes[-1] and loaded.notes == fit.notes


def test_a_real_file_readjusted_for_a_dividend_is_accepted(reference, tmp_path):
    prices = pd.read_csv(reference / "data/dj30_prices.csv", index_col=0)[["GS"]].iloc[-452:]
    prices.iloc[:-1].to_csv(tmp_path / "before.csv")
    fit = jv.fit("garch", jv.read(tmp_path / "before.csv"))
    prices.iloc[:-1] = (prices.iloc[:-1] * 0.9935).round(6)
    prices.to_csv(tmp_path / "after.csv")
    after = jv.read(tmp_path / "after.csv")
    pd.testing.assert_frame_equal(fit.update(after).forecast(), fit.update(after.returns.iloc[-1:]).forecast())
