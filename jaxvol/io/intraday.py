"""`realized_measures`: from intraday prices to a row a day."""

import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError, ModelError, one_of, warn
from jaxvol.io.intraday_estimators import measures_on_grid, realized_kernels
from jaxvol.io.labels import dates_of
from jaxvol.io.market import MarketData, label
from jaxvol.io.panel import as_frame, numbers_of
from jaxvol.io.sessions import DAY, Session, Ticks, TradingDays
from jaxvol.io.vocabulary import role

_HALF_HOUR = DAY // 48
_MOST_GRIDS = 600
# A day is short with less than this share of the usual number of returns, and stale if more than this share are zero.
_SHORT = 0.75
_STALE = 0.5
_COLUMNS = ["return", "overnight", "rv", "bpv", "medrv", "minrv", "rv_down", "rv_up", "rq", "kernel", "n"]


class _Prices(NamedTuple):
    """Each asset's prices as a column, and for bars their opens."""

    closes: pd.DataFrame
    opens: pd.DataFrame | None


def realized_measures(
    prices: Any,
    every: Any = "5min",
    *,
    session: tuple[Any, Any] | None = None,
    tz: Any = None,
    subsample: Any = None,
    stamps: str = "auto",
) -> pd.DataFrame:
    """Each trading day's return and its realized measures, from intraday prices or bars.

    A day is sampled at its first price, at the last price before each multiple of `every` from its opening, and at its
    last price. A market that never closes carries on from the day before. Short and stale days raise a warning.

    Parameters
    ----------
    prices
        A series, a table with a column an asset, a table of bars, or `MarketData`. The times may be irregular.
    every
        The time between samples.
    session
        The opening and the closing time, as `("09:30", "16:00")`. Other prices are left out. One that runs over
        midnight is dated by its close. By default, a session is a calendar day.
    tz
        The exchange's time zone, such as `"America/New_York"`, to which times that have a zone are converted. Times
        without one are taken to be the exchange's own.
    subsample
        A shorter time, such as `"1min"`. The measures are averaged over grids that are staggered by it.
    stamps
        Whether a bar's time is that of its `"start"` or of its `"end"`. `"auto"` takes the start if sessions usually
        end one bar before a half hour.

    Returns
    -------
    pandas.DataFrame
        A row a day, in percent: the session's `return`, and the `overnight` return before it; the realized variance
        `rv`; the jump-robust `bpv`, `medrv` and `minrv`; the semivariances `rv_down` and `rv_up`; the quarticity `rq`;
        the Parzen `kernel`, from every price; and `n`, the number of returns sampled. With several assets each of these
        is a table. `attrs["notes"]` says what was decided. The verbs take it as their data, or as `realized=`.

    Examples
    --------
    >>> import pandas as pd
    >>> times = pd.date_range("2024-01-02 09:30", "2024-01-02 16:00", freq="min")
    >>> prices = pd.Series(np.exp(np.arange(len(times)) / 10_000), times)
    >>> jv.realized_measures(prices)[["return", "rv", "n"]].round(3).to_numpy().tolist()
    [[3.9, 0.195, 78.0]]
    """
    step = _duration("every", every)
    shifts = _shifts(step, subsample)
    hours = Session.of(session)
    stamps = one_of("stamps", stamps, ("auto", "start", "end"))
    closes, opens = _read(prices)
    times = _times(closes.index, tz)
    notes: list[str] = []
    tables = {}
    for name in closes:
        subject = "The prices" if closes.shape[1] == 1 else f"The prices of {name!r}"
        ticks = _ticks(subject, times, numbers_of(closes[name]), None if opens is None else numbers_of(opens[name]))
        ticks, bar = _at_bar_ends(ticks, hours, stamps, notes)
        days = TradingDays.of(subject, ticks, hours, step, bar)
        tables[name], doubt = _measures(subject, days, step, shifts)
        if doubt:
            notes.append(doubt)
            warn(doubt)
    if len(tables) == 1:
        (table,) = tables.values()
    else:
        table = pd.concat(tables, axis=1, names=["asset", "measure"], sort=True).swaplevel(axis=1)[_COLUMNS]
    table.attrs["notes"] = list(dict.fromkeys(notes))
    return table


def _duration(option: str, given: Any) -> int:
    """In nanoseconds."""
    is_timed = isinstance(given, datetime.timedelta | np.timedelta64) or (
        isinstance(given, str) and not given.isdigit()
    )
    try:
        length = pd.Timedelta(given).as_unit("ns").value if is_timed else 0
    except (ValueError, OverflowError):
        length = 0
    if not 0 < length <= DAY // 3:
        raise ModelError(f"{option} must be a time of up to 8 hours, such as '5min' or '30s', not {given!r}.")
    return length


