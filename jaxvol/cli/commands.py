"""The application and its commands.

A command imports pandas only once it runs, and JAX only once its options and its file have been read. So `--help` and
most mistakes are answered at once.
"""

from typing import Annotated

import typer

import jaxvol
from jaxvol.cli.cache import cache
from jaxvol.cli.doctor import doctor
from jaxvol.cli.estimating import describe, fit, sample
from jaxvol.cli.forecasting import backtest, forecast
from jaxvol.cli.measuring import measures
from jaxvol.cli.reporting import report
from jaxvol.cli.updating import update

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


for _command in (describe, measures, fit, sample, update, forecast, backtest, report, doctor, cache):
    app.command()(_command)
