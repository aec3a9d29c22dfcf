"""What comes with the returns as `x=`: regressors, which all assets share, and each asset's own measures."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxvol.core.errors import ModelError
from jaxvol.io.measures import measure_for
from jaxvol.io.panel import Panel
from jaxvol.io.regressors import regressors_for

REGRESSORS = "regressors"


@dataclasses.dataclass(frozen=True, eq=False)
class Exogenous:
    """On a panel's rows: any `regressors` as `(time, regressor)`, and the `measures` by name as `(asset, time)`."""

    regressors: np.ndarray | None = None
    measures: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    @staticmethod
    def read(x: Any, panel: Panel, needed: np.ndarray, regressors: int, measures: Sequence[str]) -> "Exogenous":
        """So many regressors, which must be known on the rows that are `needed`, and these measures."""
        given = by_series(x, regressors, measures)
        return Exogenous(
            regressors_for(given.get(REGRESSORS), regressors, needed, panel.index),
            {name: measure_for(name, given.get(name), panel) for name in measures},
        )

    @property
    def regressor_count(self) -> int:
        return 0 if self.regressors is None else self.regressors.shape[1]

    def extended(self, x: Any, new: Panel) -> "Exogenous":
        """With the same series for the `new` rows at the end."""
        given = by_series(x, self.regressor_count, list(self.measures))
        needed = np.isfinite(new.values).any(axis=0)
        regressors = regressors_for(given.get(REGRESSORS), self.regressor_count, needed, new.index)
        if self.regressors is not None and regressors is not None:
            regressors = np.vstack([self.regressors, regressors])
        measures = {name: measure_for(name, given.get(name), new, earlier) for name, earlier in self.measures.items()}
        return Exogenous(regressors, measures)

    def only(self, asset: int) -> "Exogenous":
        return Exogenous(self.regressors, {name: values[[asset]] for name, values in self.measures.items()})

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


def series_names(regressors: int, measures: Sequence[str]) -> list[str]:
    """The keys that a mapping `x` may have."""
    return [REGRESSORS, *measures] if regressors else list(measures)


def _listed(names: Sequence[str]) -> str:
    return " and ".join(map(repr, names))
