"""Dates are dates in whatever type they come."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.io.calendar import periods_a_year
from jaxvol.io.extending import joined, new_rows
from jaxvol.io.labels import dates_of
from jaxvol.io.measures import measure_for
from jaxvol.io.panel import as_panel
from jaxvol.io.regressors import regressors_for
from jaxvol.results.backtest.proxies import resolve_proxy

DATES = pd.bdate_range("2020-01-01", periods=100)
RETURNS = np.random.default_rng(0).normal(size=100)
SHUFFLED = np.random.default_rng(1).permutation(100)
TYPES = {
    "timestamps": DATES,
    "iso": DATES.strftime("%Y-%m-%d"),
    "day first": DATES.strftime("%d/%m/%Y"),
    "month first": DATES.strftime("%m/%d/%Y"),
    "month names": DATES.strftime("%d %b %Y"),
    "offsets": DATES.tz_localize("America/New_York").astype(str),
    "bytes": pd.Index([day.encode() for day in DATES.strftime("%Y-%m-%d")]),
    "date": pd.Index(DATES.date),
    "object": DATES.astype(object),
    "digits": DATES.strftime("%Y%m%d"),
    "integers": DATES.strftime("%Y%m%d").astype(int),
    "floats": DATES.strftime("%Y%m%d").astype(float),
    "epoch": pd.Index(DATES.as_unit("s").asi8),
    "periods": DATES.to_period("D"),
    "period objects": DATES.to_period("D").astype(object),
    "zoned": DATES.tz_localize("Asia/Tokyo"),
    "categories": pd.CategoricalIndex(DATES.strftime("%d/%m/%Y")),
    "arrow": pd.Index(DATES.date, dtype="date32[pyarrow]"),
    "levels": pd.MultiIndex.from_arrays([DATES.year, DATES.month, DATES.day], names=["year", "month", "day"]),
    "ticker and date": pd.MultiIndex.from_product([["A"], DATES]),
}
each_type = pytest.mark.parametrize("index", TYPES.values(), ids=list(TYPES))


@each_type
def test_every_type_gives_the_dates_and_keeps_its_labels(index):
    assert list(dates_of(index).tz_localize(None)) == list(DATES)
    assert as_panel(pd.Series(RETURNS, index)).index.equals(index)
    assert periods_a_year(True, index) == 252


@each_type
@pytest.mark.parametrize("rows", [np.arange(100)[::-1], SHUFFLED, np.r_[:50, 49:100], np.r_[99:49:-1, 50:-1:-1]])
def test_disorder_is_refused_with_a_remedy_that_works(index, rows):
    y = pd.Series(RETURNS, index).iloc[rows]
    with pytest.raises(jv.DataError, match="oldest first") as caught:
        as_panel(y)
    names = {"y": y, "pd": pd}
    exec(str(caught.value).partition("one row a date: ")[2].removesuffix("."), names)
    np.testing.assert_array_equal(as_panel(names["y"]).values[0], RETURNS)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(100, 0, -1),
        pd.RangeIndex(2020, 1920, -1),
        pd.RangeIndex(2020, 1920, -1, name="year"),
        pd.RangeIndex(200_001, 200_101),
        pd.RangeIndex(20_000, 20_100, name="time"),
        pd.Index(1_600_000_000 + 7 * SHUFFLED),
        pd.Index(np.linspace(1, 0, 100)),
        pd.Index([f"row {row}" for row in SHUFFLED]),
    ],
)
def test_other_labels_are_not_misread(index):
    assert dates_of(index) is None
    np.testing.assert_array_equal(as_panel(pd.Series(RETURNS, index)).values[0], RETURNS)


@pytest.mark.parametrize("spelling", ["%d/%m/%Y", "%m/%d/%Y", "%Y-%m", "%Y%m"])
def test_months_are_known_by_their_even_spacing(spelling):
    index = pd.date_range("2010-01-01", periods=100, freq="MS").strftime(spelling)
    assert periods_a_year(True, index) == 12
    with pytest.raises(jv.DataError, match="oldest first"):
        as_panel(pd.Series(RETURNS, index[::-1]))


@pytest.mark.parametrize("bad", ["Total", None, "2020-02-30"])
def test_a_row_without_a_date_among_dates_is_refused(bad):
    with pytest.raises(jv.DataError, match="position 99"):
        as_panel(pd.Series(RETURNS, [*TYPES["iso"][:99], bad]))


@pytest.mark.parametrize("name", ["iso", "date", "integers", "periods"])
def test_a_column_of_dates_becomes_the_index(name):
    frame = pd.DataFrame({"Date": TYPES[name], "ret": RETURNS})
    assert list(as_panel(frame).assets) == ["ret"]
    with pytest.raises(jv.DataError, match="oldest first"):
        as_panel(frame.iloc[::-1])


@pytest.mark.parametrize("verb", [jv.fit, jv.sample, jv.filter, jv.loglik, jv.learn, jv.backtest])
def test_every_verb_refuses_a_file_that_is_newest_first(verb):
    y = pd.read_csv(Path(__file__).parent / "cases/returns_newest_first.csv", index_col=0)
    with pytest.raises(jv.DataError, match="oldest first"):
        verb("sv", y)
    if verb is not jv.learn:
        with pytest.raises(jv.DataError, match="oldest first"):
            verb("wishart-sv" if verb is jv.sample else "dcc", y.assign(other=y["ret"].to_numpy()[::-1]))


@each_type
@pytest.mark.parametrize("other", ["iso", "integers", "date"])
def test_side_data_are_matched_by_date_across_types(index, other):
    panel = as_panel(pd.Series(RETURNS, index).iloc[20:80])
    side = pd.Series(np.arange(100.0), TYPES[other])
    np.testing.assert_array_equal(regressors_for(side, 1, np.ones(60, bool), panel.index)[:, 0], np.arange(20, 80))
    np.testing.assert_array_equal(measure_for("volume", side, panel)[0], np.arange(20, 80))
    np.testing.assert_array_equal(resolve_proxy(side.iloc[::-1], panel).values[0], np.arange(20, 80))
    with pytest.raises(jv.DataError, match="oldest first"):
        regressors_for(side.iloc[79:19:-1], 1, np.ones(60, bool), panel.index)


@each_type
@pytest.mark.parametrize("other", [None, "date"])
def test_a_whole_file_adds_only_its_new_rows(index, other):
    held = as_panel(pd.Series(RETURNS, index).iloc[:90])
    new, repeats = new_rows(held, pd.Series(RETURNS, index if other is None else TYPES[other]))
    assert repeats == 90
    assert list(dates_of(joined(held, new).index).tz_localize(None)) == list(DATES)


@each_type
def test_a_whole_file_may_follow_rows_that_came_without_dates(index):
    y = pd.Series(RETURNS, index)
    held = as_panel(y.iloc[:90])
    held = joined(held, new_rows(held, RETURNS[90:92])[0])
    np.testing.assert_array_equal(joined(held, new_rows(held, y)[0]).values[0], RETURNS)


def test_one_new_row_is_read_as_the_history_is():
    y = pd.Series(RETURNS, TYPES["day first"])
    held = as_panel(y.iloc[:89])
    assert y.index[89] == "05/05/2020" and y.index[90] == "06/05/2020"
    assert dates_of(joined(held, new_rows(held, y.iloc[90:91])[0]).index)[-1] == DATES[90]
    with pytest.raises(jv.DataError, match="day first or month first"):
        new_rows(as_panel(pd.Series(RETURNS, DATES).iloc[:90]), y.iloc[90:91])
