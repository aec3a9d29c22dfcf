"""The commands that forecast."""

from pathlib import Path
from typing import Annotated, Any

import typer

import jaxvol as jv
from jaxvol import verbs
from jaxvol.cli import nightly
from jaxvol.cli import options as opt
from jaxvol.cli.reading import Source, with_source
from jaxvol.core.choices import FIT_METHODS, SAMPLING_METHODS
from jaxvol.core.errors import ModelError, whole_number
from jaxvol.models.registry import names_multivariate

_METHODS_HELP = "auto (the posterior for SV, ml for GARCH), posterior, ml, qml or laplace."
_FOR_ESTIMATING = (
    "model",
    "method",
    "mean",
    "fixed",
    "zeros",
    "window",
    "startup",
    "columns",
    "realized",
    "slow",
    "save",
)


@nightly.with_exit_status
@with_source
def forecast(
    source: Source,
    context: typer.Context,
    file: Annotated[
        Path | None,
        typer.Argument(
            help="Prices or returns, or a result from --save. Without it, the bundled S&P 500.", show_default=False
        ),
    ] = None,
    model: opt.Model = "sv",
    horizon: Annotated[int, typer.Option(help="How many periods ahead.")] = 10,
    method: Annotated[str, opt.method(_METHODS_HELP, "posterior", *FIT_METHODS)] = "auto",
    risk: opt.Risk = None,
    quantiles: opt.Quantiles = None,
    annualise: opt.Annualise = False,
    periods: opt.Periods = None,
    weights: opt.Weights = None,
    seed: opt.Seed = 0,
    mean: opt.Mean = "zero",
    fixed: opt.Fixed = None,
    zeros: opt.Zeros = "auto",
    dtype: opt.Dtype = None,
    devices: opt.Devices = None,
    memory: opt.Memory = None,
    checkpoint: opt.Checkpoint = None,
    as_json: opt.Json = False,
    out: opt.Out = None,
    realized: opt.Realized = None,
    slow: opt.Slow = None,
    positions: opt.Positions = None,
    calendar: opt.Calendar = None,
    tails: opt.Tails = "model",
    paths: opt.Paths = None,
    window: opt.Window = None,
    startup: opt.Startup = None,
    save: opt.Save = None,
    strict: opt.Strict = False,
) -> None:
    """Forecast the variance and the risk of the returns after the end of the data, or of a saved result."""
    from jaxvol.cli.display import Output
    from jaxvol.forecasting.levels import MOST_HORIZON, MOST_RISK_HORIZON
    from jaxvol.io.calendar import periods_a_year
    from jaxvol.io.future_dates import date_columns

    output = Output(as_json, out, file)
    nightly.check_save(save)
    extras = opt.risk(risk, quantiles, annualise, periods) | opt.outlook(weights, positions, calendar, tails, paths)
    extras["seed"] = seed
    hardware = opt.hardware(dtype, devices, memory)
    if nightly.is_saved_result(file):
        for name in _FOR_ESTIMATING:
            if (origin := context.get_parameter_source(name)) and origin.name != "DEFAULT":
                raise ModelError(f"A saved result is estimated already, so it takes no --{name}. See jaxvol update.")
        saved = jv.load(str(file), devices=hardware["devices"], memory=memory)
        return nightly.deliver_forecast(output, saved, *nightly.described(saved), [], horizon, extras)

    data = opt.latest(source.read(), window)
    together = names_multivariate(model.strip().lower())
    whole_number("--horizon", horizon, 1, MOST_RISK_HORIZON if risk or quantiles or together else MOST_HORIZON)
    periods_a_year(extras["annualise"], data.returns.index)
    date_columns(extras.get("calendar"), data.returns.index, 1)
    if weights is not None or positions is not None:
        if not together:
            raise ModelError("--weights needs a multivariate model, such as dcc, and so does --positions.")
        from jaxvol.io.panel import as_panel
        from jaxvol.results.multivariate.holdings import read_portfolios

        read_portfolios(extras.get("weights"), extras.get("positions"), as_panel(data))
    built = opt.build(model, mean, startup)
    if method == "auto":
        method = "posterior" if _is_latent(built) else "ml"
    result: Any
    run: dict[str, Any] = {"fixed": opt.assignments(fixed), "zeros": zeros} | hardware | source.beside(realized, slow)
    if method == "posterior":
        result = verbs.sample(built, data, seed=seed, checkpoint=checkpoint, **run)
    elif checkpoint is not None:
        raise ModelError(f"--checkpoint belongs to a posterior, and the method here is {method!r}.")
    else:
        result = verbs.fit(built, data, method=method, **run)
    nightly.save(result, save)
    nightly.deliver_forecast(output, result, model, method, data.notes, horizon, extras)


def _is_latent(model: Any) -> bool:
    from jaxvol.models.multivariate.latent import AbstractJointLatent
    from jaxvol.models.protocols import AbstractLatent

    return isinstance(model, AbstractLatent | AbstractJointLatent)


