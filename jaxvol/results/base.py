"""The base of every result on a fixed sample, and what it says of the past: volatility, residuals and events."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxvol import stats
from jaxvol.core.errors import ModelError, one_of, whole_number
from jaxvol.core.precision import on_host
from jaxvol.filters.grid.filter import Grid
from jaxvol.filters.grid.runner import GridRunner
from jaxvol.filters.particle.base import AbstractParticleFilter
from jaxvol.forecasting.events import AbstractEvents, Jumps, Regimes
from jaxvol.forecasting.paths import KINDS, variance_paths
from jaxvol.forecasting.recursive_regimes import regime_probabilities
from jaxvol.forecasting.risk import transforms
from jaxvol.io.realized import check_has_returns
from jaxvol.results import exposure
from jaxvol.results.assets import thin
from jaxvol.results.forecasts import AbstractForecasts

_PATH_DRAWS = 256
_EVENT_DRAWS = 128
_PATH_CELLS = 2**20


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AbstractResult(AbstractForecasts):
    """With several assets, numbers become series, tables gain an `asset` level, and `result[name]` picks one."""

    def volatility(self, kind: str = "smoothed", *, level: float = 0.9, annualise: Any = None) -> pd.DataFrame:
        """Each day's conditional variance and volatility.

        Under GARCH the three kinds are the same, and the band shows only parameter uncertainty.

        Parameters
        ----------
        kind
            Which returns are used: the earlier ones (`"predicted"`), those up to the day (`"filtered"`) or all
            (`"smoothed"`).
        level
            The probability that the central band holds.
        annualise
            The number of periods in a year, or True to judge that from the dates. It adds the `annualised` volatility.

        Returns
        -------
        pandas.DataFrame
            A row a day: the `variance`, its root `volatility`, and the volatility's band, from `lower` to `upper`.
        """
        one_of("kind", kind, KINDS)
        check_level(level)

        def table(asset: int) -> pd.DataFrame:
            mean, lower, upper = (self._dated(asset, part) for part in self._band(asset, kind, level))
            return pd.DataFrame({"volatility": mean**0.5, "variance": mean, "lower": lower**0.5, "upper": upper**0.5})

        return self._annualised(annualise, table)

    def residuals(self, kind: str = "predicted") -> pd.Series | pd.DataFrame:
        """The shocks over their volatility, which by default is the one forecast a step before.

        Parameters
        ----------
        kind
            Which volatility, as in `volatility`. `"normal"` gives instead each return's normal score under its one-step
            predictive distribution, from the second on. Those are independent standard normals if the model is right,
            whatever its tails.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            A row a day, and with several assets a column for each.
        """
        one_of("kind", kind, [*KINDS, "normal"])
        check_has_returns(self._sample.panel, "A residual")

        def column(asset: int) -> pd.Series:
            if kind == "normal":
                if (asset, kind) not in self._paths:
                    self._paths[asset, kind] = self._normal_scores(asset)
                return self._dated(asset, self._paths[asset, kind])
            model = self._template.from_vector(self._vectors(asset).mean(axis=0))
            variance = self._band(asset, kind)[0]
            with on_host():
                shocks = np.asarray(model.mean.shocks(self._sample.series[asset][: self._sample.known(asset)]))
                premium = np.asarray(model.premium_at(variance)) if model.mean.in_mean else 0.0
            return self._dated(asset, (shocks - premium) / variance**0.5)

        return self._side_by_side(column)

    def residual_tests(self, kind: str = "normal", *, lags: int = 10) -> pd.DataFrame:
        """Test whether the residuals are independent standard normals. A small p-value rejects the model.

        Parameters
        ----------
        kind
            Which residuals, as in `residuals`. `"filtered"` ones have seen their own return, which hides heavy tails.
        lags
            How many lags the Ljung-Box and ARCH tests use.

        Returns
        -------
        pandas.DataFrame
            A row a test, with its `statistic` and `pvalue`.
        """
        lags = whole_number("lags", lags, 1, 1000)
        residuals = pd.DataFrame(self.residuals(kind))
        return self._stacked(lambda asset: residual_tests(residuals.iloc[:, asset], lags))

    def regimes(self, kind: str = "smoothed") -> pd.DataFrame:
        """For `SwitchingSV` and `SwitchingGARCH`, each regime's probability on each day.

        Parameters
        ----------
        kind
            Which returns are used: the earlier ones (`"predicted"`), those up to the day (`"filtered"`) or all
            (`"smoothed"`).

        Returns
        -------
        pandas.DataFrame
            A row a day and a column a regime, from 1. Under `SwitchingSV` that is the calmest.
        """
        one_of("kind", kind, KINDS)
        model: Any = self._template
        is_recursive = getattr(model, "has_regimes", False)
        if getattr(model, "grid_regimes", 0) < 2 and not is_recursive:
            raise ModelError(f"{type(model).__name__} has no regimes. Use jv.SwitchingSV() or jv.SwitchingGARCH().")

        def probabilities(asset: int) -> np.ndarray:
            if not is_recursive:
                return self._events(asset, Regimes)
            history = self._sample.series[asset], self._estimation.known(asset), self._sample.known(asset)
            with self._sample.scope("Filtering"):
                return regime_probabilities(model, thin(self._vectors(asset), _EVENT_DRAWS), *history)

        def table(asset: int) -> pd.DataFrame:
            by_regime = probabilities(asset)[KINDS.index(kind)].T
            columns = {regime: self._dated(asset, chances) for regime, chances in enumerate(by_regime, 1)}
            return pd.DataFrame(columns).rename_axis(columns="regime")

        return self._stacked(table)

    def jumps(self) -> pd.DataFrame:
        """For `JumpSV`, the days on which the price jumped, given all the returns.

        Returns
        -------
        pandas.DataFrame
            A row a day: the `probability` of a jump, and that jump's expected `size`.
        """
        if "jump_rate" not in self._template.names:
            raise ModelError(f"{type(self._template).__name__} has no jumps. Use jv.JumpSV().")

        def table(asset: int) -> pd.DataFrame:
            probability, weighted_size = self._events(asset, Jumps)
            size = weighted_size / np.where(probability > 0, probability, np.nan)
            return pd.DataFrame({"probability": self._dated(asset, probability), "size": self._dated(asset, size)})

        return self._stacked(table)

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the returns and their volatility.

        Parameters
        ----------
        ax
            The matplotlib axes to draw on. By default, new ones.
        options
            The other options of `jv.plots.volatility`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        from jaxvol.plots import volatility

        return volatility(self, ax=ax, **options)

    def _band(self, asset: int, kind: str, level: float = 0.9) -> tuple[np.ndarray, ...]:
        """The variance's mean, and the two ends of its band."""
        smooth = kind == "smoothed" or not isinstance(self._filter, AbstractParticleFilter)
        if (asset, level, smooth) not in self._paths:
            y = self._sample.series[asset]
            known = self._sample.known(asset)
            vectors = thin(self._vectors(asset), int(np.clip(_PATH_CELLS // len(y), 32, _PATH_DRAWS)))
            if len(vectors) == 1:  # tables of every day are too large to pad for many draws
                y = self._series(asset)
            estimated = self._estimation.known(asset)
            with self._sample.scope("Filtering"):
                paths = variance_paths(
                    self._template, self._filter, vectors, y, known, level, estimated=estimated, smooth=smooth
                )
            self._check_grid(asset, paths.resolved)
            self._paths[asset, level, smooth] = paths
        return tuple(part[KINDS.index(kind)] for part in self._paths[asset, level, smooth][:3])

    def _events(self, asset: int, job: type[AbstractEvents]) -> np.ndarray:
        """The job's tables of hidden events, whose second axis is time, averaged over some parameter vectors."""
        y = self._sample.series[asset]
        known = self._sample.known(asset)
        vectors = thin(self._vectors(asset), _EVENT_DRAWS)
        with self._sample.scope("Filtering"):
            tables, resolved = GridRunner(Grid())(job(self._template, y, known), vectors, length=len(y))
        self._check_grid(asset, resolved.mean() > 0.99)
        return tables[:, :, :known].mean(axis=0, dtype=float)

    def _normal_scores(self, asset: int) -> np.ndarray:
        """At the estimate or the posterior mean."""
        vector = self._vectors(asset).mean(axis=0)
        variance = self._band(asset, "predicted")[0]
        with self._sample.scope("Finding residuals"):
            pit = transforms(self._template, vector, self._series(asset), self._estimation.known(asset), variance)
        return exposure.as_normal_scores(pit)


def residual_tests(residuals: pd.Series, lags: int) -> pd.DataFrame:
    """A row a test that these are independent standard normals, with its `statistic` and `pvalue`."""
    tests = {
        "jarque_bera": stats.jarque_bera(residuals),
        "ljung_box": stats.ljung_box(residuals, lags),
        "ljung_box_squares": stats.ljung_box(residuals**2, lags),
        "arch_lm": stats.arch_lm(residuals, lags),
        "sign_bias": stats.sign_bias(residuals),
    }
    return pd.DataFrame(tests.values(), pd.Index(tests, name="test"))


def check_level(level: Any) -> float:
    if not isinstance(level, float) or not 0 < level < 1:
        raise ModelError(f"level must lie between 0 and 1, such as 0.9, not {level!r}.")
    return level
