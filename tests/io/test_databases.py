"""The exports of research databases and terminals, East Asian files, and old workbooks."""

import numpy as np
import pandas as pd
import pytest
import xlwt

import jaxvol as jv

DAYS = pd.bdate_range("2023-03-13", periods=30)
PRICES = np.round(80 * np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.01, (2, 30)), axis=1)), 2)
RETURNS = 100 * np.diff(np.log(PRICES)).T
SIMPLE = (PRICES / np.roll(PRICES, 1, axis=1) - 1).round(6).ravel()
BEFORE_SPLIT = np.tile(np.arange(30) < 12, 2)


def long(identifier, date, spelling="%Y%m%d", names=(10001, 10002), **columns):
    return pd.DataFrame({identifier: np.repeat(names, 30), date: np.tile(DAYS.strftime(spelling), 2)} | columns)


@pytest.mark.parametrize(
    ("date", "spelling", "price", "without", "total"),
    [("date", "%Y%m%d", "PRC", "RETX", "RET"), ("DlyCalDt", "%Y-%m-%d", "DlyPrc", "DlyRetx", "DlyRet")],
)
def test_crsps_returns_with_dividends_come_first_and_its_codes_are_missing(read, date, spelling, price, without, total):
    coded = SIMPLE.astype(object)
    codes = {0: "C", 30: "C", 5: -66.0, 6: -99.0, 40: "B", 41: -88.0}
    coded[list(codes)] = list(codes.values())
    columns = {price: PRICES.ravel(), without: SIMPLE / 2, total: coded, "vwretd": SIMPLE[::-1], "SHROUT": 5000}
    table = long("PERMNO", date, spelling, TICKER=["OLD"] * 9 + ["NEW"] * 21 + [""] * 4 + ["B"] * 26, **columns)
    expected = np.where(np.isin(np.arange(60), list(codes)), np.nan, SIMPLE).reshape(2, 30).T[1:]
    found = read(table).returns
    assert list(found) == ["10001", "10002"]
    np.testing.assert_allclose(found, expected)


def test_a_ticker_still_picks_an_asset_beside_a_permanent_identifier(read):
    table = long("PERMNO", "date", TICKER=np.repeat(["AA", "BB"], 30), RET=SIMPLE)
    assert [list(read(table, columns=name).returns) for name in ("BB", "10002")] == [["BB"], ["10002"]]
    assert list(read(table, id_column="ticker").returns) == ["AA", "BB"]


def test_crsps_midpoints_and_factors(read):
    prices = PRICES.ravel() * np.where(BEFORE_SPLIT, 2, 1) * np.where(np.arange(60) % 7 == 3, -1, 1)
    data = read(long("PERMNO", "date", PRC=prices, CFACPR=np.where(BEFORE_SPLIT, 2, 1)))
    np.testing.assert_allclose(data.returns, RETURNS)
    assert "midpoints" in " ".join(data.notes)


def test_compustats_issues_and_factors(read):
    dividends = np.where(np.tile(np.arange(30) < 20, 2), 1.1, 1.12)
    prices = PRICES.ravel() * np.where(BEFORE_SPLIT, 3, 1) / dividends
    columns = {"iid": np.repeat(["01", "02"], 30), "conm": "ALDR INC", "ajexdi": np.where(BEFORE_SPLIT, 3, 1)}
    found = read(long("gvkey", "datadate", names=["001690"] * 2, **columns, prccd=prices, trfd=dividends)).returns
    assert list(found) == ["001690-01", "001690-02"]
    np.testing.assert_allclose(found, RETURNS)


def test_prices_that_are_already_adjusted_are_left(read):
    table = long("ts_code", "trade_date", close=PRICES.ravel(), adj_factor=np.where(BEFORE_SPLIT, 1, 2))
    np.testing.assert_allclose(read(table).returns, RETURNS)


@pytest.mark.parametrize(
    "headings",
    [("Instrument", "Date", "Price Close"), ("#RIC", "Date-Time", "TRDPRC_1"), ("Security", "Dates", "PX_LAST")],
)
def test_terminals_long_tables(read, headings):
    identifier, date, price = headings
    table = long(
        identifier, date, "%Y-%m-%dT00:00:00Z", ["A.N", "B.N"], **{price: PRICES.ravel()}, Bid=PRICES.ravel() - 1
    )
    np.testing.assert_allclose(read(table).returns, RETURNS)


