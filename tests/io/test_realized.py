"""Realized measures in files and as `realized=`: finding them, and checking their units."""

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.verbs.inputs import read_inputs

MODELS = [jv.HEAVY()]


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    level = np.zeros(1500)
    for day in range(1, len(level)):
        level[day] = 0.98 * level[day - 1] + 0.2 * rng.normal()
    returns = np.exp(level / 2) * rng.normal(size=len(level))
    columns = {"close": 100 * np.exp(np.cumsum(returns) / 100), "return": returns}
    columns["rv"] = 0.8 * np.exp(level + 0.4 * rng.normal(size=len(level)))
    return pd.DataFrame(columns, pd.bdate_range("2015", periods=len(level), name="date"))


def read(frame, path, **options):
    frame.to_csv(path / "data.csv")
    return jv.read(path / "data.csv", **options)


@pytest.mark.parametrize(
    ("heading", "form"),
    [
        ("rv5", lambda rv: rv),
        ("Realized Variance", lambda rv: rv / 1e4),
        ("realised_vol", np.sqrt),
        ("RK", lambda rv: rv),
    ],
)
@pytest.mark.parametrize("beside", ["close", "return"])
def test_a_files_measure_comes_in_the_returns_squared_units(table, tmp_path, heading, form, beside):
    data = read(table[[beside]].assign(**{heading: form(table["rv"])}), tmp_path)
    assert data.returns.shape[1] == 1 and any(repr(heading) in note for note in data.notes)
    np.testing.assert_allclose(read_inputs(MODELS, data, None, None).realized.values[0, -100:], table["rv"][-100:])


def test_a_long_file_gives_each_asset_its_own(table, tmp_path):
    long = pd.concat([table.assign(ticker="A"), table.assign(ticker="B", rv=2 * table["rv"])]).drop(columns="return")
    data = read(long.sort_index(), tmp_path)
    np.testing.assert_allclose(data.realized, np.c_[table["rv"], 2 * table["rv"]])


def test_a_file_of_measures_alone_is_never_taken_for_prices(table, tmp_path):
    data = read(table[["rv"]].assign(bpv=0.9 * table["rv"]), tmp_path)
    assert data.returns.isna().all(axis=None)
    np.testing.assert_allclose(data.realized["rv"], table["rv"])
    with pytest.raises(jv.ModelError, match="needs returns"):
        jv.fit("garch", data)
    np.testing.assert_allclose(read(table, tmp_path, columns="rv", kind="returns").returns["rv"], table["rv"])


def test_a_ticker_that_spells_a_measure_is_a_ticker(table, tmp_path):
    for column in ("close", "return"):
        data = read(pd.DataFrame({"RV": table[column], "XOM": 2 * table[column]}), tmp_path)
        assert list(data.returns) == ["RV", "XOM"] and data.realized is None


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (np.sqrt, "looks like a volatility"),
        (np.square, "does not move as"),
        (np.log, "If it is a logarithm"),
        (lambda rv: rv / 1e4, "multiply it by 10,000"),
        (lambda rv: rv * 252, "divide it by 252"),
        (lambda rv: rv.to_numpy()[1:], "must have 1,500 rows"),
        (lambda rv: "range", "parkinson"),
        (lambda rv: "parkinson", "needs high and low prices"),
        (lambda rv: None, "neither a realized column nor highs and lows"),
    ],
)
def test_a_wrong_measure_is_refused(table, form, message):
    with pytest.raises((jv.DataError, jv.ModelError), match=message):
        jv.fit("heavy", table["return"], realized=form(table["rv"]))


def test_every_form_of_a_measure_reads_alike(table):
    measure = table["rv"]
    for given in (measure, measure.to_numpy(), table, {"rv": measure}, measure.to_frame("mine")):
        np.testing.assert_array_equal(read_inputs(MODELS, table["return"], given, None).realized.values[0], measure)
    inputs = read_inputs(MODELS, table[["return", "rv"]], None, None)
    np.testing.assert_array_equal(np.r_[inputs.panel.values, inputs.realized.values], table[["return", "rv"]].T)


def test_a_missing_last_measure_is_warned_of(table):
    with pytest.warns(jv.ConvergenceWarning, match="the last among them"):
        read_inputs(MODELS, table["return"], table["rv"][:-1], None)


def test_prices_are_not_taken_for_a_measure(table):
    with pytest.raises(jv.DataError, match="looks like prices"):
        jv.fit("har", table["close"])
    with pytest.raises(jv.DataError, match="needs the quarticity"):
        jv.fit("harq", table["rv"])
