"""Reading `y` together with `realized=`, for the models that a verb was given."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxvol.core.choices import REALIZED
from jaxvol.core.errors import DataError, ModelError, warn
from jaxvol.io.exogenous import split_realized
from jaxvol.io.market import MarketData
from jaxvol.io.measure_names import FURTHER
from jaxvol.io.panel import Panel, as_panel
from jaxvol.io.realized import (
    Realized,
    as_market,
    by_measure,
    described,
    measure_alone,
    own_column,
    own_range,
    realized_for,
)
from jaxvol.io.trading_days import with_calendars
from jaxvol.models.protocols import AbstractModel

_NO_RETURNS = "There are no returns, so the variances here are those of the realized measure, and there is no risk."


class Inputs(NamedTuple):
    """The returns, any realized measure, what is left of `x`, and notes on the measure for each asset.

    A verb that is given these as its data takes them as they are.
    """

    panel: Panel
    realized: Realized | None
    x: Any
    notes: list[list[str]]

    @property
    def all_notes(self) -> list[str]:
        return list(dict.fromkeys(note for of_asset in self.notes for note in of_asset))


def read_inputs(models: Iterable[AbstractModel], y: Any, realized: Any, x: Any, *, is_wanted: bool = False) -> Inputs:
    """By default the measure is the data's own column. If a model reads it or it `is_wanted`, else their range."""
    if isinstance(y, Inputs):
        return y
    models = list(models)
    y = as_market(y)
    read = {name for model in models for name in model.measures}
    reads_only_realized = read <= {REALIZED, *FURTHER} and not any(model.regressor_count for model in models)
    is_checked = not (isinstance(x, Mapping) and REALIZED in x)
    if REALIZED in read:
        realized, x = split_realized(realized, x, takes_all=reads_only_realized)
    if holds_no_returns(y) or (models and not any(model.needs_returns for model in models) and is_measure(y)):
        return _without_returns(models, y if realized is None else realized, x)

    panel = with_calendars(as_panel(y))
    is_needed = is_wanted or REALIZED in read
    notes: list[list[str]] = [[] for _ in panel.assets]
    if realized is None and not is_needed:
        return Inputs(panel, _sound_own_column(panel), x, notes)
    measure = realized_for(realized, panel) if realized is not None else own_column(panel) or own_range(panel)
    if measure is None:
        raise DataError(
            "This needs a realized measure, and the data have neither a realized column nor highs and lows. "
            "Pass each day's realized variance as realized= (--realized), such as jv.realized_measures gives."
        )
    _check_complete(measure, read)
    if is_checked:
        measure.check(panel)
    for asset, of_asset in enumerate(notes):
        if realized is None:
            of_asset.append(f"The realized measure is the data's own {measure.title}.")
        gaps, matter = measure.gaps(panel, asset)
        of_asset += [gaps] if gaps else []
        if gaps and matter:
            warn(gaps)
    return Inputs(panel, measure, x, notes)


def holds_no_returns(y: Any) -> bool:
    """Whether there are no data, or market data that have a realized measure alone."""
    return y is None or (isinstance(y, MarketData) and y.realized is not None and y.returns.isna().all(axis=None))


def is_measure(y: Any) -> bool:
    """Whether a series or a table cannot be returns, and so may be a realized measure: it is never negative."""
    if isinstance(y, MarketData):
        return False
    given = by_measure(y)[REALIZED] if hasattr(y, "columns") or isinstance(y, Mapping) else y
    return not np.any(as_panel(given).values < 0)


def _without_returns(models: list[AbstractModel], given: Any, x: Any) -> Inputs:
    if given is None or isinstance(given, str):
        raise DataError("There are no data. Pass the returns, or for jv.HAR() a realized variance.")
    for model in models:
        if model.needs_returns:
            raise ModelError(
                f"{type(model).__name__} needs returns here, and these data have only a realized measure. "
                "jv.HAR() without leverage, and jv.MEM(asymmetric=False), need none."
            )
    panel = with_calendars(measure_alone(given))
    measure = realized_for(given, panel)
    _check_complete(measure, {name for model in models for name in model.measures})
    measure.check(panel)
    return Inputs(panel, measure, x, [[_NO_RETURNS] for _ in panel.assets])


def _check_complete(measure: Realized, read: set[str]) -> None:
    for name in FURTHER:
        if name in read and name not in measure.series:
            raise DataError(
                f"This model needs the {described(name)} too. Pass realized= a table with the columns 'rv' and "
                f"{name!r}, such as jv.realized_measures gives."
            )


def _sound_own_column(panel: Panel) -> Realized | None:
    """The data's own measure, for models that can do without it. So one that fails its checks is only left out."""
    try:
        measure = own_column(panel)
        if measure is not None:
            measure.check(panel)
    except DataError:
        return None
    return measure
