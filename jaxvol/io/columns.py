"""What each column holds, by its heading or its shape, and which of them to read."""

import itertools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxvol.core.errors import DataError
from jaxvol.io.vocabulary import key, role

FIELDS = ("adjusted", "close", "open", "high", "low", "volume", "returns")
_LETTERS = {"o": "open", "h": "high", "l": "low", "c": "close", "v": "volume", "t": "date"}


class Column(NamedTuple):
    """`field` is its heading, `role` and `rank` what that means, and `ticker` the asset where a file has several."""

    place: int
    field: str
    role: str
    rank: int = 0
    ticker: str | None = None
    heading: str = ""
    alias: str = ""

    @property
    def name(self) -> str:
        return self.alias or self.ticker or self.field


def listed(names: Sequence[str]) -> str:
    shown = ", ".join(repr(name[:60]) for name in names[:12])
    return shown if len(names) <= 12 else f"{shown} and {len(names) - 12:,} more"


def name_columns(headings: list[list[str]], places: list[int]) -> list[Column]:
    """The columns at `places`, from a heading of any number of rows."""
    values = places[1:] or places
    rows = [row for row in headings if any(row[place] for place in values)]
    if not rows:
        return [Column(place, f"column {number + 1}", "") for number, place in enumerate(places)]
    fields, tickers = _heading_rows(rows, values)
    columns = []
    for place in places:
        field = fields[place]
        ticker = None if tickers is None else tickers[place] or None
        if place == places[0] and len(places) > 1 and (tickers or len(headings) > 1):
            # The first column's own name may stand in any row, beside the labels of the rows themselves.
            date_headings = [row[place] for row in headings if role(row[place])[0] == "date"]
            field, ticker = (date_headings[-1], None) if date_headings else ("", None) if tickers else (field, ticker)
        field = field or ("" if place == places[0] else f"column {place + 1}")
        columns.append(Column(place, field, *role(field), ticker, field))
    if {"o", "h", "l", "c"} <= {key(column.field) for column in columns}:
        columns = [column._replace(role=_LETTERS.get(key(column.field), column.role)) for column in columns]
    return columns if tickers else _split_names(columns)


def _heading_rows(rows: list[list[str]], values: list[int]) -> tuple[list[str], list[str] | None]:
    """The row that names the fields, and any that names the assets. A merged cell covers the blanks after it."""

    def filled(row: list[str]) -> list[str]:
        row = list(row)
        for before, place in itertools.pairwise(values):
            row[place] = row[place] or row[before]
        return row

    def distinct(*chosen: list[str]) -> bool:
        return len({tuple(row[place] for row in chosen) for place in values}) == len(values)

    named = [row for row in rows if 2 * sum(role(filled(row)[place])[0] in FIELDS for place in values) > len(values)]
    if not named:
        whole = [row for row in rows if distinct(row) and all(row[place] for place in values)] or rows[-1:]
        return max(reversed(whole), key=lambda row: role(row[0])[0] in ("date", "ticker")), None
    fields = named[-1]
    for row in [row for row in rows if role(row[0])[0] == "ticker"] + rows[::-1]:
        labelled = role(row[0])[0] == "ticker" and all(row[place] for place in values)
        if row is not fields and (labelled or not distinct(fields)) and distinct(filled(fields), filled(row)):
            return filled(fields), filled(row)
    return fields, None


def _split_names(columns: list[Column]) -> list[Column]:
    """Headings such as AAPL.Close and Close_AAPL, where some asset has several of them."""
    split = []
    for column in columns:
        cuts = [] if column.role else list(re.finditer(r"[ ._:,-]+", column.field))[:8]
        halves = [(column.field[: cut.start()], column.field[cut.end() :]) for cut in cuts]
        pairs = [*halves, *(half[::-1] for half in reversed(halves))]
        found = [(one.strip("()' "), other.strip("()' ")) for one, other in pairs]
        found = [(ticker, field) for ticker, field in found if ticker and role(field)[0] in FIELDS]
        if found and key(found[0][0]) not in ("adj", "adjusted", "prev", "previous"):
            column = Column(column.place, found[0][1], *role(found[0][1]), found[0][0], column.field)
        split.append(column)
    closing = {column.ticker for column in split if column.role in ("close", "adjusted")}
    others = {column.ticker for column in split if column.role in ("high", "low", "open", "volume")}
    return split if None not in closing and closing & others else columns


