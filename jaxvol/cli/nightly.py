"""What the commands of a nightly job share: saved results, delivering a forecast, and an exit status for schedulers."""

import functools
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from jaxvol.core.errors import ConvergenceWarning, DataError

if TYPE_CHECKING:
    from jaxvol.cli.display import Output

DOUBTFUL = 3


def is_saved_result(path: Path | None) -> bool:
    """Whether a file is one of ours, and not data, which may be zipped too."""
    try:
        with zipfile.ZipFile(path.expanduser() if path else "") as archive:
            return "outline.npy" in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


def check_save(path: Path | None) -> None:
    """Refuse, before any work, a place that cannot be written or that holds anything but a saved result."""
    from jaxvol.io.output import check_writable

    if (
        path is not None
        and check_writable(path).exists()
        and path.expanduser().stat().st_size
        and not is_saved_result(path)
    ):
        raise DataError(f"--save would replace {str(path)!r}, which is not a saved result. Choose another name.")


def save(result: Any, path: Path | None) -> None:
    from jaxvol.cli.display import say

    if path is not None:
        result.save(path)
        say(f"Saved {path}")


def with_exit_status(command: Callable[..., None]) -> Callable[..., None]:
    """Under its option `strict`, a command that warned of anything ends with the status `DOUBTFUL`, after its work."""

    @functools.wraps(command)
    def run(**options: Any) -> None:
        if not options["strict"]:
            return command(**options)
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always", ConvergenceWarning)
            command(**options)
        if any(issubclass(one.category, ConvergenceWarning) for one in raised):
            raise typer.Exit(DOUBTFUL)

    return run


def deliver_forecast(
    output: "Output", result: Any, name: str, method: str, notes: list[str], horizon: int, options: dict[str, Any]
) -> None:
    """Forecast with these `options`. Every row says from which date."""
    import numpy as np

    from jaxvol.cli import joint
    from jaxvol.cli.display import flat
    from jaxvol.core.errors import ModelError, warn
    from jaxvol.io.market import label

    together = hasattr(result, "forecast_covariance")
    if not hasattr(result, "forecast") or not hasattr(result, "_sample"):
        raise ModelError(f"That file holds a {type(result).__name__}, and a forecast needs a fit or a posterior.")
    if not together and options.keys() & {"weights", "positions"}:
        raise ModelError("--weights and --positions need a multivariate model, such as dcc.")
    if not np.all(getattr(result, "converged", True)):
        warn("The estimate behind this forecast is doubtful.")
    panel = result._sample.panel
    origin = panel.index[-1]
    origins = {asset: panel.calendar(number)[-1] for number, asset in enumerate(result.assets)}
    table = flat(result.forecast(horizon, **options), result.assets)
    if "origin" not in table:
        table["origin"] = [origins.get(asset, origin) for asset in table["asset"]] if "asset" in table else origin
    document = {"model": name, "method": method, "origin": origin, "forecast": table, "notes": notes + result.notes}
    title = f"Forecast from {name} ({method}), made at {label(origin)}"
    if together:
        return joint.deliver_forecast(output, document, title, result, options["seed"])
    if earlier := [asset for asset in origins if origins[asset] != origin]:
        document["origins"] = origins
        title += f", or at an asset's own last date, as {label(origins[earlier[0]])} for {earlier[0]}"
    output.deliver(document, {title: table}, table)


def described(result: Any) -> tuple[str, str]:
    """A saved result's model and method."""
    method = "posterior" if hasattr(result, "draws") else getattr(result, "method", "")
    return type(getattr(result, "model", result)).__name__, method
