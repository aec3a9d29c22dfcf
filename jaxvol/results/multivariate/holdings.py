"""Reading portfolios: their weights or their positions in money, one or several, fixed or dated."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.core.choices import is_named
from jaxvol.core.errors import DataError, ModelError
from jaxvol.forecasting.multivariate.portfolios import Portfolios
from jaxvol.io.labels import check_order, dates_of
from jaxvol.io.market import label
from jaxvol.io.panel import Panel, as_frame


def read_weights(weights: Any, assets: pd.Index, option: str = "weights") -> np.ndarray:
    """`"equal"`, a number for each asset in order, or a mapping in which an asset that is not named has 0."""
    if is_named(weights, "equal"):
        return np.full(len(assets), 1 / len(assets))
    if isinstance(weights, pd.Series) and weights.index.has_duplicates:
        raise ModelError(f"{option} names {weights.index[weights.index.duplicated()][0]!r} twice.")
    if isinstance(weights, Mapping | pd.Series):
        unknown = [name for name, _ in weights.items() if name not in assets]
        if unknown:
            raise ModelError(f"{option} names {unknown[0]!r}, which is not one of the assets.")
        weights = [weights.get(name, 0.0) for name in assets]
    try:
        values = np.asarray(weights, float) if len(weights) == len(assets) else np.zeros(0)
    except (TypeError, ValueError, OverflowError):
        values = np.zeros(0)
    if values.shape != assets.shape:
        raise ModelError(f"{option} must be 'equal', a mapping from assets, or {len(assets)} numbers, one for each.")
    if not np.isfinite(values).all() or not values.any():
        raise ModelError(f"{option} must be finite, and not all 0.")
    return values


def read_portfolios(weights: Any, positions: Any, panel: Panel) -> Portfolios | None:
    """One portfolio, or several: a mapping of them by name, or a table with a row or a column for each.

    Of dated holdings, those in force at the end of the returns count.
    """
    if weights is not None and positions is not None:
        raise ModelError("Give weights= or positions=, and not both.")
    given, option = (weights, "weights") if positions is None else (positions, "positions")
    if given is None:
        return None
    if is_dated(given):
        return Portfolios(
            dated_weights(given, panel, np.array([len(panel.index) - 1]), option), None, positions is not None
        )
    several = _by_name(given, panel.assets)
    if several is None:
        return Portfolios(read_weights(given, panel.assets, option)[None], None, positions is not None)
    if not several:
        raise ModelError(f"{option} holds no portfolio.")
    holdings = np.array([read_weights(one, panel.assets, option) for one in several.values()])
    return Portfolios(holdings, pd.Index(list(several), name="portfolio", tupleize_cols=False), positions is not None)


def _by_name(given: Any, assets: pd.Index) -> Mapping[Any, Any] | None:
    if isinstance(given, pd.DataFrame):
        is_by_row = given.columns.isin(assets).all() or not given.index.isin(assets).all()
        table = given.T if is_by_row else given
        if table.columns.has_duplicates:
            raise ModelError(f"Two portfolios are both named {table.columns[table.columns.duplicated()][0]!r}.")
        return dict(table.fillna(0).items())
    if isinstance(given, Mapping):
        return given if any(np.iterable(value) for value in given.values()) else None
    is_table = isinstance(given, list | tuple | np.ndarray) and len(given) and all(map(np.iterable, given))
    return dict(enumerate(given)) if is_table else None


def is_dated(given: Any) -> bool:
    return isinstance(given, pd.DataFrame) and dates_of(as_frame(given).index) is not None


def dated_weights(given: pd.DataFrame, panel: Panel, rows: np.ndarray, option: str = "weights") -> np.ndarray:
    """For each of the panel's `rows`, the latest holdings that are dated no later, `(row, asset)`."""
    table = as_frame(given)
    check_order(table.index)
    dates = dates_of(table.index)
    wanted = dates_of(panel.index)
    if wanted is None or dates is None:
        raise DataError(f"{option} with dates need returns with dates.")
    latest = dates.tz_localize(None).searchsorted(wanted[rows].tz_localize(None), side="right") - 1
    if latest.min() < 0:
        raise DataError(
            f"The {option} begin on {label(dates[0])}, and are needed from {label(wanted[rows].min())}. "
            "Date each row by the close at which it is set, or use fewer steps."
        )
    holdings = {row: read_weights(table.iloc[row].fillna(0), panel.assets, option) for row in np.unique(latest)}
    return np.array([holdings[row] for row in latest])
