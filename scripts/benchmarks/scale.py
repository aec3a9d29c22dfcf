"""Measure how time and memory grow with assets, chains and cores, and print Markdown tables.

Run it on an idle Linux machine. Each case has a process of its own, with no compilation cache.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import pandas as pd

WINDOW, STEPS, MODELS, FEW, BUDGET = 500, 250, ["garch-t", "sv"], 8, 256 * 10**6


def load(file: str | None) -> pd.DataFrame:
    import jaxvol as jv

    if file is not None:
        return jv.read(file).returns.iloc[-WINDOW - STEPS :]
    return pd.DataFrame(jv.simulate(jv.SV(phi=0.95, sigma=0.25, nu=8.0), WINDOW + STEPS, paths=98).returns)


def measured(function: Callable[[], Any]) -> tuple[Any, dict[str, float]]:
    began = time.perf_counter()
    result = function()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return result, {"seconds": time.perf_counter() - began, "peak": peak}


def assets_case(returns: pd.DataFrame) -> list[dict]:
    import jaxvol as jv

    def run(copies: int) -> dict:
        panel = pd.concat([returns] * copies, axis=1, ignore_index=True)
        study, figures = measured(lambda: jv.backtest(MODELS, panel, window=WINDOW, steps=STEPS))
        return figures | {"assets": panel.shape[1], "status": study.forecasts["status"].value_counts().to_dict()}

    return [run(1), run(1), run(10)]


def chains_case(returns: pd.DataFrame) -> list[dict]:
    import jaxvol as jv

    def run(chains: int) -> dict:
        options = {"method": "mixture", "warmup": 200, "draws": 100, "thin": 1, "memory": BUDGET}
        posterior, figures = measured(lambda: jv.sample("sv", returns.iloc[-WINDOW:, 0], chains=chains, **options))
        return figures | {"chains": chains, "ess": posterior.summary()["ess_bulk"].min()}

    return [run(4), run(1024)]


def cores_case(returns: pd.DataFrame) -> dict[str, float]:
    import jaxvol as jv

    few, y = returns.iloc[:, :FEW], returns.iloc[-WINDOW:, 0]
    jobs = {
        f"`{name}` backtest, {FEW} assets": lambda name=name: jv.backtest(name, few, window=WINDOW, steps=STEPS)
        for name in MODELS
    }
    jobs["`mixture`, 8 chains"] = lambda: jv.sample("sv", y, method="mixture", chains=8, draws=2000, thin=1)
    return {name: min(measured(job)[1]["seconds"] for _ in range(3)) for name, job in jobs.items()}


CASES = {"assets": assets_case, "chains": chains_case, "cores": cores_case}


def apart(case: str, file: str | None, cores: int | None = None, devices: int = 1) -> Any:
    environment = os.environ | {"JAXVOL_CACHE_DIR": "", "JAX_NUM_CPU_DEVICES": str(devices)}
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    command = [sys.executable, __file__, *([file] if file else []), "--inside", case]
    found = subprocess.check_output(command, env=environment, preexec_fn=lambda: os.sched_setaffinity(0, allowed))
    return json.loads(found)


def table(heading: list[str], rows: list[list[Any]]) -> None:
    for row in (heading, ["---"] * len(heading), *rows):
        print(f"| {' | '.join(map(str, row))} |")
    print(flush=True)


def show_assets(file: str | None) -> None:
    runs, rows = apart("assets", file), []
    for run, state in zip(runs, ("compiling included", "warm", "warm"), strict=True):
        status, ratio = run["status"], run["seconds"] / runs[1]["seconds"]
        enough = sum(status.values()) - status.get("too-short", 0) - status.get("constant", 0)
        sound = f"{status['ok'] / enough:.2%}: {', '.join(f'{count:,} {name}' for name, count in status.items())}"
        rows.append(
            [f"{run['assets']:,}, {state}", f"{run['seconds']:,.0f} s", f"{ratio:.1f}x", f"{run['peak']:.2f} GB", sound]
        )
    table(["Assets", "Time", "Ratio", "Peak memory", "Sound windows"], rows)


def show_chains(file: str | None) -> None:
    runs = apart("chains", file)
    rows = [
        [f"{run['chains']:,}", f"{run['seconds']:.0f} s", f"{run['ess']:,.0f}", f"{run['peak']:.2f} GB"] for run in runs
    ]
    table(["Chains", "Time", "Least ESS", "Peak memory"], rows)
    print(f"The peak grew by {(runs[1]['peak'] - runs[0]['peak']) * 1e9 / BUDGET:.0%} of the budget.\n", flush=True)


def show_cores(file: str | None) -> None:
    one, *others = (apart("cores", file, *sizes) for sizes in ((1, 1), (2, 1), (2, 2)))
    rows = [[name, f"{one[name]:.1f} s", *(f"{one[name] / other[name]:.2f}x" for other in others)] for name in one]
    table(["Job", "One core", "Gain from two cores", "The same as two virtual devices"], rows)


def main() -> None:
    shows = {"assets": show_assets, "chains": show_chains, "cores": show_cores}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="daily prices of many assets, 751 or more; by default 98 are simulated")
    parser.add_argument("--only", nargs="+", choices=shows, default=list(shows))
    parser.add_argument("--inside", choices=CASES, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.inside:
        warnings.simplefilter("ignore")  # every failed window is counted by its status
        print(json.dumps(CASES[given.inside](load(given.file))))
    else:
        for name in given.only:
            shows[name](given.file)


if __name__ == "__main__":
    main()
