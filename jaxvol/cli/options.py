"""The options that several commands share, and their meaning."""

import dataclasses
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxvol as jv
from jaxvol.core.choices import PROXIES, RANGE_NAMES, TAILS, ZERO_POLICIES
from jaxvol.core.errors import ModelError, one_of, whole_number
from jaxvol.models.registry import NAMING, named, read_name

if TYPE_CHECKING:
    from jaxvol.io import MarketData

_MEANS = ("zero", "constant", "ar", "in-mean", "ar2", "ar3", "ar4", "ar5", "arma", "var", "var2")


def _check_models(text: str) -> str:
    for name in split(text):
        read_name(name.lower())
    return text


def _one_of(option: str, choices: tuple[str, ...]) -> Any:
    """A callback that refuses any other word while the command line is parsed."""
    return lambda value: one_of(option, value, choices)


def method(meaning: str, *choices: str) -> Any:
    """The option `--method`. Whether the method suits the model is left to the verb."""
    return typer.Option(callback=_one_of("--method", ("auto", *choices)), help=meaning)


File = Annotated[
    Path | None,
    typer.Argument(
        help="A CSV, Excel or Parquet file of prices or returns. Without it, the bundled S&P 500.", show_default=False
    ),
]
Models = Annotated[
    str, typer.Option("--models", "--model", "-m", callback=_check_models, help="Short names, separated by commas.")
]
Steps = Annotated[int | None, typer.Option(help="Forecast origins at the end of the data. By default up to 250.")]
Proxy = Annotated[str, typer.Option(help=f"{', '.join(PROXIES)}, or a column of the file that holds variances.")]
Realized = Annotated[
    str | None,
    typer.Option(
        "--realized",
        "--realised",
        help=f"The realized variance: {', '.join(RANGE_NAMES)}, a column of the file, or another file. "
        "By default the file's own realized column, or else its range.",
    ),
]
Slow = Annotated[Path | None, typer.Option(help="For garch-midas, a file of one slow series, dated by its releases.")]
Risk = Annotated[str | None, typer.Option(help="Add VaR and expected shortfall at these levels, as 1%,5% or 0.01.")]
Quantiles = Annotated[str | None, typer.Option(help="Add these quantiles of the return, as 5%,50%,95%.")]
Annualise = Annotated[bool, typer.Option("--annualise", "--annualize", help="Add the annualised volatility.")]
Periods = Annotated[float | None, typer.Option(help="Annualise by this many periods a year, not by the dates.")]
Weights = Annotated[
    str | None, typer.Option(help="A portfolio: equal, or as AAPL=0.6,XOM=0.4, as 0.6,0.4, or a .csv file.")
]
Positions = Annotated[str | None, typer.Option(help="A portfolio in money, as AAPL=6e5,XOM=-2e5, or a .csv file.")]
Calendar = Annotated[
    str | None, typer.Option(help="Date each horizon: data for the file's own pattern, or an exchange, as XNYS.")
]
Tails = Annotated[
    str, typer.Option(callback=_one_of("--tails", TAILS), help=f"Whose errors make the risk: {', '.join(TAILS)}.")
]
Paths = Annotated[
    int | None, typer.Option(help="Paths to simulate for risk beyond one step. Adds their Monte Carlo errors.")
]
Window = Annotated[int | None, typer.Option(help="Estimate on this many of the latest rows. By default, all.")]
Save = Annotated[Path | None, typer.Option(help="Save the result to this file, for update and forecast.")]
Strict = Annotated[bool, typer.Option("--strict", help="Exit with status 3 if any result is doubtful.")]
Startup = Annotated[
    str | None,
    typer.Option(help="GARCH's first variance: sample, first (as rugarch), backcast (as arch), or a number."),
]
Model = Annotated[str, typer.Option("--model", "-m", callback=_check_models, help=f"One of {NAMING}.")]
Mean = Annotated[
    str,
    typer.Option(
        callback=_one_of("--mean", _MEANS),
        help="zero, constant, ar, ar2 to ar5, arma, in-mean; or for several assets var or var2.",
    ),
]
Fixed = Annotated[list[str] | None, typer.Option("--fixed", help="Hold a parameter, as phi=0.98. May be repeated.")]
Zeros = Annotated[
    str, typer.Option(callback=_one_of("zeros", ZERO_POLICIES), help="Exact zero returns: auto, keep or missing.")
]
Seed = Annotated[int, typer.Option(help="The same seed gives the same numbers.")]
Dtype = Annotated[str | None, typer.Option(help="float64 or float32. By default float64, or float32 on a TPU.")]
Devices = Annotated[
    str | None, typer.Option(help="How many devices, or cpu, gpu or tpu. By default all that JAX sees.")
]
Memory = Annotated[str | None, typer.Option(help="The working memory of each device, as 2GB.")]
Exact = Annotated[bool, typer.Option("--exact", help="Run the grid filter at every draw, and interpolate at none.")]
Checkpoint = Annotated[Path | None, typer.Option(help="Save progress to this file, and resume from it.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Out = Annotated[Path | None, typer.Option("--out", "-o", help="Also write the result to a .csv or .json file.")]


def risk(levels: str | None, quantiles: str | None, annualise: bool, periods: float | None) -> dict[str, Any]:
    """These options as the verbs take them, checked before any work."""
    from jaxvol.forecasting.levels import Levels

    found: dict[str, Any] = {}
    for name, text in {"risk": levels, "quantiles": quantiles}.items():
        try:
            found[name] = [float(part.removesuffix("%")) / (100 if "%" in part else 1) for part in split(text or "")]
        except ValueError:
            raise ModelError(f"--{name} takes levels such as 1%,5% or 0.01, not {text!r}.") from None
    Levels.of(**found)
    return found | {"annualise": annualise if periods is None else periods}


def outlook(
    shares: str | None, money: str | None, calendar: str | None, tails: str, paths: int | None
) -> dict[str, Any]:
    """`--weights`, `--positions`, `--calendar`, `--tails` and `--paths`, as a forecast takes those that were given."""
    given = {"weights": weights(shares), "positions": weights(money, "--positions"), "tails": tails, "paths": paths}
    given["calendar"] = True if calendar == "data" else calendar
    return {name: value for name, value in given.items() if value is not None}


def build(name: str, mean: str, startup: str | None = None) -> Any:
    """The model with this short name, `--mean` and `--startup`."""
    part: Any
    if order := re.fullmatch(r"(v?ar)([0-9]?)", mean):
        part = (jv.ARMean if order[1] == "ar" else jv.VARMean)(int(order[2] or 1))
    else:
        kinds = {"zero": jv.ZeroMean, "constant": jv.ConstantMean, "arma": jv.ARMAMean, "in-mean": jv.VolatilityInMean}
        part = kinds[mean]()
    model = named(name.strip().lower(), mean=part)
    if startup is None:
        return model
    if not hasattr(model, "with_startup"):
        raise ModelError(f"--startup is for the GARCH family, such as garch or gjr-t, and not for {name}.")
    return model.with_startup(float(startup) if re.fullmatch(r"[0-9]*\.?[0-9]+(e-?[0-9]{1,2})?", startup) else startup)


def latest(data: "MarketData", window: int | None) -> "MarketData":
    """The last rows of the returns, under `--window`."""
    if window is None:
        return data
    return dataclasses.replace(data, returns=data.returns.iloc[-whole_number("--window", window, 1) :])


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


def weights(text: str | None, option: str = "--weights") -> Any:
    import pandas as pd

    from jaxvol.io.holdings import read_holdings

    if text is None or text.strip() == "equal":
        return text and "equal"
    if "=" not in text and text.lower().endswith(".csv"):
        return read_holdings(text)
    parts = [part.rpartition("=") for part in split(text)]
    try:
        values = [float(part[2]) for part in parts]
    except ValueError:
        raise ModelError(
            f"{option} takes equal, a .csv file, or NAME=NUMBER pairs or numbers with commas, not {text!r}."
        ) from None
    return pd.Series(values, [part[0].strip() for part in parts]) if "=" in text else values


def horizons(text: str) -> int | list[int]:
    try:
        return [int(part) for part in split(text)] if "," in text else int(text)
    except ValueError:
        raise ModelError(f"--horizon takes a whole number, or several separated by commas, not {text!r}.") from None
