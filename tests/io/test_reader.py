import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxvol as jv
from jaxvol.io import text

DATES = pd.to_datetime(["2020-01-10", "2020-01-13", "2020-01-14", "2020-02-03"])
PRICES = np.array([1010.5, 1020.25, 990.75, 1001.0])


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    separator=st.sampled_from([",", ";", "\t", "|", ", "]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    date=st.sampled_from(
        ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%b %d, %Y", "%Y%m%d", "%Y/%m/%d", "%d-%b-%Y"]
    ),
    comma=st.booleans(),
    grouped=st.booleans(),
    newest_first=st.booleans(),
)
def test_a_file_reads_the_same_however_it_was_saved(
    read, encoding, separator, newline, date, comma, grouped, newest_first
):
    def line(*cells):
        return separator.join(f'"{cell}"' if separator[0] in cell else cell for cell in cells)

    numbers = [f"{price:{',' * grouped}.2f}".translate(str.maketrans(".,", ",.") if comma else {}) for price in PRICES]
    rows = [line(day.strftime(date), number) for day, number in zip(DATES, numbers, strict=True)]
    data = read(newline.join([line("Date", "Société"), *rows[:: -1 if newest_first else 1], ""]).encode(encoding))
    np.testing.assert_allclose(data.returns["Société"], 100 * np.diff(np.log(PRICES)))
    assert list(data.returns.index) == list(DATES[1:])


def test_the_adjusted_close_is_preferred_and_its_companions_kept(read):
    content = "Date,Open,High,Low,Close,Adj Close,Volume\n2020-01-01,1,12,9,10,5,100\n2020-01-02,1,13,10,11,6,200\n"
    data = read(content)
    assert data.returns.iat[0, 0] == pytest.approx(100 * np.log(6 / 5))
    assert (data.high.iat[1, 0], data.low.iat[1, 0], data.volume.iat[1, 0]) == (13, 10, 200)
    assert read(content, columns="close").returns.iat[0, 0] == pytest.approx(100 * np.log(11 / 10))


def test_a_spreadsheets_title_total_and_day_numbers(read):
    data = read("Prices of ACME\n\nDate,Close\n43840,10\n43843,11\n43844,12\nTotal,33\n")
    assert list(data.prices.index) == list(DATES[:3]) and data.prices["Close"].tolist() == [10, 11, 12]
    assert "line(s) 1, 7" in data.notes[0]


@pytest.mark.parametrize("blank", ["", "  ", ",,,,"])
@pytest.mark.parametrize("place", [1, 2, 3])
def test_a_blank_line_within_a_heading_of_several_rows_changes_nothing(read, place, blank):
    lines = ["Price,Close,High,Low,Open", "Ticker,ACME,ACME,ACME,ACME", "Date,,,,"]
    lines += ["2020-01-10,10,12,9,11", "2020-01-13,11,13,10,10.5", "2020-01-14,12,14,10,13"]
    lines.insert(place, blank)
    assert read("\n".join(lines)).prices["ACME"].tolist() == [10, 11, 12]


def test_a_full_row_above_a_blank_line_and_a_whole_heading_is_a_title(read):
    data = read("Source,Close,Close\n\nDate,a,b\n2020-01-10,10,20\n2020-01-13,11,21\n2020-01-14,12,22\n")
    assert list(data.prices.columns) == ["a", "b"] and "line(s) 1" in data.notes[0]


def test_a_return_spans_a_gap_and_an_empty_row_is_dropped(read):
    data = read("date,a,b\n2020-01-01,10,20\n2020-01-02,NA,21\n2020-01-03,,\n2020-01-06,12,22\n")
    np.testing.assert_allclose(data.returns, 100 * np.log([[np.nan, 21 / 20], [12 / 10, 22 / 21]]))
    assert any("dropped" in note for note in data.notes)


@pytest.mark.parametrize(
    "content",
    [
        "0.5\n-0.25\n0.1\n",
        "x\n0.5\n-0.25\n0.1\n",
        ",x\n0,0.5\n1,-0.25\n2,0.1\n",
        "x\n0,5\n-0,25\n0,1\n",
        "x\nNaN\n0.5\n-0.25\n0.1\n",
        "x\n%\n0.5\n-0.25\n0.1\n",
    ],
)
def test_returns_are_taken_as_given(read, content):
    data = read(content)
    assert data.returns.to_numpy().tolist() == [[0.5], [-0.25], [0.1]] and data.prices is None
    assert list(data.returns) == ["x" if "x" in content else "column 1"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("date,close\n", "no rows"),
        ("close\n10\n", "two prices"),
        ("date,close\n2020-01-01,10\n2020-01-02,0\n", "above zero.*2020-01-02"),
        ("date,close\n2020-01-01,10\n2020-01-02,-3\n", "above zero"),
        ("date,close\n2020-01-01,10\n2020-01-02,ten\n", "Line 3, column 'close': 'ten'"),
        ("date,close\n2020-01-01,10\n2020-01-02,inf\n", "infinite"),
        ("date,close\n2020-01-01,10\n2020-01-02,11\n2020-13-45,11\n", "Line 4.*not a date"),
        ("date,close\n01/02/2020,10\n01/03/2020,11\n", "dayfirst"),
        ("date,close\n2020-01-01,10\n2020-01-01,11\n", "Lines 2 and 3"),
        ("date,close\n2020-01-01,1,010.5\n2020-01-02,11\n", "Line 2 has 3 fields"),
        ("date,open,high,low\n2020-01-01,1,2,1\n", "no closing prices"),
        ("date,a,a\n2020-01-01,1,2\n", "both named 'a'"),
        ("date,close\n2020-1,10\n2020-01-02,11\n2020-01-03,12\n2020-01-06,1 5\n", "Line 5.*not a number"),
        ("date,close\n0,10\n2020-01-02,11\n2020-01-03,12\n", "Line 2.*not a date"),
        ("x\nabout 0.5\n-0.25\n0.1\n", "Line 2.*not a number"),
        ("a,b\nten,1\n2,3\n4,5\n", "Line 2.*not a number"),
        ("<!DOCTYPE html><p>Sign in, please", "web page"),
        ("dear,reader\nthese,are\nnot,prices\n", "No column holds numbers"),
        ("name\nalpha\nbeta\n", "No column holds numbers"),
        (b"PK\x03\x04\x00\x00\x08binary", "not a text file"),
        ("a," * 30_000, "limit"),
    ],
    ids=lambda value: repr(value[:24]),
)
def test_bad_files_are_refused_by_name(read, content, cause):
    with pytest.raises(jv.DataError, match=cause):
        read(content)


def test_missing_and_oversized_files(read, tmp_path, monkeypatch):
    with pytest.raises(jv.DataError, match="No such file"):
        jv.read(tmp_path / "absent.csv")
    monkeypatch.setattr(text, "MOST_BYTES", 10)
    with pytest.raises(jv.DataError, match="larger than the limit"):
        read("x\n1\n2\n3\n4\n5\n6\n")


def test_the_bundled_data():
    data = jv.datasets.sp500()
    assert data.returns.shape == (5030, 1) and str(data.returns.index[-1].date()) == "2018-12-31"
    assert (data.low <= data.prices).all().all() and (data.prices <= data.high).all().all()
