"""The options that several commands share, and their meaning."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxvol import datasets
from jaxvol.core.errors import ModelError, one_of
from jaxvol.io import MarketData, read
from jaxvol.models import ConstantMean, ZeroMean, named
from jaxvol.models.base import AbstractModel
from jaxvol.models.registry import MODELS

File = Annotated[
    Path | None,
    typer.Argument(help="A CSV file of prices or returns. Without it, the bundled S&P 500.", show_default=False),
]
Columns = Annotated[str | None, typer.Option("--columns", "--column", help="The columns to use, separated by commas.")]
Kind = Annotated[str | None, typer.Option(help="prices or returns. By default, judged from the file.")]
DayFirst = Annotated[bool | None, typer.Option("--dayfirst/--monthfirst", help="How to read dates such as 01/02/2020.")]
Model = Annotated[str, typer.Option("--model", "-m", help=f"One of {', '.join(MODELS)}.")]
Mean = Annotated[str, typer.Option(help="zero or constant.")]
Fixed = Annotated[list[str] | None, typer.Option("--fixed", help="Hold a parameter, as phi=0.98. May be repeated.")]
Zeros = Annotated[str, typer.Option(help="Exact zero returns: auto, keep or missing.")]
Seed = Annotated[int, typer.Option(help="The same seed gives the same numbers.")]
Dtype = Annotated[str | None, typer.Option(help="float64 or float32. By default float64, or float32 on a TPU.")]
Devices = Annotated[
    str | None, typer.Option(help="How many devices, or cpu, gpu or tpu. By default all that JAX sees.")
]
Memory = Annotated[str | None, typer.Option(help="The working memory of each device, as 2GB.")]
Checkpoint = Annotated[Path | None, typer.Option(help="Save progress to this file, and resume from it.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Out = Annotated[Path | None, typer.Option("--out", "-o", help="Also write the result to a .csv or .json file.")]


def load(file: Path | None, columns: str | None, kind: str | None, dayfirst: bool | None) -> MarketData:
    if file is not None:
        return read(file, columns=None if columns is None else split(columns), kind=kind, dayfirst=dayfirst)
    if columns is not None or kind is not None:
        raise ModelError("--columns and --kind describe a file, and none was given.")
    return datasets.sp500()


def build(name: str, mean: str) -> AbstractModel:
    constant = one_of("--mean", mean, ["zero", "constant"]) == "constant"
    return named(name.strip().lower(), mean=ConstantMean() if constant else ZeroMean())


def hardware(dtype: str | None, devices: str | None, memory: str | None) -> dict[str, Any]:
    """These options as the verbs take them."""
    counted = devices is not None and re.fullmatch(r"-?[0-9]{1,9}", devices.strip())
    return {"dtype": dtype, "devices": int(str(devices)) if counted else devices, "memory": memory}


def split(text: str) -> list[str]:
    return [part.strip() for part in text.split(",") if part.strip()]


def assignments(pairs: list[str] | None) -> dict[str, Any]:
    values = {}
    for pair in (pair for text in pairs or [] for pair in split(text)):
        name, _, value = pair.partition("=")
        try:
            values[name.strip()] = float(value)
        except ValueError:
            raise ModelError(f"--fixed takes NAME=NUMBER, as phi=0.98, not {pair!r}.") from None
    return values


def horizons(text: str) -> int | list[int]:
    try:
        return [int(part) for part in split(text)] if "," in text else int(text)
    except ValueError:
        raise ModelError(f"--horizon takes a whole number, or several separated by commas, not {text!r}.") from None
