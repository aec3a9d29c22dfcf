"""Repeat Lopes, Aguilar and West's currency study: three factors with moving loadings, on rates against the dollar."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxvol as jv

# Theirs were the mark, pound, yen, French franc, Canadian dollar and peseta. The euro replaced three of them.
CURRENCIES = ["EUR", "GBP", "JPY", "CHF", "CAD", "SEK"]
SHOWN = ["GBP", "JPY", "CHF"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="daily euro reference rates, with the columns USD, GBP, JPY, CHF, CAD and SEK")
    parser.add_argument("--last", type=int, default=1000, help="how many returns to use")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--figure", type=Path, default=Path("build/currencies.png"))
    given = parser.parse_args()
    rates = jv.read(given.file).prices.assign(EUR=1.0)
    y = 100 * np.log(rates[CURRENCIES].rdiv(rates["USD"], axis=0)).diff().iloc[-given.last :]
    model = jv.FactorSV(3, identification="unit-lower", time_varying=True)
    # With six currencies a factor can absorb one of them whole. This prior keeps their own variances off zero.
    prior = {"mu": jv.priors.Normal(-2.5, 1)}
    posterior = jv.sample(model, y - y.mean(), prior=prior, draws=given.draws)
    print(posterior.loadings().round(2), end="\n\n")
    shares = posterior.variance_shares(by_date=True)[1].unstack("asset")[CURRENCIES]
    paths = posterior.loading_paths()["mean"].xs(1, level="factor").unstack("asset")[CURRENCIES]
    by_quarter = pd.concat({"loading on the euro's factor": paths[SHOWN], "its share": shares[SHOWN]}, axis=1)
    print(by_quarter.groupby(by_quarter.index.to_period("Q")).mean().round(2), end="\n\n")
    print(posterior.summary()[["ess_bulk", "rhat"]].describe().loc[["min", "50%", "max"]].round(2))

    figure, axes = plt.subplots(len(SHOWN), 2, figsize=(12, 8), layout="constrained")
    for (left, right), currency in zip(axes, SHOWN, strict=True):
        jv.plots.loadings(posterior, asset=currency, ax=left)
        jv.plots.variance_shares(posterior, asset=currency, ax=right)
    given.figure.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(given.figure, dpi=110)


if __name__ == "__main__":
    main()
