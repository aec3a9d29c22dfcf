"""The options by which every command reads its file."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

import jaxvol as jv
from jaxvol.cli.options import split
from jaxvol.core.choices import PROXIES, RANGE_NAMES
from jaxvol.core.errors import ModelError

if TYPE_CHECKING:
    from jaxvol.io import MarketData


class Source(NamedTuple):
    """A file, and how to read it."""

    path: Path | None
    columns: Annotated[
        str | None, typer.Option("--columns", "--column", help="The columns or tickers to use, separated by commas.")
    ] = None
    kind: Annotated[
        str | None, typer.Option(help="prices, returns, changes, gross or values. By default, judged from the file.")
    ] = None
    dayfirst: Annotated[
        bool | None, typer.Option("--dayfirst/--monthfirst", help="How to read dates such as 01/02/2020.")
    ] = None
    duplicates: Annotated[str, typer.Option(help="For a date with different values: error, first or last.")] = "error"
    decimal: Annotated[str | None, typer.Option(help="The decimal mark, . or , By default, judged from the file.")] = (
        None
    )
    encoding: Annotated[str | None, typer.Option(help="Such as cp1252. By default, judged from the file.")] = None
    sheet: Annotated[str | None, typer.Option(help="The sheet of a workbook that has several.")] = None
    date_column: Annotated[str | None, typer.Option(help="The heading of the dates, or none.")] = None
    date_format: Annotated[str | None, typer.Option(help="Their form, as %d%m%y, excel, stata or ms.")] = None
    id_column: Annotated[str | None, typer.Option(help="The heading that tells a long table's assets apart.")] = None
    nonpositive: Annotated[str, typer.Option(help="For prices at or below zero: error or missing.")] = "error"

    def read(self, only: list[str] | None = None) -> "MarketData":
        options: dict[str, Any] = self._asdict()
        if options.pop("path") is not None:
            options["columns"] = only if self.columns is None else split(self.columns)
            options["date_column"] = False if self.date_column == "none" else self.date_column
            return jv.read(str(self.path), **options)
        if self.columns is not None or self.kind is not None:
            raise ModelError("--columns and --kind describe a file, and none was given.")
        return jv.datasets.sp500()

    def proxy(self, name: str) -> Any:
        return (
            name if name in PROXIES or self.path is None else self._replace(columns=name, kind="values").read().returns
        )

    def beside(self, realized: str | None, slow: Path | None) -> dict[str, Any]:
        """`--realized` and `--slow` as the verbs take them."""
        x = None if slow is None else jv.read(slow, kind="values", dayfirst=self.dayfirst).returns
        return {"realized": realized and self._realized(realized), "x": x}

    def _realized(self, name: str) -> Any:
        if name in RANGE_NAMES or (self.path is None and not Path(name).is_file()):
            return name
        if not Path(name).is_file():
            return self._replace(columns=name, kind="values").read().returns
        other = jv.read(name, dayfirst=self.dayfirst)
        return other if other.realized is not None else jv.read(name, kind="values", dayfirst=self.dayfirst).returns


def with_source(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options of a `Source`. It receives them, with its `file`, as its argument `source`."""
    hints = Source.__annotations__
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=hints[name])
        for name, default in Source._field_defaults.items()
    ]
    others = [one for one in inspect.signature(command).parameters.values() if one.name != "source"]

    @functools.wraps(command)
    def run(**options: Any) -> None:
        reading = {one.name: options.pop(one.name) for one in added}
        command(source=Source(options["file"], **reading), **options)

    run.__signature__ = inspect.Signature([*others, *added])  # type: ignore[attr-defined]
    run.__annotations__ = {one.name: one.annotation for one in (*others, *added)}
    return run
