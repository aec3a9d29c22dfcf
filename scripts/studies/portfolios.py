"""Compare multivariate models out of sample, by the realised volatility of their minimum-variance portfolios."""

import argparse

import pandas as pd

import jaxvol as jv

MODELS = "dcc,ccc,bekk-scalar,vech,ogarch,factor-arch,latent-factor-arch3,uhlig,mewma,factor-sv3,cholesky-sv"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="daily prices of tens of stocks, a column each, with no gaps in the span used")
    parser.add_argument("--models", default=MODELS)
    parser.add_argument("--window", type=int, default=1000)
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--refit-every", type=int, default=125)
    given = vars(parser.parse_args())
    y = jv.read(given.pop("file")).returns.iloc[-given["window"] - given["steps"] :]
    models = {name: jv.models.named(name) for name in given.pop("models").split(",")}
    # At this size, moving coefficients would take longer than all the other models together.
    models |= {"cholesky-sv": jv.CholeskySV(time_varying=False)} if "cholesky-sv" in models else {}
    study = jv.backtest(models, y, method={"vech": "flexible"} if "vech" in models else "auto", progress=True, **given)
    scores = study.scores()
    table = pd.DataFrame({"volatility a year": (252 * scores["min_variance"]) ** 0.5})
    table["in the 90% set"] = study.comparison("min_variance")["best"]
    print(table.join(scores[["qlike", "log_score", "n"]]).sort_values("volatility a year").round(2).to_string())
    print(f"\nEqual weights: {(252 * (y.iloc[-given['steps'] :].mean(axis=1) ** 2).mean()) ** 0.5:.2f}")


if __name__ == "__main__":
    main()
