"""Reading a file of prices or returns."""

import os
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError, ModelError, one_of
from jaxvol.io.aligning import AssetRows
from jaxvol.io.anomalies import anomalies
from jaxvol.io.columns import FIELDS, Column, by_shape, choose, listed
from jaxvol.io.market import MarketData, log_returns
from jaxvol.io.realized_columns import MeasureColumns
from jaxvol.io.sheet import Sheet
from jaxvol.io.source import load_table
from jaxvol.io.vocabulary import key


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
) -> MarketData:
    """Read prices or returns from delimited text, an .xlsx workbook or Parquet.

    Parameters
    ----------
    path
        The file.
    columns
        Headings or tickers. By default each asset's adjusted close or close is used, else a column named as returns,
        else every numeric column.
    kind
        `"prices"` or `"returns"`. By default it is judged from the heading and the signs.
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
    kind = "auto" if kind is None else one_of("kind", kind, ["auto", "prices", "returns"])
    duplicates = one_of("duplicates", duplicates, ["error", "first", "last"])
    if decimal not in (None, ".", ","):
        raise ModelError(f"decimal must be '.' or ',', not {decimal!r}.")
    notes: list[str] = []
    cells = Sheet(load_table(path, encoding, sheet, notes), dayfirst, decimal, notes)
    _recognise(cells, columns is None, notes)
    rows = AssetRows(cells, duplicates, notes)
    measures = MeasureColumns(rows.columns, cells.numbers)
    offered = measures.others if columns is None else rows.columns
    chosen = choose(offered, columns, rows.is_numeric)
    if kind == "auto" and (alone := measures.without_returns(chosen)):
        notes.append("There are no prices or returns here, so only a model of the measure itself can use these data.")
        no_returns = rows.table(alone) * np.nan
        return MarketData(no_returns, notes=notes, **measures.read(rows, alone, None, notes))
    if measures.headings and not chosen:
        offered = rows.columns
        chosen = choose(offered, columns, rows.is_numeric)
    _check_choice(cells, offered, chosen, notes if columns is None else [])
    values = rows.table(chosen)

    what = listed([column.name for column in chosen])
    if chosen[0].ticker is not None:
        what = f"{listed(list(dict.fromkeys(column.field for column in chosen)))} of {what}"
    if (_judge(values, chosen) if kind == "auto" else kind) == "returns":
        notes.append(f"Read {what} as returns, taken as given.")
        notes += anomalies(values, from_prices=False)
        return MarketData(values, notes=notes, **measures.read(rows, chosen, values, notes))
    if len(values) < 2 and not isinstance(values.index, pd.DatetimeIndex):
        raise DataError("A return needs two prices, and the file has one, with no date.")
    notes.append(f"Read {what} as prices. Returns are 100 x their log change.")
    returns = log_returns(values)
    notes += (
        anomalies(returns, from_prices=True) if len(returns) else ["There is one row, which can only update a result."]
    )
    return MarketData(
        returns, values, notes=notes, **_companions(rows, chosen), **measures.read(rows, chosen, returns, notes)
    )


def _recognise(cells: Sheet, by_default: bool, notes: list[str]) -> None:
    """Set row numbers aside, and know the bars of a file without usable headings by their shape."""
    first = cells.columns[0]
    if by_default and len(cells.columns) > 1 and (first.role == "date" or key(first.field) in ("", "index", "t")):
        steps = np.diff(cells.numbers(first))
        if np.all(steps[np.isfinite(steps)] == 1) and np.isfinite(steps).any():
            cells.columns = cells.columns[1:]
    if any(column.role in ("adjusted", "close", "returns", "high") for column in cells.columns):
        return
    numeric = [column for column in cells.columns[:16] if np.isfinite(cells.sample(column)).any()]
    if len(cells.columns) <= 16 and (bars := by_shape(numeric, cells.sample)):
        cells.columns = [column for column in cells.columns if column not in numeric] + bars
        notes.append(f"By their shape, {listed([one.name for one in bars[:4]])} are the open, high, low and close.")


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
            "Choose with columns= (--columns), or say kind= (--kind)."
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
