"""Repeat Lopes and Polson's jump study: the running Bayes factor of SV with jumps against SV, through 2007 and 2008."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import jaxvol as jv
from jaxvol import priors

STATE = {"mu": priors.Normal(0, 1), "phi": priors.Beta(20, 1.5), "sigma": priors.HalfNormal(0.3)}
# Theirs, for percent returns: about five falls a year, of about 3%.
JUMPS = {
    "jump_rate": priors.Beta(2, 100),
    "jump_mean": priors.Normal(-3, 0.1),
    "jump_sd2": priors.InverseGamma(10, 0.5),
}
DATES = ["2007-02-26", "2007-02-27", "2007-07-31", "2007-12-31", "2008-09-12", "2008-12-31"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="daily prices that cover 2007 and 2008; by default the bundled S&P 500")
    parser.add_argument("--particles", type=int, default=20_000)
    parser.add_argument("--figure", type=Path, default=Path("build/jumps.png"))
    given = parser.parse_args()
    y = (jv.datasets.sp500() if given.file is None else jv.read(given.file)).returns.iloc[:, 0].loc["2007":"2008"]
    models = {"sv": (jv.SV(), STATE), "sv-jump": (jv.JumpSV(), STATE | JUMPS)}
    learnt = {
        name: jv.learn(model, y, prior=prior, particles=given.particles) for name, (model, prior) in models.items()
    }
    factor = learnt["sv-jump"].log_evidence - learnt["sv"].log_evidence
    error = sum(one.log_evidence_error**2 for one in learnt.values()) ** 0.5

    def exact(date: str) -> float:
        posteriors = {name: jv.sample(model, y.loc[:date], prior=prior) for name, (model, prior) in models.items()}
        return jv.compare(posteriors)["log_evidence"].diff().iloc[-1]

    table = pd.DataFrame({"log Bayes factor": factor, "error": error}).asof(pd.to_datetime(DATES))
    print(table.assign(**{"on the grid": [exact(date) for date in DATES]}).round(2).to_string(), end="\n\n")
    posterior = jv.sample(jv.JumpSV(), y, prior=STATE | JUMPS)
    jumps = posterior.jumps()
    print(jumps.assign(actual=y).nlargest(5, "probability").round(2).to_string())

    figure, axes = plt.subplots(3, sharex=True, figsize=(9, 8), layout="constrained")
    posterior.plot(axes[0])
    axes[1].vlines(y.index, 0, jumps["probability"])
    axes[1].set(ylabel="Probability of a jump", ylim=(0, 1.05))
    axes[2].plot(factor)
    axes[2].axhline(0, color="grey", linewidth=0.8)
    axes[2].set(ylabel="Log Bayes factor for jumps")
    given.figure.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(given.figure, dpi=120)


if __name__ == "__main__":
    main()
