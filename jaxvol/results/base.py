"""What every result on a fixed sample can do: volatility paths, residuals and forecasts."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxvol.core.errors import ModelError, one_of, warn, whole_number
from jaxvol.core.precision import on_host
from jaxvol.filters.base import AbstractFilter
from jaxvol.filters.particle.base import AbstractParticleFilter
from jaxvol.forecasting.ahead import Question, forecast_batch
from jaxvol.forecasting.paths import KINDS, VariancePaths, variance_paths
from jaxvol.models.base import AbstractModel
from jaxvol.results.sample import Sample

MOST_HORIZON = 100_000
_FORECAST_DRAWS = 1024
_PATH_DRAWS = 256
_PATH_CELLS = 2**20


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AbstractResult(abc.ABC):
    """With several assets, numbers become series, tables gain an `asset` level, and `result[name]` picks one."""

    _template: AbstractModel
    _sample: Sample
    _filter: AbstractFilter
    # Each field named `_each...` has a row an asset.
    _each_notes: Sequence[list[str]]
    _paths: dict[tuple[int, float, bool], VariancePaths] = dataclasses.field(default_factory=dict, init=False)

    @abc.abstractmethod
    def _vectors(self, asset: int) -> np.ndarray:
        """The parameter vectors that an asset's predictions average over."""

    def __getitem__(self, asset: Any) -> Self:
        row = self._sample.panel.locate(asset)
        names = [field.name for field in dataclasses.fields(self) if field.name.startswith("_each")]
        rows = {name: getattr(self, name)[row : row + 1] for name in names}
        samples: dict[str, Any] = {name: own.only(row) for name, own in vars(self).items() if isinstance(own, Sample)}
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

    def volatility(self, kind: str = "smoothed", *, level: float = 0.9) -> pd.DataFrame:
        """The conditional `variance`, its root `volatility`, and a central band (`lower`, `upper`) for the volatility.

        `kind` says which returns are used: the earlier ones (`"predicted"`), those up to the day (`"filtered"`) or
        all (`"smoothed"`). Under GARCH the three are the same, and the band shows only parameter uncertainty.
        """
        one_of("kind", kind, KINDS)
        check_level(level)

        def table(asset: int) -> pd.DataFrame:
            mean, lower, upper = (self._dated(asset, part) for part in self._band(asset, kind, level))
            return pd.DataFrame({"volatility": mean**0.5, "variance": mean, "lower": lower**0.5, "upper": upper**0.5})

        return self._stacked(table)

    def residuals(self, kind: str = "predicted") -> pd.Series | pd.DataFrame:
        """The shocks over their volatility, which by default is the one forecast a step before."""
        one_of("kind", kind, KINDS)

        def column(asset: int) -> pd.Series:
            mean = self._template.from_vector(self._vectors(asset).mean(axis=0)).mean
            with on_host():
                shocks = np.asarray(mean.shocks(self._sample.series[asset][: self._sample.known(asset)]))
            return self._dated(asset, shocks / self._band(asset, kind)[0] ** 0.5)

        return self._side_by_side(column)

    def forecast(self, horizon: int = 1) -> pd.DataFrame:
        """The expected `variance` of each of the next `horizon` returns, and its root, `volatility`."""
        horizon = whole_number("horizon", horizon, 1, MOST_HORIZON)
        horizons = np.arange(1, max(16, 2 ** (horizon - 1).bit_length()) + 1)

        def table(asset: int) -> pd.DataFrame:
            variance, index = self._expected(asset, horizons)[:horizon], pd.RangeIndex(1, horizon + 1, name="horizon")
            return pd.DataFrame({"variance": variance, "volatility": variance**0.5}, index)

        return self._stacked(table)

    @property
    def _estimation(self) -> Sample:
        """The data from which the parameters came."""
        return self._sample

    def _expected(self, asset: int, horizons: np.ndarray) -> np.ndarray:
        vectors = thin(self._vectors(asset), _FORECAST_DRAWS)
        count, y = len(vectors), self._sample.series[asset]
        estimated, known = (np.full(count, own.known(asset)) for own in (self._estimation, self._sample))
        unknown = np.broadcast_to(np.nan, (count, len(horizons), *y.shape[1:]))
        questions = Question(vectors, np.broadcast_to(y, (count, *y.shape)), estimated, known, unknown)
        with self._sample.scope():
            particles = 32_768 if count == 1 else 256
            outlook, resolved = forecast_batch(self._template, questions, horizons, particles=particles)
        self._check_grid(asset, resolved.mean() > 0.99)
        return outlook.variance.mean(axis=0, dtype=float)

    def _band(self, asset: int, kind: str, level: float = 0.9) -> tuple[np.ndarray, ...]:
        """The variance's mean, and the two ends of its band."""
        smooth = kind == "smoothed" or not isinstance(self._filter, AbstractParticleFilter)
        if (asset, level, smooth) not in self._paths:
            y, known = self._sample.series[asset], self._sample.known(asset)
            vectors = thin(self._vectors(asset), int(np.clip(_PATH_CELLS // len(y), 32, _PATH_DRAWS)))
            estimated = self._estimation.known(asset)
            with self._sample.scope():
                paths = variance_paths(
                    self._template, self._filter, vectors, y, known, level, estimated=estimated, smooth=smooth
                )
            self._check_grid(asset, paths.resolved)
            self._paths[asset, level, smooth] = paths
        return tuple(part[KINDS.index(kind)] for part in self._paths[asset, level, smooth][:3])

    def _check_grid(self, asset: int, resolved: bool) -> None:
        note = f"{self._sample.panel.name(asset)} needs more grid nodes than allowed, so its variances are rough."
        if not resolved and note not in self._each_notes[asset]:
            self._each_notes[asset].append(note)
            warn(note)

    def _dated(self, asset: int, values: np.ndarray) -> pd.Series:
        values = np.r_[np.full(self._sample.offsets[asset], np.nan), values]
        return pd.Series(values, self._sample.panel.index[: len(values)])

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


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AbstractEstimate(AbstractResult):
    """A result whose state can move on through later data while its parameters stay."""

    _before_updates: Sample | None = dataclasses.field(default=None, kw_only=True)

    @property
    def _estimation(self) -> Sample:
        return self._before_updates or self._sample

    def update(self, new_data: Any, *, x: Any = None) -> Self:
        """A copy whose volatilities, residuals and forecasts take in `new_data`, with no refitting.

        The parameters, and all that describes their estimation, stay as they were. Dated rows that the result holds
        already are skipped, so a file that has grown may be passed whole. `x` holds the new rows' regressors.
        """
        sample, notes = self._sample.extended(new_data, x), [list(own) for own in self._each_notes]
        return dataclasses.replace(self, _sample=sample, _each_notes=notes, _before_updates=self._estimation)


class AbstractBayesian(AbstractResult):
    """A result that holds a posterior."""

    @property
    @abc.abstractmethod
    def _means(self) -> np.ndarray:
        """Every parameter's posterior mean, a row an asset."""

    @property
    def params(self) -> pd.Series | pd.DataFrame:
        """The posterior means."""
        return self._by_parameter(self._means)

    @property
    def model(self) -> Any:
        """The model at the posterior means."""
        return self._model(self._means)


def check_level(level: Any) -> float:
    if not isinstance(level, float) or not 0 < level < 1:
        raise ModelError(f"level must lie between 0 and 1, such as 0.9, not {level!r}.")
    return level


def thin(rows: np.ndarray, most: int) -> np.ndarray:
    """At most `most` rows, evenly spread."""
    return rows if len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).astype(int)]
