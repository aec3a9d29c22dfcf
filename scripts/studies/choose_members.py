"""Rank equal-weight combinations of candidate models, on data before 2016 alone, to choose `combined`'s."""

import argparse
import dataclasses
import itertools
import warnings

import numpy as np
import pandas as pd

import jaxvol as jv

LAST_DAY = "2015-12-31"
HORIZONS = [1, 5, 22]
OF_RETURNS = ["garch-t", "gjr-t", "egarch-t", "tgarch-t", "component-garch-t"]
OF_MEASURES = ["har-log", "har-log-leverage", "mem", "heavy-t", "realized-garch-t", "realized-egarch-t"]
# The candidates and the proxy, by the best that the data hold.
TIERS = {
    "measure": (["har", "har-log", "mem-symmetric"], "realized"),
    "realized": (OF_MEASURES, "realized"),
    "range": (["gjr-t", "egarch-t", *OF_MEASURES], "squared"),
    "returns": (OF_RETURNS, "squared"),
}


def mean_qlikes(data: jv.MarketData, tier: str, window: int, most: int) -> pd.DataFrame:
    """A row a combination of up to `most` members, and a column a horizon, over which the variance is summed."""
    candidates, proxy = TIERS[tier]
    early = dataclasses.replace(data, returns=data.returns.loc[:LAST_DAY])
    steps = len(early.returns) - window
    study = jv.backtest(candidates, early, window=window, steps=steps, horizon=HORIZONS, refit_every=20, proxy=proxy)
    for size in range(2, most + 1):
        for members in itertools.combinations(candidates, size):
            study = study.combine(" + ".join(members), members)
    scores = study.scores(summed=True)["qlike"]
    return scores.groupby(["model", "horizon"], sort=False).mean().unstack()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tier", choices=TIERS, help="what the files hold")
    parser.add_argument("files", nargs="+", help="daily data with that, or 'sp500' for the bundled bars")
    parser.add_argument("--window", type=int, default=1000)
    parser.add_argument("--most", type=int, default=3, help="the most members")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jv.ConvergenceWarning)
    tables = {}
    for file in arguments.files:
        data = jv.datasets.sp500() if file == "sp500" else jv.read(file)
        window = min(arguments.window, len(data.returns.loc[:LAST_DAY]) // 1000 * 500)
        qlikes = mean_qlikes(data, arguments.tier, window, arguments.most)
        tables[file.rpartition("/")[2]] = qlikes / qlikes.iloc[0]
    ratios = pd.concat(tables, axis=1)
    means = np.exp(np.log(ratios).mean(axis=1))
    ranked = pd.concat([ratios, means.to_frame(("mean", ""))], axis=1).loc[means.sort_values().index]
    is_shown = (np.arange(len(ranked)) < 12) | ranked.index.isin(TIERS[arguments.tier][0])
    print(f"QLIKE, over that of {ratios.index[0]}")
    print(ranked[is_shown].round(3).to_string())


if __name__ == "__main__":
    main()
