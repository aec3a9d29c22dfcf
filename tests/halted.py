"""Small jobs of every kind that takes a checkpoint.

Run as a script with a release on the path, this writes each job's checkpoint twice, half-finished and finished, along
with the numbers that the job gave: `PYTHONPATH=<release> python tests/halted.py <folder>`.
"""

import contextlib
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd

import jaxvol as jv
from jaxvol.batching import running
from jaxvol.batching.checkpoint import Checkpoint


class Job(NamedTuple):
    """`run` returns an array. Its part `settled` depends only on work that was done in the first `saves` saves."""

    run: Callable[..., np.ndarray]
    saves: int
    settled: tuple | slice


def returns(assets, length):
    """A different stretch of the bundled returns in each column."""
    values = jv.datasets.sp500().returns["sp500"].to_numpy()
    return np.stack([values[1500 + 400 * asset :][:length] for asset in range(assets)], axis=1)


def correlated(length):
    return pd.DataFrame(returns(3, length) @ [[1, 0.5, 0.4], [0, 1, 0.3], [0, 0, 1]], columns=list("abc"))


def sampling(model, method, parameter, draws, assets=1, length=120):
    def run(**options):
        y = returns(assets, length)
        result = jv.sample(model, y, method=method, chains=1, draws=draws, warmup=20, **options)
        return np.ravel(result.draws[parameter])

    return run


def backtesting(models, assets, steps, **settings):
    def run(**options):
        study = jv.backtest(models, returns(assets, 100 + steps), window=100, steps=steps, **settings, **options)
        return study.forecasts["variance"].to_numpy()

    return run


def learning(**options):
    models = {"plain": jv.SV(), "walk": jv.RandomWalkSV()}
    method = jv.inference.LiuWest(64, runs=1)
    found = jv.learn(models, returns(1, 130), method=method, prior={"mu": jv.priors.Normal(0, 1)}, **options)
    return np.concatenate([result.log_evidence for result in found.values()])


def sampling_jointly(**options):
    result = jv.sample(jv.FactorSV(), correlated(30), chains=1, draws=8, warmup=20, **options)
    return np.ravel(result.draws["factor_phi"])


def backtesting_jointly(**options):
    study = jv.backtest(["mewma", "ccc"], correlated(106), window=100, steps=6, refit_every=3, risk=0.05, **options)
    return study.portfolio.forecasts["variance"].to_numpy()


JOBS = {
    "independence": Job(sampling("garch", "independence", "omega", 100, assets=2), 4, np.s_[:100]),
    "grid": Job(sampling("sv", "auto", "phi", 100), 2, np.s_[:100]),
    "random-walk": Job(sampling("garch", "random-walk", "omega", 260), 3, np.s_[:250]),
    "mixture": Job(sampling("sv", jv.inference.Mixture(interweave=False), "phi", 260, length=20), 3, np.s_[:250]),
    "nuts": Job(sampling("garch", jv.inference.NUTS(acceptance=0.9), "omega", 260), 3, np.s_[:250]),
    "pmmh": Job(sampling("sv", jv.inference.PMMH(particles=64), "phi", 100, length=40), 2, np.s_[:100]),
    "learn": Job(learning, 3, np.s_[:258]),
    "refitted-backtest": Job(backtesting(["garch", "ewma"], 1, 4, risk=0.05), 1, np.s_[:4]),
    "pooled-backtest": Job(backtesting("sv", 2, 8), 1, np.s_[:8]),
    "relayed-backtest": Job(backtesting("garch", 2, 2, method="posterior"), 1, np.s_[:2]),
    "joint-sample": Job(sampling_jointly, 4, np.s_[:3]),
    "joint-backtest": Job(backtesting_jointly, 4, np.s_[:9]),
}


@contextlib.contextmanager
def interrupted_after(saves):
    """Press Ctrl-C just after that many saves. Tasks run in turn, so it is known which were finished."""
    save = Checkpoint.save
    done = []

    def counted(self, *arguments, **options):
        if len(done) >= saves:
            raise KeyboardInterrupt
        done.append(save(self, *arguments, **options))

    with mock.patch.object(Checkpoint, "save", counted), mock.patch.object(running, "cores", lambda: 1):
        try:
            yield
        except KeyboardInterrupt:
            return
    raise AssertionError(f"The job ended within {saves} saves.")


def write(folder):
    for name, job in JOBS.items():
        if (folder / f"{name}.npy").exists():
            continue
        for path in folder.glob(f"{name}-*.ckpt"):
            path.unlink()
        numbers = job.run(checkpoint=folder / f"{name}-finished.ckpt")
        with interrupted_after(job.saves):
            job.run(checkpoint=folder / f"{name}-half.ckpt")
        np.save(folder / f"{name}.npy", numbers)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jv.ConvergenceWarning)  # the jobs are tiny on purpose
    write(Path(sys.argv[1]))
