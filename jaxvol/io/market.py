"""Market data, and how prices become returns."""

import dataclasses

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError
from jaxvol.io.numeric_dates import from_numbers


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MarketData:
    """Returns, with the prices that they came from where there are any. Each table has one column an asset.

    Attributes
    ----------
    returns
        Those made from prices are `100 * log` changes, dated by the later price.
    prices
        The prices behind them, which may be adjusted.
    high
        Each bar's high, as the file has it.
    low
        Its low.
    volume
        The trading volume.
    notes
        What was decided in reading the file.
    open
        Each bar's open.
    close
        Its close.
    realized
        Each day's realized variance, in the returns' squared units. A file that has nothing else gets NaN as returns.
    measures
        The measures that go with it, by name: the quarticity `"rq"`, and the semivariances `"rv_down"` and `"rv_up"`.
    kind
        What a file's values were read as, in the words of `jv.read`.
    levels
        Where that is `"changes"`, the prices or yields whose differences stand in place of returns.

    Examples
    --------
    >>> data = jv.datasets.sp500()
    >>> len(data.prices) - len(data.returns)
    1
    """

    returns: pd.DataFrame
    prices: pd.DataFrame | None = None
    high: pd.DataFrame | None = None
    low: pd.DataFrame | None = None
    volume: pd.DataFrame | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    open: pd.DataFrame | None = None
    close: pd.DataFrame | None = None
    realized: pd.DataFrame | None = None
    measures: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    kind: str | None = None
    levels: pd.DataFrame | None = None

    def __repr__(self) -> str:
        index = self.returns.index
        span = f", {label(index[0])} to {label(index[-1])}" if len(index) else ""
        return f"MarketData({len(index):,} returns of {self.returns.shape[1]} asset(s){span})"


def quotes_of(data: MarketData | None) -> pd.DataFrame | None:
    """The prices or other levels from which the returns were made, if they are known."""
    if data is None:
        return None
    return data.levels if data.kind == "changes" else data.prices


def with_quotes(data: MarketData, quotes: pd.DataFrame | None) -> MarketData:
    """The same returns, with another table as their `quotes_of`."""
    if data.kind == "changes":
        return dataclasses.replace(data, levels=quotes)
    return dataclasses.replace(data, prices=quotes)


def level_changes(levels: pd.DataFrame) -> pd.DataFrame:
    """The differences. One that follows a gap spans the gap."""
    return (levels - levels.ffill().shift()).iloc[1:]


def log_returns(prices: pd.DataFrame) -> pd.DataFrame:
    """Percent log returns. One that follows a gap spans the gap, and is never set to zero."""
    values = prices.to_numpy()
    if np.any(values <= 0):
        row, column = np.argwhere(values <= 0)[0]
        raise DataError(
            f"Prices must be above zero, but {prices.columns[column]!r} is {prices.iat[row, column]:g} at "
            f"{place(prices.index, row)}. To take such prices as missing, say nonpositive='missing' (--nonpositive "
            "missing). For price changes in place of returns, say kind='changes' (--kind changes)."
        )
    earlier = prices.ffill().to_numpy() if np.isnan(values).any() else values
    return pd.DataFrame(100 * np.log(values[1:] / earlier[:-1]), prices.index[1:], prices.columns, copy=False)


def label(value: object) -> str:
    """A date without its midnight, or any other index value as text."""
    return str(value.date() if isinstance(value, pd.Timestamp) and value == value.normalize() else value)


def place(index: pd.Index, row: int) -> str:
    """Where a row is, for a message."""
    numbered = index.dtype.kind in "iu" and from_numbers(np.array([index[row]], float), named=False) is None
    return f"row {index[row]}" if numbered else label(index[row])
