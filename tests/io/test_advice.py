"""Each of the reader's errors that offers a remedy, with that remedy followed."""

import io
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol.cli.commands import app

DAYS = pd.bdate_range("2021-03-01", periods=40)
CLOSE, OTHER = np.round(80 * np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.01, (2, 40)), axis=1)), 2)
PLAIN = pd.DataFrame({"Date": DAYS, "Close": CLOSE})
LONG = pd.concat([PLAIN.assign(Ticker="A", Firm=1.5), PLAIN.assign(Ticker="B", Firm=2.5, Close=OTHER)])


def workbook():
    content = io.BytesIO()
    with pd.ExcelWriter(content) as book:
        PLAIN.assign(Close=OTHER).to_excel(book, sheet_name="One", index=False)
        PLAIN.to_excel(book, sheet_name="Two", index=False)
    return content.getvalue()


def dated(days):
    return PLAIN.assign(Date=days)


EVERY_DAY = pd.date_range("2021-03-01", periods=40)
MONTHS = pd.date_range("2018-01-01", periods=40, freq="MS")
# The file, the options that it is first read with, those that the error advises, and the dates that are then right.
CASES = {
    "day or month": (dated(MONTHS.strftime("%d/%m/%Y")), {}, {"dayfirst": True}, MONTHS),
    "whose day numbers": (dated((EVERY_DAY - pd.Timestamp("1960")).days), {}, {"date_format": "stata"}, EVERY_DAY),
    "an unknown form": (dated(DAYS.strftime("%Y_%j")), {}, {"date_format": "%Y_%j"}, DAYS),
    "unknown digits": (dated(DAYS.strftime("%Y%j")), {}, {"date_format": "%Y%j"}, DAYS),
    "no form at all": (dated(DAYS.strftime("%Y_%j")), {}, {"date_column": False}, range(40)),
    "dates under no likely name": (
        pd.DataFrame({"when": DAYS.strftime("%Y_%j"), "Close": CLOSE}),
        {"date_format": "%Y_%j"},
        {"date_column": "when"},
        DAYS,
    ),
    "a repeated date": (pd.concat([PLAIN, PLAIN[3:4].assign(Close=1)]), {}, {"duplicates": "first"}, DAYS),
    "revisions": (pd.concat([PLAIN.assign(Close=OTHER), PLAIN]), {}, {"duplicates": "last"}, DAYS),
    "an odd identifier": (LONG.drop(columns="Ticker"), {}, {"id_column": "Firm"}, DAYS),
    "a blank identifier": (LONG.assign(Ticker=["A"] * 40 + ["B"] * 39 + [""]), {}, {"id_column": "Firm"}, DAYS),
    "no close": (PLAIN.rename(columns={"Close": "Open"}).assign(High=OTHER + 50, Low=1), {}, {"columns": "Open"}, DAYS),
    "no close, long": (
        LONG.rename(columns={"Close": "Bid"}).assign(Ask=np.r_[OTHER, CLOSE]),
        {},
        {"columns": "Bid"},
        DAYS,
    ),
    "prices beside returns": (
        pd.DataFrame({"Date": DAYS, "a": CLOSE, "b": OTHER - OTHER.mean()}),
        {},
        {"columns": "a"},
        DAYS,
    ),
    "a last zero": (
        pd.concat([PLAIN, pd.DataFrame({"Date": [DAYS[-1] + pd.Timedelta(days=3)], "Close": [0]})]),
        {},
        {"nonpositive": "missing"},
        DAYS,
    ),
    "two sheets": (workbook(), {}, {"sheet": "Two"}, DAYS),
}


@pytest.mark.parametrize("name", CASES)
def test_the_option_that_an_error_names_gives_the_right_returns(read, name):
    content, options, advice, dates = CASES[name]
    with pytest.raises(jv.DataError) as caught:
        read(content, **options)
    assert set(advice) <= set(re.findall(r"(\w+)=", str(caught.value)))
    data = read(content, **options, **advice)
    assert list(data.prices.index) == list(dates)
    np.testing.assert_allclose(data.returns.iloc[:, 0], 100 * np.diff(np.log(CLOSE)))


def test_errors_that_list_what_there_is(read):
    for option in ("columns", "date_column", "id_column"):
        with pytest.raises(jv.DataError, match=r"no column 'Typo'.*'Close'"):
            read(LONG, **{option: "Typo"})
    assert read(LONG, columns="Close", date_column="Date", id_column="Ticker").returns.shape == (39, 2)


def test_errors_that_ask_for_another_file(read):
    twice = PLAIN.assign(b=OTHER).set_axis(["Date", "a", "a"], axis=1)
    with pytest.raises(jv.DataError, match="Rename one"):
        read(twice)
    np.testing.assert_allclose(read(twice.set_axis(["Date", "a", "b"], axis=1)).prices, np.c_[CLOSE, OTHER])
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("a.csv", PLAIN.to_csv(index=False))
        archive.writestr("b.csv", LONG.to_csv(index=False))
    with pytest.raises(jv.DataError, match="Give one of them"):
        read(content.getvalue())
    np.testing.assert_allclose(read(zipfile.ZipFile(content).read("a.csv")).prices["Close"], CLOSE)


def test_the_gross_returns_of_two_assets_are_not_one_assets_prices(read):
    gross = np.c_[CLOSE[1:] / CLOSE[:-1], OTHER[1:] / OTHER[:-1]]
    table = pd.DataFrame({"Date": DAYS[1:], "a": gross[:, 0], "b": gross[:, 1]})
    with pytest.warns(jv.ConvergenceWarning, match="kind='gross'"):
        read(table)
    np.testing.assert_allclose(read(table, kind="gross").returns, 100 * np.log(gross))


def test_returns_that_are_not_gross(read):
    table = PLAIN.assign(Close=np.diff(CLOSE, prepend=80)).rename(columns={"Close": "a"})
    with pytest.raises(jv.DataError, match="Leave out kind="):
        read(table, kind="gross")
    np.testing.assert_allclose(read(table).returns["a"], table["a"])


@pytest.mark.parametrize("form", ["iso", "%Q", "%d%d", 5])
def test_a_bad_date_format_is_refused(read, form):
    with pytest.raises(jv.ModelError, match="date_format must be"):
        read(PLAIN, date_format=form)


def test_the_command_line_takes_the_same_options(tmp_path):
    LONG.assign(Date=LONG["Date"].dt.strftime("%Y_%j")).to_csv(tmp_path / "long.csv", index=False)
    options = "--date-column Date --date-format %Y_%j --id-column Firm --nonpositive missing --kind changes --json"
    found = CliRunner().invoke(app, ["describe", str(tmp_path / "long.csv"), *options.split()])
    assert found.exit_code == 0 and '"2.5"' in found.stdout and "2021-04-23" in found.stdout