@nightly.with_exit_status
@with_source
def backtest(
    source: Source,
    file: opt.File = None,
    models: opt.Models = "sv,garch",
    window: Annotated[int, typer.Option(help="Returns behind each forecast.")] = 500,
    steps: opt.Steps = None,
    horizon: Annotated[str, typer.Option(help="5 for horizons 1 to 5, or a list such as 1,5,22.")] = "1",
    method: Annotated[str, opt.method(_METHODS_HELP, "posterior", *FIT_METHODS, *SAMPLING_METHODS)] = "auto",
    refit_every: Annotated[int, typer.Option(help="Origins between estimations.")] = 1,
    expanding: Annotated[
        bool, typer.Option("--expanding", help="Use all earlier returns, not a rolling window.")
    ] = False,
    proxy: opt.Proxy = "squared",
    baselines: Annotated[bool, typer.Option("--baselines", help="Add dcc and mewma to multivariate models.")] = False,
    risk: opt.Risk = None,
    quantiles: opt.Quantiles = None,
    annualise: opt.Annualise = False,
    periods: opt.Periods = None,
    weights: opt.Weights = None,
    seed: opt.Seed = 0,
    mean: opt.Mean = "zero",
    zeros: opt.Zeros = "auto",
    dtype: opt.Dtype = None,
    devices: opt.Devices = None,
    memory: opt.Memory = None,
    checkpoint: opt.Checkpoint = None,
    as_json: opt.Json = False,
    out: opt.Out = None,
    exact: opt.Exact = False,
    realized: opt.Realized = None,
    slow: opt.Slow = None,
    summed: Annotated[bool, typer.Option("--summed", help="Judge the variance summed over the horizon.")] = False,
    table: Annotated[Path | None, typer.Option(help="Also write the mean QLIKE to a .tex or .md file.")] = None,
    tails: opt.Tails = "model",
    paths: opt.Paths = None,
    startup: opt.Startup = None,
    strict: opt.Strict = False,
) -> None:
    """Compare models by their out-of-sample forecasts. A .csv --out gets every forecast."""
    from jaxvol.cli import joint
    from jaxvol.cli.display import Output, check_target, say
    from jaxvol.io.market import label
    from jaxvol.io.output import write_atomically

    output = Output(as_json, out, file)
    together = any(names_multivariate(name.lower()) for name in opt.split(models))
    if together and (summed or table):
        raise ModelError("--summed and --table are for univariate models.")
    if table is not None:
        check_target(table, file, (".tex", ".md"), "--table")
    data = source.read()
    asked = opt.risk(risk, quantiles, annualise, periods)
    asked |= {"horizon": opt.horizons(horizon), "weights": opt.weights(weights), "proxy": source.proxy(proxy)}
    study = verbs.backtest(
        {name: opt.build(name, mean, startup) for name in opt.split(models)},
        data,
        window=window,
        steps=steps,
        method=method,
        refit_every=refit_every,
        expanding=expanding,
        seed=seed,
        zeros=zeros,
        checkpoint=checkpoint,
        baselines=baselines,
        tails=tails,
        paths=paths,
        interpolate=not exact,
        **asked,
        **source.beside(realized, slow),
        **opt.hardware(dtype, devices, memory),
    )
    if together:
        return joint.deliver_backtest(output, study, data.notes, risk=bool(risk))
    scores = study.scores(summed=summed).reset_index()
    origins = study.forecasts["origin"]
    used = scores["proxy"].iloc[0]
    document = {
        "proxy": used,
        "methods": study.methods,
        "scores": scores,
        "forecasts": study.forecasts,
        "notes": data.notes + study.notes,
    }
    title = (
        f"{origins.nunique():,} origins from {label(origins.min())} to {label(origins.max())}, "
        f"{'expanding' if expanding else f'{window:,}-period'} windows, proxy: {used}"
        f"{', summed over the horizon' if summed else ''}"
    )
    footer = "Lower is better, except for log_score."
    if scores["model"].is_unique and scores["n"].min() > 0:
        best = scores.set_index("model")
        footer += f" Best qlike: {best['qlike'].idxmin()}."
        if best["log_score"].notna().any():
            footer += f" Best log_score: {best['log_score'].idxmax()}."
    document["comparison"] = comparison = study.comparison(summed=summed).drop(columns="proxy").reset_index()
    tables = {title: scores.drop(columns="proxy")}
    tables["Against the leader (dm), the 90% set of best models (mcs), and bias (mz)"] = comparison.drop(columns="n")
    if risk:
        document["risk_tests"] = tables["VaR breaches, and the tests' p-values"] = study.risk_tests().reset_index()
    output.deliver(document, tables, study.forecasts, footer)
    if table is not None:
        typeset = study.to_latex if table.suffix.lower() == ".tex" else study.to_markdown
        write_atomically(table, typeset(summed=summed).encode())
        say(f"Wrote {table}")
