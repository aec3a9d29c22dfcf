"""What the verbs take as `realized=`: each day's realized variance, and any measures that go with it."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.core.choices import REALIZED
from jaxvol.core.errors import DataError, one_of
from jaxvol.io.market import MarketData, place
from jaxvol.io.measure_names import FURTHER, VOLATILITY, best_headings
from jaxvol.io.measure_units import check_units, typical_change
from jaxvol.io.measures import aligned_measure
from jaxvol.io.panel import Panel, as_frame, as_panel
from jaxvol.io.ranges import RANGES
from jaxvol.io.vocabulary import role

# A kernel may come out below zero on a rare day. More such days than this mean that the series is something else.
_MOST_NEGATIVE = 0.02
_FEWEST_RANGES = 60
# A price's logarithm typically changes by less than this in a day.
_SMOOTHEST = 0.04
# New values are in other units if they are typically this many times larger or smaller than the recent ones.
_OTHER_UNITS = 500.0
_RECENT_DAYS = 250


@dataclasses.dataclass(frozen=True, eq=False)
class Realized:
    """Measures `(asset, time)` on a panel's rows, by name, with NaN wherever one is unknown or not above zero.

    `estimator` names the range that stands for the realized variance, if one does.
    """

    series: dict[str, np.ndarray]
    estimator: str | None = None

    @property
    def values(self) -> np.ndarray:
        return self.series[REALIZED]

    @property
    def title(self) -> str:
        return "realized variance" if self.estimator is None else RANGES[self.estimator].title

    def read_by(self, measures: Sequence[str]) -> dict[str, np.ndarray]:
        """The series that a model with these `measures` takes from here."""
        return {name: values for name, values in self.series.items() if name in measures and REALIZED in measures}

    def only(self, asset: int) -> "Realized":
        return Realized({name: values[[asset]] for name, values in self.series.items()}, self.estimator)

    def extended(self, given: Any, new: Panel, needed: Sequence[str]) -> "Realized":
        """With the `new` rows' measures at the end. Those that are not `needed` may be absent, and are then unknown."""
        given = self.estimator if given is None and RANGES["parkinson"].is_in(new) else given
        later = own_column(new) if given is None else realized_for(given, new)
        series = {} if later is None else later.series
        for name in needed:
            if name not in series:
                raise DataError(f"This model needs the new rows' {described(name)} too. Pass it as realized=.")
        unknown = np.full(new.values.shape, np.nan)
        joined = {name: np.hstack([values, series.get(name, unknown)]) for name, values in self.series.items()}
        return Realized(joined, self.estimator)

    def check(self, panel: Panel) -> None:
        """Refuse a measure that is not a variance of the panel's returns."""
        if self.estimator is None and panel.has_returns:
            for asset, measure in enumerate(self.values):
                check_units(self._subject(panel, asset), measure, panel.values[asset])
        if "rv_down" in self.series and np.any(self.series["rv_down"] > 1.001 * self.values):
            asset, row = np.argwhere(self.series["rv_down"] > 1.001 * self.values)[0]
            raise DataError(
                f"{self._subject(panel, asset)} is less than its own downside part at {place(panel.index, row)}. "
                "Give rv and rv_down in the same units, from the same returns."
            )

    def gaps(self, panel: Panel, asset: int) -> tuple[str | None, bool]:
        """A note on the days that have a return and no measure, if there are any, and whether they matter."""
        has_return = np.isfinite(panel.values[asset])
        absent = np.isnan(self.values[asset, has_return])
        if not absent.any():
            return None, False
        note = (
            f"{self._subject(panel, asset)} is missing or zero on {absent.sum():,} of {len(absent):,} days"
            f"{', the last among them' if absent[-1] else ''}. The models go without it there."
        )
        return note, bool(absent[-1] or absent.mean() > 0.2)

    def warnings_after(self, panel: Panel, held: int) -> dict[int, str]:
        """By asset, a warning if the values after the first `held` rows lack the last, or seem to be in other units."""
        found = {}
        for asset, values in enumerate(self.values):
            if np.isnan(values[-1]) and np.isfinite(panel.values[asset, -1]):
                found[asset] = f"{self._subject(panel, asset)} is missing or zero on the last day, so it is not used."
            earlier, later = (part[np.isfinite(part)] for part in np.split(values, [held]))
            if len(earlier) and len(later):
                ratio = np.median(later) / np.median(earlier[-_RECENT_DAYS:])
                if not 1 / _OTHER_UNITS < ratio < _OTHER_UNITS:
                    subject = self._subject(panel, asset)
                    found[asset] = f"{subject} is {ratio:.3g} times as large in the new rows. Are they in other units?"
        return found

    def _subject(self, panel: Panel, asset: int) -> str:
        return f"The {self.title}" + (f" of {panel.assets.tolist()[asset]!r}" if len(panel.assets) > 1 else "")


def check_has_returns(panel: Panel, subject: str) -> None:
    """Refuse what only returns can give, if the data are a realized measure alone."""
    if not panel.has_returns:
        raise DataError(
            f"{subject} needs returns, and these data are a measure alone. Pass both, the measure as realized=."
        )


