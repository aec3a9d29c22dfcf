"""Reading a CSV file of prices or returns: which columns hold what."""

import os
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError, one_of
from jaxvol.io import cells
from jaxvol.io.market import MarketData, label, log_returns
from jaxvol.io.text import load_cells

_DATE = ("date", "time", "datetime", "timestamp", "day", "month", "datum", "period", "")
# In order of preference.
_PRICE = (
    "adjclose",
    "adjustedclose",
    "close",
    "closelast",
    "closingprice",
    "closeprice",
    "last",
    "price",
    "prices",
)
_COMPANIONS = {"high": ("high",), "low": ("low",), "volume": ("volume", "vol")}
_RETURN = re.compile(r"(log|simple|daily|pct)?(ret|rets|return|returns)(pct)?")


def read(
    path: str | os.PathLike[str],
    *,
    columns: str | Sequence[str] | None = None,
    kind: str | None = None,
    dayfirst: bool | None = None,
) -> MarketData:
    """Read a CSV file of prices or returns, oldest or newest first, with or without dates.

    `columns` names the series to use. By default that is the adjusted close or close if there is one, else a column
    named as returns, else every numeric column. `kind` is `"prices"` or `"returns"`, by default judged from the
    heading and the signs. `dayfirst` settles dates such as 01/02/2020 when no row does.
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read takes the path of a file, not a {type(path).__name__}. The verbs take tables directly.")
    kind = None if kind is None else one_of("kind", kind, ["auto", "prices", "returns"])
    notes: list[str] = []
    table, separator = load_cells(path, notes)
    table = _with_header(table, separator)
    dated = next((name for name in table.columns[:8] if cells.looks_like_dates(table[name], _key(name) in _DATE)), None)
    body = table.drop(columns=[] if dated is None else [dated])
    if body.shape[1] == 0:
        raise DataError("The file has dates but no prices or returns.")
    comma = cells.uses_decimal_comma(body, separator)
    numbers = pd.DataFrame({name: cells.to_numbers(body[name], comma) for name in body})
    chosen = _choose(body, numbers, columns, notes)
    values = pd.DataFrame({name: cells.require_numbers(body[name], numbers[name], name) for name in chosen})

    kept = values.notna().any(axis=1)
    if not kept.any():
        raise DataError(f"There are no numbers in {_listed(chosen)}.")
    if not kept.all():
        notes.append(f"{(~kept).sum():,} row(s) with no value for any asset were dropped.")
    values = values[kept]
    if dated is None:
        notes.append("There are no dates, so the rows are taken to be oldest first.")
        lines = pd.Series(values.index)
    else:
        lines = _in_order(values, cells.to_dates(table[dated][kept], dayfirst, notes), notes)
    values = values.loc[lines].set_axis(lines.index)

    if (_judge(values) if kind in (None, "auto") else kind) == "returns":
        return MarketData(values, notes=[*notes, f"Read {_listed(chosen)} as returns, taken as given."])
    if len(values) < 2:
        raise DataError("A return needs two prices, and the file has one.")
    notes.append(f"Read {_listed(chosen)} as prices. Returns are 100 x their log change.")
    extras = {}
    for field, keys in _COMPANIONS.items():
        name = next((name for name in body if _key(name) in keys and name not in chosen), None)
        if name is not None and len(chosen) == 1 and numbers[name].notna().any():
            extras[field] = numbers.loc[lines, [name]].set_axis(lines.index).set_axis(chosen, axis=1)
    return MarketData(log_returns(values), values, notes=notes, **extras)


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _listed(names: Sequence[str]) -> str:
    shown = ", ".join(map(repr, names[:12]))
    return shown if len(names) <= 12 else f"{shown} and {len(names) - 12:,} more"


def _with_header(table: pd.DataFrame, separator: str) -> pd.DataFrame:
    first = table.iloc[0]
    numeric = cells.to_numbers(first, cells.uses_decimal_comma(table.iloc[:1], separator)).notna()
    is_date = first.map(lambda cell: cells.looks_like_dates(pd.Series([cell]), False))
    if numeric.any() and (numeric | is_date | (cells.is_missing(first) & (first.index > 0))).all():
        return table.set_axis([f"column {place + 1}" for place in range(table.shape[1])], axis=1)
    if len(table) == 1:
        raise DataError("The file has a heading but no rows of data.")
    repeated = first[first.duplicated() & (first != "")]
    if len(repeated):
        raise DataError(f"Two columns are both named {repeated.iloc[0]!r}. Rename one.")
    names = [name or ("" if place == 0 else f"column {place + 1}") for place, name in enumerate(first)]
    return table.iloc[1:].set_axis(names, axis=1)


def _choose(
    body: pd.DataFrame, numbers: pd.DataFrame, columns: str | Sequence[str] | None, notes: list[str]
) -> list[str]:
    names = list(body.columns)
    if columns is not None:
        chosen = []
        for wanted in [columns] if isinstance(columns, str) else columns:
            found = [wanted] if wanted in names else [n for n in names if n.lower() == str(wanted).strip().lower()]
            if len(found) != 1:
                raise DataError(f"There is no column {wanted!r}. The file has {_listed(names)}.")
            chosen += found
        if not chosen:
            raise DataError("columns names no column.")
        return list(dict.fromkeys(chosen))
    keys = {name: _key(name) for name in names}
    for key in _PRICE:
        found = [name for name in names if keys[name] == key and numbers[name].notna().any()]
        if found:
            return found
    returns = [name for name in names if _RETURN.fullmatch(keys[name])]
    if returns:
        return returns
    if {"high", "low"} <= set(keys.values()):
        raise DataError(f"The file has {_listed(names)}, but no closing prices. Choose with columns= (--columns).")
    # Row numbers, as pandas and R write them, are not an asset.
    counters = [
        name
        for name in names[:1]
        if keys[name] in (*_DATE, "index", "t") and (numbers[name].diff().iloc[1:] == 1).all()
    ]
    chosen = [name for name in names if numbers[name].notna().any() and name not in counters]
    if not chosen:
        raise DataError(
            f"No column holds numbers. Line {body.index[0]} has {body.iat[0, -1][:40]!r} under {names[-1]!r}."
        )
    if len(chosen) < len(names):
        notes.append(f"Ignored {_listed([name for name in names if name not in chosen])}: no prices or returns there.")
    return chosen


def _in_order(values: pd.DataFrame, dates: pd.DatetimeIndex, notes: list[str]) -> pd.Series:
    """The line that holds each date, oldest first."""
    lines = pd.Series(values.index, index=dates)
    if dates.has_duplicates:
        repeats = values.assign(**{"\0date": dates}).duplicated().to_numpy()
        lines = lines[~repeats]
        if lines.index.has_duplicates:
            date = lines.index[lines.index.duplicated()][0]
            one, other = lines[date].iloc[:2]
            raise DataError(f"Lines {one} and {other} give different values for {label(date)}. Remove one.")
        notes.append(f"{repeats.sum():,} repeated row(s) were dropped.")
    if not lines.index.is_monotonic_increasing:
        notes.append("The rows were put in order of date, oldest first.")
    return lines.sort_index()


def _judge(values: pd.DataFrame) -> str:
    kinds = {}
    for name in values:
        column = values[name].dropna().to_numpy()
        if _key(name) in _PRICE or _RETURN.fullmatch(_key(name)):
            kinds[name] = "prices" if _key(name) in _PRICE else "returns"
        elif len(column):
            # A price series with a few bad entries should be refused, not mistaken for returns.
            kinds[name] = "returns" if np.mean(column < 0) > 0.1 else "prices"
    if len(set(kinds.values())) > 1:
        prices, returns = ([name for name in kinds if kinds[name] == kind] for kind in ("prices", "returns"))
        raise DataError(
            f"{_listed(prices)} look(s) like prices and {_listed(returns)} like returns. "
            "Choose with columns= (--columns), or say kind= (--kind)."
        )
    return next(iter(kinds.values()))
