"""Taking pandas objects and labels apart into lists and plain arrays, and putting them together again."""

import datetime
import sys
from typing import Any

import numpy as np
import pandas as pd


def dismantle(value: Any) -> tuple[str, list[Any]]:
    if isinstance(value, pd.DataFrame):
        kinds = set(value.dtypes)
        if len(kinds) == 1 and isinstance(value.dtypes.iloc[0], np.dtype) and value.dtypes.iloc[0].kind == "f":
            return "matrix", [value.to_numpy(), value.index, value.columns]
        return "table", [[pd.Index(column) for _, column in value.items()], value.index, value.columns]
    if isinstance(value, np.ndarray):
        codes, distinct = pd.factorize(value.ravel(), use_na_sentinel=False)
        return "words", [codes.astype(np.min_scalar_type(len(distinct))).reshape(value.shape), distinct.tolist()]
    if isinstance(value, pd.RangeIndex):
        return "range", [value.start, value.stop, value.step, value.name]
    if isinstance(value, pd.MultiIndex):
        return "levels", [[value.get_level_values(level) for level in range(value.nlevels)]]
    if isinstance(value, pd.DatetimeIndex):
        stamps = (value if value.tz is None else value.tz_convert(None)).to_numpy()
        return "dates", [stamps, None if value.tz is None else _zone(value), value.freqstr, value.name]
    if isinstance(value, pd.PeriodIndex):
        return "periods", [value.asi8, value.freqstr, value.name]
    if isinstance(value, pd.Index):
        plain = isinstance(value.dtype, np.dtype) and value.dtype != object
        labels = value.to_numpy() if plain else value.to_numpy(object, na_value=None).tolist()
        return "labels", [labels, str(value.dtype), value.name]
    if type(value) is datetime.date:
        return "day", [value.isoformat()]
    return "moment", [pd.Index([value])]


def _zone(index: pd.DatetimeIndex) -> str | float:
    """The zone's name, or failing that its offset in seconds."""
    name = getattr(index.tz, "key", None) or getattr(index.tz, "zone", None)
    named = str(getattr(index.tz, "_filename", "")).partition("zoneinfo/")[2]
    return name or named or index[0].utcoffset().total_seconds()


def assemble(name: str, parts: list[Any]) -> Any:
    match name, parts:
        case "matrix", [values, index, columns]:
            return pd.DataFrame(values, index, columns)
        case "table", [values, index, columns]:
            return pd.DataFrame(dict(enumerate(one.array for one in values)), index).set_axis(columns, axis=1)
        case "words", [codes, words]:
            return np.array([sys.intern(word) if isinstance(word, str) else word for word in words], object)[codes]
        case "range", [start, stop, step, title]:
            return pd.RangeIndex(start, stop, step, name=title)
        case "levels", [levels]:
            return pd.MultiIndex.from_arrays(levels)
        case "dates", [stamps, zone, frequency, title]:
            index = pd.DatetimeIndex(stamps, name=title)
            if isinstance(zone, str) and zone.startswith("dateutil/"):
                raise ValueError(zone)  # pandas would open the rest as a path
            zone = datetime.timezone(datetime.timedelta(seconds=zone)) if isinstance(zone, float) else zone
            index = index if zone is None else index.tz_localize("UTC").tz_convert(zone)
            try:
                return pd.DatetimeIndex(index, freq=frequency)
            except ValueError:  # a calendar of the user's own
                return index
        case "periods", [ordinals, frequency, title]:
            return pd.PeriodIndex.from_ordinals(ordinals, freq=frequency, name=title)
        case "labels", [labels, dtype, title]:
            return pd.Index(labels, dtype=dtype, name=title, tupleize_cols=False)
        case "day", [text]:
            return datetime.date.fromisoformat(text)
        case "moment", [index]:
            return index[0]
    raise KeyError(name)
