"""Component, MIDAS and switching GARCH, against recorded and independently computed values."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import jaxvol as jv
from jaxvol.core.arrays import cast_like, take
from jaxvol.filters.recursion import terms_at
from jaxvol.io.slow_series import latest_values, read_releases
from jaxvol.models import Observations

slow = pytest.mark.slow
SWITCHING = {
    "omega": [0.021631876185, 0.020659831566],
    "alpha": [0.087024443479, 0.005396009353],
    "beta": [0.881493722371, 0.994040728662],
    "switch": [1 - 0.978348086740, 0.998703301894],
}


@slow
def test_component_garch(reference):
    returns = pd.read_csv(reference / "data/dem2gbp.csv")["ret_pct"][:1800]
    fit = jv.fit(jv.ComponentGARCH(mean=jv.ConstantMean()), returns)
    assert fit.loglik == pytest.approx(-1060.7082, abs=1e-4)
    np.testing.assert_allclose(
        fit.params, [-0.0023152, 0.0017061, 0.9938057, 0.1528533, 0.5079146, 0.0440527], atol=2e-5
    )


@slow
@pytest.mark.usefixtures("x64")
def test_switching_garch_under_msgarchs_start(reference):
    """Each variance starts at its own mean. The first day moves the variances alone, and is not scored."""
    returns = pd.read_csv(reference / "data/smi_msgarch.csv")["return"].to_numpy()
    model = cast_like(jv.SwitchingGARCH(**SWITCHING), returns)
    first = model.steady_state()
    second = model.update(first, returns[0])
    second = second._replace(regimes=second.regimes._replace(probabilities=first.regimes.probabilities))
    last, states = model.run(second, returns[1:])
    assert terms_at(model, returns[1:], states).sum() == pytest.approx(-3389.296243, abs=1e-5)
    assert take(states, 1998).regimes.probabilities[0] == pytest.approx(0.9787461, abs=1e-7)
    assert model.predict(take(states, 1998)) ** 0.5 == pytest.approx(2.13217258, abs=1e-7)
    assert model.predict(last) ** 0.5 == pytest.approx(1.03042572, abs=1e-7)


@slow
def test_switching_garchs_regimes_and_quantile_match_a_plain_filter(y):
    model = jv.SwitchingGARCH(omega=[0.02, 0.4], alpha=[0.05, 0.1], beta=[0.85, 0.7], switch=[0.05, 0.2])
    chances = np.array([[0.95, 0.05], [0.2, 0.8]])
    variances = model.omega + (model.alpha + model.beta) * np.mean(y**2)
    predicted, densities, filtered = [np.array([0.8, 0.2])], [], []
    for value in y:
        densities.append(norm.pdf(value, scale=variances**0.5))
        filtered.append(predicted[-1] * densities[-1] / (predicted[-1] @ densities[-1]))
        predicted.append(filtered[-1] @ chances)
        variances = model.omega + model.alpha * value**2 + model.beta * variances
    later = np.ones((len(y), 2))
    for time in range(len(y) - 2, -1, -1):
        later[time] = chances @ (densities[time + 1] * later[time + 1]) / (predicted[time + 1] @ densities[time + 1])

    result = jv.filter(model, y)
    assert result.loglik == pytest.approx(
        np.log(np.sum(np.multiply(predicted[:-1], densities), axis=1)).sum(), abs=1e-8
    )
    np.testing.assert_allclose(result.regimes("filtered"), filtered, atol=1e-9)
    np.testing.assert_allclose(result.regimes(), filtered * later, atol=1e-9)
    quantile = result.forecast(quantiles=0.01)["q_1%"].item()
    assert predicted[-1] @ norm.cdf(quantile, scale=variances**0.5) == pytest.approx(0.01, rel=1e-3)


@slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("file", "column", "period", "lags", "values", "loglik"),
    [
        ("nfci_3000", "nfci", "week", 1, [0.015684, 0.026667, 0.039762, 0.942846, -0.566525, 0.233016], -3610.6090),
        (
            "nfci_3000",
            "nfci",
            "week",
            52,
            [0.011425, 0.027988, 0.035532, 0.939696, -0.647644, 0.316341, 6.0937],
            -3375.66,
        ),
        (
            "mfgarch",
            "nfci",
            "year_week",
            52,
            [0.029251, 0.016882, 0.114623, 0.901928, -0.10309, 0.251323, 2.8872],
            -15102.8102,
        ),
        (
            "mfgarch",
            "dhousing",
            "year_month",
            36,
            [0.030212, 0.020508, 0.118671, 0.895257, -0.069246, -0.237884, 1.3847],
            -14561.269,
        ),
    ],
)
def test_garch_midas(reference, file, column, period, lags, values, loglik):
    table = pd.read_csv(reference / f"data/sp500_{file}.csv", index_col="date", parse_dates=True)
    releases = table.groupby(period).tail(1)[column]
    scored = table.index > releases.index[lags - 1]
    model = cast_like(jv.GARCHMIDAS(lags, mean=jv.ConstantMean()).from_vector(np.array(values)), np.zeros(1))

    # mfGARCH starts the short run at the variance of all the returns.
    latest = latest_values(read_releases(releases, table.index)[0], table.index, lags)
    days = model.observed(Observations(table["return"].to_numpy()[scored], latest[scored]))
    first = model.init(days)
    short_run = first.short_run._replace(pending=(np.float64(table["return"].var()),))
    first = first._replace(short_run=short_run, log_level=model._log_level(latest[~scored][-1], first.usual))
    assert terms_at(model, days, model.run(first, days)[1]).sum() == pytest.approx(loglik, abs=1e-3)

    # Our own start moves the estimates by a small part of their standard errors.
    fit = jv.fit(jv.GARCHMIDAS(lags, mean=jv.ConstantMean()), table["return"][scored], x=releases)
    np.testing.assert_array_less(np.abs(fit.params - values), 0.25 * fit.stderr)


def test_a_slow_value_counts_only_from_the_day_on_which_it_was_known():
    days = pd.bdate_range("2020-01-01", "2020-04-30")
    monthly = pd.Series([1.0, 2.0, 3.0], pd.date_range("2020-01-01", periods=3, freq="MS"))
    repeated = monthly.reindex(days.to_period("M").start_time).set_axis(days)
    for given in (monthly, monthly.to_period(), repeated):
        releases, notes = read_releases(given, days)
        latest = pd.DataFrame(latest_values(releases, days, 2), days)
        assert latest.loc[:"2020-01-30"].isna().all(axis=None) and len(notes) == 1
        assert latest.loc["2020-02-27", 0] == 1 and latest.loc["2020-02-28"].tolist() == [2, 1]
    published = monthly.set_axis(pd.to_datetime(["2020-02-14", "2020-03-15", "2020-04-15"]))
    latest = pd.Series(latest_values(read_releases(published, days)[0], days, 1)[:, 0], days)
    assert latest["2020-03-13"] == 1 and latest["2020-03-16"] == 2