def _shifts(step: int, subsample: Any) -> range:
    """How far each grid lies after the first."""
    stagger = step if subsample is None else _duration("subsample", subsample)
    if step % stagger or step // stagger > _MOST_GRIDS:
        raise ModelError(f"subsample must divide every into at most {_MOST_GRIDS} equal parts, as '1min' does '5min'.")
    return range(0, step, stagger)


def _read(prices: Any) -> _Prices:
    if isinstance(prices, MarketData):
        if prices.prices is None:
            raise DataError("These market data hold returns, and realized_measures needs prices.")
        has_bars = prices.open is not None and prices.close is not None
        return _Prices(prices.close, prices.open) if has_bars else _Prices(prices.prices, None)
    frame = as_frame(prices)
    if frame.columns.has_duplicates:
        raise DataError(f"Two columns are both named {frame.columns[frame.columns.duplicated()][0]!r}.")
    headings = {role(str(heading))[0]: heading for heading in reversed(frame.columns)}
    if "close" not in headings or not headings.keys() & {"open", "high", "volume"}:
        return _Prices(frame, None)
    opens = frame[headings["open"]].to_frame(headings["close"]) if "open" in headings else None
    return _Prices(frame[[headings["close"]]], opens)


def _times(index: pd.Index, tz: Any) -> pd.DatetimeIndex:
    """On the exchange's clock."""
    times = dates_of(index)
    if times is None or times.hasnans:
        raise DataError("Intraday prices need a time on every row, as their index or as a column.")
    try:
        zone = None if tz is None else pd.Timestamp(0, tz=tz).tz
    except (KeyError, TypeError, ValueError):
        raise ModelError(f"tz must be a time zone, such as 'America/New_York', not {tz!r}.") from None
    return (times if zone is None or times.tz is None else times.tz_convert(zone)).as_unit("ns")


def _ticks(subject: str, times: pd.DatetimeIndex, closes: np.ndarray, opens: np.ndarray | None) -> Ticks:
    """The rows that have a price, in order of time."""
    impossible = np.flatnonzero((closes <= 0) | np.isinf(closes))
    if len(impossible):
        row = impossible[0]
        raise DataError(f"{subject} must be above zero, but one is {closes[row]:g} at {label(times[row])}.")
    ticks = Ticks(
        times.asi8, times.tz_localize(None).asi8, closes, np.full_like(closes, np.nan) if opens is None else opens
    )
    if np.isnan(closes).any():
        ticks = ticks.at(~np.isnan(closes))
    return ticks.at(np.argsort(ticks.times, kind="stable")) if np.any(np.diff(ticks.times) < 0) else ticks


def _at_bar_ends(ticks: Ticks, hours: Session, stamps: str, notes: list[str]) -> tuple[Ticks, int]:
    """The ticks with each bar's time at its end, and the length of a bar."""
    gaps = np.diff(ticks.times[:10_000])
    bar = int(np.median(gaps[gaps > 0])) if gaps.any() else 0
    if stamps == "auto" and bar:
        day = (ticks.clock[:10_000] - hours.opening) // DAY
        last_times = ticks.clock[np.flatnonzero(np.diff(day, append=day[-1] + 1))]
        stops_short = (last_times % _HALF_HOUR != 0) & ((last_times + bar) % _HALF_HOUR == 0)
        if stops_short.mean() > 0.5:
            stamps = "start"
            notes.append("The times were taken as those of the bars' starts. If they are their ends, say stamps='end'.")
    if stamps == "start":
        ticks = ticks._replace(times=ticks.times + bar, clock=ticks.clock + bar)
    return ticks, bar


def _measures(subject: str, days: TradingDays, step: int, shifts: range) -> tuple[pd.DataFrame, str | None]:
    """One asset's table, and a warning if it has short or stale days."""
    count = len(days.dates)
    first, *others = (measures_on_grid(*days.sampled(step, shift), count) for shift in shifts)
    if np.median(first["n"]) < 3:
        raise DataError(
            f"{subject} give a usual day only {np.median(first['n']):g} return(s), and its measures need 3. "
            "Pass intraday prices, with a shorter every= or a longer session=."
        )
    columns = {name: np.mean([grid[name] for grid in (first, *others)], axis=0) for name in first}
    columns["return"] = days.closing - days.opening
    columns["overnight"] = days.opening - np.r_[np.nan, days.closing[:-1]]
    columns["kernel"] = realized_kernels(days, columns["rv"])
    table = pd.DataFrame(columns | {"n": first["n"]}, days.dates)[_COLUMNS]

    doubts = {
        f"under {_SHORT:.0%} of the usual {np.median(first['n']):g} returns": first["n"]
        < _SHORT * np.median(first["n"]),
        "no change in most of their intervals": first["zeros"] > _STALE * first["n"],
    }
    sentences = [
        f"{subject} have {flags.sum():,} day(s) with {what}, the first on {label(days.dates[flags.argmax()])}."
        for what, flags in doubts.items()
        if flags.any()
    ]
    return table, f"{' '.join(sentences)} Their measures may be too low." if sentences else None
