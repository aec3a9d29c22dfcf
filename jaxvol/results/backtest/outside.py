"""Forecasts that were made elsewhere, lined up with a study's origins and horizons."""

from typing import Any

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError
from jaxvol.forecasting.backtest.study import Answers
from jaxvol.io.labels import by_date, dates_of
from jaxvol.io.market import label
from jaxvol.io.panel import as_frame, numbers_of

_KINDS = ("variance", "realized")
# Forecasts of one variance may differ, but not typically by this factor.
_MOST_RATIO = 20.0


class Outside:
    """Reads forecasts for a study whose `origins` are given by asset, in the order of its windows.

    `targets` gives, for a horizon, the dates that are forecast in the same form.
    """

    def __init__(self, origins: dict[Any, pd.Index], horizons: np.ndarray, targets: Any):
        self._origins = origins
        self._horizons = horizons
        self._targets = targets

    def answers(self, forecasts: Any, like: Answers, *, summed: bool) -> Answers:
        """The forecasts in the form of another model's answers. With `summed` they are of sums over the horizon."""
        table = self._long(forecasts)
        kinds = [kind for kind in _KINDS if kind in table]
        # One forecast serves for both columns.
        daily, sums = zip(*(self._by_day(table, kind, summed) for kind in (kinds[0], kinds[-1])), strict=True)
        _check_units(sums[0] if summed else daily[0], like.variance_sum if summed else like.variance)
        given = (sums if summed else daily)[0][:, -len(self._horizons) :]
        status = np.where(np.isfinite(given).all(axis=1), "ok", "missing").astype(object)
        return Answers(
            daily[0],
            log_score=np.full_like(like.log_score, np.nan),
            vectors=np.zeros((len(status), 0)),
            ess=np.full(len(status), np.nan),
            status=status,
            risk=np.full_like(like.risk, np.nan),
            variance_sum=sums[0],
            realized=None if like.realized is None else daily[1],
            realized_sum=None if like.realized is None else sums[1],
        )

    def _long(self, forecasts: Any) -> pd.DataFrame:
        """With the columns `asset` and `horizon`, one or both kinds of forecast, and the origins as the index."""
        assets = list(self._origins)
        if isinstance(forecasts, pd.DataFrame) and "origin" in [*forecasts.columns, *forecasts.index.names]:
            forecasts = forecasts.reset_index(drop=forecasts.index.names == [None]).set_index("origin")
        table = forecasts if "horizon" in getattr(forecasts, "columns", ()) else self._melted(as_frame(forecasts))
        if not set(_KINDS) & set(table):
            raise DataError("A table with a row for each origin and horizon needs a column 'variance' or 'realized'.")
        if "asset" not in table and len(assets) > 1:
            raise DataError("The study has several assets, so the forecasts need a column 'asset', or one for each.")
        return (
            table.assign(asset=assets[0])
            if len(assets) == 1 and table.get("asset", table.index[:0]).nunique() < 2
            else table
        )

    def _melted(self, frame: pd.DataFrame) -> pd.DataFrame:
        """From a column for each horizon, or for each asset."""
        horizon = int(self._horizons[0])
        if set(_KINDS) & set(frame) and len(self._horizons) == 1:
            return frame.assign(horizon=horizon)
        if len(self._horizons) == 1 and (frame.shape[1] == 1 or set(self._origins) <= set(frame)):
            parts = [pd.DataFrame({"variance": frame[name], "asset": name, "horizon": horizon}) for name in frame]
            return pd.concat(parts)
        if isinstance(frame.columns, pd.RangeIndex) and frame.columns.start == 0:
            frame = frame.set_axis(
                self._horizons if frame.shape[1] == len(self._horizons) else frame.columns + 1, axis=1
            )
        numbers = frame.columns.astype(str).str.extract(r"^h?[._ ]?(\d{1,4})$", expand=False)
        if numbers.isna().any():
            raise DataError(
                f"The study has the horizons {self._horizons.tolist()}, so the forecasts need a column for each, "
                "named by its number. Or give a table with the columns 'origin', 'horizon' and 'variance'."
            )
        parts = [
            pd.DataFrame({"variance": frame.iloc[:, place], "horizon": int(number)})
            for place, number in enumerate(numbers)
        ]
        return pd.concat(parts)

    def _by_day(self, table: pd.DataFrame, kind: str, summed: bool) -> tuple[np.ndarray, np.ndarray]:
        """The forecasts of each day and of the sum up to it, `(window, horizon)`. What does not follow is NaN."""
        count = sum(map(len, self._origins.values()))
        given = np.full((count, self._horizons[-1]), np.nan)
        for horizon in range(1, self._horizons[-1] + 1):
            rows = table[table["horizon"] == horizon]
            if len(rows):
                given[:, horizon - 1] = np.concatenate(
                    [self._aligned(rows, kind, one, horizon) for one in self._origins]
                )
            elif horizon in self._horizons:
                raise DataError(
                    f"The forecasts have no horizon {horizon}, and the study has {self._horizons.tolist()}."
                )
        daily, sums = (np.diff(given, prepend=0), given) if summed else (given, np.cumsum(given, axis=1))
        if np.any(given <= 0) or np.isinf(given).any():
            raise DataError("A forecast of a variance must be finite and above zero. Use NaN where there is none.")
        columns = np.union1d([1], self._horizons) - 1
        return np.where(daily > 0, daily, np.nan)[:, columns], sums[:, columns]

    def _aligned(self, rows: pd.DataFrame, kind: str, asset: Any, horizon: int) -> np.ndarray:
        """One asset's forecasts for one horizon, at each of its origins."""
        origins = self._origins[asset]
        rows = rows[rows["asset"] == asset]
        places = pd.DataFrame({"place": np.arange(len(rows), dtype=float)}, rows.index)
        found = by_date(places, origins, "The table of forecasts")
        if found is None and rows.index.equals(pd.RangeIndex(len(origins))):
            found = places
        elif found is None and dates_of(origins) is None and rows.index.is_unique:
            found = places.reindex(origins)
        absent = np.ones(len(origins), bool) if found is None else found["place"].isna().to_numpy()
        if absent.any():
            raise DataError(
                f"The forecasts do not fit the study's dates: {absent.sum():,} of its {len(origins):,} origins, from "
                f"{label(origins[absent.argmax()])}, have none for {asset!r} at horizon {horizon}. "
                "Date each forecast by its origin, the last day that it knew, and not by the day that it is for. "
                "Use NaN where there is none."
            )
        assert found is not None
        rows = rows.iloc[found["place"].to_numpy(int)]
        if "target" in rows:
            _check_targets(pd.Index(rows["target"]), self._targets(horizon)[asset], origins)
        return numbers_of(rows[kind])


def _check_targets(given: pd.Index, expected: pd.Index, origins: pd.Index) -> None:
    """Refuse forecasts that count their horizon on another calendar."""
    known = np.flatnonzero(given.notna() & expected.notna())
    sides = [index[known] for index in (given, expected)]
    one, other = (side if (dates := dates_of(side)) is None else dates.tz_localize(None) for side in sides)
    differ = np.flatnonzero(one != other)
    if len(differ):
        row = differ[0]
        raise DataError(
            f"The forecasts do not fit the study's dates: that from {label(origins[known[row]])} is for "
            f"{label(one[row])}, and the study's for {label(other[row])}."
        )


def _check_units(forecasts: np.ndarray, others: Any) -> None:
    ratios = forecasts / others
    ratios = ratios[np.isfinite(ratios)]
    if len(ratios) and not 1 / _MOST_RATIO < np.median(ratios) < _MOST_RATIO:
        raise DataError(
            f"The forecasts are about {np.median(ratios):.3g} times the study's own. They must be variances, "
            "in the returns' squared units."
        )
