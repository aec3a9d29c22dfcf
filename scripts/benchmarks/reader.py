"""Time `jv.read` beside `pandas.read_csv` with date parsing, on files of a million rows, and print a Markdown table."""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxvol as jv


def best_seconds(function: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        function(*arguments, **options)
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def files(rows: int) -> dict[str, tuple[pd.DataFrame, dict[str, str], dict[str, Any]]]:
    """Each file's table, how it is written, and what more pandas must be told to read it."""
    close = np.round(2000 * np.exp(np.cumsum(np.random.default_rng(0).normal(0, 1e-4, rows))), 2)
    times = pd.date_range("2015-01-01", periods=rows, freq="min")
    plain = pd.DataFrame({"Date": times, "Close": close})
    bars = plain.assign(Open=close, High=np.round(close + 1, 2), Low=np.round(close - 1, 2), Volume=np.arange(rows))
    days, tickers = divmod(np.arange(rows), 250)
    long = pd.DataFrame({"Date": pd.date_range("2005-01-01", periods=days[-1] + 1)[days], "Close": close})
    european, american = "%d.%m.%Y %H:%M", "%m/%d/%Y %H:%M"
    return {
        "Date and close": (plain, {}, {}),
        "Bars and volume": (bars, {}, {}),
        "Bars, with a time zone": (bars.assign(Date=times.tz_localize("Asia/Tokyo")), {}, {}),
        "Semicolons, decimal commas, day first": (plain, {"sep": ";", "decimal": ",", "date_format": european}, {}),
        "Thousands marks, newest first": (
            plain.assign(Close=[f"{value:,.2f}" for value in close])[::-1],
            {"date_format": american},
            {"thousands": ","},
        ),
        "Long form, 250 tickers": (long.assign(Ticker=[f"T{number}" for number in tickers]), {}, {}),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**6)
    print("| File | jaxvol | pandas | Ratio |\n| --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "prices.csv"
        for name, (table, form, hints) in files(parser.parse_args().rows).items():
            table.to_csv(path, index=False, **form)
            ours = best_seconds(jv.read, path)
            theirs = best_seconds(pd.read_csv, path, parse_dates=["Date"], **form, **hints)
            print(f"| {name} | {ours:.2f} s | {theirs:.2f} s | {ours / theirs:.1f}x |", flush=True)


if __name__ == "__main__":
    main()
