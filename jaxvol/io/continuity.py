"""Whether new rows carry on the history before them: as returns, in its unit, and from its next date."""

import numpy as np
import pandas as pd

from jaxvol.io.labels import dates_of
from jaxvol.io.market import label
from jaxvol.io.panel import Panel
from jaxvol.io.revisions import prices_of

_RECENT = 20
_YEAR = 250
# Fractions and percent differ 100-fold. A lull or a crash moves the size of returns by far less, and for fewer days.
_SMALLER = 10
_LARGER = 30
_FEWEST_SMALL = 5
_FEWEST_LARGE = 3
_IMPOSSIBLE_MOVE = 50
_FEWEST_REPEATED = 5
_DAY = pd.Timedelta(days=1)


def continuity_warnings(whole: Panel, first: int) -> dict[int, str]:
    """What is suspect, by asset, about the rows of `whole` from `first` on, given those before."""
    stamps = dates_of(whole.index)
    found = {}
    by_calendar: dict[bytes, str | None] = {}
    for asset, series in enumerate(whole.values):
        old = series[:first][np.isfinite(series[:first])]
        new = series[first:][np.isfinite(series[first:])]
        causes = []
        if len(new) and old.any():
            causes.append(_prices_for_returns(old, new, _last_price(whole, asset, first)) or _other_unit(old, new))
        if stamps is None:
            causes.append(_counted_twice(old, new))
        else:
            rows = whole.rows(asset)
            if (calendar := rows.tobytes()) not in by_calendar:
                by_calendar[calendar] = _out_of_step(stamps[rows].tz_localize(None), int(np.sum(rows < first)))
            causes.append(by_calendar[calendar] or _late_start(prices_of(whole, asset), stamps, first))
        if any(causes):
            found[asset] = " ".join(f"{whole.name(asset)} {cause}" for cause in causes if cause)
    return found


