"""Small invented files of the kinds that research databases and Asian vendors write."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv

CASES = Path(__file__).with_name("cases")
EXPECTED = json.loads((CASES / "expected.json").read_text())


@pytest.mark.parametrize("name", [name for name in EXPECTED if "assets" in EXPECTED[name]])
def test_the_returns_are_those_expected(name):
    expected = EXPECTED[name]
    returns = jv.read(CASES / name).returns
    series = returns[expected["column"] or returns.columns[0]].dropna()
    assert (returns.shape[1], len(series)) == (expected["assets"], expected["returns"])
    assert [str(date) for date in series.index[[0, -1]]] == [expected["first_date"], expected["last_date"]]
    figures = [expected[key] for key in ("first", "last", "sd")]
    np.testing.assert_allclose([*series.iloc[[0, -1]], series.std()], figures, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("realized_variance_only", "like variances, and not prices"),
        ("daily_two_clocks", "never share a row, since their rows carry different times of day"),
        ("stock_beside_crypto", "'ALDR' trade(s) five days a week, and 'COIN-USD' seven"),
        ("zero_close_on_holidays", "2 price(s) of exactly zero"),
        ("crsp_letter_codes", "2 letter(s)"),
    ],
)
def test_what_was_decided_is_noted(name, words):
    assert words in " ".join(jv.read(CASES / f"{name}.csv").notes)


@pytest.mark.parametrize(
    ("name", "words", "kind", "right"),
    [
        ("yields_around_zero", "autocorrelation is 0.8.*kind='changes'", "changes", np.diff),
        ("gross_returns", "gross returns.*kind='gross'", "gross", lambda values: 100 * np.log(values)),
    ],
)
def test_a_mistaken_series_warns_and_the_advice_is_right(name, words, kind, right):
    path = CASES / f"{name}.csv"
    with pytest.warns(jv.ConvergenceWarning, match=words) as caught:
        data = jv.read(path)
    assert str(caught[0].message) in data.notes
    np.testing.assert_allclose(jv.read(path, kind=kind).returns.iloc[:, 0], right(pd.read_csv(path).iloc[:, 1]))


def test_a_variance_under_any_name_is_not_taken_silently_for_a_price(tmp_path):
    table = pd.read_csv(CASES / "realized_variance_only.csv").rename(columns={"rv5": "ALDR"})
    table.to_csv(tmp_path / "file.csv", index=False)
    with pytest.warns(jv.ConvergenceWarning, match="like a variance.*kind='values'"):
        jv.read(tmp_path / "file.csv")
    measure = jv.read(tmp_path / "file.csv", kind="values").returns
    np.testing.assert_allclose(measure["ALDR"], table["ALDR"])
    returns = measure**0.5 * np.random.default_rng(0).normal(size=measure.shape)
    found, expected = (jv.filter("mem", returns, realized=one).loglik for one in (measure, table["ALDR"].to_numpy()))
    assert found == pytest.approx(expected)


def test_negative_prices_have_two_remedies():
    path = CASES / "negative_price.csv"
    prices = pd.read_csv(path)["OIL"]
    with pytest.raises(jv.DataError, match=r"above zero.*nonpositive='missing'.*kind='changes'"):
        jv.read(path)
    np.testing.assert_allclose(jv.read(path, kind="changes").returns["OIL"], np.diff(prices))
    expected = 100 * np.diff(np.log(prices[prices > 0]))
    np.testing.assert_allclose(jv.read(path, nonpositive="missing").returns["OIL"], expected)
    with pytest.warns(jv.ConvergenceWarning, match="look like prices"):
        jv.read(path, kind="returns")


def test_rows_that_ran_together_are_refused():
    with pytest.raises(jv.DataError, match="no line breaks"):
        jv.read(CASES / "no_line_breaks.csv")
