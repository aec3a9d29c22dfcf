"""Columns whose headings say nothing, or mislead."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxvol as jv


def bars(rng, days, start=80.0):
    """Daily bars from a walk of 20 steps a day, the first of which is the night's."""
    walk = start * np.exp(np.cumsum(rng.normal(0, 0.003, 20 * days))).reshape(days, 20)
    prices = {"open": walk[:, 0], "high": walk.max(axis=1), "low": walk.min(axis=1), "close": walk[:, -1]}
    table = pd.DataFrame(prices | {"mean": walk.mean(axis=1)}).round(2)
    table["adjusted"] = (table["close"] * np.where(np.arange(days) < days // 2, 0.97, 1)).round(4)
    table["volume"] = rng.lognormal(13, 0.5, days).astype(int)
    table["change"] = (100 * table["close"].pct_change()).round(2)
    table["factor"] = 1.0
    return table.assign(date=pd.bdate_range("2021-03-01", periods=days))


def disguised(table, rng, spelling, newest_first):
    table = table.assign(date=table["date"].dt.strftime(spelling)).iloc[:: -1 if newest_first else 1]
    table = table[rng.permutation(table.columns)]
    return table.set_axis([f"qx{chr(97 + place)}_field" for place in range(table.shape[1])], axis=1)


def returns_of(prices):
    return 100 * np.diff(np.log(prices))


SPELLINGS = st.sampled_from(["%Y-%m-%d", "%Y%m%d", "%d.%m.%Y", "%y%m%d"])
EXTRAS = st.sets(st.sampled_from(["open", "mean", "adjusted", "volume", "change", "factor"]))


@settings(max_examples=300)
@given(st.integers(0, 2**32), st.sampled_from([20, 40, 300]), EXTRAS, SPELLINGS, st.booleans())
def test_bars_in_any_order_give_the_closes_returns_or_name_the_option(read, seed, days, extras, spelling, newest_first):
    rng = np.random.default_rng(seed)
    table = bars(rng, days)[["date", "high", "low", "close", *sorted(extras)]]
    try:
        found = read(disguised(table, rng, spelling, newest_first)).returns
    except jv.DataError as error:
        assert "columns=" in str(error) and days < 300
        return
    assert list(found.index) == list(table["date"][1:])
    np.testing.assert_allclose(found, returns_of(table["adjusted" if "adjusted" in extras else "close"])[:, None])


@settings(max_examples=200)
@given(
    seed=st.integers(0, 2**32),
    days=st.sampled_from([30, 150]),
    names=st.sampled_from([("AAA", "BBB"), (10107, 14593, 93436), ("000001", "000002", "600519")]),
    fields=st.sampled_from([(), ("volume",), ("open",), ("open", "high", "low", "volume"), ("high", "low", "factor")]),
    spelling=SPELLINGS,
    order=st.tuples(st.booleans(), st.booleans()),
)
def test_long_tables_in_any_order_give_the_right_returns_or_name_the_option(
    read, seed, days, names, fields, spelling, order
):
    rng = np.random.default_rng(seed)
    assets = {name: bars(rng, days, rng.uniform(20, 200))[["date", "close", *fields]] for name in names}
    table = pd.concat(one.assign(asset=name) for name, one in assets.items())
    by_date, newest_first = order
    table = table.sort_values("date", kind="stable") if by_date else table
    try:
        found = read(disguised(table, rng, spelling, newest_first)).returns
    except jv.DataError as error:
        assert "columns=" in str(error) and (fields == ("open",) or (days == 30 and "high" in fields))
        return
    assert sorted(found) == sorted(map(str, names))
    for name, one in assets.items():
        np.testing.assert_allclose(found[str(name)], returns_of(one["close"]))


@pytest.mark.parametrize("rows", [slice(500), slice(2000, 2100), slice(-60, None)])
def test_real_bars_show_themselves(read, rows):
    data = jv.datasets.sp500()
    fields = {"a": data.close, "b": data.volume, "c": data.low, "d": data.open, "e": data.high}
    table = pd.concat({f"x{name}": one.iloc[rows, 0] for name, one in fields.items()}, axis=1)
    found = read(table.to_csv())
    for name, field in zip(table, ("prices", "volume", "low", "open", "high"), strict=True):
        np.testing.assert_allclose(getattr(found, field).iloc[:, 0], table[name])


@pytest.mark.parametrize("fields", [["open", "close"], ["high", "low"], ["high", "low", "open"]])
def test_prices_of_one_day_are_never_taken_for_assets(read, fields):
    table = bars(np.random.default_rng(0), 100)[["date", *fields]].set_axis(
        ["Date", "xa", "xb", "xc"][: len(fields) + 1], axis=1
    )
    with pytest.raises(jv.DataError, match="columns="):
        read(table)
    np.testing.assert_allclose(read(table, columns="xb").returns["xb"], returns_of(table["xb"]))


@settings(max_examples=150)
@given(
    st.integers(0, 2**32),
    st.sampled_from(
        ["AAPL LOW", "LOW MAX", "MAX LOW HD", "OPEN LOW MAX VOL", "SLOT IBM", "IBM PRICE KO", "DIA SPY", "MIN TAG BAS"]
    ),
)
def test_tickers_that_spell_a_field_are_tickers(read, seed, tickers):
    rng = np.random.default_rng(seed)
    prices = {name: bars(rng, 120, rng.uniform(20, 200))["close"] for name in tickers.split()}
    assert list(read(pd.DataFrame({"Date": bars(rng, 120)["date"]} | prices)).returns) == tickers.split()


def test_a_curve_and_two_funds_on_one_index_are_panels(read):
    rng = np.random.default_rng(0)
    table = bars(rng, 200)
    slope = 0.02 + 0.0005 * np.cumsum(rng.normal(size=200))
    curve = {f"M{month}": table["close"] * np.exp(month * slope) for month in (2, 4, 1, 3)}
    funds = {name: table["close"] * np.exp(rng.normal(0, 3e-4, 200)) for name in ("SPY", "IVV")}
    for panel in (curve, funds):
        assert list(read(pd.DataFrame({"Date": table["date"]} | panel)).returns) == list(panel)


@pytest.mark.parametrize("factor", [(2.0, 1.0), (1.0, 2.0)])
def test_an_unnamed_factor_is_applied_if_the_prices_jump_with_it(read, factor):
    table = bars(np.random.default_rng(0), 60)
    is_before = np.arange(60) < 25
    split = {
        "Date": table["date"],
        "xa": table["close"] * np.where(is_before, 2, 1),
        "xb": np.where(is_before, *factor),
    }
    np.testing.assert_allclose(read(pd.DataFrame(split)).returns, returns_of(table["close"])[:, None])
