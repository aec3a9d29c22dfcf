"""A result on a fixed sample, asset by asset: what it holds for each, and how their answers make one table."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxvol.batching.job import later_progress
from jaxvol.core.errors import warn
from jaxvol.core.observations import Data
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.io.calendar import periods_a_year
from jaxvol.models.protocols import AbstractModel
from jaxvol.results.sample import Sample
from jaxvol.results.showing import AbstractShown


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AbstractByAsset(AbstractShown):
    """A model, its data and its filter, with some parameter vectors for each asset."""

    _template: AbstractModel
    _sample: Sample
    _filter: AbstractFilter
    # Each field named `_each...` has a row an asset.
    _each_notes: Sequence[list[str]]
    _paths: dict[tuple, Any] = dataclasses.field(default_factory=dict, init=False)

    @abc.abstractmethod
    def _vectors(self, asset: int) -> np.ndarray:
        """The parameter vectors that an asset's predictions average over."""

    def __getitem__(self, asset: Any) -> Self:
        """The result for one asset, by its column's name."""
        row = self._sample.panel.locate(asset)
        names = [field.name for field in dataclasses.fields(self) if field.name.startswith("_each")]
        rows = {name: getattr(self, name)[row : row + 1] for name in names}
        samples: dict[str, Any] = {
            name: value.only(row) for name, value in vars(self).items() if isinstance(value, Sample)
        }
        return dataclasses.replace(self, **samples, **rows)

    @property
    def assets(self) -> list[Any]:
        """The columns' names."""
        return self._sample.panel.assets.tolist()

    @property
    def nobs(self) -> Any:
        """The number of returns that were observed, not counting any that only moved the state on."""
        return self._by_asset(self._estimation.counts, "nobs")

    @property
    def notes(self) -> list[str]:
        """Anything that a reader of this result should know, including every warning that was raised."""
        return [note for notes in self._each_notes for note in notes]

    @property
    def _estimation(self) -> Sample:
        """The data from which the parameters came."""
        return self._sample

    def _series(self, asset: int) -> Data:
        """An asset's series, padded so that other series share its programs."""
        with self._sample.scope("Preparing the series"):
            return self._sample.padded_for(self._filter, self._template)[asset]

    def _check_grid(self, asset: int, resolved: bool) -> None:
        """Warn, once for each asset, unless the grid `resolved` its state."""
        note = (
            f"{self._sample.panel.name(asset)} needs more grid nodes than allowed to follow its state, so its "
            "variances may be wrong. Look for bad prices, or use t errors."
        )
        if not resolved and note not in self._each_notes[asset]:
            self._each_notes[asset].append(note)
            warn(note)

    def _dated(self, asset: int, values: np.ndarray) -> pd.Series:
        """Values that begin at the asset's first observation, on its own calendar."""
        values = np.r_[np.full(self._sample.offsets[asset], np.nan), values]
        return pd.Series(values, self._sample.panel.calendar(asset)[: len(values)])

    def _by_asset(self, values: np.ndarray, name: str) -> Any:
        """A plain number for one asset, and a series for several."""
        return values[0].item() if len(values) == 1 else pd.Series(values, self._sample.panel.assets, name=name)

    def _by_parameter(self, rows: np.ndarray) -> pd.Series | pd.DataFrame:
        """Rows `(asset, parameter)` as a labelled series for one asset, and a table for several."""
        names = pd.Index(self._template.names, name="parameter")
        return pd.Series(rows[0], names) if len(rows) == 1 else pd.DataFrame(rows, self._sample.panel.assets, names)

    def _model(self, rows: np.ndarray) -> Any:
        """The model with these rows of parameters. For several assets its fields have a leading asset axis."""
        return self._template.from_vector(np.array(rows[0] if len(rows) == 1 else rows, float))

    def _for_each_asset(self, work: Callable[[int], Any]) -> list[Any]:
        count = len(self.assets)
        if count == 1:
            return [work(0)]
        found = []
        with later_progress(self._sample.placement, f"{count:,} assets", count) as advance:
            for asset in range(count):
                found.append(work(asset))
                advance(1)
        return found

    def _stacked(self, table: Callable[[int], pd.DataFrame]) -> pd.DataFrame:
        """Each asset's table, one under another, with an `asset` level if there are several."""
        tables = self._for_each_asset(table)
        return tables[0] if len(tables) == 1 else pd.concat(tables, keys=self._sample.panel.assets)

    def _side_by_side(self, column: Callable[[int], pd.Series]) -> pd.Series | pd.DataFrame:
        """Each asset's series as a column. One asset's stays a series."""
        columns = [one.rename(name) for one, name in zip(self._for_each_asset(column), self.assets, strict=True)]
        panel = self._sample.panel
        if len(columns) == 1:
            return columns[0]
        if panel.closed is None:
            return pd.concat(columns, axis=1)
        # Labels such as text do not sort by date, so the columns are joined by the numbers of their rows.
        numbered = [one.set_axis(panel.rows(asset)[: len(one)]) for asset, one in enumerate(columns)]
        table = pd.concat(numbered, axis=1, sort=True)
        return table.set_axis(panel.index[table.index])

    def _annualised(self, annualise: Any, table: Callable[[int], pd.DataFrame]) -> pd.DataFrame:
        """Each asset's `table`, stacked, with the `annualised` volatility if that was asked for."""
        panel = self._estimation.panel
        periods = [periods_a_year(annualise, panel.calendar(asset)) for asset in range(len(self.assets))]

        def annualised(asset: int) -> pd.DataFrame:
            found = table(asset)
            if rate := periods[asset]:
                found.insert(4 if "origin" in found else 2, "annualised", found["volatility"] * rate**0.5)
            return found

        return self._stacked(annualised)


def thin(rows: np.ndarray, most: int) -> np.ndarray:
    """At most `most` rows, evenly spread."""
    return rows if len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).astype(int)]
