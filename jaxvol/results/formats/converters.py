"""From the fields that any release saved for a class to today's. Each function is one `Layout`'s `convert`."""

from typing import Any

from jaxvol.core.observations import from_columns
from jaxvol.io.exogenous import Exogenous

Fields = dict[str, Any]


def sample(saved: Fields) -> Fields:
    """`x` may be None, regressors `(time, regressor)` or volumes `(asset, time, 1)`, which `series` has as columns."""
    x = saved["x"]
    if isinstance(x, Exogenous):
        return saved
    if x is None:
        return saved | {"x": Exogenous()}
    exogenous = Exogenous(regressors=x) if x.ndim == 2 else Exogenous(measures={"volume": x[..., 0]})
    series = from_columns(saved["series"], exogenous.regressor_count, list(exogenous.measures))
    return saved | {"x": exogenous, "series": series}


def simulation(saved: Fields) -> Fields:
    """The volume may have been saved without `measures`."""
    if "measures" in saved or saved.get("volume") is None:
        return saved
    return saved | {"measures": {"volume": saved["volume"]}}
