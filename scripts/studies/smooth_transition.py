"""Repeat Lopes and Salazar's comparison of six linear and smooth-transition log variances, by DIC."""

import argparse

import pandas as pd

import jaxvol as jv

MODELS = {"AR(1)": jv.SV(), "AR(2)": jv.MultiScaleSV(1, p=2)}
MODELS |= {f"LSTAR({order}), d={delay}": jv.SmoothTransitionSV(order, delay) for order in (1, 2) for delay in (1, 2)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="daily prices of one asset; by default the bundled S&P 500")
    parser.add_argument("--last", type=int, default=3000, help="how many returns to use")
    given = parser.parse_args()
    y = (jv.datasets.sp500() if given.file is None else jv.read(given.file)).returns.iloc[-given.last :, 0]
    posteriors = {name: jv.sample(model, y - y.mean()) for name, model in MODELS.items()}
    summaries = {name: posterior.summary() for name, posterior in posteriors.items()}
    cells = {
        name: own.apply(lambda row: f"{row['mean']:.3f} ({row['sd']:.3f})", axis=1) for name, own in summaries.items()
    }
    print(pd.concat(cells, axis=1).fillna("").to_string(), end="\n\n")
    table = jv.compare(posteriors)[["dic", "effective_parameters", "log_evidence", "log_evidence_mcse"]]
    print(table.assign(ess=[own["ess_bulk"].min() for own in summaries.values()]).round(2).to_string())


if __name__ == "__main__":
    main()
