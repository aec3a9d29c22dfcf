"""Time the models of realized measures, and the making of those measures, and print a Markdown table."""

import argparse
import os
import tempfile
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import peers
from timing import Row, print_rows, timed

import jaxvol as jv

WINDOW = STEPS = 1000
PRICES = 10**6


def rolling(data: jv.MarketData) -> Iterator[Row]:
    def forecasts(model: str) -> pd.DataFrame:
        return jv.backtest(model, data, window=WINDOW, steps=STEPS, proxy="realized").forecasts

    def harx(ours: np.ndarray) -> tuple[float, str]:
        measure = data.realized.loc[data.returns.index].iloc[:, 0].to_numpy()
        began = time.perf_counter()
        theirs = peers.harx_forecasts(
            [measure[end - WINDOW : end] for end in range(len(measure) - STEPS, len(measure))]
        )
        seconds = time.perf_counter() - began
        return seconds, f"{seconds:.2f} s; median forecast gap {np.median(np.abs(theirs / ours - 1)):.0e}"

    def gjr() -> tuple[float, str]:
        seconds = timed(partial(forecasts, "gjr-t"))[2]
        return seconds, f"{seconds:.2f} s"

    table, first, warm = timed(partial(forecasts, "har"), 5)
    job = f"{STEPS:,} rolling `har` forecasts"
    yield Row(job, warm, f"{warm:.3f} s", first, "arch's HARX", partial(harx, table["realized"].to_numpy()))
    _, first, warm = timed(partial(forecasts, "realized-garch"))
    yield Row(f"{STEPS:,} rolling `realized-garch` forecasts", warm, f"{warm:.2f} s", first, "our `gjr-t`", gjr)


def intraday() -> Iterator[Row]:
    days = pd.bdate_range("2010", periods=PRICES // 391 + 1).to_numpy()
    times = (days[:, None] + np.timedelta64(1, "m") * np.arange(570, 961)).ravel()
    prices = 2000 * np.exp(np.cumsum(np.random.default_rng(0).normal(0, 5e-4, len(times))))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "prices.csv"
        pd.DataFrame({"Time": times, "Price": prices.round(2)}).to_csv(path, index=False)
        data, _, reading = timed(partial(jv.read, path))
    _, _, warm = timed(partial(jv.realized_measures, data))
    job = "A million one-minute prices to daily measures"
    yield Row(job, warm, f"{warm:.2f} s", None, "`jv.read` of them", lambda: (reading, f"{reading:.2f} s"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="daily returns and realized variances, 2,000 or more")
    data = jv.read(parser.parse_args().file)
    os.environ["JAXVOL_CACHE_DIR"] = ""
    warnings.simplefilter("ignore", jv.ConvergenceWarning)
    print_rows(row for rows in (rolling(data), intraday()) for row in rows)


if __name__ == "__main__":
    main()