def described(name: str) -> str:
    """What to call a measure in a message."""
    return {REALIZED: "realized variance", "rq": "quarticity 'rq'"}.get(name, f"semivariance {name!r}")


def realized_for(given: Any, panel: Panel) -> Realized:
    """The measures that `realized=` gives, on the panel's rows."""
    if isinstance(given, Realized):
        return given
    if isinstance(given, str):
        estimator = one_of("realized, if it is text,", given, RANGES)
        return Realized({REALIZED: _positive(RANGES[estimator].of(panel, "range"))}, estimator)
    tables = by_measure(given, panel.assets)
    return _checked_signs({name: aligned_measure(described(name), one, panel) for name, one in tables.items()}, panel)


def own_column(panel: Panel) -> Realized | None:
    """The measures that came with the panel's market data, if any did."""
    if panel.market is None or panel.market.realized is None:
        return None
    tables = by_measure(panel.market, panel.assets)
    return _checked_signs(
        {name: aligned_measure(name, one, panel, by_label=True) for name, one in tables.items()}, panel
    )


def own_range(panel: Panel) -> Realized | None:
    """Parkinson's range, if every asset's bars give enough of them."""
    if not RANGES["parkinson"].is_in(panel):
        return None
    ranges = realized_for("parkinson", panel)
    returns = np.isfinite(panel.values).sum(axis=1)
    return ranges if np.all(np.isfinite(ranges.values).sum(axis=1) >= np.minimum(_FEWEST_RANGES, returns / 2)) else None


def by_measure(given: Any, assets: Any = ()) -> dict[str, Any]:
    """Each measure's series, or its table with a column an asset. A volatility is squared."""
    if isinstance(given, MarketData):
        if given.realized is None:
            raise DataError("These market data have no realized column. Pass a series, or a range such as 'parkinson'.")
        return {REALIZED: given.realized, **given.measures}
    if not isinstance(given, Mapping):
        if np.ndim(given) == 0 and not isinstance(given, str):
            raise DataError(f"realized must be a series, a table or the name of a range, not {given!r}.")
        frame = as_frame(given) if hasattr(given, "columns") else None
        if frame is None or (len(assets) > 1 and set(assets) <= set(frame.columns)):
            return {REALIZED: given}
        given = frame
    headings = best_headings(dict.fromkeys(key[0] if isinstance(key, tuple) else key for key in given.keys()))  # noqa: SIM118
    if not headings and isinstance(given, Mapping):
        raise DataError(f"A mapping of measures needs 'rv', and may have {', '.join(map(repr, FURTHER))}.")
    tables = {name: given[heading] for name, heading in headings.items()} or {REALIZED: given}
    if VOLATILITY in tables:
        tables[REALIZED] = tables.pop(VOLATILITY) ** 2
    return tables


def as_market(y: Any) -> Any:
    """A table of returns beside their measures, such as `realized_measures` gives, as market data. Other data stay."""
    if not isinstance(y, pd.DataFrame):
        return y
    headings = list(dict.fromkeys(y.columns.get_level_values(0)))
    of_returns = [heading for heading in headings if isinstance(heading, str) and role(heading)[0] == "returns"]
    if len(of_returns) != 1 or not best_headings(headings):
        return y
    frame = as_frame(y)
    returns = pd.DataFrame(frame[of_returns[0]])
    measures = {
        name: table.to_frame(of_returns[0]) if isinstance(table, pd.Series) else table
        for name, table in by_measure(frame).items()
    }
    realized = measures.pop(REALIZED)
    if np.mean(realized.to_numpy(float, na_value=np.nan) < 0) > _MOST_NEGATIVE:
        return y
    return MarketData(returns, notes=list(y.attrs.get("notes", [])), realized=realized, measures=measures)


def measure_alone(given: Any) -> Panel:
    """A panel for a realized variance that comes with no returns. The measure's roots stand in for them."""
    measure = as_panel(by_measure(given)[REALIZED])
    for asset, values in enumerate(measure.values):
        if np.isfinite(values).sum() >= 10 and typical_change(values) < _SMOOTHEST:
            raise DataError(
                f"{measure.name(asset)} changes too little to be a realized variance, and looks like prices. "
                "Read the file with jv.read, or make the measure from intraday prices with jv.realized_measures."
            )
    roots = np.sqrt(_checked_signs({REALIZED: measure.values}, measure).values)
    market = given if isinstance(given, MarketData) else None
    return Panel(roots, measure.index, measure.assets, market, has_returns=False)


def _checked_signs(series: dict[str, np.ndarray], panel: Panel) -> Realized:
    for name, values in series.items():
        is_negative = values < 0
        if is_negative.sum() > max(_MOST_NEGATIVE * np.isfinite(values).sum(), 0):
            when = place(panel.index, np.argwhere(is_negative)[0, 1])
            raise DataError(f"The {described(name)} is negative at {when}. If it is a logarithm, pass its exponential.")
    if "rv_up" in series:
        series.setdefault("rv_down", series[REALIZED] - series.pop("rv_up"))
    return Realized({name: _positive(values) for name, values in series.items()})


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, np.nan)
