"""Race `combined` against the usual forecasters, and print the tables of race.md in Markdown."""

import argparse
import warnings

import pandas as pd

import jaxvol as jv

HORIZONS = [1, 5, 22]
REFITTED_DAILY = ["har", "har-log", "har-log-leverage"]
OTHERS = ["mem", "heavy-t", "realized-garch-t", "realized-egarch-t", "gjr-t", "combined"]
REFIT_EVERY = 20


def print_lead(study: jv.Backtest, benchmark: str, horizons: list[int]) -> None:
    """How far `combined` is ahead of the benchmark in QLIKE, and whether that could be chance."""
    print(f"| Horizon | Forecasts | `{benchmark}` | `combined` | Gain | Diebold-Mariano p | SPA p, of each |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    superiority = study.spa_test(summed=True)["pvalue"]
    for horizon in horizons:
        losses = study.losses(horizon=horizon, summed=True)
        theirs, ours = losses[benchmark], losses["combined"]
        test = jv.stats.diebold_mariano(ours, theirs, horizon=horizon)
        cells = [horizon, f"{len(losses):,}", f"{theirs.mean():.3f}", f"{ours.mean():.3f}"]
        cells += [f"{1 - ours.mean() / theirs.mean():.1%}", f"{test.pvalue:.3f}"]
        cells.append(f"{superiority[benchmark, horizon]:.3f}, {superiority['combined', horizon]:.3f}")
        print(f"| {' | '.join(map(str, cells))} |")
    print()


def realized_race(data: jv.MarketData) -> None:
    """The last 1,000 origins, with 1,000-day windows, scored against the realized variance."""
    options = {"window": 1000, "steps": 1000, "horizon": HORIZONS, "proxy": "realized"}
    study = jv.backtest(REFITTED_DAILY, data, **options)
    study = study.join(jv.backtest(OTHERS, data, refit_every=REFIT_EVERY, **options))
    print(study.to_markdown(summed=True))
    print_lead(study, "har-log", HORIZONS)


def race_on_bars(data: jv.MarketData, window: int) -> None:
    """Every window, scored against squared returns."""
    steps = len(data.returns) - window
    study = jv.backtest(["gjr-t", "combined"], data, window=window, steps=steps, horizon=HORIZONS)
    origins = pd.Index(study.forecasts["origin"])
    print(f"{window:,}-day windows, with origins from {origins.min():%Y-%m-%d} to {origins.max():%Y-%m-%d}\n")
    print_lead(study, "gjr-t", HORIZONS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--realized", help="daily returns and realized variances, 2,000 or more")
    parser.add_argument("--bars", nargs="*", default=[], help="daily bars, or 'sp500' for the bundled ones")
    arguments = parser.parse_args()
    warnings.simplefilter("once", jv.ConvergenceWarning)
    if arguments.realized:
        realized_race(jv.read(arguments.realized))
    for file in arguments.bars:
        data = jv.datasets.sp500() if file == "sp500" else jv.read(file)
        race_on_bars(data, 1000 if len(data.returns) > 2000 else 500)


if __name__ == "__main__":
    main()
