"""The commands. Each mirrors a verb."""

import sys
from typing import Annotated, Any

import pandas as pd
import typer

import jaxvol
from jaxvol import verbs
from jaxvol.cli import options as opt
from jaxvol.cli.display import Output
from jaxvol.core.errors import one_of, whole_number
from jaxvol.io.market import label
from jaxvol.models.base import AbstractLatent
from jaxvol.results.base import MOST_HORIZON
from jaxvol.results.description import describe_returns
from jaxvol.verbs.methods import FIT, SAMPLE

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _version(asked: bool) -> None:
    if asked:
        print(f"jaxvol {jaxvol.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Fit, forecast and compare stochastic volatility and GARCH models."""


@app.command()
def describe(
    file: opt.File = None,
    columns: opt.Columns = None,
    kind: opt.Kind = None,
    dayfirst: opt.DayFirst = None,
    as_json: opt.Json = False,
    out: opt.Out = None,
) -> None:
    """Show how the file was read, and the returns' statistics."""
    output, data = Output(as_json, out, file), opt.load(file, columns, kind, dayfirst)
    table = describe_returns(data).reset_index()
    tables = {"Sample": table.iloc[:, :6], "Returns": table.iloc[:, [0, *range(6, table.shape[1])]]}
    output.deliver({"assets": table, "notes": data.notes}, tables, table)


@app.command()
def fit(
    file: opt.File = None,
    model: opt.Model = "sv",
    method: Annotated[str, typer.Option(help="ml, qml or laplace.")] = "ml",
    stderr: Annotated[
        str | None, typer.Option(help="hessian, opg or sandwich. By default hessian, or sandwich for qml.")
    ] = None,
    mean: opt.Mean = "zero",
    fixed: opt.Fixed = None,
    zeros: opt.Zeros = "auto",
    columns: opt.Columns = None,
    kind: opt.Kind = None,
    dayfirst: opt.DayFirst = None,
    as_json: opt.Json = False,
    out: opt.Out = None,
) -> None:
    """Estimate a model by maximum likelihood."""
    output, data = Output(as_json, out, file), opt.load(file, columns, kind, dayfirst)
    result = verbs.fit(opt.build(model, mean), data, method=method, fixed=opt.assignments(fixed), zeros=zeros)
    params = _flat(result.summary(stderr), result.assets)
    measures = {name: getattr(result, name) for name in ("nobs", "loglik", "aic", "bic", "converged")}
    fits = pd.DataFrame(measures, pd.Index(result.assets, name="asset")).reset_index()
    document = {
        "model": model,
        "method": result.method,
        "params": params,
        "fits": fits,
        "notes": data.notes + result.notes,
    }
    output.deliver(document, {f"{model} by {result.method.upper()}, with 95% intervals": params, "Fit": fits}, params)


@app.command()
def sample(
    file: opt.File = None,
    model: opt.Model = "sv",
    method: Annotated[str, typer.Option(help=f"auto, {', '.join(SAMPLE)}.")] = "auto",
    chains: int = 4,
    draws: Annotated[int, typer.Option(help="Draws kept from each chain.")] = 1000,
    warmup: Annotated[
        int | None, typer.Option(help="Steps discarded from each chain. The default suits the method.")
    ] = None,
    thin: Annotated[int | None, typer.Option(help="Steps for each draw kept. The default suits the method.")] = None,
    seed: opt.Seed = 0,
    mean: opt.Mean = "zero",
    fixed: opt.Fixed = None,
    zeros: opt.Zeros = "auto",
    columns: opt.Columns = None,
    kind: opt.Kind = None,
    dayfirst: opt.DayFirst = None,
    as_json: opt.Json = False,
    out: opt.Out = None,
) -> None:
    """Summarise the posterior of a model's parameters."""
    output, data = Output(as_json, out, file), opt.load(file, columns, kind, dayfirst)
    run: dict[str, Any] = {
        "chains": chains,
        "draws": draws,
        "warmup": warmup,
        "thin": thin,
        "seed": seed,
        "progress": sys.stderr.isatty(),
    }
    result = verbs.sample(opt.build(model, mean), data, method=method, fixed=opt.assignments(fixed), zeros=zeros, **run)
    params = _flat(result.summary(), result.assets)
    converged = bool(pd.Series(result.converged).all())
    document = {
        "model": model,
        "method": result.method,
        "converged": converged,
        "params": params,
        "notes": data.notes + result.notes,
    }
    title = f"Posterior of {model}, from {chains} chain(s) of {draws:,} draws by the {result.method} method"
    output.deliver(document, {title: params.drop(columns=["mcse", "ess_tail"])}, params)


@app.command()
def forecast(
    file: opt.File = None,
    model: opt.Model = "sv",
    horizon: Annotated[int, typer.Option(help="How many periods ahead.")] = 10,
    method: Annotated[
        str, typer.Option(help="auto (the posterior for SV, ml for GARCH), posterior, ml, qml or laplace.")
    ] = "auto",
    seed: opt.Seed = 0,
    mean: opt.Mean = "zero",
    fixed: opt.Fixed = None,
    zeros: opt.Zeros = "auto",
    columns: opt.Columns = None,
    kind: opt.Kind = None,
    dayfirst: opt.DayFirst = None,
    as_json: opt.Json = False,
    out: opt.Out = None,
) -> None:
    """Forecast the variance of the returns after the end of the data."""
    output, data, built = (
        Output(as_json, out, file),
        opt.load(file, columns, kind, dayfirst),
        opt.build(model, mean),
    )
    whole_number("--horizon", horizon, 1, MOST_HORIZON)
    if one_of("--method", method, ["auto", "posterior", *FIT]) == "auto":
        method = "posterior" if isinstance(built, AbstractLatent) else "ml"
    result: Any
    if method == "posterior":
        result = verbs.sample(
            built, data, fixed=opt.assignments(fixed), zeros=zeros, seed=seed, progress=sys.stderr.isatty()
        )
    else:
        result = verbs.fit(built, data, method=method, fixed=opt.assignments(fixed), zeros=zeros)
    table, origin = _flat(result.forecast(horizon), result.assets), data.returns.index[-1]
    document = {
        "model": model,
        "method": method,
        "origin": origin,
        "forecast": table,
        "notes": data.notes + result.notes,
    }
    output.deliver(document, {f"Forecast from {model} ({method}), made at {label(origin)}": table}, table)


@app.command()
def backtest(
    file: opt.File = None,
    models: Annotated[
        str, typer.Option("--models", "--model", "-m", help="Short names, separated by commas.")
    ] = "sv,garch",
    window: Annotated[int, typer.Option(help="Returns behind each forecast.")] = 500,
    steps: Annotated[
        int | None, typer.Option(help="Forecast origins at the end of the data. By default up to 250.")
    ] = None,
    horizon: Annotated[str, typer.Option(help="5 for horizons 1 to 5, or a list such as 1,5,22.")] = "1",
    method: Annotated[
        str, typer.Option(help="auto (the posterior for SV, ml for GARCH), posterior, ml, qml or laplace.")
    ] = "auto",
    refit_every: Annotated[int, typer.Option(help="Origins between estimations.")] = 1,
    expanding: Annotated[
        bool, typer.Option("--expanding", help="Use all earlier returns, not a rolling window.")
    ] = False,
    proxy: Annotated[
        str, typer.Option(help="squared, parkinson, or a column of the file that holds variances.")
    ] = "squared",
    seed: opt.Seed = 0,
    mean: opt.Mean = "zero",
    zeros: opt.Zeros = "auto",
    columns: opt.Columns = None,
    kind: opt.Kind = None,
    dayfirst: opt.DayFirst = None,
    as_json: opt.Json = False,
    out: opt.Out = None,
) -> None:
    """Compare models by their out-of-sample forecasts. A .csv --out gets every forecast."""
    output, data = Output(as_json, out, file), opt.load(file, columns, kind, dayfirst)
    measure = (
        proxy
        if proxy in ("squared", "parkinson") or file is None
        else opt.load(file, proxy, "returns", dayfirst).returns
    )
    study = verbs.backtest(
        {name: opt.build(name, mean) for name in opt.split(models)},
        data,
        window=window,
        steps=steps,
        horizon=opt.horizons(horizon),
        method=method,
        refit_every=refit_every,
        expanding=expanding,
        proxy=measure,
        seed=seed,
        zeros=zeros,
        progress=sys.stderr.isatty(),
    )
    scores, origins = study.scores().reset_index(), study.forecasts["origin"]
    used = scores["proxy"].iloc[0]
    document = {
        "proxy": used,
        "methods": study.methods,
        "scores": scores,
        "forecasts": study.forecasts,
        "notes": data.notes + study.notes,
    }
    title = (
        f"{origins.nunique():,} origins from {label(origins.iloc[0])} to {label(origins.iloc[-1])}, "
        f"{'expanding' if expanding else f'{window:,}-period'} windows, proxy: {used}"
    )
    footer = "Lower is better, except for log_score."
    if scores["model"].is_unique and scores["n"].min() > 0:
        best = scores.set_index("model")
        footer += f" Best qlike: {best['qlike'].idxmin()}. Best log_score: {best['log_score'].idxmax()}."
    output.deliver(document, {title: scores.drop(columns="proxy")}, study.forecasts, footer)


def _flat(table: pd.DataFrame, assets: list[Any]) -> pd.DataFrame:
    """A result's table with plain columns, always beginning with the asset."""
    return (pd.concat({assets[0]: table}, names=["asset"]) if len(assets) == 1 else table).reset_index()
