"""The layout is judged from the first lines and the rest is parsed in chunks, so what comes late must still count."""

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv

ROWS, LATE = 280_000, 275_000
TIMES = pd.date_range("2020-01-01", periods=ROWS, freq="min")
CLOSE = 2000 + np.arange(ROWS) % 7 / 4


@pytest.fixture(scope="module")
def lines():
    return pd.DataFrame({"Date": TIMES, "Close": CLOSE}).to_csv(index=False).splitlines()


@pytest.mark.parametrize(
    ("late", "cause"),
    [
        ("{time},{close}", None),
        ('{time},"{close:,.2f}"', None),
        ("{time}, {close},", None),
        ("Date,Close\n{time},{close}", None),
        ("{time}Z,{close}", None),
        ("2020-02-30 00:00:00,{close}", "Line 275002: '2020-02-30 00:00:00' is not a date"),
        ("{time},oops", "Line 275002, column 'Close': 'oops' is not a number"),
        ("{time},{close},7", "Line 275002 has 3 fields"),
    ],
)
def test_a_late_row_is_read_or_named(lines, tmp_path, late, cause):
    path, row = tmp_path / "large.csv", late.format(time=TIMES[LATE], close=CLOSE[LATE])
    path.write_text("\n".join([*lines[: LATE + 1], row, *lines[LATE + 2 :]]))
    if cause:
        with pytest.raises(jv.DataError, match=cause):
            jv.read(path)
    else:
        prices = jv.read(path).prices["Close"]
        assert np.array_equal(prices, CLOSE) and np.array_equal(prices.index, TIMES)
