"""The result of `fit`."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxvol.core.constraints import Share
from jaxvol.core.errors import ModelError, one_of
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.inference.optimise.least_squares import mean_errors
from jaxvol.inference.optimise.standard_errors import KINDS, covariance, information
from jaxvol.results.abilities import AbstractEstimate

_NORMAL_975 = 1.959963984540054
_NEAR_EDGE = 1e-4


class Sharing(NamedTuple):
    """A mask of the parameters that a panel's assets have in common, and how many assets it had."""

    is_shared: np.ndarray
    assets: int


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(AbstractEstimate):
    """A point estimate. With `method="qml"`, `loglik`, `aic` and `bic` describe `log y^2`, not the returns.

    With `"gmm"` they are the exact likelihood's, at an estimate that does not maximise it.

    Examples
    --------
    >>> fit = jv.fit("garch", jv.datasets.sp500().returns.iloc[-500:])
    >>> list(fit.summary().columns)
    ['estimate', 'stderr', 'lower', 'upper']
    >>> list(fit.forecast(10, risk=0.01).columns)
    ['variance', 'volatility', 'VaR_1%', 'ES_1%', 'sum_VaR_1%', 'sum_ES_1%']
    """

    method: str
    _likelihood: AbstractFilter
    _free: np.ndarray
    _each_vector: np.ndarray
    _each_loglik: np.ndarray
    _each_converged: np.ndarray
    _each_at_limit: np.ndarray
    _each_search_information: Sequence[np.ndarray]
    _sharing: Sharing | None = None
    # Standard errors `(kind, parameter)`, where they do not follow from an asset's own data.
    _each_errors: Sequence[np.ndarray] = ()
    _each_history: Sequence[np.ndarray] = ()

    def _vectors(self, asset: int) -> np.ndarray:
        return self._each_vector[[asset]]

    @property
    def model(self) -> Any:
        """The model at the estimate. With several assets its fields have a leading asset axis, ready for `vmap`."""
        return self._model(self._each_vector)

    @property
    def params(self) -> pd.Series | pd.DataFrame:
        """The estimates by name, fixed values included."""
        return self._by_parameter(self._each_vector.copy())

    @property
    def shared(self) -> list[str]:
        """The names of the parameters that all the assets have in common."""
        return [] if self._sharing is None else np.array(self._template.names)[self._sharing.is_shared].tolist()

    @property
    def history(self) -> pd.DataFrame | None:
        """For a fit that was trained, each epoch's mean log density of a `training` and of a `validation` return."""

        def table(asset: int) -> pd.DataFrame:
            scores = pd.DataFrame(self._each_history[asset], columns=["training", "validation"])
            return scores.rename_axis("epoch")

        if not len(self._each_history):
            return None
        return self._stacked(table) if self._sharing is None else table(0)

    @property
    def _parameter_count(self) -> float:
        """A shared parameter is split among the assets, so that their criteria add up to the panel's."""
        return self._free.sum() - (len(self.shared) * (1 - 1 / self._sharing.assets) if self._sharing else 0)

    @property
    def loglik(self) -> Any:
        """The log-likelihood at the estimate."""
        return self._by_asset(self._each_loglik, "loglik")

    @property
    def converged(self) -> Any:
        """Whether the likelihood is finite, its gradient small or its training level, and any grid accurate."""
        return self._by_asset(self._each_converged, "converged")

    @property
    def aic(self) -> Any:
        """Akaike's information criterion. Lower is better."""
        return self._by_asset(2 * self._parameter_count - 2 * self._each_loglik, "aic")

    @property
    def bic(self) -> Any:
        """Schwarz's Bayesian information criterion. Lower is better."""
        penalty = np.log(self._estimation.counts - self._template.unscored_days) * self._parameter_count
        if self._sharing:  # a shared parameter is estimated from every asset's returns
            penalty += np.log(self._sharing.assets) * len(self.shared) / self._sharing.assets
        return self._by_asset(penalty - 2 * self._each_loglik, "bic")

    @property
    def stderr(self) -> pd.Series | pd.DataFrame:
        """The default `standard_errors()`."""
        return self.standard_errors()

    def standard_errors(self, kind: str | None = None) -> pd.Series | pd.DataFrame:
        """The estimates' standard errors.

        Parameters
        ----------
        kind
            `"hessian"`, the default for ML; `"opg"`, the scores' outer product; or `"sandwich"`, the default for QML
            and for shared parameters, where it allows for assets that move together.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            By parameter, and with several assets a row for each. They are NaN for a parameter that is fixed or on the
            edge of its range, where the likelihood is flat, and after training that stopped early or had a large
            network.
        """
        is_quasi = self.method == "qml" or (self._sharing is not None and self._sharing.assets > 1)
        kind = one_of("kind", kind or ("sandwich" if is_quasi else "hessian"), KINDS)
        if len(self._each_errors):
            return self._by_parameter(np.array(self._each_errors)[:, KINDS.index(kind)])
        if kind != "hessian" and self.method == "gmm":
            raise ModelError(
                "A GMM fit has only 'hessian' standard errors, which its optimal weights make the right ones."
            )
        if kind != "hessian" and (self.method == "laplace" or len(self._each_search_information)):
            source = "Laplace" if self.method == "laplace" else "particle"
            raise ModelError(f"A {source} fit has only 'hessian' standard errors: its likelihood has no daily scores.")
        # QML and GMM take the mean from least squares, so its errors are those of a regression.
        apart = np.isin(self._template.names, self._template.mean.names) & (self.method in ("qml", "gmm"))
        rows = []
        for hessian, outer, at_limit, vector, y in zip(
            *self._information, self._each_at_limit, self._each_vector, self._estimation.series, strict=True
        ):
            row = np.sqrt(np.diag(covariance(hessian, outer, kind, self._free & ~at_limit & ~apart)))
            if (apart & self._free).any():
                row[apart & self._free] = mean_errors(self._template.from_vector(vector).mean, self._free[apart], y)
            rows.append(row)
        return self._by_parameter(np.array(rows))

    def summary(self, kind: str | None = None) -> pd.DataFrame:
        """The estimates with their standard errors.

        Parameters
        ----------
        kind
            Which standard errors, as in `standard_errors`.

        Returns
        -------
        pandas.DataFrame
            A row a parameter: the `estimate`, its `stderr`, and a normal 95% interval from `lower` to `upper`.
        """
        errors = np.atleast_2d(self.standard_errors(kind))

        def table(asset: int) -> pd.DataFrame:
            estimate = self._shown[asset]
            margin = _NORMAL_975 * errors[asset]
            columns = {
                "estimate": estimate,
                "stderr": errors[asset],
                "lower": estimate - margin,
                "upper": estimate + margin,
            }
            return pd.DataFrame(columns, pd.Index(self._template.names, name="parameter"))

        return self._stacked(table)

    def j_test(self) -> pd.DataFrame:
        """For a GMM fit, Hansen's test of the moments that are left over. A small p-value rejects the model.

        Returns
        -------
        pandas.DataFrame
            A row an asset, with the `statistic`, its `df` and its `pvalue`.
        """
        method: Any = self._likelihood
        if not method.matches_moments:
            raise ModelError(f"The J test needs method='gmm', not {self.method!r}.")
        with self._sample.scope("Testing the moments"):
            objective = method.batched(self._template)
            statistic = -2 * objective.at_rows(self._each_vector, self._estimation.series)
        freedom = method.moments - self._free[len(self._template.mean.names) :].sum()
        table = {"statistic": statistic, "df": freedom, "pvalue": chdtrc(freedom, statistic)}
        return pd.DataFrame(table, self._sample.panel.assets)

    @property
    def _shown(self) -> np.ndarray:
        """The estimates, with each that is on the edge of its range given as that edge."""
        shown = self._each_vector.copy()
        entries = list(self._template.entries())
        for asset, place in np.argwhere(self._each_at_limit):
            constraint = entries[place].constraint
            bounds = () if isinstance(constraint, Share) else (constraint.lower, constraint.upper)
            ends = np.array([0.0, *bounds, *(getattr(constraint, "search", None) or ())])
            nearest = ends[np.abs(ends - shown[asset, place]).argmin()]
            if np.isclose(shown[asset, place], nearest, rtol=_NEAR_EDGE, atol=_NEAR_EDGE):
                shown[asset, place] = np.round(nearest, 5) + 0.0
        return shown

    @functools.cached_property
    def _information(self) -> tuple[np.ndarray, np.ndarray]:
        """Each asset's Hessian information and outer product of scores. A particle fit has only the first."""
        if len(self._each_search_information):
            hessians = np.array(self._each_search_information)
            return hessians, np.full_like(hessians, np.nan)
        with self._sample.scope("Finding standard errors"):
            series = self._estimation.padded_for(self._likelihood, self._template)
            return information(self._template, self._likelihood, self._each_vector, series)

    def _overview(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        table = pd.DataFrame(self._shown, self._sample.panel.assets, self._template.names)
        table = table.assign(loglik=np.char.mod("%.3f", self._each_loglik), converged=self._each_converged)
        return f"Fit of {type(self._template).__name__} by {self.method.upper()}", table, self.notes
