"""The realized measures in a file: which columns hold them, and putting them in the returns' squared units."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxvol.core.choices import REALIZED
from jaxvol.io.aligning import AssetRows
from jaxvol.io.columns import Column, listed
from jaxvol.io.measure_names import FURTHER, VOLATILITY, best_headings, measure_role
from jaxvol.io.measure_units import Agreement, agreement, typical_change

# A measure's logarithm typically changes by more than this from one row to the next, and a price's by far less.
_LEAST_CHANGE = 0.07


class MeasureColumns:
    """The columns that are named as measures and behave like them. A ticker that is spelled RV does not.

    Attributes
    ----------
    headings
        The heading that serves for each measure. It is empty if the file has no realized variance.
    others
        The columns that are left for prices or returns.
    """

    def __init__(self, columns: list[Column], numbers: Callable[[Column], np.ndarray]):
        named = [column for column in columns if not column.role and measure_role(column.field)]
        self._columns = [column for column in named if _behaves_as_measure(numbers(column))]
        self.headings = best_headings(dict.fromkeys(column.field for column in self._columns))
        self.others = columns
        if self.headings:
            # Such a file often has further measures, under names of its own.
            self.others = [column for column in columns if column.role or not _behaves_as_measure(numbers(column))]

    @property
    def variances(self) -> list[Column]:
        """Each asset's column of the realized variance, or of its root."""
        heading = self.headings.get(REALIZED, self.headings.get(VOLATILITY))
        return [column for column in self._columns if column.field == heading]

    def without_returns(self, chosen: list[Column]) -> list[Column]:
        """The columns of the realized variance, if nothing else was `chosen`. One that was chosen serves as that."""
        if not self.headings or not set(chosen) <= set(self._columns):
            return []
        if headings := best_headings(column.field for column in chosen):
            self.headings = {kind: heading for kind, heading in self.headings.items() if kind in FURTHER} | headings
        return [column for column in self.variances if not chosen or column in chosen]

    def read(self, rows: AssetRows, chosen: list[Column], returns: pd.DataFrame | None, notes: list[str]) -> dict:
        """The fields `realized` and `measures` of the market data, for the `chosen` assets, if each has its own."""
        if not self.headings or len({column.ticker for column in chosen}) < len(chosen):
            return {}
        if returns is not None and not set(chosen).isdisjoint(self._columns):
            return {}
        by_asset = {(column.ticker, column.field): column for column in self._columns}
        tables = {
            kind: rows.beside({column.name: by_asset.get((column.ticker, heading)) for column in chosen})
            for kind, heading in self.headings.items()
        }
        is_root = VOLATILITY in tables
        realized = tables.pop(VOLATILITY if is_root else REALIZED)
        if realized.isna().all(axis=None):
            return {}
        heading = listed([self.variances[0].field])
        if is_root and _agreement(realized**2, returns).moves_too_much:
            notes.append(f"Read {heading} as a realized variance in spite of its name, since it moves as one does.")
        elif is_root:
            realized = realized**2
            notes.append(f"Read {heading} as a realized volatility, and squared it.")
        else:
            notes.append(f"Read {heading} as the realized variance.")
        found = _agreement(realized, returns)
        for factor, units in ((1e4, "fractions"), (1e-4, "percent")):
            if found.is_about(1 / factor) and not found.moves_too_little:
                realized = realized * factor
                tables = {kind: table * (factor**2 if kind == "rq" else factor) for kind, table in tables.items()}
                notes.append(f"It is in {units} squared, so it was multiplied by {factor:,g} to suit the returns.")
        return {"realized": realized, "measures": tables}


def _behaves_as_measure(values: np.ndarray) -> bool:
    """Hardly ever negative, and far rougher than a price."""
    values = values[np.isfinite(values)]
    return typical_change(values) > _LEAST_CHANGE and bool(np.mean(values < 0) <= 0.02)


def _agreement(realized: pd.DataFrame, returns: pd.DataFrame | None) -> Agreement:
    """Over all the assets, one after another."""
    if returns is None or returns.empty:
        return Agreement(1.0)
    return agreement(realized.iloc[-len(returns) :].to_numpy().ravel("F"), returns.to_numpy().ravel("F")) or Agreement(
        1.0
    )
