"""Adding new returns to the end of a panel."""

import dataclasses
import numbers
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError
from jaxvol.io.labels import check_order, dates_of, is_numbered, is_spelled, on_one_scale
from jaxvol.io.market import MarketData, level_changes, log_returns, place, quotes_of, with_quotes
from jaxvol.io.panel import Panel, as_panel, looks_like_prices
from jaxvol.io.revisions import changes


class NothingNew(DataError):
    """The new data end no later than those that are held."""


def with_last_prices(held: Panel, y: Any) -> Any:
    """New prices that begin after the last that are held, with those before them, so that no return is lost.

    An asset with no price on their first row gets its last one in the same way.
    """
    if not isinstance(y, MarketData) or held.market is None:
        return y
    _check_same_units(held.market, y)
    earlier = quotes_of(held.market)
    later = quotes_of(y)
    if earlier is None or later is None:
        return y
    if len(held.assets) == later.shape[1] == 1 and held.assets[0] in earlier:
        earlier = earlier[[held.assets[0]]].set_axis(later.columns, axis=1)
    indexes = earlier.index, later.index
    if not all(isinstance(index, pd.DatetimeIndex) for index in indexes) or indexes[0].tz != indexes[1].tz:
        return y
    # Returns that came later without their prices leave those out of date.
    if earlier.index[-1] != held.index[-1] or later.index[0] < earlier.index[0]:
        return y
    earlier = earlier.reindex(columns=later.columns)
    if later.index[0] <= earlier.index[-1] and len(later) > 1 and later.iloc[0].notna().all():
        return y
    before = earlier[earlier.index < later.index[0]].ffill().iloc[-1:]
    overlaps = len(later) > 1 and later.index[0] <= earlier.index[-1]
    if overlaps:
        before = before * np.where(later.iloc[0].isna(), 1, np.nan)  # the others may have been readjusted since
    quotes = pd.concat([before, later])
    returns = level_changes(quotes) if y.kind == "changes" else log_returns(quotes)
    return dataclasses.replace(with_quotes(y, quotes), returns=returns.iloc[1:] if overlaps else returns)


def _check_same_units(held: MarketData, new: MarketData) -> None:
    """Changes of a level cannot carry on percent log returns, nor the other way round."""
    for one, other in ((held, new), (new, held)):
        if one.kind == "changes" and (other.prices is not None or other.kind == "gross"):
            kind = held.kind or "prices"
            raise DataError(
                f"The history was read as {kind}, and the new data as {new.kind or 'prices'}, so their units differ. "
                f"Read them with kind={kind!r} (--kind {kind})."
            )


def new_rows(held: Panel, y: Any) -> tuple[Panel, int]:
    """`y` as rows that follow `held`, with its columns, and how many rows at its start repeated rows of `held`.

    A number is one new return, and so is a list with a number an asset. Rows without dates are numbered on.
    """
    assets = len(held.assets)
    y = with_last_prices(held, y)
    if isinstance(y, pd.Series) and assets > 1 and set(y.index) == set(held.assets):
        y = y.to_frame().T if y.name is not None else y.to_frame().T.reset_index(drop=True)
    elif isinstance(y, numbers.Real) or getattr(y, "shape", None) == ():
        y = np.reshape(y, 1)
    elif assets > 1 and (isinstance(y, list | tuple) or hasattr(y, "__array_namespace__")) and np.shape(y) == (assets,):
        y = np.reshape(y, (1, assets))
    given = _same_columns(held, as_panel(y))
    for asset, series in enumerate(given.values):
        made_from_prices = quotes_of(given.market) is not None
        if (
            given.has_returns
            and not made_from_prices
            and looks_like_prices(series)
            and np.nanmin(series) < np.nanmax(series)
        ):
            raise DataError(
                f"{held.name(asset)} has new values that look like prices, not returns. "
                "Pass their returns instead, or the whole file through jv.read."
            )
    index = given.index
    repeats = 0
    if (scale := _common_dates(held.index, index)) is not None:
        repeats = _repeats(held, given, *scale)
    elif is_numbered(index):
        numbered = is_numbered(held.index)
        following = held.index[-1] + 1 if numbered else len(held.index)
        if not numbered or index[0] < following:
            index = pd.RangeIndex(following, following + len(index))
    return dataclasses.replace(
        given, values=given.values[:, repeats:], index=index[repeats:], assets=held.assets
    ), repeats


