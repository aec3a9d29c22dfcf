"""Three typical jobs on simulated returns, for timing a device."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxvol.core.errors import ConvergenceWarning
from jaxvol.models import SV
from jaxvol.verbs import backtest, sample, simulate

_WINDOW = 500
_ORIGINS = 250
_CHAINS = 1024
_CHAIN_RETURNS = 200
_WARMUP = 50


class Job(NamedTuple):
    """A job's short name, its size in words, and how to run it.

    `run` takes a verb's `dtype`, `devices` and `memory`. It returns positive numbers by which two runs can be compared:
    a backtest's variance forecasts, which are NaN where a window failed, or the chains' posterior means.
    """

    name: str
    description: str
    run: Callable[..., np.ndarray]


def jobs(size: float = 1) -> list[Job]:
    """The three jobs. `size` multiplies the backtests' assets and the chains' draws. At 1 each takes a CPU seconds."""
    garch_assets = math.ceil(16 * size)
    sv_assets = math.ceil(4 * size)
    draws = max(math.ceil(50 * size), 10)
    model = SV(phi=0.96, sigma=0.25)
    simulated = simulate(model, _WINDOW + _ORIGINS, paths=garch_assets, seed=0, dtype="float32")
    panel = np.asarray(simulated.returns, float).reshape(_WINDOW + _ORIGINS, garch_assets)
    return [
        Job(
            "garch-t backtest",
            f"{garch_assets} x {_ORIGINS} windows of {_WINDOW} days",
            functools.partial(_forecasts, "garch-t", panel),
        ),
        Job(
            "Bayesian sv backtest",
            f"{sv_assets} x {_ORIGINS} windows of {_WINDOW} days",
            functools.partial(_forecasts, "sv", panel[:, :sv_assets]),
        ),
        Job(
            "mixture chains",
            f"{_CHAINS:,} x {_WARMUP + draws} sweeps of {_CHAIN_RETURNS} days",
            functools.partial(_posterior_means, panel[:_CHAIN_RETURNS, 0], draws),
        ),
    ]


def _forecasts(model: str, panel: np.ndarray, **hardware: Any) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # a failed window shows as NaN
        study = backtest(model, panel, window=_WINDOW, steps=_ORIGINS, **hardware)
    return study.forecasts["variance"].to_numpy()


def _posterior_means(returns: np.ndarray, draws: int, **hardware: Any) -> np.ndarray:
    """Those of the typical volatility `exp(mu / 2)`, of `phi` and of `sigma`."""
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # the chains are short on purpose
        posterior = sample(
            "sv", returns, method="mixture", chains=_CHAINS, warmup=_WARMUP, draws=draws, thin=1, **hardware
        )
    found = posterior.draws
    return np.array([np.exp(found["mu"] / 2).mean(), found["phi"].mean(), found["sigma"].mean()])
