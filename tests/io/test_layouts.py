"""One table of prices, as different vendors and programs lay it out."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxvol as jv

DAYS = pd.bdate_range("2021-03-01", periods=40, name="date")
CLOSE = np.round(985 * np.exp(np.cumsum(np.random.default_rng(0).normal(0.001, 0.01, 40))), 2)
OPEN = np.r_[980, CLOSE[:-1]]
BARS = pd.DataFrame(
    {"Open": OPEN, "High": np.maximum(OPEN, CLOSE) + 2, "Low": np.minimum(OPEN, CLOSE) - 1, "Close": CLOSE},
    DAYS,
).assign(Volume=np.arange(40) * 1111 + 7)
PAIR = pd.concat({"AAA": BARS, "BBB": BARS.iloc[::-1].set_axis(DAYS)}, axis=1)
RETURNS = 100 * np.diff(np.log(CLOSE))
GERMAN = ["Jan.", "Feb.", "März", "Apr."]


def check(data, columns=1, dates=DAYS):
    assert data.returns.shape == (39, columns) and list(data.returns.index) == list(dates[1:])
    np.testing.assert_allclose(data.returns.iloc[:, 0], RETURNS, atol=1e-9)
    if columns > 1:
        np.testing.assert_allclose(data.returns.iloc[:, 1], -RETURNS[::-1], atol=1e-9)


HEADINGS = {
    "utf-8": ["Дата", "Закрытие", "Открытие"],
    "utf-8-sig": ["<DATE>", "<CLOSE>", "<OPEN>"],
    "utf-16": ["timestamp", "4. close", "1. open"],
    "utf-16-be": ["FECHA", "ÚLTIMO", "APERTURA"],
    "cp1252": ["Date", "Clôture (€)", "Ouverture"],
    "cp1250": ["Data", "Zamknięcie", "Otwarcie"],
    "cp1251": ["Дата", "Цена", "Откр."],
    "mac_roman": ["Datum", "Stängningskurs", "Öppning"],
    "cp850": ["Datum", "Schlusskurs", "Eröffnung"],
}
DATES = [
    *("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%y-%m-%d", "%b %d, %Y", "%Y%m%d", "%Y.%m.%d", "%d-%b-%y"),
    *("%A, %B %d, %Y", "%d%b%Y", "%Y-%m-%d 00:00:00-05:00", "%Y-%m-%dT00:00:00.000Z", "%m/%d/%Y 12:00:00 AM"),
    lambda day: f"{day.day}. {GERMAN[day.month - 1]} {day.year}".replace("ä", "ae"),
    lambda day: f"{day.month}/{day.day}/{day.year} 0:00",
    lambda day: str(int(day.timestamp())),
    lambda day: str(int(day.timestamp()) * 10**6),
    lambda day: str((day - pd.Timestamp("1899-12-30")).days),
]


@settings(max_examples=400)
@given(
    encoding=st.sampled_from(list(HEADINGS)),
    separator=st.sampled_from([",", ";", "\t", "|", ", "]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    date=st.sampled_from(DATES),
    marks=st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), (" ", ","), ("'", ".")]),
    dressing=st.sampled_from(["{}", "${}", "{} EUR", " {} ", '="{}"']),
    title=st.sampled_from(["", "Price history", "Exported,2021-05-01", "Ticker;AAA\nRows;40\n", "# a comment"]),
    footer=st.sampled_from(["", "Source: the exchange, delayed, as is, no warranty", "(c) 2021 Vendor Inc."]),
    flags=st.tuples(*[st.booleans()] * 5),
)
def test_the_returns_do_not_depend_on_the_spelling(
    read, encoding, separator, newline, date, marks, dressing, title, footer, flags
):
    newest_first, quoted, trailing, hint, gap = flags

    def line(cells):
        quote = [quoted or separator[0] in cell or '"' in cell for cell in cells]
        cells = ['"' + cell.replace('"', '""') + '"' if own else cell for cell, own in zip(cells, quote, strict=True)]
        return separator.join(cells) + separator[0] * trailing

    def spelled(day):
        return date(day) if callable(date) else day.strftime(date)

    def number(value):
        return dressing.format(f"{value:,.2f}".translate({44: marks[0], 46: marks[1]}))

    rows = [line([spelled(day), number(row.Close), number(row.Open)]) for day, row in BARS.iterrows()]
    rows[5:5] = [line([spelled(pd.Timestamp("2021-03-06")), "#N/A", "n/a"])] * gap
    lines = [f"sep={separator[0]}"] * hint + title.split("\n") + [line(HEADINGS[encoding])]
    data = read(newline.join([*lines, *rows[:: -1 if newest_first else 1], footer]).encode(encoding))
    check(data)
    assert list(data.returns) == HEADINGS[encoding][1:2]


@settings(max_examples=300)
@given(st.text(st.sampled_from('0123456789,,;\t\n\n\n-./:" eaDt%$()'), max_size=60), st.booleans())
def test_nonsense_is_read_or_refused_but_never_crashes(read, text, headed):
    try:
        assert not np.isinf(read("Date,Close\n2020-01-01,1\n" * headed + text).returns).any(axis=None)
    except jv.DataError as error:
        assert str(error).endswith((".", "?"))


LONG = PAIR.stack(0).rename_axis(["Date", "Symbol"]).reset_index()
SEVERAL = {
    "fields above tickers": PAIR.swaplevel(axis=1).rename_axis(columns=["Price", "Ticker"]).to_csv(),
    "tickers above fields": PAIR.to_csv(sep=";", decimal=","),
    "merged cells": ",AAA,,,,,BBB,,,,\nDate" + 2 * ",Open,High,Low,Close,Volume" + "\n" + PAIR.to_csv(header=False),
    "joined names": PAIR.set_axis([f"{ticker}.{field}" for ticker, field in PAIR], axis=1).to_csv(),
    "joined, field first": PAIR.set_axis([f"{field}_{ticker}" for ticker, field in PAIR], axis=1).to_csv(),
    "long": LONG.to_csv(index=False),
    "long, by ticker, numbered": LONG.sort_values("Symbol", kind="stable").to_csv(),
    "long, with a sector": LONG.assign(Sector="Banks").rename(columns={"Symbol": "Bolag"}).to_csv(index=False),
}


@pytest.mark.parametrize("layout", SEVERAL)
def test_several_assets_keep_their_bars(read, layout):
    data = read(SEVERAL[layout])
    check(data, 2)
    assert list(data.returns) == ["AAA", "BBB"]
    for field in BARS:
        np.testing.assert_allclose(getattr(data, field.lower()), PAIR.xs(field, axis=1, level=1))
    assert list(read(SEVERAL[layout], columns="bbb").returns) == ["BBB"]
    np.testing.assert_allclose(read(SEVERAL[layout], columns=["AAA", "Open"]).prices["AAA"], OPEN)


CLOSES = PAIR.xs("Close", axis=1, level=1)
ONE = BARS[["Close"]].to_csv()


@pytest.mark.parametrize(
    "content",
    [
        LONG[["Symbol", "Date", "Close"]].to_csv(index=False, header=False),
        LONG[["Date", "Symbol", "Close"]].replace({"AAA": 101, "BBB": 102}).to_csv(index=False),
        "Date,7203,6758\n" + CLOSES.to_csv(header=False),
        "Date,AAA,BBB\n,USD,EUR\n" + CLOSES.to_csv(header=False),
        "Name,Alpha,Beta\nCode,A(P),B(P)\nCURRENCY,U$,U$\n" + CLOSES.to_csv(header=False),
        CLOSES.to_csv(index_label=False),
        "Date,AAA,Date,BBB\n" + "".join(f"{DAYS[i]:%F},{CLOSE[i]},{DAYS[~i]:%F},{CLOSE[i]}\n" for i in range(40)),
    ],
    ids=["long, no heading", "long, numeric ids", "numeric names", "units", "three rows", "from R", "own dates"],
)
def test_panels_of_closes(read, content):
    check(read(content), 2)


@pytest.mark.parametrize(
    "content",
    [
        BARS.to_csv(header=False),
        BARS.set_axis(DAYS.as_unit("ms").asi8).assign(end=1, trades=5).to_csv(header=False),
        BARS.set_axis(DAYS.strftime("%Y%m%d")).to_csv(header=False, sep=";"),
        BARS.set_axis(list("始高安終量"), axis=1).to_csv().encode("cp932"),
        BARS.set_axis(list("ohlcv"), axis=1).to_csv(),
        BARS.reset_index().to_string(index=False),
        BARS.assign(Year=DAYS.year, Month=DAYS.month, Day=DAYS.day).to_csv(index=False),
        BARS.assign(Symbol="AAA", Currency="USD").to_csv(),
        "".join(f'"{line}"\n' for line in ONE.splitlines()),
        BARS.iloc[:20].to_csv() + BARS.iloc[19:].to_csv(),
        ONE + "\n Annual figures\ndate,Close\n2020,5\n2021,6\n",
        ONE.replace("\n2021-03-08", "\n2021-03-06,-99.99\n2021-03-07,1.5 Dividend\n2021-03-08")
        .replace(",1.5", ",,1.5")
        .replace("Close", "Close,Event"),
        gzip.compress(ONE.encode()),
    ],
    ids=range(13),
)
def test_one_asset(read, content):
    check(read(content))


def test_clocks_and_time_zones(read):
    times = pd.date_range("2021-10-30 12:00", periods=40, freq="h", tz="UTC")
    naive, closes = times.tz_localize(None), BARS[["Close"]]
    check(read(closes.set_axis(times.tz_convert("Europe/Berlin")).to_csv()), dates=naive)  # 02:00 comes twice
    check(read(closes.set_axis(times.tz_convert("Asia/Tokyo")).to_csv()), dates=naive + pd.Timedelta(hours=9))
    for day, clock in (("%Y%m%d", "%H%M%S"), ("%d.%m.%Y", "%H:%M"), ("%m/%d/%Y", "%I:%M %p")):
        check(
            read(closes.assign(Date=naive.strftime(day), Time=naive.strftime(clock)).to_csv(index=False)), dates=naive
        )


def test_workbooks_parquet_and_archives(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"About": ["Prices"]}).to_excel(book, sheet_name="Notes", index=False)
        PAIR.to_excel(book, sheet_name="Data", startrow=2, startcol=1)
    PAIR.tz_localize("Europe/Oslo").to_parquet(tmp_path / "b.parquet")
    LONG.assign(Date=LONG["Date"].dt.date).to_parquet(tmp_path / "c.parquet")
    with zipfile.ZipFile(tmp_path / "d.zip", "w") as archive:
        archive.writestr("prices.csv", CLOSES.to_csv())
    for path in sorted(tmp_path.iterdir()):
        check(jv.read(path), 2)
        path.write_bytes(path.read_bytes()[:600] + path.read_bytes()[-4:])
        with pytest.raises(jv.DataError, match=r"damaged|unpacked"):
            jv.read(path)
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        BARS.to_excel(book, sheet_name="One")
        CLOSES.to_excel(book, sheet_name="Two")
    with pytest.raises(jv.DataError, match="sheet="):
        jv.read(tmp_path / "a.xlsx")
    check(jv.read(tmp_path / "a.xlsx", sheet="two"), 2)


def test_what_is_ambiguous_names_its_option(read):
    twice = ONE + "2021-03-01,7\n"
    with pytest.raises(jv.DataError, match=r"Lines 2 and 42.*duplicates="):
        read(twice)
    assert [read(twice, duplicates=keep).prices.iat[0, 0] for keep in ("first", "last")] == [CLOSE[0], 7]
    with pytest.raises(jv.DataError, match="columns="):
        read(LONG[["Date", "Symbol", "Open", "Volume"]].assign(Bid=1).to_csv(index=False))
    either = 'Date,Close\n2021-03-01,"1,234"\n2021-03-02,"1,250"\n'
    assert "decimal=" in read(either).notes[0] and read(either, decimal=",").prices.iat[0, 0] == 1.234
    assert read("Datum;Kurs\n2021-03-01;998\n2021-03-02;1.002\n").prices.iat[1, 0] == 1002


def test_returns_in_accountants_spellings(read):
    data = read("date;return\n2021-03-01;(0,5%)\n2021-03-02;\u22121,25 %\n2021-03-03;+2%\n2021-03-04;3,5-\n")
    assert data.returns["return"].tolist() == [-0.5, -1.25, 2, -3.5]


@pytest.mark.parametrize(
    ("rows", "factor", "words"),
    [(slice(25, None), 0.25, "split"), (slice(25, 26), 10, "bad tick"), (slice(24, 31), None, "stale")],
)
def test_faults_are_pointed_out_and_left_alone(read, rows, factor, words):
    prices = CLOSE.copy()
    prices[rows] = prices[24] if factor is None else prices[rows] * factor
    data = read(pd.DataFrame({"Close": prices}, DAYS).to_csv())
    assert len(data.notes) == 2 and words in data.notes[1] and f"{DAYS[25]:%F}" in data.notes[1]
    np.testing.assert_allclose(data.prices["Close"], prices)
    assert len(read(ONE).notes) == 1
