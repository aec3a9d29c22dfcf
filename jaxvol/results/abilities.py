"""What only some results can do: take in later data, and hold a posterior."""

import abc
import dataclasses
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxvol.results.base import AbstractResult
from jaxvol.results.notes import report
from jaxvol.results.sample import Sample


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AbstractEstimate(AbstractResult):
    """A result whose state can move on through later data while its parameters stay."""

    _before_updates: Sample | None = dataclasses.field(default=None, kw_only=True)

    @property
    def _estimation(self) -> Sample:
        return self._before_updates or self._sample

    def update(self, new_data: Any, *, x: Any = None, realized: Any = None) -> Self:
        """Take in later returns, with no refitting.

        It warns if the new rows look like prices, are in another unit, or skip days.

        Parameters
        ----------
        new_data
            The later returns. Dated rows that the result holds already are skipped, so a file that has grown may be
            passed whole.
        x
            The new rows' regressors or measures, in the form that the verb took.
        realized
            Their realized measure, likewise. By default the new data's own, or their range if one was used before.

        Returns
        -------
        Fit or Posterior
            A copy whose volatilities, residuals and forecasts use the new returns. The parameters, and all that
            describes their estimation, stay as they were.
        """
        sample = self._sample.extended(new_data, x, realized)
        notes = [list(asset_notes) for asset_notes in self._each_notes]
        report(notes, sample.warnings_since(self._sample))
        return dataclasses.replace(self, _sample=sample, _each_notes=notes, _before_updates=self._estimation)


class AbstractBayesian(AbstractResult):
    """A result that holds a posterior."""

    @property
    @abc.abstractmethod
    def _means(self) -> np.ndarray:
        """Every parameter's posterior mean, a row an asset."""

    @property
    def params(self) -> pd.Series | pd.DataFrame:
        """The posterior means."""
        return self._by_parameter(self._means)

    @property
    def model(self) -> Any:
        """The model at the posterior means."""
        return self._model(self._means)
