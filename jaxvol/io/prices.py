"""Readying a table of prices for returns: values at or below zero, and adjustment factors."""

import numpy as np
import pandas as pd

from jaxvol.io.aligning import AssetRows
from jaxvol.io.columns import Column, listed
from jaxvol.io.market import place
from jaxvol.io.shapes import logs
from jaxvol.io.vocabulary import factor_power, is_unadjusted

# A step in a factor's logarithm that is larger than this must show in a price that it has yet to adjust.
_LARGE_STEP = 0.1


def without_voids(prices: pd.DataFrame, nonpositive: str, notes: list[str]) -> pd.DataFrame:
    """With NaN for a zero between ordinary prices, or under `nonpositive="missing"` for every price not above zero."""
    is_void = prices.to_numpy() <= 0
    if not is_void.any():
        return prices
    what = "at or below zero"
    if nonpositive == "error":
        others = prices.where(prices != 0)
        is_void = ((prices == 0) & (others.ffill() > 0) & (others.bfill() > 0)).to_numpy()
        what = "of exactly zero, between ordinary ones,"
    if is_void.any():
        row, column = np.argwhere(is_void)[0]
        first = f"{listed([prices.columns[column]])} at {place(prices.index, row)}"
        notes.append(f"{is_void.sum():,} price(s) {what} were taken as missing. The first is {first}.")
    return prices.mask(is_void)


def adjusted(prices: pd.DataFrame, rows: AssetRows, chosen: list[Column], notes: list[str]) -> pd.DataFrame:
    """Closing prices after any columns of adjustment factors, which leave each asset's last price as it is."""
    factors = {column.place: column for column in rows.columns if column.role in ("factor", "stepped")}
    if any(column.role not in ("close", "") for column in chosen):
        return prices
    for factor in factors.values():
        if any(column.ticker for column in chosen) and not rows.is_long:
            break
        levels = rows.beside({column.name: factor for column in chosen})
        levels = levels.where(levels > 0).ffill().bfill().fillna(1.0)
        if power := _power(prices, levels, factor_power(factor.field)):
            prices = prices * (levels / levels.iloc[-1]) ** power
            notes.append(f"The prices were adjusted: {'multiplied' if power > 0 else 'divided'} by {factor.field!r}.")
    if not factors and is_unadjusted(chosen[0].field):
        notes.append(f"{chosen[0].field!r} is not adjusted for splits or dividends. Export the returns or factors too.")
    return prices


def _power(prices: pd.DataFrame, levels: pd.DataFrame, by_name: int) -> int:
    """1 to multiply, -1 to divide or 0 to leave: whichever removes the prices' jumps at the factor's large steps."""
    steps = np.diff(logs(levels.to_numpy()), axis=0)
    is_large = np.abs(steps) > _LARGE_STEP
    if not is_large.any():
        return by_name if steps.any() else 0
    jumps = np.nan_to_num(np.diff(logs(prices.ffill().to_numpy()), axis=0))[is_large]
    left = {power: np.abs(jumps + power * steps[is_large]) for power in (0, 1, -1)}
    best = min(left, key=lambda power: left[power].sum())
    # An unnamed column may be a count of shares, which also steps at a new issue. Every step must then show.
    return best if by_name or np.all(left[best] < left[0] / 2) else 0
