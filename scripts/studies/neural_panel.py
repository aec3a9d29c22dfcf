"""Train one neural recursion on many stocks' earlier years, and score it on their later ones beside GJR-t.

Every model has t errors and a level for each stock, and keeps its parameters through the later years. The script
prints a Markdown table of one-day log scores.
"""

import argparse
import time
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import jaxvol as jv
from jaxvol.models import REAL, AbstractRecursive, Interval, parameter

LATER_SHARE = 0.3
VALIDATION_SHARE = 0.2


class NeuralComponents(AbstractRecursive):
    """A variance and its slow trend. A network sets how far each follows the news, and how fast the first reverts.

    The network sees only ratios, the standardised shock and the variance over its trend, so it suits a stock of any
    size. The news is the squared shock as a t density weighs it, which bounds the effect of a bad price.
    """

    net: eqx.nn.MLP
    level: float = parameter(REAL, default=0.0)
    reversion: float = parameter(Interval(0.0, 0.1), default=0.002)
    mean: jv.ZeroMean = jv.ZeroMean()
    errors: jv.StudentT = jv.StudentT(6.0)

    def init(self, shocks: Any) -> Any:
        return jnp.full(2, jnp.exp(self.level))

    def predict(self, state: Any) -> Any:
        return state[0]

    def update(self, state: Any, shock: Any) -> Any:
        variance, trend = state
        error = shock / jnp.sqrt(variance)
        nu = self.errors.nu
        news = variance * (nu + 1) * error**2 / (nu - 2 + error**2)
        inputs = jnp.stack([jnp.arcsinh(error), jnp.log(variance / trend)])
        to_news, to_trend, trend_to_news = jnp.array([0.2, 0.1, 0.02], state.dtype) * self.net(inputs)
        variance += to_news * (news - variance) + to_trend * (trend - variance)
        trend += trend_to_news * (news - trend) + self.reversion * (jnp.exp(self.level) - trend)
        return jnp.stack([variance, trend])

    def starts(self, y: Any) -> list[Any]:
        return [self.replace({"level": 2 * jnp.log(1.4 * jnp.nanmean(jnp.abs(y)))})]


def log_scores(fit: jv.Fit, later: pd.DataFrame) -> pd.DataFrame:
    """Each later return's log density given the earlier ones, by date and stock."""
    variance = fit.update(later).volatility("predicted")["variance"].unstack(0).reindex_like(later)
    nu = fit.params["nu"][later.columns].to_numpy()
    return later * 0 + stats.t.logpdf(later, nu, scale=np.sqrt(variance * (nu - 2) / nu))


def comparison(scores: pd.DataFrame, rival: pd.DataFrame) -> str:
    """The gain a return, Diebold and Mariano's statistic for the daily means, and the share of the stocks that gain."""
    if scores is rival:
        return ""
    test = jv.stats.diebold_mariano(-rival.mean(axis=1).dropna(), -scores.mean(axis=1).dropna())
    gains = scores - rival
    return f"{np.nanmean(gains):+.4f}; t {test.statistic:.1f}; {np.mean(gains.mean() > 0):.0%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="daily prices of many stocks over several years, a column a stock")
    parser.add_argument("--seed", type=int, default=0, help="of the network's first weights and the minibatches")
    given = parser.parse_args()
    returns = jv.read(given.file).returns
    cut = round(len(returns) * (1 - LATER_SHARE))
    returns = returns.loc[:, returns.iloc[: round(cut * (1 - VALIDATION_SHARE))].count() >= 20]
    earlier = returns.iloc[:cut]
    later = returns.iloc[cut:]
    print(f"{returns.shape[1]} stocks, scored on {len(later)} days from {later.index[0]:%Y-%m-%d}\n")

    network = eqx.nn.MLP(2, 3, 16, 1, jnp.tanh, jax.nn.sigmoid, key=jax.random.key(given.seed))
    training = {"validation": VALIDATION_SHARE, "seed": given.seed}
    entrants: dict[str, tuple[Any, dict[str, Any]]] = {
        "GJR-t for each stock": ("gjr-t", {}),
        "GJR-t shared": ("gjr-t", {"shared": ["alpha", "gamma", "beta", "nu"]}),
        "Network shared": (NeuralComponents(network), {"shared": ["net", "reversion", "nu"], **training}),
    }
    scores = {}
    notes = {}
    for name, (model, options) in entrants.items():
        with warnings.catch_warnings(action="ignore", category=jv.ConvergenceWarning):  # the table counts failures
            began = time.perf_counter()
            fit = jv.fit(model, earlier, **options)
            notes[name] = f"{time.perf_counter() - began:.0f} s | {fit.converged.sum()}"
            scores[name] = log_scores(fit, later)

    rivals = list(scores)[:2]
    print(f"| Model | Fit | Converged | Log score | Over {' | Over '.join(rivals)} |\n{'| --- ' * 6}|")
    for name, found in scores.items():
        gains = " | ".join(comparison(found, scores[rival]) for rival in rivals)
        print(f"| {name} | {notes[name]} | {np.nanmean(found):.4f} | {gains} |")


if __name__ == "__main__":
    main()
