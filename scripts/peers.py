"""Running the benchmark's peers. Each raises `Absent` if it is not installed."""

import functools
import importlib
import shutil
import subprocess
import tempfile
from pathlib import Path
from types import ModuleType

import numpy as np

from jaxvol.inference import diagnose


class Absent(Exception):
    """The peer is not installed."""


def require(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise Absent(name) from None


@functools.cache
def _has_stochvol() -> bool:
    probe = ["Rscript", "-e", "library(stochvol)"]
    return shutil.which("Rscript") is not None and subprocess.run(probe, capture_output=True).returncode == 0


def stochvol(returns: np.ndarray, model: str, draws: int, burnin: int = 1000) -> tuple[float, float]:
    """The seconds that stochvol samples for, R's start-up excluded, and its worst parameter's bulk ESS."""
    if not _has_stochvol():
        raise Absent("stochvol")
    with tempfile.TemporaryDirectory() as folder:
        source, result = Path(folder, "returns.txt"), Path(folder, "draws.txt")
        np.savetxt(source, returns)
        command = ["Rscript", Path(__file__).with_name("stochvol_run.R"), source, model, draws, burnin, result]
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True)
        return float(done.stdout.split()[-1]), float(diagnose(np.loadtxt(result)[None]).ess_bulk.min())


def arch_forecasts(windows: list[np.ndarray], student: bool) -> np.ndarray:
    """One-step variance forecasts from arch, started as jaxvol starts."""
    arch = require("arch")
    models = (arch.arch_model(y, mean="Zero", dist="t" if student else "normal") for y in windows)
    fits = (model.fit(disp="off", backcast=np.mean(y**2)) for model, y in zip(models, windows, strict=True))
    return np.array([fit.forecast(horizon=1).variance.iat[-1, 0] for fit in fits])


def scivol_fits(windows: list[np.ndarray], student: bool) -> None:
    scivol = require("scivol")
    for y in windows:
        (scivol.GARCH(1, 1) + (scivol.StudentT() if student else scivol.Normal())).fit(y)
