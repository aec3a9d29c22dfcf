"""The data behind a result."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.batching.fingerprint import digest
from jaxvol.batching.job import later_job
from jaxvol.batching.placement import Placement
from jaxvol.core.arrays import stacked, take
from jaxvol.core.choices import REALIZED
from jaxvol.core.errors import DataError, ModelError
from jaxvol.core.observations import Data, Observations, returns_of
from jaxvol.core.padding import FEW_SERIES, bucket, capacity, pad
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.forecasting.screening import without_zeros
from jaxvol.io.continuity import continuity_warnings
from jaxvol.io.exogenous import Exogenous, other_measures, split_realized
from jaxvol.io.extending import joined, new_rows
from jaxvol.io.market import MarketData, place
from jaxvol.io.panel import Panel
from jaxvol.io.realized import Realized, as_market, measure_alone
from jaxvol.io.trading_days import with_later_calendars
from jaxvol.models.protocols import AbstractModel


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """A panel as the filters see it: each row of `series` begins at its asset's first observation, and
    steps through that asset's own calendar.

    `offsets` counts the steps before that first one, and `drops` says for which assets a zero counts as missing.
    `realized` is any realized measure, whether or not the model reads it.
    """

    panel: Panel
    series: Data
    offsets: np.ndarray
    dtype: np.dtype
    drops: np.ndarray
    x: Exogenous
    placement: Placement
    realized: Realized | None = None

    @staticmethod
    def of(
        panel: Panel,
        drops: np.ndarray,
        dtype: np.dtype,
        x: Exogenous,
        placement: Placement,
        realized: Realized | None = None,
    ) -> "Sample":
        returns = without_zeros(panel.packed(panel.values), drops)
        offsets = np.isfinite(returns).argmax(axis=1)
        length = bucket(returns.shape[1] + 1)
        rows = zip(beside(returns, x, panel), offsets, strict=True)
        series = stacked([pad(row[offset:], length) for row, offset in rows])
        return Sample(panel, series, offsets, dtype, drops, x, placement, realized)

    def scope(self, description: str) -> contextlib.AbstractContextManager:
        """Where a result does the later work that `description` names."""
        return later_job(self.placement, self.dtype, description)

    def padded_for(self, likelihood: AbstractFilter, model: AbstractModel) -> Data:
        """`series`, padded further if a program that serves every length suits this filter. Call it in the `scope`."""
        if len(self.series) > FEW_SERIES or not likelihood.pads_cheaply(model):
            return self.series
        return pad(self.series, capacity(self.series.shape[1]), axis=1)

    def identity(self) -> dict[str, Any]:
        """What a checkpoint must match."""
        values = self.panel.packed(self.panel.values)
        return {"data": digest(values, *self.x.fingerprinted(self.panel)), "zeros": digest(self.drops)}

    @property
    def returns(self) -> np.ndarray:
        return returns_of(self.series)

    @property
    def counts(self) -> np.ndarray:
        return np.isfinite(self.returns).sum(axis=1)

    @property
    def dates(self) -> np.ndarray:
        """The number of the panel's row for each step of `series`."""
        steps = self.offsets[:, None] + np.arange(self.series.shape[1])
        return np.take_along_axis(self.panel.dates(steps.max() + 1), steps, axis=1)

    def known(self, asset: int) -> int:
        """How many steps an asset's series has, gaps included."""
        return self.panel.length(asset) - int(self.offsets[asset])

    def place(self, asset: int, step: int) -> str:
        """Where a step of an asset's series is, for a message."""
        return place(self.panel.calendar(asset), step + self.offsets[asset])

    def only(self, asset: int) -> "Sample":
        series, offsets, drops = take((self.series, self.offsets, self.drops), [asset])
        x = self.x.only(asset)
        realized = self.realized and self.realized.only(asset)
        return Sample(self.panel.only(asset), series, offsets, self.dtype, drops, x, self.placement, realized)

    def with_panel(self, panel: Panel) -> "Sample":
        """With other returns on the same rows."""
        return Sample.of(panel, self.drops, self.dtype, self.x, self.placement, self.realized)

    def extended(self, y: Any, x: Any = None, realized: Any = None) -> "Sample":
        """With new returns at the end, and their regressors and measures."""
        names = list(self.x.measures)
        read = [name for name in names if name not in other_measures(names)]
        if read:
            realized, x = split_realized(realized, x, takes_all=read == names and not self.x.regressor_count)
        y = as_market(y)
        if not self.panel.has_returns:
            realized = y if realized is None else realized
            y = measure_alone(np.reshape(realized, 1) if np.isscalar(realized) else realized)
        elif realized is not None and self.realized is None:
            raise ModelError("This result was estimated without a realized measure, so it takes no realized=.")
        new, repeats = new_rows(self.panel, y)
        if self.dtype == np.float32 and np.any(np.abs(new.values) > 1e8):
            raise DataError("The new data have returns beyond what float32 can model.")

        def without_repeats(given: Any) -> Any:
            """Rows without dates go by their place. For a single day they may be plain numbers."""
            if given is None or isinstance(given, pd.Series | pd.DataFrame | MarketData | str):
                return given
            if isinstance(given, Mapping):
                return {name: without_repeats(values) for name, values in given.items()}
            return np.reshape(given, (1, -1)) if len(new.index) + repeats == 1 else np.asarray(given)[repeats:]

        panel = with_later_calendars(joined(self.panel, new), self.panel)
        exogenous = self.x.extended(without_repeats(x), new)
        measure = self.realized and self.realized.extended(without_repeats(realized), new, read)
        if measure is not None:
            exogenous = exogenous.with_measures(measure.read_by(read))
        return Sample.of(panel, self.drops, self.dtype, exogenous, self.placement, measure)

    def warnings_since(self, earlier: "Sample") -> dict[int, str]:
        """What is suspect, by asset, about the rows that were added to `earlier`."""
        held = len(earlier.panel.index)
        found = continuity_warnings(self.panel, held) if self.panel.has_returns else {}
        if self.realized is not None and REALIZED in self.x.measures:
            for asset, message in self.realized.warnings_after(self.panel, held).items():
                found[asset] = f"{found.get(asset, '')} {message}".lstrip()
        return found


def beside(returns: np.ndarray, x: Exogenous, panel: Panel) -> Data:
    """Returns `(asset, time)` on each asset's own calendar, together with anything that `x` holds."""
    if x.regressors is None and not x.measures:
        return returns
    return Observations(returns, *x.packed(panel))
