"""What a series' own values show it to be. Each is oldest first, and may have gaps."""

import itertools
from typing import NamedTuple

import numpy as np

# Fewer values than this show nothing about how a series moves.
FEWEST = 15
# The size of a standardised signed-rank statistic that settles a question.
_DECISIVE = 3.0


class Bars(NamedTuple):
    """The places of the series that make up bars. `close` is None where the values do not settle which it is."""

    high: int
    low: int
    inside: list[int]
    open: int | None = None
    close: int | None = None
    adjusted: int | None = None


def logs(values: np.ndarray) -> np.ndarray:
    """NaN where a value is not above zero."""
    return np.log(np.where((values > 0) & np.isfinite(values), values, np.nan))


def seen(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)]


def typical(values: np.ndarray) -> float:
    """The median size, or NaN if there are no values."""
    return float(np.median(np.abs(seen(values)))) if np.isfinite(values).any() else np.nan


def autocorrelation(values: np.ndarray) -> float:
    """At the first lag, or 0 if there are too few values or they are all alike."""
    values = seen(values)
    if len(values) < FEWEST or values.min() == values.max():
        return 0.0
    centred = values - values.mean()
    centred /= np.abs(centred).max()
    return float(centred[1:] @ centred[:-1] / (centred @ centred))


def is_positive(values: np.ndarray) -> bool:
    """But for a few faults."""
    return bool(np.any(values > 0)) and bool(np.mean(seen(values) < 0) < 0.02)


def is_rough(values: np.ndarray, least_change: float = 0.12) -> bool:
    """Positive, with large changes that are partly undone at once, as a volume or a variance is and a price is not."""
    changes = np.diff(seen(logs(values)))
    if not is_positive(values) or len(changes) < FEWEST or typical(changes) < least_change:
        return False
    return typical(changes) > 0.3 or autocorrelation(changes) < -0.2


def is_volume(values: np.ndarray) -> bool:
    """Rough, and whole or large. A whole market's is both, and less rough."""
    is_whole = bool(np.all(seen(values) % 1 == 0))
    if is_whole and typical(values) > 1e6:
        return is_rough(values, 0.04)
    return (is_whole or typical(values) > 1000) and is_rough(values)


def is_stepped(values: np.ndarray) -> bool:
    """Positive and all but constant, as an adjustment factor or a count of shares is."""
    changes = np.diff(seen(values))
    return is_positive(values) and len(changes) >= FEWEST and bool(np.mean(changes != 0) < 0.1)


def is_price(values: np.ndarray) -> bool:
    return is_positive(values) and not (is_rough(values) or is_volume(values) or is_stepped(values))


def are_gross_returns(values: np.ndarray) -> bool:
    """Whether a series is scattered around 1, afresh each day."""
    values = seen(values)
    if len(values) < FEWEST or abs(np.median(values) - 1) > 0.03 or typical(values - 1) < 0.001:
        return False
    return autocorrelation(values) < 0.4 and values.min() < 1 < values.max()


