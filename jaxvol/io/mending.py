"""Making a night's data fit a panel, so that one asset's fault does not stop the others."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError
from jaxvol.io.extending import NothingNew, new_rows, with_last_prices
from jaxvol.io.labels import by_date, dates_of
from jaxvol.io.market import MarketData, quotes_of, with_quotes
from jaxvol.io.panel import Panel, as_frame


class Mended(NamedTuple):
    """The panel with any returns that came late; the new data less the faulty assets'; and their faults, by number."""

    held: Panel
    data: Any
    faults: dict[int, str]


def mended(held: Panel, given: Any) -> Mended:
    """Only a dated table of several assets can be mended. If every asset has a fault, the first is raised."""
    data = with_last_prices(held, given)
    returns = data.returns if isinstance(data, MarketData) else data
    if len(held.assets) == 1 or not isinstance(returns, pd.DataFrame):
        return Mended(held, data, {})
    returns = as_frame(returns)
    if dates_of(returns.index) is None or dates_of(held.index) is None or returns.columns.has_duplicates:
        return Mended(held, data, {})
    market = data if isinstance(data, MarketData) else MarketData(returns)
    if not _fault(held, market):
        return Mended(held, data, {})

    faults = {}
    for asset, name in enumerate(held.assets):
        one = dataclasses.replace(market, returns=returns[[name]]) if name in returns else None
        fault = _fault(_with_late_returns(held.only(asset), one), one) if one else "It is not in the new data."
        if fault:
            faults[asset] = fault
    if len(faults) == len(held.assets):
        raise DataError(f"No asset's new data can be used. {held.name(0)}: {faults[0]}")
    market = _without(held, dataclasses.replace(market, returns=returns), list(faults))
    return Mended(_with_late_returns(held, market), market, faults)


def _fault(held: Panel, data: MarketData) -> str | None:
    try:
        new_rows(held, data)
    except NothingNew:
        return None
    except DataError as error:
        return str(error)
    return None


def _with_late_returns(held: Panel, data: MarketData) -> Panel:
    """With the new data's returns on the rows after each asset's last, where it had none."""
    numbers = data.returns.reindex(columns=held.assets).apply(pd.to_numeric, errors="coerce")
    try:
        given = by_date(numbers, held.index, "The new data")
    except DataError:  # they have no date in common
        return held
    if given is None:
        return held
    values = given.to_numpy(float).T
    is_late = ~np.logical_or.accumulate(np.isfinite(held.values)[:, ::-1], axis=1)[:, ::-1] & np.isfinite(values)
    if not is_late.any():
        return held
    closed = None if held.closed is None else held.closed & ~is_late
    market = held.market
    earlier = quotes_of(market)
    later = quotes_of(data)
    if market is not None and earlier is not None and later is not None:
        known = later.loc[: earlier.index[-1]].reindex(columns=earlier.columns)
        market = with_quotes(market, known.combine_first(earlier))
    return dataclasses.replace(held, values=np.where(is_late, values, held.values), closed=closed, market=market)


def _without(held: Panel, data: MarketData, assets: list[int]) -> MarketData:
    """The data, in which these assets have only what is held of them already."""
    names = held.assets[assets]
    dates = dates_of(data.returns.index)
    known = dates_of(held.index)
    past = pd.DataFrame(held.values[assets].T, known, names).reindex(dates).set_axis(data.returns.index)
    returns = pd.concat([data.returns.drop(columns=names, errors="ignore"), past], axis=1)
    quotes = quotes_of(data)
    if quotes is not None:
        quotes = quotes.drop(columns=names, errors="ignore")
        if (earlier := quotes_of(held.market)) is not None:
            quotes = pd.concat([quotes, earlier.reindex(columns=names)], axis=1, sort=True)
    return dataclasses.replace(with_quotes(data, quotes), returns=returns)
