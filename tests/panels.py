"""Multivariate models and panels that several test files share."""

import functools

import numpy as np
import pandas as pd

import jaxvol as jv
from jaxvol.models.registry import MULTIVARIATE_STEMS

ASSETS = ["a", "b", "c"]
MODELS = {name: jv.models.named(name) for name in (*MULTIVARIATE_STEMS, "dcc-t", "factor-sv2", "factor-sv-t")}
MODELS |= {
    "dcc-gjr-const": jv.DCC(jv.GJR(mean=jv.ConstantMean())),
    "ccc-egarch": jv.CCC(jv.EGARCH()),
    "correlated-sv-walk": jv.CorrelatedSV(random_walk=True, correlated_shocks=True, mean=jv.ConstantMean()),
    "cholesky-sv-constant": jv.CholeskySV(time_varying=False, mean=jv.ConstantMean()),
    "factor-sv-constant": jv.FactorSV(idiosyncratic="constant", jumps=True, mean=jv.ConstantMean()),
    "factor-sv-correlated": jv.FactorSV(2, dynamics="correlated", identification="lower"),
    "factor-sv-switching": jv.FactorSV(dynamics="switching", identification="unit-lower"),
    "factor-sv-moving": jv.FactorSV(time_varying=True),
    "factor-sv-wishart": jv.FactorSV(2, dynamics="wishart"),
}


def dated(values, columns=ASSETS):
    return pd.DataFrame(values, pd.bdate_range("2020-01-01", periods=len(values), name="date"), columns)


@functools.cache
def panel(days=200):
    """Three assets with one volatile factor, from a simulator that is not the package's."""
    rng, level, rows = np.random.default_rng(0), np.zeros(4), []
    for _ in range(days):
        level = 0.95 * level + 0.25 * rng.normal(size=4)
        shocks = np.exp(level / 2) * rng.normal(size=4)
        rows.append(shocks[0] * np.array([1.0, 0.7, -0.4]) + 0.7 * shocks[1:])
    return dated(np.array(rows))


def with_gaps(model, y):
    """A day with no returns, and if the model takes them a late listing and a stray gap."""
    y = y.copy()
    y.iloc[len(y) // 2] = np.nan
    if model.takes_gaps:
        y.iloc[: len(y) // 10, 2] = y.iloc[len(y) // 3, 0] = np.nan
    return y


def prices(reference, file, columns=None):
    table = pd.read_csv(reference / "data" / file, index_col=0, parse_dates=True)
    return (100 * np.log(table if columns is None else table[columns]).diff()).iloc[1:]