def joined(held: Panel, new: Panel) -> Panel:
    """The rows held and then the new ones. Dates of different types become those of pandas."""
    index = held.index.append(new.index)
    alike = held.index.dtype == new.index.dtype and held.index.inferred_type == new.index.inferred_type
    if not alike and (scale := on_one_scale(held.index, new.index)) is not None:
        index = scale[0].append(scale[1])
    elif isinstance(held.index, pd.MultiIndex) and not alike and (stamps := dates_of(held.index)) is not None:
        index = stamps.append(new.index)
    values = np.hstack([held.values, new.values])
    return Panel(values, index, held.assets, new.market or held.market, has_returns=held.has_returns)


def _same_columns(held: Panel, given: Panel) -> Panel:
    """`given` with the columns of `held`, in their order."""
    if set(held.assets) <= set(given.assets):
        columns = given.assets.get_indexer(held.assets)
        return dataclasses.replace(given, values=given.values[columns], assets=held.assets)
    unnamed = any(list(panel.assets) == list(range(len(panel.assets))) for panel in (held, given))
    if len(given.assets) == len(held.assets) and (unnamed or len(held.assets) == 1):
        return given
    absent = next(asset for asset in held.assets.tolist() if asset not in given.assets)
    raise DataError(
        f"The new data have {len(given.assets):,} column(s), and none is {absent!r}. "
        f"They need the same {len(held.assets):,} as before."
    )


def _common_dates(held: pd.Index, given: pd.Index) -> tuple[pd.Index, pd.Index] | None:
    """The dates of both, if both have any. Those held may end early, where later rows came without dates."""
    dated = held[: _count_dated(held)]
    if not len(dated):
        return None
    zoned = [index.tz is not None for index in (dated, given) if isinstance(index, pd.DatetimeIndex)]
    scale = on_one_scale(dated, given)
    if len(set(zoned)) > 1 or (scale is not None and scale[1].has_duplicates):
        raise DataError(
            f"The new dates ({given.dtype}) cannot be compared with the old ({dated.dtype}). "
            "Give them the same time zone and frequency."
        )
    if scale is None and is_spelled(given) and dates_of(dated) is not None:
        raise DataError(
            f"New dates such as {given[0]!r} could be day first or month first. "
            "Settle it with pd.to_datetime(y.index, dayfirst=True), or False."
        )
    for dates in scale or ():
        check_order(dates)
    return scale


def _count_dated(index: pd.Index) -> int:
    """The rows before the first that is labelled by its own number."""
    if index.dtype.kind not in "ifO" or isinstance(index, pd.PeriodIndex | pd.MultiIndex):
        return len(index)
    numbered = np.flatnonzero(index.to_numpy(object) == np.arange(len(index)))
    return int(numbered[0]) if len(numbered) else len(index)


def _repeats(held: Panel, given: Panel, old: pd.Index, new: pd.Index) -> int:
    """Rows up to the last date held may be given again, as when a file has grown, but may not change.

    `old` and `new` are the dates of the two.
    """
    count = int(np.sum(new <= old[-1]))
    rows = np.flatnonzero(new[:count] >= old[0])
    places = old.get_indexer(new[rows])
    if len(rows):
        # A file that reaches back to the dated rows also repeats any that came after them without dates.
        undated = np.arange(min(len(held.index) - len(old), len(new) - count))
        rows = np.r_[rows, count + undated]
        places = np.r_[places, len(old) + undated]
        count += len(undated)
    found = places >= 0
    for asset in range(len(held.assets)):
        # An empty row that was not held, such as another asset's weekend, changes nothing.
        sizes = np.where(np.isfinite(given.values[asset, rows]), np.inf, 0)
        sizes[found] = changes(held, given, asset, rows[found], places[found])
        if sizes.any():
            # The first large change is named, since the small ones may be mere rounding.
            first = np.argmax(sizes >= sizes.max() / 2)
            before = held.values[asset, places[first]] if found[first] else np.nan
            raise DataError(
                f"The new data change the past at {place(given.index, rows[first])}. {held.name(asset)} had "
                f"{before:.6g} there, and now has {given.values[asset, rows[first]]:.6g}. "
                "Pass only the later rows, or estimate again."
            )
    if count == len(new):
        raise NothingNew(f"There is nothing new: no date is after {place(held.index, len(held.index) - 1)}.")
    return count
