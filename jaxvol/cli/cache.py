"""`jaxvol cache`."""

import tempfile
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxvol as jv
from jaxvol.batching.cache import store
from jaxvol.cli import options as opt
from jaxvol.core.errors import DataError, ModelError, one_of
from jaxvol.models.registry import names_multivariate

_FILLING_RETURNS = 1500


def cache(
    action: Annotated[str, typer.Argument(help="show, clear, or fill with the programs of the usual jobs.")] = "show",
    models: opt.Models = "sv,sv-t,garch,garch-t",
    mean: opt.Mean = "zero",
    dtype: opt.Dtype = None,
    devices: opt.Devices = None,
    as_json: opt.Json = False,
) -> None:
    """Show, clear or fill the cache of compiled programs, which makes later runs start quickly."""
    one_of("The action", action, ["show", "clear", "fill"])
    from jaxvol.cli.display import print_line
    from jaxvol.io.output import to_json

    folder = store.location()
    if action == "clear" and folder is not None:
        store.shrink(folder, 0)
        if store.usage(folder).size:
            raise DataError(f"The cache in {str(folder)!r} cannot be cleared. Check the folder's permissions.")
    if action == "fill":
        if problem := store.problem():
            raise DataError(f"The cache cannot be filled: {problem}.")
        _fill(opt.split(models), mean, opt.hardware(dtype, devices, None))

    programs, size = store.Usage(0, 0) if folder is None else store.usage(folder)
    problem = store.problem()
    if as_json:
        state = {"folder": folder and str(folder), "programs": programs, "bytes": size, "most_bytes": store.MOST_BYTES}
        print(to_json(state | {"problem": problem}))
        return
    if folder is not None:
        print_line(f"{folder} holds {programs:,} program(s): {size / 1e6:,.1f} of {store.MOST_BYTES / 1e6:,.0f} MB.")
    if problem:
        print_line(f"No program is being kept: {problem}.")


def _fill(names: list[str], mean: str, hardware: dict[str, Any]) -> None:
    """Run the usual jobs on the bundled data. Their programs serve other data too."""
    if joint := [name for name in names if names_multivariate(name)]:
        raise ModelError(f"The programs of {joint[0]} depend on the number of assets, so its first run compiles them.")
    models = {name: opt.build(name, mean) for name in names}
    from jaxvol.batching.progress import progress_bar

    data = jv.datasets.sp500()
    recent = data.returns.iloc[-_FILLING_RETURNS:]
    with progress_bar(None, "Filling the cache", 2 * len(models) + 1) as advance:
        for model in models.values():
            fit = jv.fit(model, recent, **hardware)
            fit.summary()
            fit.forecast(10)
            if isinstance(model, jv.models.AbstractLatent):
                jv.sample(model, recent, **hardware).forecast(10)
            advance(1)
        jv.backtest(models, data, **hardware)
        advance(len(models))
        with tempfile.TemporaryDirectory() as scratch:
            jv.report(data, Path(scratch, "report.html"), models=models, **hardware)
        advance(1)
