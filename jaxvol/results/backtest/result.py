"""The result of `backtest`, and the new studies that can be made from one."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.core.errors import ModelError, flag, one_of
from jaxvol.forecasting.backtest.combining import combined, learnt_weights
from jaxvol.forecasting.backtest.study import Answers
from jaxvol.forecasting.backtest.windows import sums_of
from jaxvol.models.combination import checked_weights
from jaxvol.results.backtest import joining
from jaxvol.results.backtest.outside import Outside
from jaxvol.results.backtest.scoring import AbstractScoredForecasts, forecasts_of


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Backtest(AbstractScoredForecasts):
    """Out-of-sample forecasts from several models, their scores and their tests.

    `methods` says how each model was estimated. Tables have a row a model, and an asset or horizon where there are
    several. All models are judged on the same `n` forecasts: those that are sound for every one of them.

    Examples
    --------
    >>> study = jv.backtest(["garch", "gjr"], jv.datasets.sp500(), window=500, steps=100)
    >>> len(study.forecasts)
    200
    """

    def add(self, name: Any, forecasts: Any, *, summed: bool = False) -> "Backtest":
        """Enter forecasts that were made elsewhere. They are refused unless every origin of the study has a row.

        Parameters
        ----------
        name
            What to call them.
        forecasts
            Variances, indexed by their origin, the last day that each knew: a series, or a table with a column a
            horizon or a column an asset. Or a table like `forecasts`, with `origin`, `horizon`, any `asset` and
            `target`, and `variance`, `realized` or both. One of those two serves for the other. NaN is no forecast.
        summed
            Whether each is of the sum over the horizon.

        Returns
        -------
        Backtest
            A new study.
        """
        assets, _, _, known = self._windows
        index = self._panel.index

        def dates(steps_ahead: int) -> dict[Any, pd.Index]:
            rows = self._rows(assets, known + steps_ahead - 1)
            labels = index[rows].where(rows >= 0) if np.any(rows < 0) else index[rows]
            return {self._panel.assets[asset]: labels[assets == asset] for asset in np.unique(assets)}

        like = next(iter(self._summed_answers.values()))
        answers = Outside(dates(0), self._horizons, dates).answers(forecasts, like, summed=flag("summed", summed))
        return self._with(name, "outside", answers, ())

    def combine(self, name: Any, models: Any = None, weights: Any = None) -> "Backtest":
        """Enter a weighted mean of some models' forecasts. One that failed in a window leaves its weight to the rest.

        Parameters
        ----------
        name
            What to call it.
        models
            The members' names. By default, all the study's models.
        weights
            By default equal. Otherwise a weight for each member, or `"learnt"`: from the QLIKE of the sums over each
            horizon whose outcomes, by the study's proxy, were known at each origin.

        Returns
        -------
        Backtest
            A new study.
        """
        names = list(self._answers) if models is None else [models] if isinstance(models, str) else list(models)
        if not names or len(set(names)) < len(names):
            raise ModelError("A combination needs at least one model, and takes each only once.")
        members = [self._summed_answers[one_of("A member", member, self._answers)] for member in names]
        shares = checked_weights(weights, names)
        if shares is None:
            proxy = self._resolved(None)
            forecasts = np.stack([forecasts_of(member, proxy, is_summed=True) for member in members], axis=-1)
            forecasts[np.any([member.status != "ok" for member in members], axis=0)] = np.nan
            outcomes = sums_of(self._panel.packed(proxy.values), self._windows, self._reported)
            shares = learnt_weights(forecasts, outcomes, self._windows, self._reported)
        return self._with(name, "combination", combined(members, shares), tuple(map(str, names)))

    def join(self, other: "Backtest") -> "Backtest":
        """Enter the models of another study of the same data, origins and horizons. Its windows may differ.

        Parameters
        ----------
        other
            That study.

        Returns
        -------
        Backtest
            A new study, with this one's proxy.
        """
        if not isinstance(other, Backtest):
            raise ModelError(f"join takes another univariate Backtest, not a {type(other).__name__}. Use add for that.")
        joining.check_same_data(self._panel, other._panel)
        joining.check_same_forecasts([self._windows, other._windows], [self._horizons, other._horizons])
        for name in other._answers:
            self._check_new(name)
        levels = joining.common_levels(self._levels, other._levels)
        realized = joining.common_measure(self._realized, other._realized)
        answers = {
            name: joining.widened(found, study._panel, study._windows, levels, realized)
            for study in (self, other)
            for name, found in study._summed_answers.items()
        }
        return dataclasses.replace(
            self,
            methods=self.methods | other.methods,
            notes=list(dict.fromkeys(self.notes + other.notes)),
            _answers=answers,
            _names=self._names | other._names,
            _levels=levels,
            _realized=realized,
        )

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the forecasts against the proxy.

        Parameters
        ----------
        ax
            The matplotlib axes to draw on. By default, new ones.
        options
            The other options of `jv.plots.forecasts`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        from jaxvol.plots import forecasts

        return forecasts(self, ax=ax, **options)

    def _check_new(self, name: Any) -> None:
        if not isinstance(name, str | int):
            raise ModelError(f"A model's name must be text, not a {type(name).__name__}.")
        if name in self._answers:
            raise ModelError(f"The study has a model named {name!r} already. Choose another name.")

    def _with(self, name: Any, method: str, answers: Answers, parameters: tuple[str, ...]) -> "Backtest":
        """A copy with one more model."""
        self._check_new(name)
        return dataclasses.replace(
            self,
            methods=self.methods | {name: method},
            notes=list(self.notes),
            _answers=self._answers | {name: answers},
            _names=self._names | {name: parameters},
        )

    def _only(self, names: Sequence[Any]) -> "Backtest":
        """A copy with only these models, in this order."""
        tables = ("methods", "_answers", "_names")
        kept: dict[str, Any] = {table: {name: getattr(self, table)[name] for name in names} for table in tables}
        return dataclasses.replace(self, **kept)
