"""`jaxvol report`."""

from pathlib import Path
from typing import Annotated

import typer

import jaxvol as jv
from jaxvol.cli import options as opt
from jaxvol.cli.reading import Source, with_source
from jaxvol.models.registry import COMBINED


@with_source
def report(
    source: Source,
    context: typer.Context,
    file: opt.File = None,
    out: Annotated[Path, typer.Option("--out", "-o", help="The HTML file to write.")] = Path("report.html"),
    models: opt.Models = "sv,sv-t,garch,garch-t",
    window: Annotated[int | None, typer.Option(help="Returns behind each forecast. By default up to 500.")] = None,
    steps: opt.Steps = None,
    proxy: opt.Proxy = "squared",
    title: Annotated[str | None, typer.Option(help="What the page is about. By default the file's name.")] = None,
    seed: opt.Seed = 0,
    mean: opt.Mean = "zero",
    zeros: opt.Zeros = "auto",
    dtype: opt.Dtype = None,
    devices: opt.Devices = None,
    memory: opt.Memory = None,
    as_json: opt.Json = False,
    realized: opt.Realized = None,
) -> None:
    """Write one HTML page: the best model, its forecast and its VaR, and the evidence.

    Unless --models is given, combined joins the four.
    """
    from jaxvol.cli.display import Output, check_target, say

    check_target(out, file, (".html", ".htm"))
    data = source.read()
    origin = context.get_parameter_source("models")
    names = opt.split(models) + ([COMBINED] if origin and origin.name == "DEFAULT" else [])
    answers = jv.report(
        data,
        out,
        models={model: opt.build(model, mean) for model in names},
        window=window,
        steps=steps,
        proxy=source.proxy(proxy),
        title=title or _default_title(file, source.columns),
        seed=seed,
        zeros=zeros,
        realized=source.beside(realized, None)["realized"],
        **opt.hardware(dtype, devices, memory),
    ).reset_index()
    document = {"report": str(out), "answers": answers, "notes": data.notes}
    Output(as_json, None, file).deliver(
        document, {"The best model, and its forecast of the next period": answers}, answers
    )
    say(f"Wrote {out}")


def _default_title(file: Path | None, columns: str | None) -> str:
    if file is None:
        return "S&P 500"
    return f"{file.stem}, {columns}" if columns else file.stem
