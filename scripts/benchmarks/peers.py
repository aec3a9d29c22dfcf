"""Running the benchmark's peers. Each raises `Absent` if it is not installed."""

import functools
import importlib
import importlib.util
import json
import os
import shutil
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import ModuleType

import jax
import numpy as np

from jaxvol.inference import diagnose


class Absent(Exception):
    """The peer is not installed."""


def require(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise Absent(name) from None


def is_installed(name: str) -> bool:
    """Whether there is such a package, for Python or for R."""
    return importlib.util.find_spec(name) is not None or _has_r_package(name)


@functools.cache
def _has_r_package(name: str) -> bool:
    probe = ["Rscript", "-e", f"library({name})"]
    return shutil.which("Rscript") is not None and subprocess.run(probe, capture_output=True).returncode == 0


def _run_r(package: str, returns: np.ndarray, *arguments: object) -> tuple[float, np.ndarray]:
    """The seconds that a package samples for, R's start-up excluded, and its draws."""
    if not _has_r_package(package):
        raise Absent(package)
    with tempfile.TemporaryDirectory() as folder:
        source, result = Path(folder, "returns.txt"), Path(folder, "draws.txt")
        np.savetxt(source, returns)
        command = ["Rscript", Path(__file__).with_name(f"{package}_run.R"), source, *arguments, result]
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True)
        return float(done.stdout.split()[-1]), np.loadtxt(result)


def stochvol(returns: np.ndarray, model: str, draws: int, burnin: int = 1000) -> tuple[float, float]:
    """The seconds, and the worst parameter's bulk ESS."""
    seconds, found = _run_r("stochvol", returns, model, draws, burnin)
    return seconds, float(diagnose(found[None]).ess_bulk.min())


def factorstochvol(returns: np.ndarray, factors: int, draws: int, burnin: int) -> tuple[float, np.ndarray]:
    """The seconds, and the loadings' draws."""
    return _run_r("factorstochvol", returns, factors, draws, burnin)


def numpyro_nuts(returns: np.ndarray, chains: int, draws: int, warmup: int) -> tuple[float, float]:
    """The warm seconds of NumPyro's NUTS on the non-centred SV model, and its worst parameter's bulk ESS.

    Warm-up and sampling are one compiled call a chain, and the chains share the cores as jaxvol's do.
    """
    numpyro = require("numpyro")
    laws = numpyro.distributions

    def model() -> None:
        mu, sigma = numpyro.sample("mu", laws.Normal(0, 100)), numpyro.sample("sigma", laws.HalfNormal(1))
        phi = 2 * numpyro.sample("share", laws.Beta(5, 1.5)) - 1
        noise = numpyro.sample("noise", laws.Normal().expand([len(returns)]))
        noise = noise.at[0].divide(jax.numpy.sqrt(1 - phi**2))
        path = jax.lax.scan(lambda last, new: (phi * last + new,) * 2, 0.0, noise)[1]
        numpyro.sample("y", laws.Normal(0, jax.numpy.exp((mu + sigma * path) / 2)), obs=returns)

    @jax.jit
    def chain(key: jax.Array) -> jax.Array:
        sampler = numpyro.infer.MCMC(
            numpyro.infer.NUTS(model), num_warmup=warmup, num_samples=draws, progress_bar=False
        )
        sampler.run(key)
        return jax.numpy.stack([sampler.get_samples()[name] for name in ("mu", "share", "sigma")], axis=1)

    def run(seed: int) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(compiled(jax.random.key(seed)))

    with jax.enable_x64(True):
        compiled = chain.lower(jax.random.key(0)).compile()
    began = time.perf_counter()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        found = np.stack(list(pool.map(run, range(chains))))
    return time.perf_counter() - began, float(diagnose(found).ess_bulk.min())


def particles_bootstrap(returns: np.ndarray, params: dict, count: int, runs: int) -> tuple[float, np.ndarray]:
    """The median warm seconds of the package particles' bootstrap filter, and its log-likelihoods.

    It needs NumPy 1, so it runs in the interpreter that `PARTICLES_PYTHON` names.
    """
    python = os.environ.get("PARTICLES_PYTHON")
    if not python:
        raise Absent("particles")
    job = {"returns": returns.tolist(), "count": count, "runs": runs} | {k: float(v) for k, v in params.items()}
    script = str(Path(__file__).with_name("particles_run.py"))
    done = subprocess.run([python, script], input=json.dumps(job), capture_output=True, text=True, check=True)
    seconds, logliks = np.array(json.loads(done.stdout)).T
    return float(np.median(seconds[1:])), logliks


def arch_forecasts(windows: list[np.ndarray], name: str) -> np.ndarray:
    """One-step variance forecasts from arch, started as jaxvol starts."""
    arch, (family, _, law) = require("arch"), name.partition("-")
    options = {"vol": "EGARCH" if family == "egarch" else "GARCH", "o": int(family != "garch"), "dist": law or "normal"}
    models = (arch.arch_model(y, mean="Zero", **options) for y in windows)
    fits = (
        model.fit(disp="off", show_warning=False, backcast=np.mean(y**2))
        for model, y in zip(models, windows, strict=True)
    )
    return np.array([fit.forecast(horizon=1).variance.iat[-1, 0] for fit in fits])


def harx_forecasts(windows: list[np.ndarray]) -> np.ndarray:
    """One-step forecasts of a realized variance, from arch's HARX."""
    harx = require("arch.univariate").HARX
    fits = (harx(measure, lags=[1, 5, 22], rescale=False).fit(disp="off") for measure in windows)
    return np.array([fit.forecast(horizon=1).mean.iat[-1, 0] for fit in fits])


def scivol_fits(windows: list[np.ndarray], student: bool) -> list[np.ndarray]:
    """Each window's estimates."""
    scivol = require("scivol")
    return [(scivol.GARCH(1, 1) + (scivol.StudentT() if student else scivol.Normal())).fit(y).params for y in windows]
