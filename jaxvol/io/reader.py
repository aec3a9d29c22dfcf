"""Reading a file of prices or returns."""

import dataclasses
import os
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError, ModelError, one_of, warn
from jaxvol.io import mistaken
from jaxvol.io.aligning import AssetRows
from jaxvol.io.anomalies import anomalies
from jaxvol.io.columns import FIELDS, Column, choose, listed
from jaxvol.io.date_columns import DateOptions
from jaxvol.io.market import MarketData, level_changes, log_returns
from jaxvol.io.measure_names import measure_role
from jaxvol.io.numeric_dates import COUNTS
from jaxvol.io.prices import adjusted, without_voids
from jaxvol.io.realized_columns import MeasureColumns
from jaxvol.io.recognising import recognise
from jaxvol.io.sheet import Sheet
from jaxvol.io.source import load_table
from jaxvol.io.vocabulary import key

_KINDS = ("auto", "prices", "returns", "changes", "gross", "values")


def read(
    path: str | os.PathLike[str],
    *,
    columns: str | Sequence[str] | None = None,
    kind: str | None = None,
    dayfirst: bool | None = None,
    duplicates: str = "error",
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    date_column: str | bool | None = None,
    date_format: str | None = None,
    id_column: str | None = None,
    nonpositive: str = "error",
) -> MarketData:
    """Read prices or returns from delimited text, a workbook or Parquet.

    Parameters
    ----------
    path
        The file.
    columns
        Headings or tickers. By default each asset's adjusted close or close is used, else a column named as returns,
        else every numeric column that is not a volume. Bars are also known by their values.
    kind
        `"prices"` or `"returns"`. By default it is judged from the heading and the signs. `"changes"` takes the
        differences of prices or yields, `"gross"` turns returns such as 1.01 into percent log returns, and `"values"`
        takes any series as it stands.
    dayfirst
        Settles dates such as 01/02/2020 when no row does.
    duplicates
        `"first"` or `"last"` settles a date with different values, which is otherwise an error.
    decimal
        The decimal mark, if it is not to be found from the file.
    encoding
        The text's encoding, likewise.
    sheet
        The workbook's sheet, likewise.
    date_column
        The heading of the dates, likewise, or False to read without any.
    date_format
        Their form: a pattern such as `"%d%m%y"`, the day numbers of `"excel"` or `"stata"`, or an epoch's `"s"`,
        `"ms"`, `"us"` or `"ns"`.
    id_column
        The heading that tells the assets of a long table apart.
    nonpositive
        `"missing"` takes prices at or below zero as missing. They are otherwise an error, but for a zero between
        ordinary prices.

    Returns
    -------
    MarketData
        The returns, and any prices, bars and realized measures. Its `notes` say what was decided.

    Examples
    --------
    >>> jv.datasets.sp500().prices.to_csv("prices.csv")
    >>> jv.read("prices.csv").returns.shape
    (5030, 1)
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read takes the path of a file, not a {type(path).__name__}. The verbs take tables directly.")
    kind = "auto" if kind is None else one_of("kind", kind, _KINDS)
    nonpositive = one_of("nonpositive", nonpositive, ["error", "missing"])
    duplicates = one_of("duplicates", duplicates, ["error", "first", "last"])
    if decimal not in (None, ".", ","):
        raise ModelError(f"decimal must be '.' or ',', not {decimal!r}.")
    _check_date_format(date_format)
    notes: list[str] = []
    dating = DateOptions(dayfirst, date_column, date_format)
    cells = Sheet(load_table(path, encoding, sheet, notes), dating, decimal, notes)
    if columns is None:
        _set_row_numbers_aside(cells)
    wanted = [] if columns is None else [columns] if isinstance(columns, str | int) else list(columns)
    rows = AssetRows(cells, duplicates, id_column, wanted, notes)
    recognise(rows, columns is None, notes if columns is None else [])
    measures = MeasureColumns(rows.columns, cells.numbers)
    offered = measures.others if columns is None else rows.columns
    chosen = choose(offered, columns, rows.is_numeric)
    if kind == "auto" and (alone := measures.without_returns(chosen)):
        notes.append(
            "The values look like variances, and not prices, so only a model of the measure itself can use them."
        )
        no_returns = rows.table(alone) * np.nan
        return MarketData(no_returns, notes=notes, **measures.read(rows, alone, None, notes))
    if measures.headings and not chosen:
        offered = rows.columns
        chosen = choose(offered, columns, rows.is_numeric)
    _check_choice(cells, offered, chosen, notes if columns is None else [])
    values = rows.table(chosen)
    notes += mistaken.calendar_notes(values)
    kind = _judge(values, chosen) if kind == "auto" else kind
    if kind == "prices":
        data = _from_prices(values, rows, chosen, nonpositive, notes)
    else:
        levels = values if kind == "changes" else None
        data = MarketData(_as_returns(values, kind, chosen, notes), notes=notes, levels=levels)
    return dataclasses.replace(data, kind=kind, **measures.read(rows, chosen, data.returns, notes))


def _check_date_format(form: str | None) -> None:
    if form is None or form in COUNTS:
        return
    try:
        if "%" not in form:
            raise ValueError
        pd.to_datetime(["?"], format=form, errors="coerce")
    except (ValueError, TypeError, re.error):
        raise ModelError(
            f"date_format must be a pattern such as '%d%m%y', or {listed(COUNTS)}, not {form!r}."
        ) from None


def _set_row_numbers_aside(cells: Sheet) -> None:
    first = cells.columns[0]
    if len(cells.columns) > 1 and (first.role == "date" or key(first.field) in ("", "index", "t")):
        steps = np.diff(cells.numbers(first))
        if np.all(steps[np.isfinite(steps)] == 1) and np.isfinite(steps).any():
            cells.columns = cells.columns[1:]


def _described(chosen: list[Column]) -> str:
    names = listed([column.name for column in chosen])
    if chosen[0].ticker is None:
        return names
    return f"{listed(list(dict.fromkeys(column.field for column in chosen)))} of {names}"


def _doubt(doubts: list[str], notes: list[str]) -> None:
    for doubt in doubts:
        notes.append(doubt)
        warn(doubt)


def _as_returns(values: pd.DataFrame, kind: str, chosen: list[Column], notes: list[str]) -> pd.DataFrame:
    what = _described(chosen)
    if kind == "values":
        notes.append(f"Read {what} as the values stand.")
        return values
    if kind == "changes":
        notes.append(f"Read {what} as levels. In place of returns are their changes, in their own units.")
        values = level_changes(values)
    elif kind == "gross":
        if (values <= 0).any(axis=None):
            raise DataError(f"Gross returns are above zero, and those of {what} are not. Leave out kind= (--kind).")
        notes.append(f"Read {what} as gross returns. Returns are 100 x their logarithm.")
        values = 100 * np.log(values)
    else:
        notes.append(f"Read {what} as returns, taken as given.")
        if not any(measure_role(column.field) for column in chosen):
            _doubt(mistaken.doubts_of_returns(values), notes)
    notes += anomalies(values, from_prices=False) if len(values) else []
    return values


def _from_prices(
    prices: pd.DataFrame, rows: AssetRows, chosen: list[Column], nonpositive: str, notes: list[str]
) -> MarketData:
    if len(prices) < 2 and not isinstance(prices.index, pd.DatetimeIndex):
        raise DataError("A return needs two prices, and the file has one, with no date.")
    if (sound := without_voids(prices, nonpositive, notes)) is not prices:
        rows.keep(is_kept := sound.notna().any(axis=1).to_numpy())
        prices = sound[is_kept]
        if prices.empty:
            raise DataError(f"No price of {_described(chosen)} is above zero.")
    notes.append(f"Read {_described(chosen)} as prices. Returns are 100 x their log change.")
    prices = adjusted(prices, rows, chosen, notes)
    returns = log_returns(prices)
    _doubt(mistaken.doubts_of_prices(prices), notes)
    if len(returns):
        notes += anomalies(returns, from_prices=True)
    else:
        notes.append("There is one row, which can only update a result.")
    return MarketData(returns, prices, notes=notes, **_companions(rows, chosen))


def _check_choice(cells: Sheet, columns: list[Column], chosen: list[Column], notes: list[str]) -> None:
    if not chosen:
        last = columns[-1]
        cell = cells.text(last, slice(1))[0]
        raise DataError(f"No column holds numbers. Line {cells.body.index[0]} has {cell[:40]!r} under {last.field!r}.")
    names = pd.Index([column.name for column in chosen])
    if names.has_duplicates:
        raise DataError(f"Two columns are both named {names[names.duplicated()][0]!r}. Rename one.")
    panel = chosen[0].role not in ("adjusted", "close", "returns") or chosen[0].ticker is not None
    if panel and (ignored := [name for name in dict.fromkeys(one.name for one in columns) if name not in names]):
        notes.append(f"Ignored {listed(ignored)}: no prices or returns there.")


def _judge(values: pd.DataFrame, chosen: list[Column]) -> str:
    kinds = {}
    for column, series in zip(chosen, values.to_numpy().T, strict=True):
        if column.role in ("adjusted", "close", "returns"):
            kinds[column.name] = "returns" if column.role == "returns" else "prices"
        elif seen := np.isfinite(series).sum():
            # A price series with a few bad entries should be refused, not mistaken for returns.
            kinds[column.name] = "returns" if np.sum(series < 0) > 0.1 * seen else "prices"
    prices, returns = ([name for name in kinds if kinds[name] == kind] for kind in ("prices", "returns"))
    # A risk-free rate among returns is never negative, but it is no larger than they are.
    if prices and returns and values[prices].max().max() > values[returns].std().min():
        raise DataError(
            f"{listed(prices)} look(s) like prices and {listed(returns)} like returns. "
            "Choose those of one kind with columns= (--columns)."
        )
    return "returns" if returns else "prices"


def _companions(rows: AssetRows, chosen: list[Column]) -> dict[str, pd.DataFrame]:
    """The bars and volumes that go with the chosen prices."""
    if len({column.ticker for column in chosen}) < len(chosen) or any(column.alias for column in chosen):
        return {}
    best: dict[tuple, Column] = {}
    for column in sorted(rows.columns, key=lambda column: -column.rank):
        best[column.ticker, column.role] = column
    found = {}
    for field in sorted(FIELDS[1:6], key=lambda field: field == "close"):
        companions = {column.name: best.get((column.ticker, field)) for column in chosen}
        if any(companions.values()) and (
            ("high" in found and field == "close") or not set(companions.values()) & set(chosen)
        ):
            found[field] = rows.beside(companions)
    found = {field: table for field, table in found.items() if table.notna().any(axis=None)}
    return found if "high" in found else {field: table for field, table in found.items() if field != "close"}
