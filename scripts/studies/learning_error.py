"""How far each sequential learner is from the grid's exact answer, as a simulated series grows.

Errors are root mean squares over independent runs of one size: of the log evidence, and of sigma's posterior mean in
posterior standard deviations.
"""

import argparse
import warnings

import numpy as np

import jaxvol as jv

LEARNERS = {
    "particle-learning": jv.inference.ParticleLearning,
    "storvik": jv.inference.Storvik,
    "liu-west": jv.inference.LiuWest,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lengths", type=int, nargs="+", default=[250, 1000, 4000], help="rising")
    parser.add_argument("--particles", type=int, default=5000, help="in each run")
    parser.add_argument("--runs", type=int, default=8)
    arguments = parser.parse_args()
    y = jv.simulate(jv.SV(mu=-0.645, phi=0.99, sigma=0.15), arguments.lengths[-1]).returns
    posteriors = [jv.sample("sv", y[:length]) for length in arguments.lengths]
    exact = [(jv.compare(one)["log_evidence"].iloc[0], one.summary().loc["sigma"]) for one in posteriors]
    print("| Returns |", " | ".join(f"{length:,}" for length in arguments.lengths), "|")
    print("| --- " * (1 + len(exact)) + "|")
    warnings.simplefilter("ignore", jv.ConvergenceWarning)
    for name, learner in LEARNERS.items():
        # Each column has its own random numbers, so copies of the series are independent runs.
        copies, result, cells = np.tile(y[:, None], arguments.runs), None, []
        for rows, (evidence, sigma) in zip(np.split(copies, arguments.lengths[:-1]), exact, strict=True):
            method = learner(arguments.particles, runs=1)
            result = jv.learn("sv", rows, method=method) if result is None else result.update(rows)
            gaps = result.log_evidence.iloc[-1] - evidence, (result.params["sigma"] - sigma["mean"]) / sigma["sd"]
            cells.append("; ".join(f"{np.sqrt(np.mean(gap**2)):.2f}" for gap in gaps))
        print(f"| `{name}` |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
