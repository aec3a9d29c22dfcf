"""What comes with the returns as `x=`: regressors, which all assets share, and each asset's own measures."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxvol.core.choices import REALIZED
from jaxvol.core.errors import ModelError
from jaxvol.io.measure_names import FURTHER
from jaxvol.io.measures import measure_for
from jaxvol.io.panel import Panel
from jaxvol.io.regressors import regressors_for
from jaxvol.io.slow_series import latest_values, read_releases, with_later_releases

if TYPE_CHECKING:
    from jaxvol.models.protocols import AbstractModel

REGRESSORS = "regressors"


@dataclasses.dataclass(frozen=True, eq=False)
class Exogenous:
    """On a panel's rows: any `regressors` as `(time, regressor)`, and the `measures` by name as `(asset, time)`.

    If the regressors are the latest values of a slow series, `releases` is that series.
    """

    regressors: np.ndarray | None = None
    measures: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    releases: pd.DataFrame | None = None

    @staticmethod
    def read(x: Any, panel: Panel, needed: np.ndarray, model: "AbstractModel", notes: list[str]) -> "Exogenous":
        """What the model takes from `x`. Its regressors must be known on the rows that are `needed`."""
        names = other_measures(model.measures)
        given = by_series(x, model.regressor_count, names)
        releases = None
        if model.reads_slow_series:
            releases, decided = read_releases(given.get(REGRESSORS), panel.index)
            notes += decided
            regressors: Any = latest_values(releases, panel.index, model.regressor_count)
        else:
            regressors = regressors_for(given.get(REGRESSORS), model.regressor_count, needed, panel.index)
        return Exogenous(regressors, {name: measure_for(name, given.get(name), panel) for name in names}, releases)

    @property
    def regressor_count(self) -> int:
        return 0 if self.regressors is None else self.regressors.shape[1]

    def with_measures(self, measures: Mapping[str, np.ndarray]) -> "Exogenous":
        return dataclasses.replace(self, measures=self.measures | dict(measures))

    def extended(self, x: Any, new: Panel) -> "Exogenous":
        """With the same series for the `new` rows at the end, but without any realized measure."""
        names = other_measures(list(self.measures))
        given = by_series(x, self.regressor_count, names)
        releases = None
        if self.releases is None:
            needed = np.isfinite(new.values).any(axis=0)
            regressors = regressors_for(given.get(REGRESSORS), self.regressor_count, needed, new.index)
        else:
            assert self.regressors is not None
            held = len(self.regressors)
            releases = with_later_releases(self.releases, given.get(REGRESSORS), new.index, held)
            regressors = latest_values(releases, new.index, self.regressor_count, held)
        if self.regressors is not None and regressors is not None:
            regressors = np.vstack([self.regressors, regressors])
        measures = {name: measure_for(name, given.get(name), new, self.measures[name]) for name in names}
        return Exogenous(regressors, measures, releases)

    def only(self, asset: int) -> "Exogenous":
        return self.with_measures({name: values[[asset]] for name, values in self.measures.items()})

    def packed(self, panel: Panel) -> tuple[np.ndarray | None, dict[str, np.ndarray]]:
        """The regressors `(asset, time, regressor)` and the measures, with time on each asset's own calendar."""
        regressors = None
        if self.regressors is not None:
            regressors = panel.packed(np.broadcast_to(self.regressors, (*panel.values.shape, self.regressor_count)))
        return regressors, {name: panel.packed(values) for name, values in self.measures.items()}

    def fingerprinted(self, panel: Panel) -> list[np.ndarray | None]:
        """The arrays whose hash a checkpoint holds. Their shapes are part of its format."""
        regressors, measures = self.packed(panel)
        if panel.closed is None:
            regressors = self.regressors
        return [regressors, *(measures[name][..., None] for name in sorted(measures))]


def by_series(x: Any, regressors: int, measures: Sequence[str]) -> dict[str, Any]:
    """`x` as a mapping from `"regressors"` and the measures' names. Unless it is one, it must be the only candidate."""
    if x is None:
        return {}
    if not isinstance(x, Mapping):
        if regressors or not measures:
            return {REGRESSORS: x}
        if len(measures) > 1:
            raise ModelError(f"This model reads several measures, so x= must be a mapping from {_listed(measures)}.")
        return {measures[0]: x}
    known = series_names(regressors, measures)
    unknown = [name for name in x if name not in known]
    if unknown:
        raise ModelError(f"x names {unknown[0]!r}, but this model reads {_listed(known) or 'the returns alone'}.")
    return dict(x)


def other_measures(measures: Sequence[str]) -> list[str]:
    """Those of a model's measures that come as `x=`, and not as `realized=`."""
    return [name for name in measures if REALIZED not in measures or name not in (REALIZED, *FURTHER)]


def split_realized(realized: Any, x: Any, *, takes_all: bool) -> tuple[Any, Any]:
    """`realized` and `x`, where the first may have come as part of the second, or if it `takes_all` as all of it."""
    if isinstance(x, Mapping) and REALIZED in x:
        if realized is not None:
            raise ModelError("The realized measure was given twice: as realized= and in x=.")
        measures = (REALIZED, *FURTHER)
        rest = {name: values for name, values in x.items() if name not in measures}
        return {name: values for name, values in x.items() if name in measures}, rest or None
    if realized is None and takes_all and not isinstance(x, Mapping):
        return x, None
    return realized, x


def share_of(x: Any, name: Any, model: "AbstractModel") -> Any:
    """The part of `x` that the model of this `name` reads, when it is one of several. A mapping may name the model."""
    wanted = series_names(model.regressor_count, other_measures(model.measures))
    if not isinstance(x, Mapping):
        return x if wanted else None
    if name in x and name not in wanted:
        return x[name]
    return {series: values for series, values in x.items() if series in wanted} or None


def series_names(regressors: int, measures: Sequence[str]) -> list[str]:
    """The keys that a mapping `x` may have."""
    return [REGRESSORS, *measures] if regressors else list(measures)


def _listed(names: Sequence[str]) -> str:
    return " and ".join(map(repr, names))
