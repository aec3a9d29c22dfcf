"""What every multivariate result can do: covariance paths, forecasts and portfolios."""

import abc
import dataclasses
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError, ModelError, one_of, whole_number
from jaxvol.core.matrices import normalised
from jaxvol.forecasting.levels import MOST_RISK_HORIZON, Levels
from jaxvol.forecasting.multivariate.forecasts import CovarianceForecast, least_variance, portfolio_risk, tail_count
from jaxvol.forecasting.paths import KINDS
from jaxvol.forecasting.plausibility import unsupported_assets
from jaxvol.io.calendar import periods_a_year
from jaxvol.io.continuity import continuity_warnings
from jaxvol.io.extending import joined, new_rows
from jaxvol.models.multivariate.recursive import AbstractConjugate
from jaxvol.results.base import check_level
from jaxvol.results.forecast_warnings import unsupported_variance
from jaxvol.results.multivariate.data import check_gaps, read_weights
from jaxvol.results.multivariate.factors import varimax
from jaxvol.results.multivariate.states import PATHS, AbstractStates
from jaxvol.results.notes import report

_MOST_CELLS = 2**29
_MOST_RISKS = 2**14


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AbstractJointResult(AbstractStates):
    """A result for several assets together. Its arrays have the assets in the order of `assets`."""

    @property
    def assets(self) -> list[Any]:
        """The columns' names, in the order of every array."""
        return self._sample.panel.assets.tolist()

    @property
    def nobs(self) -> int:
        """The number of days with any return, not counting those that only moved the state on."""
        return int(np.isfinite(self._sample.y[: self._sample.estimated]).any(axis=1).sum())

    @property
    @abc.abstractmethod
    def model(self) -> Any:
        """The model, with its parameters as whole arrays."""

    def covariance(self, kind: str = "smoothed", *, last: int | None = None) -> np.ndarray:
        """Each day's expected covariance matrix.

        Parameters
        ----------
        kind
            Which returns are used: the earlier ones (`"predicted"`), those up to the day (`"filtered"`) or all
            (`"smoothed"`).
        last
            How many of the last days to give. By default, all.

        Returns
        -------
        numpy.ndarray
            `(time, asset, asset)`.
        """
        return np.array(self._covariance_path(kind, self._first_row(last), dense=True).covariance)

    def correlation(self, kind: str = "smoothed", *, last: int | None = None) -> np.ndarray:
        """Each day's correlation matrix.

        For a hidden state the smoothed one is a posterior mean. Any other is that of `covariance`.

        Parameters
        ----------
        kind
            Which returns are used: the earlier ones (`"predicted"`), those up to the day (`"filtered"`) or all
            (`"smoothed"`).
        last
            How many of the last days to give. By default, all.

        Returns
        -------
        numpy.ndarray
            `(time, asset, asset)`.
        """
        path = self._covariance_path(kind, self._first_row(last), dense=True)
        return normalised(path.covariance) if path.correlation is None else path.correlation.copy()

    def volatility(self, kind: str = "smoothed", *, level: float = 0.9, annualise: Any = None) -> pd.DataFrame:
        """Each asset's conditional variance and volatility.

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
            By asset and date: the `variance`, its root `volatility`, and the volatility's band, from `lower` to
            `upper`.
        """
        path = self._covariance_path(kind)
        panel = self._sample.panel
        tail = (1 - check_level(level)) / 2
        if path.draws.shape[1] == 1:
            lower = upper = path.variance
        else:
            lower, upper = np.quantile(path.draws, [tail, 1 - tail], axis=1)
        if isinstance(self.model, AbstractConjugate) and kind != "smoothed":
            seen = np.isfinite(self._sample.y[:, :1]) & (kind == "filtered")
            lower, upper = (path.variance * self.model.spread(probability, seen) for probability in (tail, 1 - tail))
        columns = {"volatility": path.variance**0.5, "variance": path.variance}
        columns |= {"lower": lower.astype(float) ** 0.5, "upper": upper.astype(float) ** 0.5}
        index = pd.MultiIndex.from_product([panel.assets, panel.index])
        return self._annualised(
            pd.DataFrame({name: column.T.ravel() for name, column in columns.items()}, index), annualise
        )

    def residuals(self, kind: str = "predicted") -> pd.DataFrame:
        """Each asset's shocks over their volatility, which by default is the one forecast a step before.

        Parameters
        ----------
        kind
            Which volatility, as in `volatility`.

        Returns
        -------
        pandas.DataFrame
            A row a day and a column an asset.
        """
        values = (self._sample.y - self.model.centre) / self._covariance_path(kind).variance ** 0.5
        panel = self._sample.panel
        return pd.DataFrame(values, panel.index, panel.assets)

    def log_scores(self, *, last: int | None = None) -> pd.Series:
        """Each day's joint log density given the earlier days. After `update`, the new days' are out of sample.

        Parameters
        ----------
        last
            How many of the last days to give. By default, all.

        Returns
        -------
        pandas.Series
            By date. A day with no return has NaN.
        """
        first = self._first_row(last, dense=False)
        scores = np.where(np.isnan(self._sample.y[first:]).all(axis=1), np.nan, self._filtered(first, False)[2])
        return pd.Series(scores, self._sample.panel.index[first:], name="log_score")

    def forecast_covariance(self, horizon: int = 1, *, seed: int = 0) -> np.ndarray:
        """The expected covariance of each of the next days' returns.

        Parameters
        ----------
        horizon
            How many days ahead to go.
        seed
            The seed of the paths, where the forecast is simulated.

        Returns
        -------
        numpy.ndarray
            `(horizon, asset, asset)`.
        """
        return np.array(self._ahead(horizon, np.zeros((0, len(self.assets))), seed).covariance, float)

    def forecast(
        self,
        horizon: int = 1,
        *,
        weights: Any = None,
        risk: Any = None,
        quantiles: Any = None,
        annualise: Any = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Forecast the variance, and if asked the risk, of each asset or of a portfolio.

        Parameters
        ----------
        horizon
            How many days ahead to go.
        weights
            `"equal"`, a number for each asset, or a mapping from some of them. The portfolio's return is that weighted
            sum, day after day.
        risk
            Tail probabilities, or True for 1%, 2.5% and 5%. They add losses such as `VaR_1%` and `ES_1%`.
        quantiles
            Probabilities, which add returns such as `q_5%`.
        annualise
            The number of periods in a year, or True to judge that from the dates. It adds the `annualised` volatility.
        seed
            The seed of the paths, where the forecast is simulated.

        Returns
        -------
        pandas.DataFrame
            By asset and horizon, or with `weights` by horizon alone, the columns of a univariate forecast.
        """
        levels = Levels.of(risk, quantiles)
        assets = self._sample.panel.assets
        rows = np.eye(len(assets)) if weights is None else read_weights(weights, assets)[None]
        if levels and whole_number("horizon", horizon, 1, MOST_RISK_HORIZON) * len(rows) > _MOST_RISKS:
            raise ModelError(f"With risk, horizon times assets can be at most {_MOST_RISKS:,}. Give weights=.")
        if levels:
            forecast = self._ahead(horizon, rows, seed, tail_count(levels.all, PATHS))
        else:
            forecast = self._ahead(horizon, rows[:0], seed)
        variance = np.sum(rows @ forecast.covariance.astype(float) * rows, axis=-1).T.ravel()
        columns = {"variance": variance, "volatility": variance**0.5}
        index = pd.RangeIndex(1, horizon + 1, name="horizon")
        if levels:
            unknown = np.full((horizon, len(rows), 2), np.nan)
            measures = portfolio_risk(forecast, np.arange(horizon), levels.all, unknown)[0].swapaxes(0, 1)
            columns |= levels.columns(measures, scored=False, summed=horizon > 1)
        index = pd.MultiIndex.from_product([assets, index]) if weights is None else index
        return self._annualised(pd.DataFrame(columns, index), annualise)

    def minimum_variance(self, horizon: int = 1, *, seed: int = 0) -> pd.Series:
        """The portfolio with the least variance over the next days, short sales allowed.

        Parameters
        ----------
        horizon
            How many days it is held.
        seed
            The seed of the paths, where the forecast is simulated.

        Returns
        -------
        pandas.Series
            The weights by asset, which sum to 1.
        """
        weights = least_variance(self.forecast_covariance(horizon, seed=seed).sum(axis=0))
        return pd.Series(weights, self._sample.panel.assets, name="weight")

    def loadings(self, rotation: str | None = None) -> pd.DataFrame:
        """A factor model's loadings.

        Parameters
        ----------
        rotation
            `"varimax"` turns them for reading. The model stays as it is.

        Returns
        -------
        pandas.DataFrame
            A row an asset and a column a factor.
        """
        if "loadings" not in self.model.blocks():
            raise ModelError(f"{type(self.model).__name__} has no factors.")
        values = np.array(self.model.loadings, float)
        values = varimax(values) if rotation is not None and one_of("rotation", rotation, ["varimax"]) else values
        return pd.DataFrame(values, self._sample.panel.assets, pd.RangeIndex(1, values.shape[1] + 1, name="factor"))

    def loading_paths(self, *, level: float = 0.9) -> pd.DataFrame:
        """Time-varying loadings, given all the returns.

        Parameters
        ----------
        level
            The probability that the central band holds.

        Returns
        -------
        pandas.DataFrame
            By asset, factor and date: the `mean`, and a band from `lower` to `upper`.
        """
        if "loading_sigma" not in self.model.blocks():
            raise ModelError("Only FactorSV(time_varying=True) has loadings that move.")
        paths = self._history()[0].paths.loadings.astype(float)
        tail = (1 - check_level(level)) / 2
        panel = self._sample.panel
        parts = paths.mean(axis=0), *np.quantile(paths, [tail, 1 - tail], axis=0)
        index = pd.MultiIndex.from_product([panel.assets, self.loadings().columns, panel.index[: paths.shape[1]]])
        return pd.DataFrame(np.stack(parts).transpose(2, 3, 1, 0).reshape(-1, 3), index, ["mean", "lower", "upper"])

    def variance_shares(self, *, by_date: bool = False) -> pd.DataFrame:
        """Each factor's share of each asset's variance.

        Parameters
        ----------
        by_date
            Whether to give every day's shares, in place of their average.

        Returns
        -------
        pandas.DataFrame
            A row an asset, or an asset and date. There is a column for each factor, and one for the asset's `own`
            share.
        """
        shares = self._shares()
        panel = self._sample.panel
        shares = np.dstack([shares, 1 - shares.sum(axis=-1)]).swapaxes(0, 1)
        columns = pd.Index([*range(1, shares.shape[-1]), "own"], name="factor")
        if not by_date:
            return pd.DataFrame(shares.mean(axis=1), panel.assets, columns)
        index = pd.MultiIndex.from_product([panel.assets, panel.index[: shares.shape[1]]])
        return pd.DataFrame(shares.reshape(len(index), -1), index, columns)

    def update(self, new_data: Any) -> Self:
        """Take in later returns, with no refitting.

        It warns if the new rows look like prices, are in another unit, or skip days.

        Parameters
        ----------
        new_data
            The later returns. Dated rows that the result holds already are skipped, so a file that has grown may be
            passed whole.

        Returns
        -------
        MultivariateFit, MultivariateFiltered or MultivariatePosterior
            A copy whose covariances and forecasts use the new returns. The parameters stay as they were. So do a
            posterior's smoothed covariances, and those of the new days are filtered.
        """
        panel = joined(self._sample.panel, new_rows(self._sample.panel, new_data)[0])
        if self._sample.dtype == np.float32 and np.any(np.abs(panel.values) > 1e8):
            raise DataError("The new data have returns beyond what float32 can model.")
        sample = dataclasses.replace(self._sample, panel=panel)
        check_gaps(self.model, sample.y, panel)
        notes = list(self.notes)
        # The assets have one list of notes between them.
        report([notes] * len(panel.assets), continuity_warnings(panel, len(self._sample.panel.index)))
        return dataclasses.replace(self, _sample=sample, notes=notes)

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the correlations over time.

        Parameters
        ----------
        ax
            The matplotlib axes to draw on. By default, new ones.
        options
            The other options of `jv.plots.correlations`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        from jaxvol.plots import correlations

        return correlations(self, ax=ax, **options)

    def _first_row(self, last: Any, *, dense: bool = True) -> int:
        """The row at which the `last` so many days begin. Too many `dense` matrices are refused."""
        length = len(self._sample.y)
        count = length if last is None else min(whole_number("last", last, 1), length)
        if dense and count * len(self.assets) ** 2 > _MOST_CELLS:
            most = _MOST_CELLS // len(self.assets) ** 2
            raise ModelError(f"So many days of so many assets would take over 4 GB. Ask for last={most} or fewer.")
        return length - count

    def _ahead(self, horizon: Any, weights: np.ndarray, seed: Any, sums: int = 0) -> CovarianceForecast:
        horizon = whole_number("horizon", horizon, 1, min(MOST_RISK_HORIZON, _MOST_CELLS // 4 // len(self.assets) ** 2))
        forecast = self._forecast_ahead(horizon, weights, whole_number("seed", seed, 0, 2**32 - 1), sums)
        self._judge(np.diagonal(forecast.covariance, axis1=1, axis2=2))
        return forecast

    def _judge(self, variance: np.ndarray) -> None:
        """Warn of the assets whose forecasts, `(horizon, asset)`, are far outside what their returns could support."""
        y = self._sample.y
        names = self._sample.panel.name
        problems = {
            asset: str(unsupported_variance(names(asset), variance[:, asset], y[:, asset]))
            for asset in unsupported_assets(variance, y)
        }
        report([self.notes] * len(self.assets), problems)

    def _covariance_path(self, kind: str, first: int = 0, *, dense: bool = False) -> Any:
        return super()._covariance_path(one_of("kind", kind, KINDS), first, dense=dense)

    def _annualised(self, table: pd.DataFrame, annualise: Any) -> pd.DataFrame:
        if periods := periods_a_year(annualise, self._sample.panel.index[: self._sample.estimated]):
            table.insert(2, "annualised", table["volatility"] * periods**0.5)
        return table
