"""Lopes and Polson's General Electric example: normal errors against t errors with 2 to 20 degrees of freedom.

All twenty models are learnt in one batch by Liu and West's method, under the chapter's prior cut to a stationary phi.
It prints the last probabilities, and draws the probabilities and the model-averaged volatility through time.
"""

import argparse
import sys

import matplotlib.pyplot as plt
import pandas as pd

import jaxvol as jv

PRIOR = {"state": jv.priors.NormalInverseGamma([0, 1], [[10, 0], [0, 10]], shape=1.5, scale=0.015)}
# A t with a billion degrees of freedom is the normal to nine digits, and lets it share the batch.
FREEDOMS = {"normal": 1e9} | {f"t{nu}": nu for nu in range(2, 21)}
MODELS = {name: jv.SV(errors=jv.UnscaledT(nu), initial=(0, 10)) for name, nu in FREEDOMS.items()}


def draw(table: jv.Comparison, returns: pd.Series, path: str) -> None:
    figure, (top, middle, bottom) = plt.subplots(3, figsize=(10, 11), layout="constrained")
    chances, volatility = table.probabilities(), table.volatility()
    order = [*list(MODELS)[1:], "normal"]
    colours = [*plt.get_cmap("viridis", len(order) - 1).colors, "firebrick"]
    top.stackplot(chances.index, chances[order].T, labels=order, colors=colours)
    top.set(title="Posterior model probabilities", ylim=(0, 1))
    top.legend(ncols=2, loc="center left", bbox_to_anchor=(1, 0.5), reverse=True, frameon=False)
    factors = table.log_bayes_factors("normal")
    for name in ("t4", "t8", "t12", "t20"):
        middle.plot(factors[name], label=name, color=colours[order.index(name)])
    middle.axhline(0, color="firebrick", linewidth=0.8)
    middle.set(title="Log Bayes factors against normal errors")
    middle.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    bottom.plot(returns.abs(), ".", color="0.7", markersize=2, label="absolute return")
    bottom.fill_between(volatility.index, volatility["lower"], volatility["upper"], alpha=0.3, label="90% band")
    bottom.plot(volatility["median"], label="median")
    bottom.set(title="Model-averaged filtered volatility", ylabel="per cent", ylim=(0, 1.1 * returns.abs().max()))
    bottom.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    for axes in (top, middle, bottom):
        axes.margins(x=0)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="dated monthly percent log returns of one asset: in the chapter, GE, 1926 to 1999")
    parser.add_argument("--particles", type=int, default=100_000, help="for each model")
    parser.add_argument("--figure", default="tails.png")
    arguments = parser.parse_args()
    returns = jv.read(arguments.file, kind="returns").returns.iloc[:, 0]
    method = jv.inference.LiuWest(arguments.particles, shrinkage=0.95)
    table = jv.compare(
        jv.learn(MODELS, returns, method=method, prior=PRIOR, fixed=["nu"], progress=sys.stderr.isatty())
    )
    print(table[["log_evidence", "log_evidence_mcse", "probability"]].to_string(float_format="{:.3f}".format))
    draw(table, returns, arguments.figure)


if __name__ == "__main__":
    main()
