"""The result of `filter`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.core.errors import ModelError
from jaxvol.forecasting.paths import KINDS
from jaxvol.results.base import AbstractResult


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Filtered(AbstractResult):
    """The likelihood and the conditional variances at a model's own parameters.

    Examples
    --------
    >>> len(jv.filter(jv.GARCH(), jv.datasets.sp500().returns.iloc[-500:]).predicted)
    500
    """

    method: str
    _each_loglik: np.ndarray
    _each_ess: Sequence[np.ndarray] = ()

    def _vectors(self, asset: int) -> np.ndarray:
        return np.array([list(self._template.params.values())], float)

    @property
    def model(self) -> Any:
        """The model that was filtered."""
        return self._template

    @property
    def loglik(self) -> Any:
        """The log-likelihood. With `method="kalman"` it is the quasi-likelihood of `log y^2`."""
        return self._by_asset(self._each_loglik, "loglik")

    @property
    def ess(self) -> pd.Series | pd.DataFrame:
        """A particle filter's effective sample size, after weighing each return."""
        if not len(self._each_ess):
            raise ModelError(f"Method {self.method!r} has no particles, and so no ESS.")
        return self._side_by_side(lambda asset: self._dated(asset, self._each_ess[asset][: self._sample.known(asset)]))

    @property
    def predicted(self) -> pd.Series | pd.DataFrame:
        """Each return's expected variance, given the earlier returns."""
        return self._variance("predicted")

    @property
    def filtered(self) -> pd.Series | pd.DataFrame:
        """Each return's expected variance, given the returns up to and including it."""
        return self._variance("filtered")

    @property
    def smoothed(self) -> pd.Series | pd.DataFrame:
        """Each return's expected variance, given all the returns."""
        return self._variance("smoothed")

    @property
    def variance(self) -> pd.DataFrame:
        """The `predicted`, `filtered` and `smoothed` variances side by side."""
        return self._stacked(lambda asset: pd.DataFrame({kind: self._column(asset, kind) for kind in KINDS}))

    def _variance(self, kind: str) -> pd.Series | pd.DataFrame:
        return self._side_by_side(lambda asset: self._column(asset, kind))

    def _column(self, asset: int, kind: str) -> pd.Series:
        return self._dated(asset, self._band(asset, kind)[0])

    def _overview(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        table = pd.DataFrame(
            {"nobs": self._sample.counts, "loglik": np.char.mod("%.3f", self._each_loglik)},
            self._sample.panel.assets,
        )
        return f"{self._template!r} filtered by {self.method!r}", table, self.notes
