"""How long a period is, judged from the dates."""

import math
import numbers
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.core.errors import ModelError
from jaxvol.io.labels import dates_of

_NAMED = {"minute": 1 / 1440, "hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 30.4, "quarter": 91.3, "year": 365.0}
_USUAL = (252.0, 365.0, 52.0, 12.0, 4.0, 1.0)


def _days(index: pd.Index) -> np.ndarray | None:
    stamps = dates_of(index)
    if stamps is None or len(stamps) < 3:
        return None
    return np.asarray((stamps - stamps[0]) / pd.Timedelta(days=1))


def period_name(index: pd.Index) -> str:
    """Such as "day" or "month", or else "period"."""
    days = _days(index)
    step = math.nan if days is None else np.median(np.diff(days))
    return next((name for name, length in _NAMED.items() if abs(step / length - 1) < 0.1), "period")


def periods_a_year(annualise: Any, index: pd.Index) -> float | None:
    """Read an `annualise` option: None for no, a number, or true for the rate that the dates show."""
    if annualise is None or annualise is False:
        return None
    if annualise is not True:
        if not isinstance(annualise, numbers.Real) or not 0 < float(annualise) < math.inf:
            raise ModelError(f"annualise must be True, or the number of periods in a year, not {annualise!r}.")
        return float(annualise)
    days = _days(index)
    if days is None:
        raise ModelError("These returns have no dates, so give annualise the number of periods in a year, such as 252.")
    rate = 365.25 * (len(days) - 1) / days[-1]
    return next((usual for usual in _USUAL if abs(rate / usual - 1) < 0.1), float(rate))