def _root_mean_square(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _scale(returns: np.ndarray) -> float:
    """The size of a return: the usual one, or the recent one if that is larger."""
    return max(_root_mean_square(returns), _root_mean_square(returns[-_RECENT:]))


def _last_price(whole: Panel, asset: int, first: int) -> float | None:
    """The price at the end of the history, if its returns were made from prices and the new ones were not."""
    prices = prices_of(whole, asset)
    if prices is None or not len(prices) or not whole.index.is_unique or prices.index[-1] not in whole.index[:first]:
        return None
    since = whole.values[asset, whole.index.get_loc(prices.index[-1]) + 1 : first]
    return float(prices.iloc[-1] * np.exp(np.clip(np.nansum(since) / 100, -50, 50)))


def _prices_for_returns(old: np.ndarray, new: np.ndarray, last_price: float | None) -> str | None:
    if new.min() <= 0:
        return None
    scale = _scale(old)
    enormous = new.min() > max(15 * scale, 1.5 * np.abs(old).max())
    level = new.max() < 1.1 * new.min() and len(new) >= (2 if new.min() > 5 * scale else 5)
    # An ordinary return may match a low price by chance.
    follows = last_price is not None and abs(100 * np.log(new[0] / last_price)) < 4 * scale and new[0] > 4 * scale
    if not (enormous or level or follows):
        return None
    return (
        f"has new values that look like prices, not returns: {new[0]:.4g}, where returns have been of size "
        f"{scale:.2g}. If they are prices, pass their returns instead, or the whole file through jv.read."
    )


def _other_unit(old: np.ndarray, new: np.ndarray) -> str | None:
    """Rows that come one at a time are judged together with the few before them."""
    moves = np.abs(np.r_[old[old != 0], new[new != 0]])
    count = int(np.count_nonzero(new))
    if not count:
        return None
    remedy = "If their unit has changed, as between fractions and percent, convert them to that of the history."
    # All of the new rows are tried, and then only the last few, in case the unit changes part-way.
    for length in (count, _FEWEST_SMALL, _FEWEST_LARGE):
        latest = moves[-length:]
        before = moves[:-length]
        if len(before) < _RECENT // 2:
            continue
        usual = np.median(before[-_YEAR:])
        lately = np.median(before[-_RECENT:])
        shrunk = length >= _FEWEST_SMALL and np.quantile(latest, 0.9, method="higher") < usual / _SMALLER
        grown = length >= _FEWEST_LARGE and np.median(latest) > _LARGER * max(usual, lately)
        if shrunk or grown:
            return f"has new returns of size {np.median(latest):.2g}, after a history of size {usual:.2g}. {remedy}"
    largest = new[np.abs(new).argmax()]
    if abs(largest) > max(_IMPOSSIBLE_MOVE * _scale(old), 1.5 * np.abs(old).max()):
        return f"has a new return of {largest:.4g}, where they have been of size {_scale(old):.2g}. {remedy}"
    return None


def _counted_twice(old: np.ndarray, new: np.ndarray) -> str | None:
    """Without dates, only the values can show that rows are given again."""
    old = old[old != 0]
    new = new[new != 0]
    starts = np.flatnonzero(old[: 1 - _FEWEST_REPEATED] == new[0]) if len(new) else np.zeros(0, int)
    for start in starts[starts >= len(old) - len(new)][:100]:
        if np.array_equal(old[start:], new[: len(old) - start]):
            return (
                f"has new rows that begin with its last {len(old) - start:,} returns, which now count twice. "
                "Without dates, pass only the later rows."
            )
    return None


def _out_of_step(stamps: pd.DatetimeIndex, first: int) -> str | None:
    """Whether the dates from `first` on come later, or sooner, than the earlier ones lead one to expect."""
    if first < 3 or first == len(stamps):
        return None
    # Entry i describes the step from date i to date i + 1.
    spacing = np.asarray((stamps[1:] - stamps[:-1]) / _DAY)
    past = spacing[: first - 1]
    step = np.median(past)
    skips = spacing > np.maximum(1.6 * step, _longest_in_season(stamps, spacing, first) + step / 4)
    if step < 5:
        skips = _skips_days(stamps, first)
        same_day = stamps[1:].normalize() == stamps[:-1].normalize()
        if same_day[: first - 1].any():
            skips |= same_day & (spacing > max(10 * step, 2 * past[same_day[: first - 1]].max()))
    for row in np.flatnonzero(skips[first - 1 :])[:1] + first - 1:
        return (
            f"skips from {label(stamps[row])} to {label(stamps[row + 1])}, which was taken as one step. "
            "Unless the market was closed, pass the returns in between too, or rows of NaN for them."
        )
    early = np.flatnonzero(spacing[first - 1 :] < 0.7 * past.min()) + first - 1
    if len(early) and past.min() > 0.7 and first > _RECENT:
        return (
            f"has a new row at {label(stamps[early[0] + 1])}, only {spacing[early[0]]:.2g} day(s) after the one "
            f"before, where the step has been {step:.3g}. Pass returns over the same period, and on the same clock."
        )
    return None


def _late_start(prices: pd.Series | None, stamps: pd.DatetimeIndex, first: int) -> str | None:
    """New prices that begin after the last date held lose the return to their first date."""
    if prices is None or not len(prices) or not isinstance(prices.index, pd.DatetimeIndex):
        return None
    if (prices.index.tz is None) != (stamps.tz is None) or not stamps[first - 1] < prices.index[0] < stamps[first]:
        return None
    return (
        f"skips the return of {label(prices.index[0])}, where its new prices begin. "
        f"Pass the prices from {label(stamps[first - 1])} on."
    )


def _skips_days(stamps: pd.DatetimeIndex, first: int) -> np.ndarray:
    """Whether each step passes over more trading days than holidays explain."""
    days = stamps.to_numpy().astype("M8[D]")
    counts = np.bincount(stamps[:first].day_of_week, minlength=7)
    trades = counts > counts.max() / 4
    if first < _RECENT:
        trades[:5] = True
    following = np.minimum(days[:-1] + np.timedelta64(1, "D"), days[1:])
    skipped = np.busday_count(following, days[1:], weekmask=trades.tolist())
    # Many markets close for two days together, and for three around the new year or Easter. Some never close.
    holidays = np.where(np.isin(stamps[:-1].month, (12, 3, 4)), 3, 2)
    if trades.all():
        holidays[:] = 0
    return skipped > np.maximum(holidays, _longest_in_season(stamps, skipped, first))


def _longest_in_season(stamps: pd.DatetimeIndex, lengths: np.ndarray, first: int) -> np.ndarray:
    """For each step, the longest of the history's that began in its month or a neighbour, as a long holiday would."""
    months = stamps[:-1].month.to_numpy() - 1
    longest = np.zeros(12)
    np.maximum.at(longest, months[: first - 1], lengths[: first - 1])
    return np.max([np.roll(longest, shift) for shift in (-1, 0, 1)], axis=0)[months]