def are_one_days_prices(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two prices differ by about a day's move, and afresh each day. Two assets' prices drift apart."""
    gap = seen(logs(first) - logs(second))
    move = typical(np.diff(logs(first)))
    if len(gap) < FEWEST or not typical(gap) < 4 * move or not typical(np.diff(gap)) > 0.2 * move:
        return False
    return autocorrelation(np.clip(gap, *np.quantile(gap, [0.05, 0.95]))) < 0.7 - 2 / np.sqrt(len(gap))


def find_bars(series: dict[int, np.ndarray]) -> Bars | None:
    """A high, a low and the prices between them, among positive series that are given by their place."""
    prices = {place: logs(values) for place, values in series.items()}
    found = []
    for high, low in itertools.permutations(prices, 2):
        width = prices[high] - prices[low]
        if len(seen(width)) < 2 or np.mean(seen(width) >= 0) < 0.95 or not np.any(width > 0) or typical(width) > 0.4:
            continue
        others = [place for place in prices if place not in (high, low)]
        inside = [place for place in others if _moves_within(prices[place], prices[low], prices[high])]
        if inside:
            distinct = len(_without_copies(inside, prices, prices[low], prices[high]))
            found.append((-min(distinct, 2), np.nanmean(width), Bars(high, low, inside)))
    return _with_open_and_close(min(found, key=lambda one: one[:2])[2], prices) if found else None


def _share_inside(price: np.ndarray, low: np.ndarray, high: np.ndarray) -> float:
    is_known = np.isfinite(price + low + high)
    return float(np.mean(((low <= price) & (price <= high))[is_known])) if is_known.any() else 0.0


def _moves_within(price: np.ndarray, low: np.ndarray, high: np.ndarray) -> bool:
    """Inside the range, and in another part of it each day. A curve's middle maturity keeps its place."""
    position = seen((price - low) / np.where(high > low, high - low, np.nan))
    is_restless = len(position) < 2 or np.mean(np.abs(np.diff(position.clip(0, 1)))) > 0.1
    return _share_inside(price, low, high) >= 0.95 and bool(is_restless)


def _are_copies(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two log prices have the same changes but for rounding and a few days, as an adjusted close has."""
    changes = np.abs(seen(np.diff(first)))
    differences = np.abs(seen(np.diff(first - second)))
    return len(differences) > 2 and bool(np.quantile(differences, 0.8) <= 0.15 * np.quantile(changes, 0.8))


def _without_copies(places: list[int], prices: dict[int, np.ndarray], low: np.ndarray, high: np.ndarray) -> list[int]:
    """Of each price and its copies, the one that keeps best within the range."""
    kept: list[int] = []
    for place in sorted(places, key=lambda place: -_share_inside(prices[place], low, high)):
        if not any(_are_copies(prices[place], prices[other]) for other in kept):
            kept.append(place)
    return sorted(kept)


def _lateness(late: np.ndarray, early: np.ndarray) -> float:
    """The evidence that one log price comes later in the day than another, as a standardised signed-rank statistic.

    A close is near the next day's open, while an open is two days' moves from the next day's close.
    """
    excess = seen(np.abs(late[1:] - early[:-1]) - np.abs(early[1:] - late[:-1]))
    excess = excess[excess != 0]
    ranks = np.argsort(np.argsort(np.abs(excess))) + 1.0
    return float(np.sign(excess) @ ranks / np.sqrt(ranks @ ranks)) if len(excess) else 0.0


def _with_open_and_close(bars: Bars, prices: dict[int, np.ndarray]) -> Bars:
    low, high = prices[bars.low], prices[bars.high]
    inside = _without_copies(bars.inside, prices, low, high)

    def lead(place: int, sign: int) -> float:
        rivals = [prices[other] for other in inside if other != place] or [(low + high) / 2]
        return min(sign * _lateness(prices[place], rival) for rival in rivals)

    close = max(inside, key=lambda place: lead(place, 1))
    if lead(close, 1) < _DECISIVE:
        # Short of proof, the usual order serves if the values do not lean against it.
        first_four = sorted(prices)[:4]
        if first_four != [inside[0], bars.high, bars.low, inside[-1]] or len(inside) != 2 or lead(inside[-1], 1) < -1:
            return bars
        close = inside[-1]
    copies = [place for place in prices if place != close and _are_copies(prices[close], prices[place])]
    copies = [place for place in copies if place not in (bars.high, bars.low)]
    adjusted = [place for place in copies if np.any(np.abs(prices[place] - prices[close]) > 0)]
    if len(adjusted) > 1 or any(_share_inside(prices[place], low, high) == 1 for place in adjusted):
        return bars
    opening = max((place for place in inside if place != close), key=lambda place: lead(place, -1), default=None)
    return bars._replace(open=opening, close=close, adjusted=next(iter(adjusted or copies), None))
