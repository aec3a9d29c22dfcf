"""`report`."""

import os
import warnings
from importlib import resources
from typing import Any

import pandas as pd

from jaxvol.batching.progress import progress_bar
from jaxvol.core.choices import REALIZED, is_named
from jaxvol.core.errors import ConvergenceWarning, DataError, whole_number
from jaxvol.core.observations import FEWEST_OBSERVATIONS
from jaxvol.core.version import VERSION
from jaxvol.io.output import check_writable, write_atomically
from jaxvol.io.realized import check_has_returns
from jaxvol.models.multivariate import DCC
from jaxvol.models.multivariate.protocols import AbstractMultivariate
from jaxvol.models.registry import COMBINED
from jaxvol.reporting.analysis import Analysis, analyse, own_data
from jaxvol.reporting.answer import answer, overview_row
from jaxvol.reporting.markup import Markup, bullets, join, table, tag
from jaxvol.reporting.sections import sections
from jaxvol.reporting.together import together
from jaxvol.results.backtest.proxies import resolve_proxy
from jaxvol.verbs.checks import by_name, check_model, check_seed
from jaxvol.verbs.combining import combination_of
from jaxvol.verbs.inputs import Inputs, read_inputs

MODELS = ("sv", "sv-t", "garch", "garch-t")
MOST_ASSETS = 40


def report(
    y: Any,
    path: str | os.PathLike[str],
    *,
    models: Any = MODELS,
    window: int | None = None,
    steps: int | None = None,
    proxy: Any = "squared",
    title: str | None = None,
    seed: int | None = None,
    zeros: str = "auto",
    dtype: Any = None,
    devices: Any = None,
    memory: int | str | None = None,
    progress: bool | None = None,
    realized: Any = None,
) -> pd.DataFrame:
    """Fit, test and backtest models on each of up to 40 assets, and write one HTML page that needs no other file.

    Every warning is in the page, and is not raised. Several assets are also taken together: by any multivariate
    `models`, beside DCC and exponential weighting.

    Parameters
    ----------
    y
        The returns: `MarketData`, a series, or a table with time first and a column an asset. NaN is missing.
    path
        Where to write the page.
    models
        As in `backtest`. Unless they are given, `"combined"` joins the four.
    window
        The returns in each window of the backtest. By default, up to 500.
    steps
        Its origins. By default, up to 250.
    proxy
        What forecasts are scored against: `"squared"` returns, the `"parkinson"`, `"garman-klass"` or
        `"rogers-satchell"` range, the `"realized"` measure, or a series of your own.
    title
        The page's title.
    seed
        The seed of the random numbers. By default, 0.
    zeros
        `"keep"`, `"missing"`, or `"auto"`, under which a latent model treats many zero returns as missing, and warns.
    dtype
        `"float64"` or, the default on a TPU, `"float32"`.
    devices
        A count, a platform or a list. By default the work is spread over every device that JAX sees.
    memory
        A limit on the batches on each device, such as `"2GB"`.
    progress
        By default, in a terminal or a notebook, a call that lasts over two seconds says what it is doing. False
        silences that, and True shows it anywhere.
    realized
        As in `backtest`.

    Returns
    -------
    pandas.DataFrame
        The answers, a row an asset.

    Examples
    --------
    >>> len(jv.report(jv.datasets.sp500(), "report.html", models=["garch", "gjr"], steps=100))
    1
    """
    inputs = read_inputs([], y, realized, None, is_wanted=is_named(proxy, REALIZED))
    panel = inputs.panel
    check_has_returns(panel, "A report")
    given = by_name("report", (*MODELS, COMBINED) if models is MODELS else models)
    seed = check_seed(seed)
    path = check_writable(path)
    joint = {name: model for name, model in given.items() if isinstance(model, AbstractMultivariate)}
    singles = {name: model for name, model in given.items() if name not in joint} or by_name("report", "garch")
    named = {name: combination_of(model) or check_model(model) for name, model in singles.items()}
    for model in joint.values():
        model.sized(len(panel.assets))
    if len(panel.assets) > MOST_ASSETS:
        raise DataError(
            f"A report covers up to {MOST_ASSETS} assets, and there are {len(panel.assets):,}. "
            "Choose some with columns= (--columns), or use backtest."
        )
    sizes = {
        "window": None if window is None else whole_number("window", window, FEWEST_OBSERVATIONS),
        "steps": None if steps is None else whole_number("steps", steps, 1),
    }
    measure = resolve_proxy(proxy, panel, inputs.realized)
    run = {"zeros": zeros, "dtype": dtype, "devices": devices, "memory": memory}
    found = dict[Any, Analysis]()
    refused = []
    with (
        warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
        progress_bar(progress, "Analysing", 2 * len(panel.assets)) as advance,
    ):
        for asset, name in enumerate(panel.assets):
            asset_proxy = (
                proxy if isinstance(proxy, str) else pd.Series(measure.values[asset], panel.index, name=measure.name)
            )
            try:
                found[name] = analyse(
                    own_data(panel, asset),
                    named,
                    sizes,
                    asset_proxy,
                    seed,
                    run | {"realized": _own_measure(realized, inputs, asset)},
                )
            except DataError as error:
                if len(panel.assets) == 1:
                    raise
                refused.append(f"{name} is left out. {error}")
            advance(1)
        if not found:
            raise DataError(f"No asset can be analysed. {refused[0]}")
        reading = [] if panel.market is None else panel.market.notes
        several = together(panel, joint or {"dcc": DCC()}, sizes, seed, run) if len(panel.assets) > 1 else Markup()
        body = _body(found, reading, refused, several, advance)
    subject = title or (panel.assets[0] if len(panel.assets) == 1 else f"{len(panel.assets)} assets")
    write_atomically(path, _page(f"Volatility report: {subject}", body).encode(errors="replace"))
    return pd.DataFrame([overview_row(one) for one in found.values()], pd.Index(found, name="asset"))


