"""Bundled data. The file NOTICE in this package gives its credit and licence."""

from importlib import resources

import pandas as pd

from jaxvol.io.market import MarketData, log_returns

__all__ = ["sp500"]


def sp500() -> MarketData:
    """The S&P 500's daily bars and volume from 1999 to 2018, from Kevin Sheppard's package arch.

    Returns
    -------
    MarketData
        Returns in percent, with the bars and the volume.

    Examples
    --------
    >>> jv.datasets.sp500().returns.shape
    (5030, 1)
    """
    with resources.files(__name__).joinpath("sp500.csv").open("rb") as file:
        table = pd.read_csv(file, index_col="date", parse_dates=True).astype(float)
    prices, high, low, volume, opening = (
        table[name].to_frame("sp500") for name in ("close", "high", "low", "volume", "open")
    )
    note = "Bundled S&P 500 closes, 1999 to 2018, from the package arch. Returns are 100 x their log change."
    return MarketData(log_returns(prices), prices, high, low, volume, [note], opening, prices.copy())
