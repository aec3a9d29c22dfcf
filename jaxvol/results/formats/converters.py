"""Between a class's fields and the form that they have in files. Each function is a `Layout`'s `convert` or `store`."""

from typing import Any

from jaxvol.core.observations import as_columns, from_columns
from jaxvol.io.exogenous import Exogenous

Fields = dict[str, Any]


def store_sample(fields: Fields) -> Fields:
    """`series` is one array of columns. So is `x`, if it is only regressors or only the volume, and it may be None."""
    x = fields["x"]
    if not x.measures and x.releases is None:
        x = x.regressors
    elif x.regressors is None and set(x.measures) == {"volume"}:
        x = x.measures["volume"][..., None]
    return fields | {"x": x, "series": as_columns(fields["series"])}


def sample(saved: Fields) -> Fields:
    """The inverse of `store_sample`. Regressors are `(time, regressor)`, and volumes `(asset, time, 1)`."""
    x = saved["x"]
    if x is None:
        return saved | {"x": Exogenous()}
    if not isinstance(x, Exogenous):
        x = Exogenous(regressors=x) if x.ndim == 2 else Exogenous(measures={"volume": x[..., 0]})
    return saved | {"x": x, "series": from_columns(saved["series"], x.regressor_count, list(x.measures))}


def simulation(saved: Fields) -> Fields:
    """The volume may have been saved without `measures`."""
    if "measures" in saved or saved.get("volume") is None:
        return saved
    return saved | {"measures": {"volume": saved["volume"]}}
