"""What each column holds, by its heading, and which of them to read."""

import itertools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxvol.core.errors import DataError
from jaxvol.io.vocabulary import is_unadjusted, key, role

FIELDS = ("adjusted", "close", "open", "high", "low", "volume", "returns")
_LETTERS = {"o": "open", "h": "high", "l": "low", "c": "close", "v": "volume", "t": "date"}


class Column(NamedTuple):
    """`field` is its heading, `role` and `rank` what that means, and `ticker` the asset where a file has several.

    Besides the vocabulary's roles, its values may show it to be `"stepped"`, as a factor is, or `"other"` than a price.
    """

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
    own_dates = values[0] > 0 and any(role(row[place])[0] == "date" for row in rows for place in values)

    def filled(row: list[str]) -> list[str]:
        row = list(row)
        # Assets that have their own dates may be named above those.
        is_above_dates = own_dates and not row[values[0]] and role(row[values[0] - 1])[0] in ("", "close")
        for before, place in itertools.pairwise([values[0] - 1, *values] if is_above_dates else values):
            row[place] = row[place] or row[before]
        return row

    def distinct(*chosen: list[str]) -> bool:
        return len({tuple(row[place] for row in chosen) for place in values}) == len(values)

    def names_fields(row: list[str]) -> bool:
        roles = [role(cell)[0] for cell in map(filled(row).__getitem__, values)]
        return 2 * sum(one in FIELDS for one in roles) > len(roles) - roles.count("date")

    naming = list(filter(names_fields, rows))
    if not naming:
        whole = [row for row in rows if distinct(row) and all(row[place] for place in values)] or rows[-1:]
        return max(reversed(whole), key=lambda row: role(row[0])[0] in ("date", "ticker")), None
    fields = naming[-1]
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
    is_unadjusted_only = all(is_unadjusted(column.field) for column in columns if column.role == "close")
    for wanted in ("adjusted", "returns", "close") if is_unadjusted_only else ("adjusted", "close", "returns"):
        found = [column for column in columns if column.role == wanted and numeric(column)]
        # A wide panel of names may well hold one that is also a word, such as Slot.
        is_panel = len(columns) > 15 and len(roles) < 4 and not is_unadjusted_only and columns[0].ticker is None
        if found and not (is_panel and wanted == "close" and found[0].rank > 3):
            return [column for column in found if column.rank == min(other.rank for other in found)]
    found = [column for column in columns if numeric(column)]
    if found and {"high", "low"} <= roles and len(columns) < 16:
        raise DataError(f"The file has {listed(names)}, but no closing prices. Choose with columns= (--columns).")
    found = [column for column in found if not _is_beside_prices(column)] or found
    if len(found) > 1 and found[0].ticker is not None:
        raise DataError(f"Each asset has {listed(names)}, and none is a close. Choose with columns= (--columns).")
    return found


def _is_beside_prices(column: Column) -> bool:
    return column.role in ("factor", "stepped", "other") or (column.role == "volume" and column.rank == 0)


def named(columns: list[Column], heading: str, option: str) -> Column:
    """The column that an option names."""
    found = [column for column in columns if str(heading).strip().lower() == column.field.lower()]
    if not found:
        fields = list(dict.fromkeys(column.field for column in columns))
        raise DataError(f"{option}= names no column {heading!r}. The file has {listed(fields)}.")
    return found[0]
