"""What every multivariate result can do: covariance paths, residuals and factors. Its forecasts are in `forecasts`."""

import dataclasses
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError, ModelError, one_of, whole_number
from jaxvol.core.matrices import normalised
from jaxvol.forecasting.paths import KINDS
from jaxvol.io.continuity import continuity_warnings
from jaxvol.io.extending import joined, new_rows
from jaxvol.models.multivariate.recursive import AbstractConjugate
from jaxvol.results.base import check_level
from jaxvol.results.multivariate.data import check_gaps
from jaxvol.results.multivariate.factors import varimax
from jaxvol.results.multivariate.forecasts import MOST_CELLS, AbstractJointForecasts
from jaxvol.results.notes import report


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AbstractJointResult(AbstractJointForecasts):
    """A result for several assets together. Its arrays have the assets in the order of `assets`."""

    @property
    def nobs(self) -> int:
        """The number of days with any return, not counting those that only moved the state on."""
        return int(np.isfinite(self._sample.y[: self._sample.estimated]).any(axis=1).sum())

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
        sample = self._sample.with_panel(panel)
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
        if dense and count * len(self.assets) ** 2 > MOST_CELLS:
            most = MOST_CELLS // len(self.assets) ** 2
            raise ModelError(f"So many days of so many assets would take over 4 GB. Ask for last={most} or fewer.")
        return length - count

    def _covariance_path(self, kind: str, first: int = 0, *, dense: bool = False) -> Any:
        return super()._covariance_path(one_of("kind", kind, KINDS), first, dense=dense)
