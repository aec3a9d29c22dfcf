"""Showing results: tables or JSON on standard output, notes on standard error, and files."""

import dataclasses
import math
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from jaxvol.core.errors import DataError
from jaxvol.io.market import label
from jaxvol.io.output import check_writable, printable, to_csv, to_json, write_atomically

_THREE_PLACES = ("loglik", "aic", "bic", "rhat", "kupiec", "christoffersen", "dq", "es", "berkowitz")


def check_target(path: Path, source: Path | None, suffixes: tuple[str, ...], option: str = "--out") -> None:
    if path.suffix.lower() not in suffixes:
        raise DataError(f"{option} must end in {' or '.join(suffixes)}, not {path.name!r}.")
    path = check_writable(path)
    source = source and source.expanduser()
    if source is not None and path.exists() and source.exists() and path.samefile(source):
        raise DataError(f"{option} is the input file {str(path)!r}, which would be lost.")


@dataclasses.dataclass
class Output:
    """Where a command's result goes. It is made before the work, so that a bad `--out` wastes none."""

    as_json: bool
    path: Path | None
    source: Path | None

    def __post_init__(self) -> None:
        if self.path is not None:
            check_target(self.path, self.source, (".csv", ".json"))

    def deliver(
        self, document: dict[str, Any], tables: dict[str, pd.DataFrame], rows: pd.DataFrame, footer: str = ""
    ) -> None:
        """Print `tables` under their titles, or `document` as JSON. A file gets `document`, or `rows` if it is CSV."""
        for note in document["notes"]:
            say(f"Note: {note}")
        if self.as_json:
            print(to_json(document))
        else:
            for title, table in tables.items():
                _print_table(title, table)
            if footer:
                print_line(footer)
        if self.path is not None:
            text = to_csv(rows) if self.path.suffix.lower() == ".csv" else to_json(document) + "\n"
            write_atomically(self.path, text.encode())
            say(f"Wrote {self.path}")


def print_line(text: str) -> None:
    """Write a line to standard output."""
    print(_printable(text))


def say(message: str) -> None:
    """Write a line to standard error."""
    print(_printable(message), file=sys.stderr)


def _printable(text: str) -> str:
    """Control characters from a user's file must not reach the terminal, nor letters that it cannot encode."""
    encoding = sys.stdout.encoding or "utf-8"
    return printable(text).encode(encoding, "backslashreplace").decode(encoding)


def _print_table(title: str, frame: pd.DataFrame) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    for name, dtype in frame.dtypes.items():
        table.add_column(Text(_printable(str(name))), justify="right" if dtype.kind in "fiu" else "left", no_wrap=True)
    for row in zip(*(_cells(name, frame[name]) for name in frame), strict=True):
        table.add_row(*map(Text, row))
    print_line(title)
    # Wider than any table, so that a narrow terminal wraps lines and never cuts digits off.
    Console(width=10_000, highlight=False).print(table)
    print()


def _cells(name: str, column: pd.Series) -> Iterable[str]:
    for value in column:
        if not isinstance(value, float):
            yield _printable(label(value))
        elif math.isnan(value):
            yield "-"
        elif name in _THREE_PLACES or name.endswith(("pvalue", "_p")):
            yield f"{value:.3f}"
        else:
            yield f"{value:.0f}" if name.startswith("ess") or 1e3 <= abs(value) < 1e7 else f"{value:#.4g}"


def flat(table: pd.DataFrame, assets: list[Any]) -> pd.DataFrame:
    """A result's table with plain columns, always beginning with the asset."""
    return (pd.concat({assets[0]: table}, names=["asset"]) if len(assets) == 1 else table).reset_index()


def by_member(result: Any, table_of: Callable[[Any], pd.DataFrame]) -> pd.DataFrame:
    """A result's table with plain columns. A combination has its members', under a further column `member`."""
    if not hasattr(result, "members"):
        return table_of(result)
    tables = {name: table_of(member) for name, member in result.members.items()}
    return pd.concat(tables, names=["member"]).reset_index("member").reset_index(drop=True)
