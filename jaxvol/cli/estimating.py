"""The commands that describe a file and estimate a model on it."""

from typing import Annotated, Any

import typer

from jaxvol import verbs
from jaxvol.cli import nightly
from jaxvol.cli import options as opt
from jaxvol.cli.reading import Source, with_source
from jaxvol.core.choices import FIT_METHODS, SAMPLING_METHODS
from jaxvol.core.errors import ModelError
from jaxvol.models.registry import names_multivariate


@with_source
def describe(
    source: Source,
    file: opt.File = None,
    as_json: opt.Json = False,
    out: opt.Out = None,
) -> None:
    """Show how the file was read, and the returns' statistics."""
    from jaxvol.cli.display import Output

    output = Output(as_json, out, file)
    data = source.read()
    table = verbs.describe(data).reset_index()
    parts = {"Sample": range(1, 6), "Returns": range(6, 14), "Tests, with their p-values": range(14, table.shape[1])}
    tables = {title: table.iloc[:, [0, *places]] for title, places in parts.items()}
    output.deliver({"assets": table, "notes": data.notes}, tables, table)


@nightly.with_exit_status
@with_source
def fit(
    source: Source,
    file: opt.File = None,
    model: opt.Model = "sv",
    method: Annotated[
        str, opt.method("ml, qml, laplace or gmm; composite for dcc, or flexible for vech.", *FIT_METHODS)
    ] = "ml",
    stderr: Annotated[
        str | None, typer.Option(help="hessian, opg or sandwich. By default hessian, or sandwich for qml.")
    ] = None,
    tests: Annotated[bool, typer.Option("--tests", help="Add tests of the residuals.")] = False,
    mean: opt.Mean = "zero",
    fixed: opt.Fixed = None,
    zeros: opt.Zeros = "auto",
    dtype: opt.Dtype = None,
    devices: opt.Devices = None,
    memory: opt.Memory = None,
    as_json: opt.Json = False,
    out: opt.Out = None,
    realized: opt.Realized = None,
    slow: opt.Slow = None,
    window: opt.Window = None,
    startup: opt.Startup = None,
    save: opt.Save = None,
    strict: opt.Strict = False,
) -> None:
    """Estimate a model by maximum likelihood."""
    from jaxvol.cli import joint
    from jaxvol.cli.display import Output, by_member, flat

    output = Output(as_json, out, file)
    nightly.check_save(save)
    data = opt.latest(source.read(), window)
    held = opt.assignments(fixed)
    together = names_multivariate(model.strip().lower())
    if tests and together:
        raise ModelError("--tests is for univariate models.")
    run = opt.hardware(dtype, devices, memory) | source.beside(realized, slow)
    result = verbs.fit(opt.build(model, mean, startup), data, method=method, fixed=held, zeros=zeros, **run)
    nightly.save(result, save)
    if together:
        return joint.deliver_estimate(output, model, result, result.summary(stderr).reset_index(), data.notes)
    params = by_member(result, lambda fit: flat(fit.summary(stderr), fit.assets))
    fits = by_member(result, _criteria)
    document = {
        "model": model,
        "method": result.method,
        "params": params,
        "fits": fits,
        "notes": data.notes + result.notes,
    }
    tables = {f"{model} by {result.method.upper()}, with 95% intervals": params, "Fit": fits}
    if result.method == "gmm":
        document["j_test"] = tables["Hansen's J test"] = by_member(result, lambda fit: fit.j_test().reset_index())
    if tests:
        document["tests"] = tables["Tests of the residuals"] = by_member(
            result, lambda fit: flat(fit.residual_tests(), fit.assets)
        )
    output.deliver(document, tables, params)


def _criteria(fit: Any) -> Any:
    """A row an asset."""
    import pandas as pd

    measures = {name: getattr(fit, name) for name in ("nobs", "loglik", "aic", "bic", "converged")}
    return pd.DataFrame(measures, pd.Index(fit.assets, name="asset")).reset_index()


@nightly.with_exit_status
@with_source
def sample(
    source: Source,
    file: opt.File = None,
    model: opt.Model = "sv",
    method: Annotated[str, opt.method(f"auto, {', '.join(SAMPLING_METHODS)}.", *SAMPLING_METHODS)] = "auto",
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
    dtype: opt.Dtype = None,
    devices: opt.Devices = None,
    memory: opt.Memory = None,
    checkpoint: opt.Checkpoint = None,
    as_json: opt.Json = False,
    out: opt.Out = None,
    exact: opt.Exact = False,
    realized: opt.Realized = None,
    slow: opt.Slow = None,
    window: opt.Window = None,
    startup: opt.Startup = None,
    save: opt.Save = None,
    strict: opt.Strict = False,
) -> None:
    """Summarise the posterior of a model's parameters."""
    import pandas as pd

    from jaxvol.cli import joint
    from jaxvol.cli.display import Output, by_member, flat

    output = Output(as_json, out, file)
    nightly.check_save(save)
    data = opt.latest(source.read(), window)
    run: dict[str, Any] = {
        "chains": chains,
        "draws": draws,
        "warmup": warmup,
        "thin": thin,
        "seed": seed,
        "fixed": opt.assignments(fixed),
        "checkpoint": checkpoint,
        "interpolate": not exact,
        **opt.hardware(dtype, devices, memory),
        **source.beside(realized, slow),
    }
    result = verbs.sample(opt.build(model, mean, startup), data, method=method, zeros=zeros, **run)
    nightly.save(result, save)
    if names_multivariate(model.strip().lower()):
        return joint.deliver_estimate(output, model, result, result.summary().reset_index(), data.notes)
    params = by_member(result, lambda posterior: flat(posterior.summary(), posterior.assets))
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
