"""`jaxvol measures`."""

from pathlib import Path
from typing import Annotated

import typer

import jaxvol as jv
from jaxvol.cli import options as opt
from jaxvol.cli.reading import Source, with_source
from jaxvol.core.errors import ModelError

_SHOWN_DAYS = 10


@with_source
def measures(
    source: Source,
    file: Annotated[Path, typer.Argument(help="A file of intraday prices or bars.", show_default=False)],
    every: Annotated[str, typer.Option(help="The time between samples, as 5min or 30s.")] = "5min",
    session: Annotated[str | None, typer.Option(help="The trading hours, as 09:30-16:00. By default all day.")] = None,
    tz: Annotated[str | None, typer.Option(help="The exchange's time zone, as America/New_York.")] = None,
    subsample: Annotated[str | None, typer.Option(help="Average over grids staggered by this, as 1min.")] = None,
    stamps: Annotated[str, typer.Option(help="A bar's time is its start or its end, or auto.")] = "auto",
    as_json: opt.Json = False,
    out: opt.Out = None,
) -> None:
    """Turn intraday prices into daily returns and realized measures. The other commands read its .csv --out."""
    from jaxvol.cli.display import Output

    hours = None if session is None else tuple(session.split("-"))
    if hours is not None and len(hours) != 2:
        raise ModelError(f"--session takes two times, as 09:30-16:00, not {session!r}.")
    output = Output(as_json, out, file)
    data = source._replace(kind=source.kind or "prices").read()
    table = jv.realized_measures(data, every, session=hours, tz=tz, subsample=subsample, stamps=stamps)
    notes = table.attrs["notes"]
    if table.columns.nlevels > 1:
        table = table.stack("asset", future_stack=True).dropna(how="all").rename_axis(["date", "ticker"])
    rows = table.reset_index()
    output.deliver(
        {"measures": rows, "notes": notes}, {f"The last of {len(rows):,} rows": rows.tail(_SHOWN_DAYS)}, rows
    )