def _own_measure(realized: Any, inputs: Inputs, asset: int) -> Any:
    """One asset's part of `realized=`, labelled so that it fits any stretch of the returns."""
    if inputs.realized is None or inputs.realized.estimator is not None:
        return realized
    return {name: pd.Series(values[asset], inputs.panel.index) for name, values in inputs.realized.series.items()}


def _body(found: dict[Any, Analysis], reading: list[str], refused: list[str], several: Markup, advance: Any) -> Markup:
    if len(found) == 1 and not refused:
        (only,) = found.values()
        return join([answer(only), sections(only, reading, "h2")])
    links = [tag("a", name, href=f"#asset-{number}") for number, name in enumerate(found)]
    rows = pd.DataFrame([overview_row(one) for one in found.values()], pd.Index(links, dtype=object))
    percent = next(iter(found.values())).data.prices is not None
    columns = {"model": "Best model", "significant": "Significant lead", "volatility": "Volatility"}
    columns |= {"VaR_1%": "99% VaR", "ES_2.5%": "97.5% ES", "origin": "Made at"}
    opening = "The model that forecast each asset best, and its forecast of the next period"
    opening += f"{', in percent' * percent}. There is a 1 in 100 chance of losing more than the value at risk (VaR)."
    shown = rows.assign(significant=rows["significant"].map({True: "yes", False: "no"}))
    parts = [tag("div", tag("p", opening), table(shown, columns, "Asset"), class_="answer"), bullets(reading + refused)]
    parts.append(several)
    for number, (name, one) in enumerate(found.items()):
        details = tag("details", tag("summary", "Data, fits, diagnostics and backtest"), sections(one, [], "h3"))
        parts.append(tag("section", tag("h2", name, id=f"asset-{number}"), answer(one), details))
        advance(1)
    return join(parts)


def _page(title: str, body: Markup) -> str:
    policy: dict[str, Any] = {"http-equiv": "Content-Security-Policy"}
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", **policy, content="default-src 'none'; img-src data:; style-src 'unsafe-inline'"),
        tag("title", title),
        tag("style", Markup(resources.files(__package__).joinpath("style.css").read_text())),
    )
    footer = tag("footer", f"Made by jaxvol {VERSION}. The forecasts know only what the past has shown.")
    return "<!doctype html>\n" + tag("html", head, tag("body", tag("main", tag("h1", title), body, footer)), lang="en")
