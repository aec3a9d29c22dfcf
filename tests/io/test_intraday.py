"""`realized_measures`."""

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv

HOURS = ("09:30", "16:00")


def minutes(days=3, seed=0, start="2024-03-07"):
    """New York's minutes, over the weekend on which its clocks go forward."""
    sessions = [
        pd.date_range(f"{day.date()} 09:30", periods=391, freq="min") for day in pd.bdate_range(start, periods=days)
    ]
    times = sessions[0].append(sessions[1:])
    return pd.Series(100 * np.exp(np.cumsum(np.random.default_rng(seed).normal(0, 5e-4, len(times)))), times)


def test_the_recorded_and_computed_sums(reference):
    table = jv.realized_measures(jv.read(reference / "data/one_minute_prices.csv"))
    expected = {
        "rv": [0.003525284591, 0.001604332512],
        "bpv": [0.003328347779, 0.001469178555],
        "medrv": [0.003230810769, 0.001440247102],
        "minrv": [0.003344755365, 0.001438405285],
    }
    for name, sums in expected.items():
        np.testing.assert_allclose(table[name][["stock", "market"]].sum() / 1e4, sums, rtol=1e-9)
    assert (table["n"] == 78).all(axis=None)


def test_a_market_that_never_closes_loses_no_return(reference):
    bars = pd.read_csv(reference / "data/btcusd_one_minute_bars.csv")
    table = jv.realized_measures(bars)
    # The reference begins at the close of the fifth bar, and this at the open of the first.
    first = (100 * np.log(bars["close"][4] / bars["open"][0])) ** 2
    assert table["rv"].sum() - first == pytest.approx(249.168876, abs=1e-6)
    assert table["n"].tolist() == [288] * 21 and not table["overnight"].iloc[1:].any()


def test_each_measure_is_its_formula_and_the_night_is_apart():
    prices = minutes()
    table = jv.realized_measures(prices)
    levels = 100 * np.log(prices.to_numpy().reshape(3, 391))
    returns = np.diff(levels[:, ::5])
    np.testing.assert_allclose(table["rv"], np.sum(returns**2, axis=1))
    np.testing.assert_allclose(table["rv_down"], np.sum(np.minimum(returns, 0) ** 2, axis=1))
    np.testing.assert_allclose(table["rv_up"] + table["rv_down"], table["rv"])
    np.testing.assert_allclose(table["rq"], 78 / 3 * np.sum(returns**4, axis=1))
    np.testing.assert_allclose(table["return"], levels[:, -1] - levels[:, 0])
    np.testing.assert_allclose(table["overnight"], np.r_[np.nan, levels[1:, 0] - levels[:-1, -1]])


def test_time_zones_sessions_and_the_order_of_rows_change_nothing():
    prices = minutes()
    expected = jv.realized_measures(prices)
    after_hours = pd.Series(500.0, prices.index[390::391] + pd.Timedelta("2h"))
    untidy = pd.concat([prices, after_hours]).sample(frac=1, random_state=0)
    in_utc = untidy.tz_localize("America/New_York").tz_convert("UTC")
    pd.testing.assert_frame_equal(jv.realized_measures(in_utc, session=HOURS, tz="America/New_York"), expected)


def test_irregular_times_take_the_last_price_before_each_mark():
    prices = minutes(1)
    kept = np.r_[0, np.sort(np.random.default_rng(1).choice(np.arange(1, 390), 250, replace=False)), 390]
    ticks = prices.iloc[kept]
    sampled = 100 * np.log(ticks.reindex(prices.index).ffill().iloc[::5])
    assert jv.realized_measures(ticks)["rv"].item() == pytest.approx(np.sum(np.diff(sampled) ** 2))


def test_the_kernel_and_subsampling_see_through_noise_and_cut_error():
    prices = minutes(120)
    truth = 390 * 0.05**2
    plain, staggered = (jv.realized_measures(prices, subsample=one)["rv"] for one in (None, "1min"))
    assert staggered.mean() == pytest.approx(truth, rel=0.05) and staggered.std() < 0.92 * plain.std()
    bounced = jv.realized_measures(prices * np.exp(np.random.default_rng(2).normal(0, 4e-4, len(prices))), "1min")
    assert bounced["rv"].mean() > 2 * truth
    assert bounced["kernel"].mean() == pytest.approx(truth, rel=0.12)


def test_short_and_stale_days_are_named():
    prices = minutes(6)
    prices.iloc[391 * 2 + 20 : 391 * 3] = prices.iloc[391 * 2 + 20]
    with pytest.warns(jv.ConvergenceWarning, match=r"first on 2024-03-14.*no change.*first on 2024-03-11"):
        table = jv.realized_measures(prices.iloc[:-200])
    assert len(table) == 6 and table.attrs["notes"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"every": 5}, "every must be a time"),
        ({"subsample": "2min"}, "must divide"),
        ({"session": "9-16"}, "two times of day"),
        ({"tz": "Mars/Olympus"}, "must be a time zone"),
        ({"session": ("20:00", "21:00")}, "within the session"),
        ({"every": "4h"}, "need 3"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((jv.DataError, jv.ModelError), match=message):
        jv.realized_measures(minutes(), **options)


def test_bad_prices_are_refused():
    with pytest.raises(jv.DataError, match="intraday prices, not daily"):
        jv.realized_measures(jv.datasets.sp500().prices)
    with pytest.raises(jv.DataError, match="above zero"):
        jv.realized_measures(minutes().diff())
    with pytest.raises(jv.DataError, match="time on every row"):
        jv.realized_measures(minutes().to_numpy())
