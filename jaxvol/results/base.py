"""What every result on a fixed sample can do: volatility paths, residuals and forecasts."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxvol.core.batching import bucket, pad, precision
from jaxvol.core.errors import ModelError, one_of, warn, whole_number
from jaxvol.filters.base import AbstractFilter
from jaxvol.forecasting.ahead import Question, forecast_batch
from jaxvol.forecasting.paths import KINDS, VariancePaths, variance_paths
from jaxvol.io.panel import Panel
from jaxvol.models.base import AbstractModel

MOST_HORIZON = 100_000
_FORECAST_DRAWS = 1024
_PATH_DRAWS = 256
_PATH_CELLS = 2**20


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """A panel as the filters see it: each row of `series` begins at its asset's first observation."""

    panel: Panel
    series: np.ndarray
    offsets: np.ndarray
    dtype: np.dtype

    @staticmethod
    def of(panel: Panel, values: np.ndarray, dtype: np.dtype, x: np.ndarray | None = None) -> "Sample":
        """With regressors `x`, the series gain a last axis: the returns, and then those."""
        offsets, length = np.isfinite(values).argmax(axis=1), bucket(values.shape[1] + 1)
        rows = [row if x is None else np.vstack([row, x.T]) for row in values]
        series = np.stack([pad(row[..., offset:], length).T for row, offset in zip(rows, offsets, strict=True)])
        return Sample(panel, series, offsets, dtype)

    @property
    def returns(self) -> np.ndarray:
        return self.series if self.series.ndim == 2 else self.series[..., 0]

    @property
    def counts(self) -> np.ndarray:
        return np.isfinite(self.returns).sum(axis=1)

    def known(self, asset: int) -> int:
        return len(self.panel.index) - int(self.offsets[asset])

    def only(self, asset: int) -> "Sample":
        return Sample(self.panel.only(asset), self.series[[asset]], self.offsets[[asset]], self.dtype)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AbstractResult(abc.ABC):
    """With several assets, numbers become series, tables gain an `asset` level, and `result[name]` picks one."""

    _template: AbstractModel
    _sample: Sample
    _filter: AbstractFilter
    # Each field named `_each...` has a row an asset.
    _each_notes: Sequence[list[str]]
    _paths: dict[tuple[int, float], VariancePaths] = dataclasses.field(default_factory=dict, init=False)

    @abc.abstractmethod
    def _vectors(self, asset: int) -> np.ndarray:
        """The parameter vectors that an asset's predictions average over."""

    def __getitem__(self, asset: Any) -> Self:
        row = self._sample.panel.locate(asset)
        names = [field.name for field in dataclasses.fields(self) if field.name.startswith("_each")]
        rows = {name: getattr(self, name)[row : row + 1] for name in names}
        return dataclasses.replace(self, _sample=self._sample.only(row), **rows)

    @property
    def assets(self) -> list[Any]:
        """The columns' names."""
        return self._sample.panel.assets.tolist()

    @property
    def nobs(self) -> Any:
        """The number of returns that were observed."""
        return self._by_asset(self._sample.counts, "nobs")

    @property
    def notes(self) -> list[str]:
        """Anything that a reader of this result should know, including every warning that was raised."""
        return [note for notes in self._each_notes for note in notes]

    def volatility(self, kind: str = "smoothed", *, level: float = 0.9) -> pd.DataFrame:
        """The conditional `variance`, its root `volatility`, and a central band (`lower`, `upper`) for the volatility.

        `kind` says which returns are used: the earlier ones (`"predicted"`), those up to the day (`"filtered"`) or
        all (`"smoothed"`). Under GARCH the three are the same, and the band shows only parameter uncertainty.
        """
        one_of("kind", kind, KINDS)
        if not isinstance(level, float) or not 0 < level < 1:
            raise ModelError(f"level must lie between 0 and 1, such as 0.9, not {level!r}.")

        def table(asset: int) -> pd.DataFrame:
            mean, lower, upper = (self._dated(asset, part) for part in self._band(asset, kind, level))
            return pd.DataFrame({"volatility": mean**0.5, "variance": mean, "lower": lower**0.5, "upper": upper**0.5})

        return self._stacked(table)

    def residuals(self, kind: str = "predicted") -> pd.Series | pd.DataFrame:
        """The shocks over their volatility, which by default is the one forecast a step before."""
        one_of("kind", kind, KINDS)

        def column(asset: int) -> pd.Series:
            mean = self._template.from_vector(self._vectors(asset).mean(axis=0)).mean
            with precision("float64"):
                shocks = np.asarray(mean.shocks(self._sample.series[asset][: self._sample.known(asset)]))
            return self._dated(asset, shocks / self._band(asset, kind)[0] ** 0.5)

        return self._side_by_side(column)

    def forecast(self, horizon: int = 1) -> pd.DataFrame:
        """The expected `variance` of each of the next `horizon` returns, and its root, `volatility`."""
        horizon = whole_number("horizon", horizon, 1, MOST_HORIZON)
        horizons = np.arange(1, max(16, 2 ** (horizon - 1).bit_length()) + 1)

        def table(asset: int) -> pd.DataFrame:
            vectors = thin(self._vectors(asset), _FORECAST_DRAWS)
            count, y = len(vectors), self._sample.series[asset]
            known, unknown = (
                np.full(count, self._sample.known(asset)),
                np.broadcast_to(np.nan, (count, len(horizons), *y.shape[1:])),
            )
            questions = Question(vectors, np.broadcast_to(y, (count, *y.shape)), known, known, unknown)
            with precision(self._sample.dtype):
                outlook, resolved = forecast_batch(self._template, questions, horizons)
            self._check_grid(asset, resolved.mean() > 0.99)
            variance = outlook.variance[:, :horizon].mean(axis=0, dtype=float)
            return pd.DataFrame(
                {"variance": variance, "volatility": variance**0.5},
                pd.RangeIndex(1, horizon + 1, name="horizon"),
            )

        return self._stacked(table)

    def _band(self, asset: int, kind: str, level: float = 0.9) -> tuple[np.ndarray, ...]:
        """The variance's mean, and the two ends of its band."""
        return tuple(part[KINDS.index(kind)] for part in self._path(asset, level)[:3])

    def _path(self, asset: int, level: float = 0.9) -> VariancePaths:
        if (asset, level) not in self._paths:
            y, known = self._sample.series[asset], self._sample.known(asset)
            vectors = thin(self._vectors(asset), int(np.clip(_PATH_CELLS // len(y), 32, _PATH_DRAWS)))
            with precision(self._sample.dtype):
                paths = variance_paths(self._template, self._filter, vectors, y, known, level)
            self._check_grid(asset, paths.resolved)
            self._paths[asset, level] = paths
        return self._paths[asset, level]

    def _check_grid(self, asset: int, resolved: bool) -> None:
        note = f"{self._sample.panel.name(asset)} needs more grid nodes than allowed, so its variances are rough."
        if not resolved and note not in self._each_notes[asset]:
            self._each_notes[asset].append(note)
            warn(note)

    def _dated(self, asset: int, values: np.ndarray) -> pd.Series:
        return pd.Series(np.r_[np.full(self._sample.offsets[asset], np.nan), values], self._sample.panel.index)

    def _by_asset(self, values: np.ndarray, name: str) -> Any:
        return values[0].item() if len(values) == 1 else pd.Series(values, self._sample.panel.assets, name=name)

    def _by_parameter(self, rows: np.ndarray) -> pd.Series | pd.DataFrame:
        names = pd.Index(self._template.names, name="parameter")
        return pd.Series(rows[0], names) if len(rows) == 1 else pd.DataFrame(rows, self._sample.panel.assets, names)

    def _model(self, rows: np.ndarray) -> Any:
        return self._template.from_vector(np.array(rows[0] if len(rows) == 1 else rows, float))

    def _stacked(self, table: Callable[[int], pd.DataFrame]) -> pd.DataFrame:
        tables = [table(asset) for asset in range(len(self.assets))]
        return tables[0] if len(tables) == 1 else pd.concat(tables, keys=self._sample.panel.assets)

    def _side_by_side(self, column: Callable[[int], pd.Series]) -> pd.Series | pd.DataFrame:
        columns = [column(asset).rename(name) for asset, name in enumerate(self.assets)]
        return columns[0] if len(columns) == 1 else pd.concat(columns, axis=1)

    def _text(self, heading: str, table: pd.DataFrame) -> str:
        body = table.to_string(float_format="{:.4g}".format, max_rows=40)
        return "\n".join([heading, body, *(f"Note: {note}" for note in self.notes[:10])])


def thin(rows: np.ndarray, most: int) -> np.ndarray:
    """At most `most` rows, evenly spread."""
    return rows if len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).astype(int)]