def test_csmar_prefers_its_returns(read):
    table = long(
        "Stkcd", "Trddt", "%Y-%m-%d", ["000001", "000002"], Clsprc=PRICES.ravel(), Dretnd=-SIMPLE, Dretwd=SIMPLE
    )
    np.testing.assert_allclose(read(table).returns["000002"], SIMPLE[30:])


@pytest.mark.parametrize(
    ("encoding", "headings", "spelled"),
    [
        ("gb18030", "日期 开盘价 收盘价（元）", lambda day: f"{day.year}年{day.month}月{day.day}日 星期一"),  # noqa: RUF001
        ("big5", "日期 開盤價 收盤價", lambda day: f"{day.year - 1911}/{day:%m/%d}"),
        ("cp932", "日付 始値 終値", lambda day: f"令和{day.year - 2018}年{day.month}月{day.day}日"),
        ("cp932", "年月日 始値 終値", lambda day: f"R{day.year - 2018}.{day.month}.{day.day}"),
        ("euc_jp", "日付 始値 終値", lambda day: f"{day:%Y/%m/%d}(月)"),
        ("cp949", "일자 시가 종가", lambda day: f"{day.year}년 {day.month}월 {day.day}일"),
        ("utf-8", "날짜 시가 종가", lambda day: f"{day.year}- {day:%m- %d}"),
    ],
)
def test_east_asian_headings_dates_and_code_pages(read, encoding, headings, spelled):
    table = pd.DataFrame(zip(map(spelled, DAYS), PRICES[1], PRICES[0], strict=True), columns=headings.split())
    found = read(table.to_csv(index=False).encode(encoding)).returns
    assert list(found) == headings.split()[2:] and list(found.index) == list(DAYS[1:])
    np.testing.assert_allclose(found, RETURNS[:, :1])


def spelled_as(pattern):
    return lambda days: days.strftime(pattern)


@pytest.mark.parametrize("start", ["1962-01-02", "1969-12-10", "1995-06-01", "2004-02-02", "2020-01-02"])
@pytest.mark.parametrize(
    "spelled",
    [
        *map(spelled_as, ["%y%m%d", "%d%m%y", "%m%d%y", "%d%m%Y", "%d%b%Y", "%Y%m%d 000000", "%Y%m%dT0000"]),
        lambda days: (days - pd.Timestamp("1960")).days,
        lambda days: (days - pd.Timestamp("1899-12-30")).days,
        lambda days: [f"{int(day):,}" for day in days.strftime("%Y%m%d")],
        lambda days: days.as_unit("s").asi8,
        lambda days: days.as_unit("ms").asi8,
    ],
)
def test_dates_as_numbers(read, start, spelled):
    days = pd.bdate_range(start, periods=30)
    assert list(read(pd.DataFrame({"date": spelled(days), "close": PRICES[0]})).prices.index) == list(days)


@pytest.mark.parametrize(("spelled", "frequency"), [("{0.year}m{0.month}", "MS"), ("{0.year}q{0.quarter}", "QS")])
def test_statas_months_and_quarters(read, spelled, frequency):
    days = pd.date_range("2001", periods=30, freq=frequency)
    assert list(read(pd.DataFrame({"t": map(spelled.format, days), "close": PRICES[0]})).prices.index) == list(days)


def test_an_old_workbook(tmp_path):
    book = xlwt.Workbook()
    book.add_sheet("About").write(0, 0, "Prices")
    sheet = book.add_sheet("Data")
    for place, heading in enumerate(["Date", "Close"]):
        sheet.write(0, place, heading)
    for row, (day, price) in enumerate(zip(DAYS, PRICES[0], strict=True), 1):
        sheet.write(row, 0, day.to_pydatetime(), xlwt.easyxf(num_format_str="DD/MM/YYYY"))
        sheet.write(row, 1, price)
    path = tmp_path / "old.xls"
    book.save(path)
    found = jv.read(path).returns
    assert list(found.index) == list(DAYS[1:])
    np.testing.assert_allclose(found, RETURNS[:, :1])
    path.write_bytes(path.read_bytes()[:700])
    with pytest.raises(jv.DataError, match="damaged"):
        jv.read(path)


def test_true_and_false_are_regressors(y):
    model = jv.GARCH(mean=jv.RegressionMean(coef=[0.5]))
    flags = np.arange(len(y)) % 5 == 0
    expected = jv.filter(model, y, x=flags.astype(float)).loglik
    for given in (flags, pd.Series(flags, dtype="boolean"), pd.DataFrame({"monday": flags})):
        assert jv.filter(model, y, x=given).loglik == expected
    assert jv.filter(model, y, x=flags).forecast(2, x=[True, False])["mean"].tolist() == [0.5, 0]
