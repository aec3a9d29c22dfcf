"""The results of `fit` and `filter` for a multivariate model."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxvol.core.errors import ModelError, one_of
from jaxvol.core.precision import on_host
from jaxvol.forecasting.multivariate.online import OnlineFilter, stack_of_one
from jaxvol.inference.multivariate.estimate import Estimate
from jaxvol.inference.multivariate.standard_errors import standard_errors
from jaxvol.inference.optimise.standard_errors import KINDS
from jaxvol.models.multivariate.margins import AbstractMargins
from jaxvol.results.multivariate.base import AbstractJointResult

_VANISHED = 1e-7


def listed_values(model: Any, assets: Sequence[Any]) -> pd.Series:
    """Every parameter by name."""
    values = [np.asarray(array)[model.blocks()[name].listed(np.shape(array))] for name, array in model.params.items()]
    names = [label for labels in model.labels(assets).values() for label in labels]
    return pd.Series(np.concatenate(values), pd.Index(names, name="parameter"), float)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MultivariateFit(AbstractJointResult):
    """A point estimate. With `method="qml"`, `loglik`, `aic` and `bic` describe `log y^2`, not the returns.

    A two-step, composite or flexible fit reports the whole likelihood, at an estimate that does not quite maximise it.

    Examples
    --------
    >>> returns = jv.simulate(jv.MultivariateEWMA(assets=2, decay=0.97), 300).returns
    >>> jv.fit("mewma", returns).forecast_covariance(5).shape
    (5, 2, 2)
    """

    method: str
    _estimate: Estimate
    _held: tuple[str, ...]

    @property
    def model(self) -> Any:
        """The model at the estimate. Its `params` are the whole arrays."""
        return self._estimate.model.with_values(
            {name: np.array(array) for name, array in self._estimate.model.params.items()}
        )

    @property
    def params(self) -> pd.Series:
        """The estimates by name, fixed values included."""
        return listed_values(self.model, self.assets)

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimate."""
        return self._estimate.loglik

    @property
    def converged(self) -> bool:
        """Whether the likelihood is finite, and every step's gradient small."""
        return self._estimate.converged

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Lower is better."""
        return 2 * self._count - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's Bayesian information criterion. Lower is better."""
        return float(np.log(self.nobs)) * self._count - 2 * self.loglik

    @property
    def stderr(self) -> pd.Series:
        """The default `standard_errors()`."""
        return self.standard_errors()

    def standard_errors(self, kind: str | None = None) -> pd.Series:
        """The estimates' standard errors.

        Parameters
        ----------
        kind
            `"hessian"`, `"opg"` (the scores' outer product) or `"sandwich"`. QML and two-step fits have only the
            sandwich, which for `CCC` and `DCC` allows for the margins' own errors.

        Returns
        -------
        pandas.Series
            By parameter. They are NaN for what is fixed, on the edge of its range, unidentified, a sample moment, or
            estimated in pairs.
        """
        model = self._estimate.model
        y = self._sample.y[: self._sample.estimated]
        only = None
        if self.method == "laplace":
            only = "hessian"
        elif self.method == "qml" or isinstance(model, AbstractMargins):
            only = "sandwich"
        kind = one_of("kind", kind or only or "hessian", KINDS)
        if only not in (None, kind):
            raise ModelError(f"This fit has only {only!r} standard errors, not {kind!r}.")
        if kind not in self._paths:
            with on_host():
                self._paths[kind] = standard_errors(self._estimate, self.method, y, self._held, kind)
        parts = [
            self._paths[kind].get(name, np.full(len(labels), np.nan))
            for name, labels in model.labels(self.assets).items()
        ]
        return pd.Series(np.concatenate(parts), self.params.index)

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
        values = self._shown
        errors = self.standard_errors(kind)
        ends = {"lower": values + ndtri(0.025) * errors, "upper": values + ndtri(0.975) * errors}
        return pd.DataFrame({"estimate": values, "stderr": errors} | ends)

    @property
    def _shown(self) -> pd.Series:
        """The estimates, with each weight that has all but vanished given as 0, the edge of its range."""
        values = self.params
        is_weight = values.index.str.match(r"(a|b|g|alpha|beta|gamma|decay)\b")
        return values.mask(is_weight & (values.abs() < _VANISHED), 0.0)

    @property
    def _count(self) -> int:
        """The number of free parameters, for the information criteria."""
        model = self._estimate.model
        listed = sum(len(labels) for name, labels in model.labels(self.assets).items() if name not in self._held)
        of_lags = model.autoregression.ar.size if model.autoregression else 0
        return listed + of_lags - model.redundant(self._held)

    @property
    def _online_filter(self) -> OnlineFilter:
        return OnlineFilter(stack_of_one(self._estimate.model), self._sample.estimated, self._seed)

    def _overview(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        heading = f"Fit of {type(self.model).__name__} to {len(self.assets)} assets by {self.method.upper()}: "
        heading += f"log-likelihood {self.loglik:.3f}"
        if not self.converged:
            heading += ", not converged"
        return heading, self._shown.to_frame("estimate"), self.notes


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MultivariateFiltered(AbstractJointResult):
    """The likelihood and the conditional covariances at a model's own parameters.

    Examples
    --------
    >>> returns = jv.simulate(jv.MultivariateEWMA(assets=2, decay=0.97), 300).returns
    >>> jv.filter("mewma", returns).correlation().shape
    (300, 2, 2)
    """

    method: str
    loglik: float
    _model: Any
    _particles: int | None
    _ess: np.ndarray | None

    @property
    def model(self) -> Any:
        """The model that was filtered."""
        return self._model

    @property
    def ess(self) -> pd.Series:
        """A particle filter's effective sample size, after weighing each day's returns."""
        if self._ess is None:
            raise ModelError(f"Method {self.method!r} has no particles, and so no ESS.")
        return pd.Series(self._ess, self._sample.panel.index[: len(self._ess)], name="ess")

    @property
    def _online_filter(self) -> OnlineFilter:
        return OnlineFilter(stack_of_one(self._model), self._sample.estimated, self._seed, self._particles)

    def _overview(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        table = pd.DataFrame({"nobs": [self.nobs], "loglik": [f"{self.loglik:.3f}"]}, [f"{len(self.assets)} assets"])
        return f"{type(self._model).__name__} filtered by {self.method!r}", table, self.notes
