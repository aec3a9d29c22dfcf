"""`jaxvol update`."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxvol as jv
from jaxvol.cli import nightly
from jaxvol.cli import options as opt
from jaxvol.cli.reading import Source, with_source
from jaxvol.core.errors import DataError, whole_number


@nightly.with_exit_status
@with_source
def update(
    source: Source,
    saved: Annotated[Path, typer.Argument(help="A file from --save, which is brought up to date.", show_default=False)],
    file: Annotated[Path, typer.Argument(help="The whole grown file, or only its new rows.", show_default=False)],
    refit: Annotated[bool, typer.Option("--refit", help="Estimate again, from the last estimates.")] = False,
    refit_every: Annotated[int | None, typer.Option(help="Do so once this many rows have come since.")] = None,
    window: opt.Window = None,
    horizon: Annotated[int, typer.Option(help="How many periods ahead to forecast.")] = 1,
    risk: opt.Risk = None,
    quantiles: opt.Quantiles = None,
    annualise: opt.Annualise = False,
    periods: opt.Periods = None,
    weights: opt.Weights = None,
    positions: opt.Positions = None,
    calendar: opt.Calendar = None,
    tails: opt.Tails = "model",
    paths: opt.Paths = None,
    strict: opt.Strict = False,
    seed: opt.Seed = 0,
    realized: opt.Realized = None,
    slow: opt.Slow = None,
    as_json: opt.Json = False,
    out: opt.Out = None,
) -> None:
    """Take new rows into a saved result, save it again, and forecast. To run it twice changes nothing."""
    from jaxvol.cli.display import Output, say

    output = Output(as_json, out, file)
    whole_number("--horizon", horizon, 1)
    options = opt.risk(risk, quantiles, annualise, periods) | opt.outlook(weights, positions, calendar, tails, paths)
    before = jv.load(saved)
    nightly.check_save(saved)
    data = _readable_assets(source._replace(kind=source.kind or _kind_of(before)), getattr(before, "assets", []))
    schedule: dict[str, Any] = {"refit": refit, "refit_every": refit_every, "window": window, "seed": seed}
    result = jv.update(before, data, **schedule, **source.beside(realized, slow))
    if result is before:
        say("There is nothing new.")
    else:
        nightly.save(result, saved)
    nightly.deliver_forecast(output, result, *nightly.described(result), data.notes, horizon, options | {"seed": seed})


def _kind_of(result: Any) -> str | None:
    """What the result's own file held. A single new row could not show that by itself."""
    panel = getattr(getattr(result, "_sample", None), "panel", None)
    if panel is None or panel.market is None or not panel.has_returns:
        return None
    return panel.market.kind or ("returns" if panel.market.prices is None else "prices")


def _readable_assets(source: Source, assets: list[Any]) -> "jv.MarketData":
    """The file. If that cannot be read whole, then without the assets whose own columns cannot."""
    try:
        return source.read()
    except DataError:
        if len(assets) < 2 or source.columns is not None:
            raise
        faults = {}
        for asset in assets:
            try:
                source.read([str(asset)])
            except DataError as error:
                faults[asset] = f"{asset!r} could not be read. {error}"
        if len(faults) in (0, len(assets)):
            raise
    data = source.read([str(asset) for asset in assets if asset not in faults])
    return dataclasses.replace(data, notes=[*data.notes, *faults.values()])
