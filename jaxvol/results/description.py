"""Descriptive statistics of returns."""

from typing import Any

import numpy as np
import pandas as pd

from jaxvol import stats
from jaxvol.io.panel import as_panel
from jaxvol.io.realized import as_market
from jaxvol.io.trading_days import with_calendars


def describe(y: Any, *, lags: int = 10) -> pd.DataFrame:
    """The returns' statistics, a row an asset.

    The kurtosis of a normal is 3, and `acf_squares` is the squares' first autocorrelation. The Jarque-Bera, Ljung-Box
    and ARCH-LM statistics each have a p-value, under their name and `_p`.

    Parameters
    ----------
    y
        The returns: `MarketData`, a series, or a table with time first and a column an asset. NaN is missing.
    lags
        The lags of the Ljung-Box and ARCH-LM tests.

    Returns
    -------
    pandas.DataFrame
        A row an asset.

    Examples
    --------
    >>> jv.describe(jv.datasets.sp500())["returns"].tolist()
    [5030]
    """
    panel = with_calendars(as_panel(as_market(y)))
    rows = []
    for asset, series in enumerate(panel.values):
        seen = pd.Series(series, panel.index).dropna()
        first, last = seen.index[[0, -1]] if len(seen) else (None, None)
        centred = seen - seen.mean()
        varies = seen.nunique() > 1
        standard = centred / centred.std(ddof=0) if varies else centred * np.nan
        squares = (centred**2 - (centred**2).mean()).to_numpy()
        sample = {
            "returns": len(seen),
            "first": first,
            "last": last,
            "missing": panel.length(asset) - len(seen),
            "zeros": int((seen == 0).sum()),
        }
        sizes = {"mean": seen.mean(), "sd": seen.std(), "min": seen.min(), "max": seen.max()}
        clustering = squares[1:] @ squares[:-1] / (squares @ squares) if squares.any() else np.nan
        shape = {"skewness": (standard**3).mean(), "kurtosis": (standard**4).mean(), "acf_squares": clustering}
        row = sample | sizes | shape | {"median": seen.median()}
        tests = stats.jarque_bera(seen), stats.ljung_box(seen, lags), stats.arch_lm(centred, lags)
        for name, test in zip(("jarque_bera", "ljung_box", "arch_lm"), tests, strict=True):
            row |= {name: test.statistic, f"{name}_p": test.pvalue}
        rows.append(row)
    return pd.DataFrame(rows, panel.assets)
