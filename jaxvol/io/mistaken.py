"""Noticing series that are not what they were taken for, and assets that keep other calendars."""

import numpy as np
import pandas as pd

from jaxvol.io import shapes
from jaxvol.io.columns import listed

_SAMPLE = 500


def doubts_of_returns(returns: pd.DataFrame) -> list[str]:
    """Returns are all but uncorrelated. A small rate beside them, such as the risk-free one, is let pass."""
    head = returns.iloc[:_SAMPLE]
    persistence = {name: shapes.autocorrelation(values) for name, values in _series(head)}
    names = [name for name in head if persistence[name] > max(0.6, 3.2 / np.sqrt(max(head[name].count(), 1)))]
    ordinary = head.drop(columns=names).std().min()
    names = [name for name in names if not head[name].abs().max() < ordinary]
    levels = [name for name, values in _series(head) if name not in names and _are_high_and_level(values)]
    if not names + levels:
        return []
    first = (names + levels)[0]
    return [
        f"{listed(names + levels)} was read as returns, but wanders like a level: its autocorrelation is "
        f"{persistence[first]:.1f}. The values look like prices or yields. For their changes, say kind='changes' "
        "(--kind changes). If they are meant as they stand, as a regressor is, say kind='values'."
    ]


def doubts_of_prices(prices: pd.DataFrame) -> list[str]:
    """A price stays near the last one, and has no level to return to."""
    head = prices.iloc[:_SAMPLE]
    head = head.loc[:, _could_be_mistaken(head.to_numpy())]
    gross = [name for name, values in _series(head) if shapes.are_gross_returns(values)]
    rough = [name for name, values in _series(head) if name not in gross and shapes.is_rough(values)]
    doubts = []
    if gross:
        doubts.append(
            f"{listed(gross)} was read as prices, but is scattered around 1, like gross returns. "
            "If so, say kind='gross' (--kind gross)."
        )
    if rough:
        doubts.append(
            f"{listed(rough)} was read as prices, but looks like a variance or a volume: it jumps and falls back. "
            "To take it as it stands, say kind='values' (--kind values). Its .returns can then be passed as realized=."
        )
    return doubts


def calendar_notes(values: pd.DataFrame) -> list[str]:
    """On assets that share no row, and on those that trade at weekends beside others that do not."""
    if values.shape[1] < 2 or not isinstance(values.index, pd.DatetimeIndex):
        return []
    head = values.iloc[-_SAMPLE:]
    is_seen = head.notna().to_numpy()
    if is_seen.sum(axis=1).max() < 2 and len(head) > 3:
        are_clocks = head.index.normalize().has_duplicates
        cause = ", since their rows carry different times of day" if are_clocks else ""
        return [f"The assets never share a row{cause}. Each can be modelled alone, but not with the others."]
    is_weekend = head.index.day_of_week >= 5
    counts = is_seen.sum(axis=0)
    at_weekends = is_seen[is_weekend].sum(axis=0)
    five = head.columns[(at_weekends == 0) & (counts >= shapes.FEWEST)]
    seven = head.columns[at_weekends > 0.25 * counts]
    if not len(five) or not len(seven):
        return []
    return [
        f"{listed(list(five))} trade(s) five days a week, and {listed(list(seven))} seven. Each keeps its own calendar."
    ]


def _could_be_mistaken(prices: np.ndarray) -> np.ndarray:
    """Of all the columns at once, those that come near 1, or that have a gap or a change of over a tenth."""
    is_near_one = (np.abs(prices - 1) < 0.03).any(axis=0)
    ratios = prices[1:] / prices[:-1]
    return is_near_one | (~(np.abs(ratios - 1) < 0.1)).any(axis=0)


def _series(table: pd.DataFrame) -> zip:
    return zip(table.columns, table.to_numpy().T, strict=True)


def _are_high_and_level(values: np.ndarray) -> bool:
    """Far from zero beside their changes, which one wild value can hide from the autocorrelation."""
    values = shapes.seen(values)
    return len(values) >= shapes.FEWEST and 0 < 5 * shapes.typical(np.diff(values)) < abs(np.median(values))