def by_shape(columns: list[Column], sample: Callable[[Column], np.ndarray]) -> list[Column] | None:
    """The columns with roles, if the first four are an open, a high, a low and a close."""
    if len(columns) < 4:
        return None
    table = np.array([sample(column) for column in columns[:4]])
    first, high, low, last = table[:, np.isfinite(table).all(axis=0) & (table > 0).all(axis=0)]
    inside = (high >= np.maximum(first, last)) & (low <= np.minimum(first, last))
    if len(inside) < 2 or inside.mean() < 0.95 or not 1 <= np.median(high / low) < 1.5 or np.all(high == low):
        return None
    if len(inside) > 20 and not (np.any(last > first) and np.any(last < first)):
        return None
    roles = ["open", "high", "low", "close"]
    for column in columns[4:6]:
        ratio = np.nan_to_num(sample(column) / np.where(table[3] > 0, table[3], np.nan), nan=1.0)
        adjusted = roles[-1] == "close" and len(columns) == 6 and ratio.min() > 0
        roles.append("adjusted" if adjusted and np.median(np.abs(np.diff(np.log(ratio)))) < 1e-3 else "volume")
    roles = roles[: roles.index("volume") + 1] if "volume" in roles else roles
    return [
        column._replace(role=assumed) for column, assumed in zip(columns, roles + [""] * len(columns), strict=False)
    ]


def choose(
    columns: list[Column], wanted: str | Sequence[str] | None, numeric: Callable[[Column], bool]
) -> list[Column]:
    """The columns that are `wanted`, or by default the best price of each asset."""
    if wanted is None:
        return _default(columns, numeric)
    chosen, fields, tickers = (list[list[Column]]() for _ in range(3))
    for name in [wanted] if isinstance(wanted, str | int) else wanted:
        for attribute, into in (("ticker", tickers), ("field", fields), ("heading", chosen)):
            candidates = [(getattr(column, attribute), column) for column in columns if getattr(column, attribute)]
            found = [column for text, column in candidates if text == name]
            found = found or [column for text, column in candidates if text.lower() == str(name).strip().lower()]
            if found:
                into.append(found)
                break
        else:
            names = list(dict.fromkeys(text for column in columns for text in (column.name, column.field)))
            raise DataError(f"There is no column {name!r}. The file has {listed(names)}.")
    if not (chosen or fields or tickers):
        raise DataError("columns names no column.")
    picked = [column for group in fields + chosen for column in group]
    if tickers and picked:
        picked = [column for group in tickers for column in group if column in picked]
    elif tickers:
        picked = [column for group in tickers for column in _default(group, numeric)]
    picked = list(dict.fromkeys(picked))
    if len({column.field for column in picked}) > 1 and len({column.name for column in picked}) < len(picked):
        return [column._replace(alias=f"{column.ticker} {column.field}") for column in picked]
    return picked


def _default(columns: list[Column], numeric: Callable[[Column], bool]) -> list[Column]:
    assets: dict[str | None, list[Column]] = {}
    for column in columns:
        assets.setdefault(column.ticker, []).append(column)
    return [column for asset_columns in assets.values() for column in _best(asset_columns, numeric)]


def _best(columns: list[Column], numeric: Callable[[Column], bool]) -> list[Column]:
    names = [column.field for column in columns]
    roles = {column.role for column in columns}
    for wanted in ("adjusted", "close", "returns"):
        found = [column for column in columns if column.role == wanted and numeric(column)]
        # A tickers' panel may well hold one that is also a word, such as SLOT.
        if found and not (len(columns) > 15 and len(roles) < 4 and found[0].rank > 3 and wanted == "close"):
            return [column for column in found if column.rank == min(other.rank for other in found)]
    found = [column for column in columns if numeric(column)]
    if found and {"high", "low"} <= roles and len(columns) < 16:
        raise DataError(f"The file has {listed(names)}, but no closing prices. Choose with columns= (--columns).")
    found = [column for column in found if not (column.role == "volume" and column.rank == 0)] or found
    if len(found) > 1 and found[0].ticker is not None:
        raise DataError(f"Each asset has {listed(names)}, and none is a close. Choose with columns= (--columns).")
    return found
