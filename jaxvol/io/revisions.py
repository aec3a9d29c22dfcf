"""Telling a past that was only rounded afresh from one that has changed.

After a dividend or a split a vendor scales all earlier prices and rounds them again. That leaves the returns as they
were, but for the rounding.
"""

import numpy as np
import pandas as pd

from jaxvol.io.labels import by_date
from jaxvol.io.panel import Panel

_MOST_PLACES = 8
# As shares of the returns' standard deviation: what is too small to matter, and the most that rounding explains.
_NEGLIGIBLE = 2e-4
_ROUNDED_RETURNS = 0.01
_ROUNDED_PRICES = 0.5
_FEWEST_FOR_A_PATTERN = 10


def changes(held: Panel, given: Panel, asset: int, rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    """How far an asset's return at each of the `rows` of `given` is from that at the `places` of `held`.

    That is 0 where rounding explains the difference, and infinite where only one of them has a return.
    """
    old = held.values[asset, places]
    new = given.values[asset, rows]
    both = np.isfinite(old) & np.isfinite(new)
    differences = np.where(both, new - old, 0)
    scale = float(np.sqrt(np.nanmean(held.values[asset] ** 2)))
    beyond = np.abs(differences) > _NEGLIGIBLE * scale
    if beyond.any():
        errors = np.array([_price_rounding(held, asset)[places], _price_rounding(given, asset)[rows]])
        # Where only one side has prices, the other's are taken to be as coarse.
        allowed = np.nan_to_num(np.where(np.isnan(errors), errors[::-1], errors)).sum(axis=0)
        beyond &= np.abs(differences) > np.minimum(allowed, 2 * scale) + _NEGLIGIBLE * scale
    if beyond.any() and _is_rounding_noise(differences[both], old[both], scale):
        beyond[:] = False
    # A file's first price gives no return, though the longer file that came before had one there.
    begun = np.logical_or.accumulate(np.isfinite(given.values[asset]))[rows]
    lost = np.isfinite(old) & np.isnan(new) & begun
    gained = np.isnan(old) & np.isfinite(new)
    return np.where(lost | gained, np.inf, beyond * np.abs(differences))


def prices_of(panel: Panel, asset: int) -> pd.Series | None:
    """The prices from which an asset's returns were made, if they are known."""
    prices = None if panel.market is None else panel.market.prices
    if prices is None or panel.assets[asset] not in prices:
        return None
    return prices[panel.assets[asset]].dropna()


def _price_rounding(panel: Panel, asset: int) -> np.ndarray:
    """The most by which the rounding of its two prices can have moved each percent return. NaN without prices."""
    prices = prices_of(panel, asset)
    if prices is None:
        return np.full(len(panel.index), np.nan)
    exact = (places for places in range(_MOST_PLACES) if np.allclose(prices.round(places), prices, rtol=1e-13, atol=0))
    error = 100 * 0.5 * 10.0 ** -next(exact, _MOST_PLACES) / prices
    bounds = (error + error.shift()).to_frame()
    aligned = by_date(bounds, panel.index, "The prices")
    return np.full(len(panel.index), np.nan) if aligned is None else aligned.to_numpy()[:, 0]


def _is_rounding_noise(differences: np.ndarray, returns: np.ndarray, scale: float) -> bool:
    """Whether the differences are small, many and alike, with no shift and no scaling of the returns among them."""
    sizes = np.sort(np.abs(differences))
    if len(sizes) < _FEWEST_FOR_A_PATTERN or np.mean(sizes > 1e-9 * scale) < 0.25 or sizes[-1] > 4 * sizes[-5]:
        return False
    length = np.linalg.norm(differences)
    shifted = abs(differences.sum()) > 0.8 * length * len(sizes) ** 0.5
    scaled = abs(differences @ returns) > 0.8 * length * np.linalg.norm(returns)
    # An error in one price moves two returns in opposite ways, so such errors do not add up.
    cancels = np.abs(np.cumsum(differences)).max() <= 2.5 * sizes[-1]
    return not shifted and not scaled and bool(sizes[-1] <= scale * (_ROUNDED_PRICES if cancels else _ROUNDED_RETURNS))
