"""Compare the SV samplers on one simulated series, as Carlos Carvalho's slides on stochastic volatility do.

The series has intercept -0.00645, persistence 0.99 and shocks of 0.15. The script prints a Markdown table of
efficiencies, and draws each sampler's autocorrelations and volatility band. It needs matplotlib.
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import jaxvol as jv

TRUTH = jv.SV(mu=-0.00645 / (1 - 0.99), phi=0.99, sigma=0.15)
# Each method's steps for a kept draw. The slower it mixes, the more it needs for its ESS to be measurable.
THIN = {
    "grid": 1,
    "mixture": 3,
    "nuts": 1,
    "hmc": 1,
    "block": 15,
    "single-move": 25,
    "jpr": 25,
    "independence": 25,
    "random-walk": 50,
    "normal-ffbs": 15,
}
LAGS = 300


class Result(NamedTuple):
    posterior: jv.Posterior
    seconds: float
    band: Any


def run(method: str, y: np.ndarray, draws: int) -> Result:
    """Sample once briefly to compile, and then time the whole run, warm-up included."""
    with warnings.catch_warnings(action="ignore", category=jv.ConvergenceWarning):
        jv.sample("sv", y, method=method, chains=2, draws=draws if method == "grid" else 8, warmup=8, thin=1)
        began = time.perf_counter()
        posterior = jv.sample("sv", y, method=method, chains=2, draws=draws, thin=THIN[method])
        return Result(posterior, time.perf_counter() - began, posterior.volatility())


def autocorrelations(chains: np.ndarray, lags: int) -> np.ndarray:
    centred = chains - chains.mean()
    products = [np.mean(centred[:, lag:] * centred[:, : centred.shape[1] - lag]) for lag in range(lags + 1)]
    return np.array(products) / products[0]


def row(method: str, result: Result, exact: Result) -> str:
    summary = result.posterior.summary()
    ess, steps = summary["ess_bulk"].min(), result.posterior.draws["mu"].size * THIN[method]
    gap = np.mean(np.abs(result.band["volatility"] / exact.band["volatility"] - 1))
    width = np.mean((result.band["upper"] - result.band["lower"]) / (exact.band["upper"] - exact.band["lower"]))
    sigma = f"{summary.loc['sigma', 'mean']:.3f} ({summary.loc['sigma', 'mcse']:.3f})"
    speed = f"{ess:,.0f} | {steps / ess:,.0f} | {ess / result.seconds:,.1f}"
    return f"| `{method}` | {speed} | {sigma} | {gap:.1%} | {width:.2f} |"


def draw(results: dict[str, Result], volatility: np.ndarray, path: Path) -> None:
    figure = Figure(figsize=(11, 1.35 * len(results) + 0.8), layout="constrained")
    axes = figure.subplots(len(results), 2, sharex="col", sharey="col", width_ratios=[1, 3], squeeze=False)
    for (left, right), (method, (posterior, _, band)) in zip(axes, results.items(), strict=True):
        lags = min(LAGS // THIN[method], posterior.draws["mu"].shape[1] // 2)
        for name, chains in posterior.draws.items():
            left.plot(THIN[method] * np.arange(lags + 1), autocorrelations(chains, lags), label=name, linewidth=1)
        left.set_ylabel(method)
        right.fill_between(band.index, band["lower"], band["upper"], alpha=0.3, linewidth=0, label="90% band")
        right.plot(band["volatility"], linewidth=1, label="posterior")
        right.plot(volatility, color="black", linewidth=0.6, label="truth")
    for top, bottom, title, label in zip(
        *axes[[0, -1]], ("Autocorrelation", "Volatility"), ("Steps", "Day"), strict=True
    ):
        top.set_title(title)
        top.legend(ncols=3, fontsize="small", frameon=False, columnspacing=0.8, handlelength=1.2)
        bottom.set_xlabel(label)
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("samplers.png"), help="where to write the figure")
    parser.add_argument("--length", type=int, default=500, help="the number of returns")
    parser.add_argument("--draws", type=int, default=2000, help="kept draws in each of two chains")
    parser.add_argument("--methods", nargs="+", choices=THIN, default=list(THIN), help="the grid is always run")
    arguments = parser.parse_args()
    series, results = jv.simulate(TRUTH, arguments.length), {}
    print("| Method | ESS | Steps an effective draw | ESS/s | `sigma` (MCSE) | Volatility gap | Band width |")
    print("| --- " * 7 + "|")
    for method in dict.fromkeys(["grid", *arguments.methods]):
        results[method] = run(method, series.returns, arguments.draws)
        print(row(method, results[method], results["grid"]), flush=True)
    draw(results, series.volatility, arguments.out)


if __name__ == "__main__":
    main()
