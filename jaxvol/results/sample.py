"""The data behind a result."""

import contextlib
import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.batching.fingerprint import digest
from jaxvol.batching.job import later_job
from jaxvol.batching.placement import Placement
from jaxvol.core.errors import DataError
from jaxvol.core.padding import FEW_SERIES, bucket, capacity, pad
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.forecasting.screening import without_zeros
from jaxvol.io.continuity import doubts
from jaxvol.io.extending import joined, new_rows
from jaxvol.io.market import place
from jaxvol.io.panel import Panel
from jaxvol.io.regressors import regressors_for
from jaxvol.io.trading_days import with_later_calendars
from jaxvol.io.volumes import volumes_for
from jaxvol.models.protocols import AbstractModel


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """A panel as the filters see it: each row of `series` begins at its asset's first observation, and
    steps through that asset's own calendar.

    `drops` says for which assets a zero counts as missing.
    """

    panel: Panel
    series: np.ndarray
    offsets: np.ndarray
    dtype: np.dtype
    drops: np.ndarray
    x: np.ndarray | None
    placement: Placement

    @staticmethod
    def of(panel: Panel, drops: np.ndarray, dtype: np.dtype, x: np.ndarray | None, placement: Placement) -> "Sample":
        """With regressors or volumes `x`, the series gain a last axis: the returns, and then those."""
        values = without_zeros(panel.packed(panel.values), drops)
        offsets = np.isfinite(values).argmax(axis=1)
        length = bucket(values.shape[1] + 1)
        rows = beside(values, panel.packed_side(x))
        series = np.stack([pad(row[..., offset:], length).T for row, offset in zip(rows, offsets, strict=True)])
        return Sample(panel, series, offsets, dtype, drops, x, placement)

    def scope(self, description: str) -> contextlib.AbstractContextManager:
        """Where a result does the later work that `description` names."""
        return later_job(self.placement, self.dtype, description)

    def padded_for(self, likelihood: AbstractFilter, model: AbstractModel) -> np.ndarray:
        """`series`, padded further if a program that serves every length suits this filter. Call it in the `scope`."""
        if len(self.series) > FEW_SERIES or not likelihood.pads_cheaply(model):
            return self.series
        return pad(self.series, capacity(self.series.shape[1]), axis=1)

    def identity(self) -> dict[str, Any]:
        """What a checkpoint must match."""
        values = self.panel.packed(self.panel.values)
        return {"data": digest(values, self.panel.packed_side(self.x)), "zeros": digest(self.drops)}

    @property
    def returns(self) -> np.ndarray:
        return self.series if self.series.ndim == 2 else self.series[..., 0]

    @property
    def counts(self) -> np.ndarray:
        return np.isfinite(self.returns).sum(axis=1)

    def known(self, asset: int) -> int:
        """How many steps an asset's series has, gaps included."""
        return self.panel.length(asset) - int(self.offsets[asset])

    def place(self, asset: int, step: int) -> str:
        """Where a step of an asset's series is, for a message."""
        return place(self.panel.calendar(asset), step + self.offsets[asset])

    def only(self, asset: int) -> "Sample":
        own = {name: getattr(self, name)[[asset]] for name in ("series", "offsets", "drops")}
        own |= {"x": self.x[[asset]]} if self.x is not None and self.x.ndim == 3 else {}
        return dataclasses.replace(self, panel=self.panel.only(asset), **own)

    def extended(self, y: Any, x: Any = None) -> "Sample":
        """With new returns at the end, and their regressors or volumes."""
        new, repeats = new_rows(self.panel, y)
        if self.dtype == np.float32 and np.any(np.abs(new.values) > 1e8):
            raise DataError("The new data have returns beyond what float32 can model.")
        wanted, needed = 0 if self.x is None else self.x.shape[1], np.isfinite(new.values).any(axis=0)
        if x is not None and not isinstance(x, pd.Series | pd.DataFrame):
            x = np.reshape(x, (1, -1)) if len(needed) + repeats == 1 else np.asarray(x)[repeats:]
        panel = with_later_calendars(joined(self.panel, new), self.panel)
        if self.x is not None and self.x.ndim == 3:
            return Sample.of(panel, self.drops, self.dtype, volumes_for(x, new, self.x), self.placement)
        rows = regressors_for(x, wanted, needed, new.index)
        regressors = None if self.x is None or rows is None else np.vstack([self.x, rows])
        return Sample.of(panel, self.drops, self.dtype, regressors, self.placement)

    def doubts_since(self, earlier: "Sample") -> dict[int, str]:
        """What is suspect, by asset, about the rows that were added to `earlier`."""
        return doubts(self.panel, len(earlier.panel.index))


def beside(values: np.ndarray, x: np.ndarray | None) -> np.ndarray:
    """The returns, or an array `(asset, column, time)` of them and their side data."""
    if x is None:
        return values
    return np.concatenate([values[:, None], np.broadcast_to(x, (*values.shape, x.shape[-1])).mT], axis=1)
